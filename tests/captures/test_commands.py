import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io

from tests.live import live_server

CELL = ("--cell", "cell.json")


@pytest.fixture
def untrained(made, adaf):
    users = [{"user_id": user["user_id"], "pilot": user["pilot"]} for user in made.document["users"]]
    Path("bare.json").write_text(json.dumps(made.document | {"users": users}))
    np.save("frame", made.frame)
    np.save("soundings", made.soundings)


def angles(result):
    assert result.exit_code == 0, result.output
    return [user["aoa_deg"] for user in json.loads(result.stdout)["users"]]


def test_the_table_has_each_users_cfo(adaf, made, untrained):
    rows = [line.split() for line in adaf("estimate", "frame.npy", *CELL).stdout.splitlines()[2:]]
    assert [row[:2] for row in rows] == [["u0", "ok"], ["u1", "ok"], ["u2", "ok"]]
    assert [float(row[2]) for row in rows] == pytest.approx(made.truth.cfo, abs=0.01)


def test_frames_follow_each_other_at_a_period_or_in_bursts(made, check_clean):
    quiet = np.zeros((2000, 24), np.complex64)
    np.save("tight", np.tile(made.stream, (3, 1)))
    np.save("blocks", np.tile(made.frame, (3, 1, 1)))
    np.save("separate", np.stack([made.frame] * 3))
    np.save("spaced", np.concatenate([quiet[:7], *[made.stream, quiet[:80]] * 3]))
    np.save(
        "bursts", np.concatenate([made.stream[100:], made.stream, made.stream, quiet, made.stream, quiet])
    )

    def starts(words):
        return [reply["start"] for reply in check_clean(*words.split(), frames=3)]

    assert starts("tight.npy --num-blocks 4") == [0, 320, 640]
    assert starts("blocks.npy --num-blocks 4") == starts("separate.npy") == [None] * 3
    assert starts("spaced.npy --num-blocks 4 --period 400 --start 7") == [7, 407, 807]
    assert starts("bursts.npy --num-blocks 4 --start auto") == [220, 540, 2860]
    check_clean("tight.npy", "--num-blocks", "4", "--max-frames", "2", frames=2)


@pytest.mark.parametrize(("name", "load"), [("out.npz", np.load), ("out.mat", io.loadmat)])
def test_results_are_saved_and_one_bad_frame_spoils_no_other(name, load, made, adaf):
    stream = np.concatenate([made.stream] * 3 + [made.stream[:170]])
    stream[320 + 100, 5] = np.nan
    np.save("x", stream)
    result = adaf("detect", "x.npy", *CELL, "--num-blocks", 4, "--llrs", "--out", name)
    assert "2 ok, 1 non_finite" in result.stdout
    assert "first in frame 1: frame has NaN at antenna 5, sample 4 of block 1" in result.stdout
    assert "the last 2 block(s) were ignored" in result.stdout
    saved = load(name)
    assert saved["cfo"][[0, 2]] == pytest.approx(np.array([made.cfo] * 2), abs=1e-4)
    assert np.array_equal(saved["bits"][2], made.truth.bits)
    assert np.array_equal(saved["llrs"][0] < 0, made.truth.bits)
    assert np.isnan(saved["cfo"][1]).all()
    assert (saved["bits"][1] == 255).all()
    assert saved["status"][1, 0] == "non_finite"


def test_saved_weights_apply_to_the_block(made, adaf, untrained):
    adaf("estimate", "frame.npy", *CELL, "--method", "adaf", "--weights", "--user", "u1", "-o", "w.npz")
    branch = made.frame[0] @ np.load("w.npz")["weights"][0, 0, :, 0]
    pilot = np.fft.ifft(made.cell.users[1].pilot)
    copies = np.stack([np.roll(pilot, delay) for delay in range(10)]).T
    turned = np.exp(2j * np.pi * made.truth.cfo[1] * np.arange(64) / 64)[:, None] * copies
    assert np.linalg.lstsq(turned, branch)[1] < 0.01 * np.linalg.norm(branch) ** 2


@pytest.mark.parametrize(
    "words", ["detect frame.npy", "estimate frame.npy --num-blocks 4", "train soundings.npy"]
)
def test_plots_are_drawn(words, adaf, untrained):
    assert adaf(*words.split(), *CELL, "--plot", "p.svg").exit_code == 0
    assert "u2" in Path("p.svg").read_text()


def test_training_is_kept_beside_the_cell_and_never_over_it(made, adaf, refusal, untrained):
    before, truth = Path("bare.json").read_bytes(), pytest.approx(made.truth.aoa_deg, abs=2)
    np.save("one", made.soundings[1])
    first = angles(adaf("train", "one.npy", "--cell", "bare.json", "--user", "u1", "--json"))
    assert first == [None, pytest.approx(85, abs=2), None]
    assert "add to it with --cell bare.adaf" in refusal("soundings.npy", cell="bare.json", command="train")
    assert "not a trained cell" in refusal("soundings.npy", "-o", "bare.json", "--force", command="train")
    np.save("others", made.soundings[[2, 0]])
    assert (
        angles(adaf("train", "others.npy", "--cell", "bare.adaf", "--user", "u2", "--user", "u0", "--json"))
        == truth
    )
    adaf("detect", "frame.npy", "--cell", "bare.adaf", "--method", "adaf", "-o", "out.npz")
    assert np.mean(np.load("out.npz")["bits"][0] != made.truth.bits) < 0.01
    assert "--together" in refusal("frame.npy", "--force", cell="bare.json", command="train")
    assert (
        angles(adaf("train", "frame.npy", "--cell", "bare.json", "--together", "--force", "--json")) == truth
    )
    assert Path("bare.json").read_bytes() == before


def test_nothing_is_overwritten_unasked(made, adaf, refusal):
    np.savez("x", made.frame)
    Path("old.npz").write_text("mine")
    Path("y.cell.json").write_text("mine")
    assert "capture itself" in refusal("x.npz", "-o", "x.npz", "--force")
    assert "--force" in refusal("x.npz", "-o", "old.npz")
    assert "y.cell.json exists" in refusal("y.npy", cell=None, command="simulate")
    assert sorted(path.name for path in Path().iterdir()) == ["cell.json", "old.npz", "x.npz", "y.cell.json"]
    assert Path("old.npz").read_text() == Path("y.cell.json").read_text() == "mine"


def test_no_result_at_all_is_a_failure_with_its_cause(made, adaf):
    np.save("x", made.frame.conj())
    result = adaf("detect", "x.npy", *CELL)
    assert result.exit_code == 1
    assert result.stderr == "Error: no user has a result [spectrum_inverted]\n"


def test_the_same_through_a_service(made, adaf, check_clean, refusal, untrained):
    np.save("stream", np.pad(made.stream, [(50, 0), (0, 0)]))
    with live_server() as server:
        url = ("--url", server.url)
        check_clean("stream.npy", "--start", "auto", *url)
        trained = adaf("train", "soundings.npy", "--cell", "bare.json", "--json", *url)
        assert angles(trained) == pytest.approx(made.truth.aoa_deg, abs=2)
        for cell in ("bare.json", json.loads(trained.stdout)["cell_id"]):
            reply = json.loads(
                adaf("estimate", "frame.npy", "--cell", cell, "--method", "adaf", "--json", *url).stdout
            )
            assert reply["cell_version"] == 2
            assert [user["cfo"] for user in reply["users"]] == pytest.approx(made.truth.cfo, abs=0.02)
        assert "neither a file nor a stored cell" in refusal("frame.npy", *url, cell="absent")


def test_a_simulated_stream_is_the_linear_channel_output(made):
    truth, signals = made.truth, []
    for k, user in enumerate(made.cell.users):
        bodies = np.fft.ifft(np.vstack([user.pilot, truth.symbols[k]]), norm="ortho")
        sent = np.hstack([bodies[:, -16:], bodies]).ravel()
        received = np.stack([np.convolve(sent, taps)[:320] for taps in truth.channels[k].T], axis=1)
        signals.append(received * np.exp(2j * np.pi * truth.cfo[k] * np.arange(-16, 304) / 64)[:, None])
    noise = (made.stream - sum(signals)).reshape(4, 80, 24)
    assert [np.var(noise[:, :16]), np.var(noise[:, 16:])] == pytest.approx(
        [truth.noise_variance] * 2, rel=0.1
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_memory_does_not_grow_with_the_recording(made, adaf, refusal):
    with open("long.fc32", "wb") as file:
        file.truncate(24 * 8 << 23)
    assert "give --num-blocks" in refusal("long.fc32", "--start", 0)
    script = """
import pathlib, re, numpy
from adaf.captures.reading import open_capture
with open_capture([pathlib.Path("long.fc32")], num_antennas=24) as samples:
    total = sum(numpy.asarray(samples[first : first + 2**15]).nbytes for first in range(0, 2**21, 2**15))
print(total >> 10, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    read, peak = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert peak < read / 2
