"""The commands on a cell with a grid of its own."""

from pathlib import Path

import numpy as np
import pytest
from scipy import io

from adaf import Layout, Receiver, simulate
from adaf.captures import parts
from adaf.captures.formats import SUFFIXES
from adaf.cli import parallel
from adaf.cli.endpoints import load_cell
from adaf_client import decode_tensor
from tests.captures.helpers import details, replies
from tests.live import live_server

FROZEN = Path(__file__).with_name("results")
GRID = ("--cell", FROZEN / "grid.yaml")
NUMBERS = ("cfo", "sinr_db", "delay", "clock_ppm", "doppler_spread_hz")


@pytest.fixture(scope="module")
def frames():
    cell = load_cell(GRID[1])[1]
    return [simulate(cell, snr_db=25, seed=seed, aoa_deg=(60, 120)) for seed in range(3)]


def quiet(length):
    return 1e-3 * np.random.default_rng(length).normal(size=(length, 16)).astype(np.float32).view(
        np.complex64
    )


def check(result, frames):
    found = replies(result)
    for reply, made in zip(found, frames, strict=True):
        for user, sent in zip(reply["users"], made.truth.bits, strict=True):
            assert np.array_equal(decode_tensor(user["bits"]), sent)
    return [reply["start"] for reply in found]


@pytest.mark.parametrize("kind", [*SUFFIXES, "mat73"])
def test_what_is_simulated_is_read_and_scored(kind, adaf):
    name = "x" + SUFFIXES[kind.removesuffix("73")][0]
    assert adaf("simulate", name, *GRID, "--format", kind, "--snr-db", 25).exit_code == 0
    (reply,) = replies(adaf("detect", name, "--cell", "x.cell.json", "--sent", "x.truth.npz", "--json"))
    assert [(user["bits_sent"], user["bit_errors"]) for user in reply["users"]] == [(768, 0), (192, 0)]


def test_frames_back_to_back_at_a_period_in_bursts_and_in_blocks(frames, adaf, refusal):
    streams = [made.stream for made in frames]
    np.save("tight", np.concatenate([*streams, streams[0][:400]]))
    np.save("spaced", np.concatenate([part for stream in streams for part in (quiet(60), stream)]))
    np.save("bursts", np.concatenate([quiet(70), streams[0], streams[1], quiet(9000), streams[2], quiet(50)]))
    np.save("blocks", np.concatenate([made.frame for made in frames]))
    np.save("separate", np.stack([streams[0], quiet(640), streams[2]]))

    def detect(words):
        return adaf("detect", *words.split(), *GRID, "--json")

    assert check(detect("tight.npy"), frames) == [0, 640, 1280]
    assert "the last 5 block(s)" in details(replies(detect("tight.npy"))[-1], "trailing_samples")
    assert check(detect("spaced.npy --start 60 --period 700"), frames) == [60, 760, 1460]
    assert check(detect("bursts.npy --start auto"), frames) == pytest.approx([70, 710, 10350], abs=4)
    check(detect("bursts.npy --start auto --max-frames 2"), frames[:2])
    check(detect("blocks.npy"), frames)
    statuses = [reply["users"][0]["status"] for reply in replies(detect("separate.npy --start auto"))]
    assert statuses == ["ok", "pilots_not_found", "ok"]
    assert "5 block(s) from sample 1920; expected 8" in refusal("tight.npy", "--start", 1920, cell=GRID[1])
    assert "grid fixes" in refusal("tight.npy", "--num-blocks", 9, cell=GRID[1])


def test_the_commands_agree_with_the_library_locally_and_through_a_service(frames, adaf):
    stream, receiver = np.concatenate([quiet(90), frames[0].stream, quiet(30)]), Receiver(frames[0].cell)
    np.save("x", stream)
    with live_server() as server:
        for command in ("estimate", "detect"):
            for start in (90, "auto"):
                expected = getattr(receiver, command)(frame=stream, layout=Layout(start=start)).users
                for url in ((), ("--url", server.url)):
                    (reply,) = replies(adaf(command, "x.npy", *GRID, "--start", start, "--json", *url))
                    assert [user[name] for user in reply["users"] for name in NUMBERS] == pytest.approx(
                        [getattr(user, name) for user in expected for name in NUMBERS], rel=1e-5
                    )


def test_the_table_shows_delays_and_each_blocks_sinr(frames, adaf):
    np.save("x", frames[0].stream)
    lines = adaf("detect", "x.npy", *GRID, "--block-sinr").stdout.splitlines()
    expected = Receiver(frames[0].cell).detect(frames[0].stream).users
    column = lines[1].index("delay") + len("delay")
    assert [float(line[:column].split()[-1]) for line in lines[2:4]] == pytest.approx(
        [user.delay for user in expected], abs=0.006
    )
    by_block = [line.split() for line in lines[lines.index("SINR in dB, by block:") + 2 :][:4]]
    assert [(row[0], row[2] == "-") for row in by_block] == [
        ("4", True),
        ("5", True),
        ("6", False),
        ("7", False),
    ]


def test_training_tells_ordinary_frames_from_soundings(frames, adaf):
    np.save("frames", np.concatenate([frames[0].stream, 0 * frames[1].stream, frames[2].stream]))
    np.save("soundings", frames[0].soundings)
    for name in ("soundings.npy", "frames.npy"):
        (reply,) = replies(adaf("train", name, *GRID, "--force", "--json"))
        assert [user["aoa_deg"] for user in reply["users"]] == pytest.approx([60, 120], abs=6)
    assert "in 1 of 3 frames, first in frame 1" in details(reply, "all_zeros")


@pytest.mark.parametrize("part_length", [2.1, 2.27, 3.003])
def test_no_frame_is_lost_or_doubled_where_searches_meet(part_length, frames, adaf, monkeypatch):
    """The borders fall among the users' training symbols, which are all alike."""
    monkeypatch.setattr(parts, "_ODD_FRACTION", part_length - 8)
    monkeypatch.setattr(parts, "LOOK_AHEAD", 1024)
    np.save("x", np.concatenate([quiet(10), *(made.stream for made in frames * 3)]))
    found = replies(adaf("estimate", "x.npy", *GRID, "--start", "auto", "--json", "--jobs", 1))
    assert [reply["start"] for reply in found] == pytest.approx(10 + 640 * np.arange(9), abs=4)


def test_workers_change_no_result(frames, adaf, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 0)
    monkeypatch.setattr(parts, "_PART_VALUES", 0)
    np.save("x", np.concatenate([quiet(10), *(made.stream for made in frames * 4)]))
    one, two = (
        adaf("detect", "x.npy", *GRID, "--start", "auto", "--llrs", "--json", "-j", n) for n in (1, 2)
    )
    check(two, frames * 4)
    assert one.stdout == two.stdout


@pytest.mark.parametrize(("name", "load"), [("out.npz", np.load), ("out.mat", io.loadmat)])
def test_saved_data_are_flat_and_padded(name, load, frames, adaf):
    np.save("x", np.concatenate([frames[0].stream, 0 * frames[1].stream]))
    adaf("detect", "x.npy", *GRID, "--llrs", "--block-sinr", "-o", name)
    saved = load(name)
    assert saved["num_bits"].tolist() == [[768, 192], [0, 0]]
    assert saved["num_symbols"].tolist() == [[192, 96], [0, 0]]
    assert np.array_equal(saved["bits"][0, 1], np.append(frames[0].truth.bits[1], [255] * 576))
    assert np.isfinite(saved["llrs"]).sum(axis=2).tolist() == [[768, 192], [0, 0]]
    assert np.isfinite(saved["block_sinr_db"]).sum(axis=2).tolist() == [[4, 2], [0, 0]]


@pytest.mark.parametrize("number", [1, 2])
def test_frozen_results_open_and_new_ones_keep_their_names_and_shapes(number, frames, made, adaf):
    """Release d37524b wrote format_1.npz. Never write either file again."""
    frozen = FROZEN / f"format_{number}.npz"
    np.save("x", made.frame if number == 1 else frames[0].stream)
    options = ("--cell", "cell.json", "--method", "adaf") if number == 1 else (*GRID, "--block-sinr")
    (reply,) = replies(
        adaf(
            "detect", "x.npy", *options, "--llrs", "--equalized", "--sent", frozen, "-o", "new.npz", "--json"
        )
    )
    old, new = np.load(frozen), np.load("new.npz")
    assert new["format"] == old["format"] == number
    assert reply["ber"] == 0
    for name in old.keys() - {"warnings"}:
        assert (name, new[name].shape, new[name].dtype) == (name, old[name].shape, old[name].dtype)
    assert np.array_equal(new["bits"], old["bits"])
