"""Recordings that end raggedly, lie in several files, or hold integers of another kind."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.captures.helpers import bits, codes, counting, details, read, refused, replies

TRAIN = ("train", "--cell", "cell.json", "--json", "--force")


def pairs(stream, peak):
    values = np.stack([stream.real, stream.imag], -1)
    return np.round(values * peak / np.abs(values).max()).astype(int)


def angles(result):
    return [user["aoa_deg"] for user in replies(result)[0]["users"]]


def test_the_whole_frames_of_a_recording_that_was_cut_off(made, check_clean, refusal):
    data = np.tile(made.stream, (3, 1)).astype("<c8").tobytes()
    Path("x.fc32").write_bytes(data[: 650 * 192 + 5])
    check_clean("x.fc32", "--num-blocks", 4, frames=2, warnings=["truncated_file"])
    Path("x.fc32").write_bytes(data[: 50 * 192 + 5])
    assert "x.fc32 stops 5 byte(s) into sample 50" in refusal("x.fc32")


def test_antenna_files_of_unequal_length(made, check_clean):
    for antenna, column in enumerate(made.stream.T):
        np.append(column, column[: antenna % 3 * 7]).astype("<c8").tofile(f"rx{antenna}.cfile")
    (reply,) = check_clean("rx*.cfile", warnings=["unequal_lengths"])
    assert "rx0.cfile ends at length 320, and rx23.cfile at 334" in details(reply, "unequal_lengths")


def test_one_antenna_after_another_is_suggested_and_must_be_whole(made, adaf, refusal):
    data = made.stream.T.astype("<c8").tobytes()
    Path("x.fc32").write_bytes(data)
    assert "give --axes MN" in adaf("detect", "x.fc32", "--cell", "cell.json").stderr
    Path("x.fc32").write_bytes(data[:-8])
    assert "where each begins is unknown" in refusal("x.fc32", "--axes", "MN")


def test_a_renew_trace_split_over_files_trains_as_the_whole_does(made, adaf):
    slots = np.pad(made.soundings, ((0, 0), (30, 20), (0, 0))).swapaxes(1, 2)
    trace = pairs(slots, 30000).reshape(1, 1, 3, 24, -1).astype(">i2")
    for name, part in {"all": trace, "t_0_7": trace[..., :8, :], "t_8_23": trace[..., 8:, :]}.items():
        with h5py.File(f"{name}.hdf5", "w") as file:
            file["Data/Pilot_Samples"] = part
    options = ("--array", "Data/Pilot_Samples[0,0]", "--start", "auto")
    split = angles(adaf(*TRAIN, "t_*.hdf5", *options))
    assert split == angles(adaf(*TRAIN, "all.hdf5", *options)) == pytest.approx(made.truth.aoa_deg, abs=2)


def test_files_join_only_where_one_reading_fits(tmp_path):
    def save(*shapes):
        for number, shape in enumerate(shapes):
            np.save(tmp_path / f"{number}.npy", counting(np.prod(shape)).reshape(shape) * (number + 1))
        return [tmp_path / f"{number}.npy" for number in range(len(shapes))]

    paths = save((4, 4, 9), (4, 4, 9))
    assert "[ambiguous_layout]" in refused(*paths, num_antennas=8)
    values, _ = read(*paths, num_antennas=8, axes="FMN")
    assert np.array_equal(values, np.concatenate([*map(np.load, paths)], 1))
    assert "no axis adds up to 7 antennas" in refused(*paths, num_antennas=7)
    assert "differ only in" in refused(*save((3, 4, 9), (3, 4, 10)), num_antennas=8)
    values, samples = read(*save((3, 4, 9), (2, 4, 9)), num_antennas=8)
    assert (values.shape, codes(samples)) == ((2, 8, 9), ["unequal_lengths"])


def test_unsigned_and_12_bit_samples(made, adaf, refusal):
    (pairs(made.stream, 120) + 128).astype("u1").tofile("x.cu8")
    (reply,) = replies(adaf("detect", "x.cu8", "--cell", "cell.json", "--json"))
    assert np.array_equal(bits(reply), made.truth.bits)
    assert reply["warnings"] == []
    assert "its type is cu8" in refusal("x.cu8", "--format", "sc8")
    np.save("x.npy", (pairs(made.stream, 2000) & 0xFFF).astype("<i2"))
    np.load("x.npy").tofile("x.sc16")
    for name in ("x.sc16", "x.npy"):
        assert "12-bit samples without sign extension" in refusal(name)
    (pairs(made.stream, 2000) + 2048).astype("<i2").tofile("x.sc16")
    assert (
        "unsigned 12-bit samples, read as signed; subtract 2048"
        in adaf("estimate", "x.sc16", "--cell", "cell.json").stdout
    )


@pytest.mark.parametrize("start", [31, "auto"])
def test_a_period_parts_the_users_soundings(start, made, adaf, refusal):
    np.save("blocks", made.soundings)
    np.save("x", np.pad(made.soundings, ((0, 0), (47, 39), (0, 0))).reshape(-1, 24))
    expected = angles(adaf(*TRAIN, "blocks.npy"))
    assert angles(adaf(*TRAIN, "x.npy", "--period", 150, "--start", start)) == pytest.approx(
        expected, abs=0.1
    )
    assert "expected at least 80" in refusal(
        "x.npy", "--period", 70, "--start", start, "--force", command="train"
    )
    assert "3 users, 250 samples apart" in refusal(
        "x.npy", "--period", 250, "--start", start, "--force", command="train"
    )
    assert "period_ignored" in adaf(*TRAIN, "blocks.npy", "--period", 150).stdout
