"""`adaf pusch`."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from scipy.io import loadmat

from adaf import simulate_pusch
from adaf.captures.raw import write_raw
from adaf.captures.sigmf_files import write_sigmf
from adaf.captures.writing import BLOCK_WRITERS
from adaf.cli import pusch_start
from adaf.cli.main import main
from adaf_client import decode_tensor
from tests.captures import slots
from tests.nr.slots import carrier_with, grant_with, noise

# At 120 kHz every fourth slot is longer, and slot 79 is the frame's last.
CARRIER = carrier_with(
    subcarrier_spacing_hz=120e3, fft_size=128, num_prb=6, slot_number=78, carrier_frequency_hz=28e9
)
GRANTS = [
    grant_with(user_id="a", num_prb=6, mcs_index=9),
    grant_with(user_id="b", num_prb=5, mcs_index=3, rnti=5, dmrs_ports=[2]),
]


def record(count, **changes):
    return simulate_pusch(
        CARRIER, GRANTS, num_slots=count, num_antennas=4, snr_db=25, cfo=[0.3, -0.1], **changes
    )


@pytest.fixture(scope="module")
def made():
    return record(4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, made):
    monkeypatch.chdir(tmp_path)
    document = json.loads(json.dumps({"carrier": asdict(CARRIER), "users": [*map(asdict, GRANTS)]}))
    (tmp_path / "slot.yaml").write_text(yaml.safe_dump(document))
    np.save("rx.npy", made.samples)
    return tmp_path


def run(*args, code=0):
    result = CliRunner().invoke(main, ["pusch", "--slot", "slot.yaml", *args], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def decoded(made, *args):
    """Return the slots' replies, having checked every block."""
    replies = [json.loads(line) for line in run("--json", *args).splitlines()]
    for reply in replies:
        for user, sent in zip(reply["users"], made.truth.users, strict=True):
            assert user["crc_ok"], reply["slot"]
            assert np.array_equal(decode_tensor(user["transport_block"]), sent.transport_block[reply["slot"]])
    return replies


def test_slots_have_their_numbers_and_true_lengths(made):
    replies = decoded(made, "rx.npy")
    assert [reply["slot_number"] for reply in replies] == [78, 79, 0, 1]
    assert np.diff([reply["start"] for reply in replies]).tolist() == [1918, 1918, 1926]
    assert [reply["slot"] for reply in decoded(made, "rx.npy", "--every", "3")] == [0, 3]


@pytest.mark.parametrize(
    "name", ["x.npz", "x.mat", "x.h5", "x.sigmf-meta", "x.sc16", "planar.fc32", "x.*.sc16"]
)
def test_capture_formats(made, folder, name):
    stream, peak, more = np.ascontiguousarray(made.samples.T), np.abs(made.samples).max(), []
    if name == "x.sigmf-meta":
        write_sigmf(folder / name, stream, CARRIER.sample_rate_hz)
    elif name == "x.*.sc16":
        for antenna, row in enumerate(made.samples):
            write_raw(folder / f"x.{antenna:02}.sc16", row, "sc16", peak)
    elif name in ("x.sc16", "planar.fc32"):
        write_raw(folder / name, stream if name == "x.sc16" else made.samples, name[-4:], peak)
        more = ["--antennas", "4", "--axes", "NM" if name == "x.sc16" else "MN"]
    else:
        BLOCK_WRITERS[{"h5": "hdf5"}.get(name[2:], name[2:])](folder / name, stream)
    assert len(decoded(made, name, "--max-slots", "2", *more)) == 2


def test_a_raw_file_that_does_not_decode_asks_for_its_antennas(made, folder):
    write_raw(folder / "x.fc32", made.samples.T, "fc32", 1)
    assert "--antennas" in run("x.fc32", "--max-slots", "1", code=1)


def test_a_service_finds_the_start_past_the_first_window(made, monkeypatch, server):
    monkeypatch.setattr(pusch_start, "_WINDOW_VALUES", 1)
    np.save(
        "late.npy",
        np.hstack([noise(np.random.default_rng(0), (4, 5000), 0.01), made.samples, np.zeros((4, 9))]),
    )
    replies = decoded(made, "late.npy", "--start", "auto", "--url", server.url)
    assert len(replies) == 4
    assert replies[0]["start"] == pytest.approx(5000, abs=1)


def test_the_timing_follows_a_clock_that_drifts():
    # 100 ppm moves the last slot by 12 samples, and the prefix has 9.
    made = record(65, clock_ppm=-100)
    np.save("drift.npy", np.pad(made.samples, ((0, 0), (0, 20))))
    replies = decoded(made, "drift.npy", "--every", "8", "--max-slots", "8")
    nominal = sum(CARRIER.after(index).num_samples for index in range(56))
    assert replies[-1]["start"] - nominal == pytest.approx(9, abs=2)


def test_lost_blocks_are_counted_and_saved(made):
    samples = made.samples.copy()
    samples[:, 1918 : 2 * 1918] = 0
    np.save("holed.npy", samples)
    rows = [line.split() for line in run("holed.npy", "--out", "out.mat").splitlines()]
    assert rows[2][:3] + rows[2][-2:] == ["a", "3/4", "0.25", "1", "all_zeros"]
    run("holed.npy", "--out", "out.npz", "--llrs")
    saved = np.load("out.npz")
    assert saved["crc_ok"].tolist() == [[True] * 2, [False] * 2, [True] * 2, [True] * 2]
    assert np.array_equal(saved["bits"], loadmat("out.mat")["bits"])
    assert np.array_equal(saved["bits"][2, 0], made.truth.users[0].transport_block[2])
    assert saved["num_bits"][:2].tolist() == [[grant.transport_block_size for grant in GRANTS], [0, 0]]
    assert saved["llrs"].shape == (4, 2, GRANTS[0].num_coded_bits)
    assert "file_exists" in run("holed.npy", "--out", "out.npz", code=1)


def test_a_service_combines_retransmissions(server):
    sent = slots.simulate("x.npy --vary --num-slots 44 --seed 2")
    words = "x.npy --slot x.slot.json --schedule x.schedule.jsonl"
    assert '"new_data": false' in Path("x.schedule.jsonl").read_text()
    assert {*slots.blocks(slots.pusch(f"{words} --url {server.url}")).values()} == {*sent.values()}


def test_a_search_of_noise_finds_nothing():
    np.save("noise.npy", noise(np.random.default_rng(0), (4, 9000), 1))
    assert "no grant's DM-RS was found in 9000 of the 9000" in run("noise.npy", "--start", "auto", code=1)


@pytest.mark.parametrize(
    ("old", "new", "args", "words"),
    [
        ("rnti: 5", "rnit: 5", [], "slot.yaml: users[1].rnit is an unknown field; did you mean 'rnti'?"),
        ("rnti: 5", "ptrs: true", [], "PT-RS"),
        ("num_prb: 5", "num_prb: 7", [], "slot.yaml: first_prb and num_prb of user 'b'"),
        ("fft_size: 128", "fft_size: 1024", [], "rx.npy has 7680 samples per antenna"),
        ("dmrs_scrambling_id: 0", "dmrs_scrambling_id: 9", ["--start", "auto"], "0, and not with 9"),
        ("", "", ["--start", "7000"], "start is 7000"),
        ("", "", ["--antennas", "3"], "expected 3 antennas"),
        ("data_scrambling_id: 0", "data_scrambling_id: 1", ["--max-slots", "1"], "[2 crc_failed]"),
    ],
)
def test_a_mistake_is_named(folder, old, new, args, words):
    (folder / "slot.yaml").write_text((folder / "slot.yaml").read_text().replace(old, new))
    assert words in run("rx.npy", *args, code=1)
