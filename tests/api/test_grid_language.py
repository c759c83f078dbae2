"""The short forms of a cell's document, against grids that are written out."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf import InputError, qpsk_pilot
from adaf.cli.endpoints import load_cell
from adaf.store.grid_language import count, expand
from adaf.store.wire import cell_from_wire, cell_to_wire, parse_cell

ROOT = Path(__file__).parents[2]
RENEW = ROOT / "examples/cells/renew.yaml"
CELL = {"num_antennas": 2, "num_subcarriers": 16, "cp_length": 4, "active_subcarriers": "-6..-1, 1..6"}
FULL = {"blocks": 0, "values": {"kind": "qpsk", "seed": 1}}


def built(pilot_grid=(FULL,), data_mask=None, **changes):
    user = {"user_id": "u", "pilot_grid": pilot_grid, "data_mask": data_mask}
    return parse_cell(CELL | {"users": [user]} | changes)


def test_renews_frame_comes_out_exactly(reference_data):
    assert len(RENEW.read_text(encoding="utf-8").splitlines()) < 30
    written_out = parse_cell(json.loads((reference_data / "air/mimo_60_145_try_3.cell.json").read_bytes()))
    assert cell_to_wire(load_cell(RENEW)[1]).model_dump_json() == cell_to_wire(written_out).model_dump_json()


def test_the_long_training_symbol_has_the_standards_samples():
    cell = load_cell(RENEW)[1]
    spectrum = np.zeros(64, complex)
    spectrum[cell.bins] = cell.users[0].pilot_grid[0]
    # From the worked example in IEEE 802.11's annex.
    first = [0.156, -0.005 - 0.120j, 0.040 - 0.111j, 0.097 + 0.083j, 0.021 + 0.028j, 0.060 - 0.088j]
    np.testing.assert_allclose(np.fft.ifft(spectrum)[:6], first, atol=8e-4)


@given(st.integers(-40, 40), st.integers(-40, 40), st.integers(1, 9), st.integers(1, 9))
def test_ranges_and_repeats_are_what_they_say(first, last, step, times):
    way = 1 if last >= first else -1
    entries = [f"{first}..{last} step {step}", 7, f" {last} x {times},{first}"]
    expected = [*range(first, last + way, way * step), 7, *[last] * times, first]
    assert expand("f", entries, 100).tolist() == expected
    assert count("f", entries) == len(expected)


def test_combs_covers_and_tones_land_in_their_places():
    comb = {"comb": 2, "comb_offset": 1, "block_cover": [1, -1], "subcarrier_cover": [1, 1j]}
    tones = {"blocks": "1..4 step 3", "subcarriers": [3, 15, -6], "values": [2, [0, 1], "1 - 1i"]}
    cell = built([FULL | comb | {"blocks": [0, 2, 3]}, tones], [{"blocks": "1..5", "subcarriers": "-2..-1"}])
    pilots, mask = np.zeros((6, 12), complex), np.zeros((6, 12))
    pilots[0, 1::2] = pilots[3, 1::2] = qpsk_pilot(6, 1) * [1, 1j, 1, 1j, 1, 1j]
    pilots[2] = -pilots[0]
    pilots[1, [8, 5, 0]] = pilots[4, [8, 5, 0]] = 2, 1j, 1 - 1j
    mask[1:, 4] = mask[5, 5] = 1
    np.testing.assert_array_equal(cell.users[0].pilot_grid, pilots)
    np.testing.assert_array_equal(cell.users[0].data_mask, mask)


def test_named_sequences_follow_their_definitions():
    x1, x2 = [1] + [0] * 30, [1234567 >> i & 1 for i in range(31)]
    for n in range(1600):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    signs = 1 - 2 * (np.array(x1) ^ x2)[1600:1624]
    sequences = [{"kind": "gold", "seed": 1234567}, {"kind": "zadoff-chu", "root": 5}]
    gold, chirp = (
        built([{"blocks": b, "values": each} for b, each in enumerate(sequences)]).users[0].pilot_grid
    )
    np.testing.assert_allclose(gold, (signs[::2] + 1j * signs[1::2]) / np.sqrt(2), atol=1e-6)
    np.testing.assert_allclose(chirp, np.exp(-5j * np.pi * np.arange(12) ** 2 / 12), atol=1e-6)


def test_prefixes_or_a_tensor_give_the_length_before_regions_do():
    assert built().num_blocks == 1
    assert built(prefixes="4 x 7").num_blocks == 7
    assert built(data_mask=np.arange(5)[:, None] > np.zeros(12)).users[0].pilot_grid.shape == (5, 12)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ({"blocks": "1:3"}, "blocks has the entry '1:3'"),
        ({"blocks": "1..3 step 0"}, "blocks has the entry"),
        ({"blocks": 4}, "blocks names 4; expected the frame's 0..3"),
        ({"blocks": -1}, "blocks names -1"),
        ({"blocks": [1, 1]}, "blocks names one twice"),
        ({"blocks": []}, "blocks names none"),
        ({"blocks": "0..1"}, "an earlier region has block 0, FFT bin 10"),
        ({"subcarriers": "-1..1"}, "subcarriers names 0"),
        ({"subcarriers": [-1, 15]}, "subcarriers names one twice"),
        ({"subcarriers": "0..99999999999"}, "subcarriers lists 100000000000"),
        ({"comb": 2, "comb_offset": 2}, "comb_offset is 2"),
        ({"values": [1, -1]}, "values lists 2; expected 1, or one for each of 12"),
        ({"values": {"kind": "zadoff-chu", "root": 2}}, "root is 2"),
    ],
)
def test_a_bad_region_is_named_with_its_user(region, cause):
    with pytest.raises(InputError, match=f"^region 1 of pilot_grid of user 'u': {cause}"):
        built([FULL, FULL | {"blocks": 1} | region], prefixes="4 x 4")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"prefixes": "4 x 99999999999999"}, "prefixes lists"),
        ({"data_mask": [{"blocks": 10**12}]}, "users × blocks"),
        ({"data_mask": np.full((1, 12), 256)}, "other than 0 and 1"),
        ({"data_mask": np.array(True)}, "data_mask of user 'u' has shape"),
        ({"data_mask": [{"block": 1}]}, "did you mean 'blocks'"),
        ({"pilot_grid": [FULL | {"values": ["one"]}]}, r"users\[0\].pilot_grid\[0\].values\[0\] is 'one'"),
        ({"pilot_grid": [FULL | {"values": 1e300}]}, "user 'u' has NaN or infinity"),
        (
            {"pilot_grid": [FULL | {"values": {"kind": "802.11-ltf"}}], "active_subcarriers": None},
            "subcarrier 0",
        ),
    ],
)
def test_other_slips_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        built(**changes)


def test_the_manuals_examples_are_grids(tmp_path):
    blocks = dict(
        re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/grids.md").read_text(encoding="utf-8"), re.DOTALL)
    )
    (tmp_path / "cell.yaml").write_text(blocks["yaml"], encoding="utf-8")
    assert load_cell(tmp_path / "cell.yaml")[1].grid.data.sum() == 10 * 48
    exec(blocks["python"], scope := {})
    pilots = cell_from_wire(scope["cell"]).grid.pilots.reshape(4, -1)
    np.testing.assert_allclose(pilots @ pilots.conj().T, 96 * np.eye(4), atol=1e-3)
