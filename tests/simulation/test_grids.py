from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from adaf import Cell, InputError, Scenario, User, qpsk_pilot, simulate
from adaf.cli.endpoints import load_cell
from adaf.cli.main import main
from adaf.phy.frame.qam import modulate
from adaf.phy.frame.users import PrecodedUser

BINS = [*range(-6, 0), *range(1, 7)]


def grid_cell(**changes):
    pilots, masks = np.zeros((3, 5, 12), complex), np.zeros((2, 5, 12), bool)
    for k in range(3):
        pilots[k, 1 + k] = qpsk_pilot(12, k)
    masks[0, 0, 2:9] = masks[0, 4, :3] = masks[1, 0, 4:] = masks[1, 4, :5] = True
    users = [
        User("masked", pilot_grid=pilots[0], data_mask=masks[0], modulation="64qam"),
        PrecodedUser("precoded", pilot_grid=pilots[1], data_mask=masks[1], modulation="qpsk"),
        User("plain", pilot_grid=pilots[2], aoa_deg=20),
    ]
    fields = {"num_antennas": 3, "num_subcarriers": 16, "cp_length": 4, "num_taps": 3} | changes
    return Cell(
        users=users, active_subcarriers=BINS, prefixes=[4, 9, 0, 4, 5], bit_mapping="802.11", **fields
    )


def test_a_grids_stream_is_its_blocks_and_prefixes_through_the_taps():
    cell = grid_cell()
    made = simulate(cell, snr_db=None, seed=2)
    truth, grids = made.truth, cell.grid.pilots.copy()
    assert [bits.shape for bits in truth.bits] == [(60,), (26,), (2, 48)]
    for bits, symbols, name in zip(truth.bits, truth.symbols, ("64qam", "qpsk", "16qam"), strict=True):
        np.testing.assert_array_equal(symbols, modulate(bits, name, "802.11"))
    grids[0, 0, 2:9], grids[0, 4, :3] = np.split(truth.symbols[0], [7])
    grids[1, 0, 4:], grids[1, 4, :5] = (np.fft.fft(x, norm="ortho") for x in np.split(truth.symbols[1], [8]))
    grids[2, [0, 4]] = truth.symbols[2]
    expected = 0
    for grid, taps, cfo in zip(grids, truth.channels, truth.cfo, strict=True):
        bodies = grid @ np.exp(2j * np.pi * np.outer(BINS, range(16)) / 16) / 4
        sent = np.concatenate([np.r_[x[16 - p :], x] for x, p in zip(bodies, cell.prefixes, strict=True)])
        turn = np.exp(2j * np.pi * cfo * np.arange(-4, 98) / 16)
        expected += np.stack([np.convolve(sent, column)[:102] * turn for column in taps.T], axis=1)
    np.testing.assert_allclose(made.stream, expected, atol=1e-5)
    np.testing.assert_array_equal(made.frame, [made.stream[s : s + 16] for s in (4, 29, 45, 65, 86)])


@pytest.mark.parametrize("scale", [1e-30, 1e24])
def test_pilots_of_any_scale_pass_the_radios(scale):
    def stream(gain):
        cell = replace(grid_cell(), prefixes=[4], users=[User("u", gain * qpsk_pilot(12, 0))])
        return simulate(cell, snr_db=None, carrier_leak_db=-10, adc_bits=16).stream

    np.testing.assert_allclose(stream(scale) / scale, stream(1), atol=1e-3)
    with pytest.raises(InputError, match="largest pilot"):
        stream(1e38)


def test_only_missing_angles_are_drawn():
    angles = np.array([simulate(grid_cell(), seed=seed).truth.aoa_deg for seed in range(8)])
    assert (angles[:, 2] == 20).all()
    assert np.ptp(angles[:, 0]) > 30
    assert np.abs(angles[:, 0] - angles[:, 1]).min() >= 20


def test_a_cell_with_no_num_taps_has_paths_within_its_prefix():
    delays = simulate(grid_cell(num_taps=None)).truth.tap_delays
    assert (delays[:, 0] == 0).all()
    assert 1 < delays.max() <= 2
    stated, found = (simulate("fig4", num_taps=taps, delay_profile=[1] * 10) for taps in (10, None))
    assert found.cell.num_taps is None
    np.testing.assert_array_equal(stated.frame, found.frame)


def test_a_cell_takes_a_scenarios_options():
    scenario = Scenario(aoa_deg=[60, 100], num_antennas=4)
    options = {"speed_kmh": [0, 200], "clock_ppm": 30, "arrival": [0.5, 2], "adc_bits": 8, "max_cfo": 2}
    made = simulate(replace(scenario, **options))
    np.testing.assert_array_equal(simulate(made.cell, **options).stream, made.stream)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"num_blocks": 4}, "the cell's 5"),
        ({"num_antennas": 4}, "num_antennas given with a cell"),
        ({"speed": 4}, "'speed' is no field"),
        ({"aoa_deg": [40]}, "aoa_deg has 1 values; expected 3"),
        ({"clock_ppm": [1, 2]}, "clock_ppm has 2 values"),
        ({"speed_kmh": 1e5}, "speed_kmh"),
        ({"delay_spread": 1, "delay_profile": [1, 1, 1]}, "expected one"),
    ],
)
def test_options_that_do_not_fit_the_cell_are_named(options, named):
    with pytest.raises(InputError, match=named):
        simulate(grid_cell(), **options)


def test_the_command_sends_a_cell_file_under_a_scenario_files_options(tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "examples/cells/renew.yaml").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(text + "    modulation: qpsk\n", encoding="utf-8")
    Path("s.yaml").write_text("clock_ppm: [20, -5]", encoding="utf-8")
    result = CliRunner().invoke(main, ["simulate", "f.fc32", "--cell", "c.yaml", "--scenario", "s.yaml"])
    assert result.exit_code == 0, result.output
    made = simulate(load_cell(Path("f.cell.json"))[1], clock_ppm=[20, -5])
    np.testing.assert_array_equal(np.fromfile("f.fc32", np.complex64), made.stream.ravel())
    np.testing.assert_array_equal(np.load("f.truth.npz")["bits_1"], made.truth.bits[1])
    assert made.truth.bits[1].shape == (42 * 48 * 2,)
