"""One frame, saved by other people's libraries in every format and layout, gives one result."""

import json
import pickle
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
from scipy import io
from scipy.io import wavfile

from adaf.captures.reading import open_capture


def interleave(samples, dtype):
    """I and Q in turn along the last axis, as floats or at an ADC's scale."""
    pairs = np.stack([samples.real, samples.imag], axis=-1).reshape(*samples.shape[:-1], -1)
    return (pairs if np.dtype(dtype).kind == "f" else np.round(pairs * 3000)).astype(dtype)


def save_hdf5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def save_mat73(name, array):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["rx"] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
        file["fs"] = [[960e3]]
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_sigmf(stem, stream, datatype="cf32_le", dtype="<f4", **fields):
    interleave(stream, dtype).tofile(f"{stem}.sigmf-data")
    info = {"core:datatype": datatype, "core:num_channels": stream.shape[1], "core:sample_rate": 960e3}
    recording = sigmf.SigMFFile(data_file=f"{stem}.sigmf-data", global_info=info | fields)
    recording.add_capture(0)
    recording.tofile(stem)
    return recording


def save_collection(stream, channels):
    names = [f"radio{first}" for first in range(0, stream.shape[1], channels)]
    for name, part in zip(names, np.split(stream, len(names), axis=1), strict=True):
        save_sigmf(name, part)
    sigmf.SigMFCollection([f"{name}.sigmf-meta" for name in names]).tofile("x")


def save_collection_archive(stream):
    save_collection(stream, 12)
    with tarfile.open("x.sigmf", "w") as archive:
        for path in Path().glob("*.sigmf-*"):
            archive.add(path, path.name if path.stem == "x" else f"{path.stem}/{path.name}")


def save_per_antenna(pattern, stream, dtype):
    for antenna, column in enumerate(stream.T):
        interleave(column, dtype).tofile(pattern.format(antenna))


def renew(stream, slots=4):
    """[frame, cell, slot, antenna, I and Q]."""
    return interleave(stream.reshape(1, 1, slots, -1, stream.shape[1]).swapaxes(3, 4), ">i2")


def padded(made, before=0, after=0):
    noise = np.random.default_rng(0).normal(0, 0.07, (before + after, 24, 2)) @ [1, 1j]
    return np.concatenate([noise[:before], made.stream, noise[before:]]).astype(np.complex64)


CASES = {
    "x.npy": lambda m: np.save("x", m.frame),
    "x.npy --axes BNM": lambda m: np.save("x", np.asfortranarray(m.frame.astype(">c16") * 1e-9)),
    "antennas-first.npy": lambda m: np.save("antennas-first", m.frame.transpose(2, 0, 1) * 32768),
    "prefix-on.npy": lambda m: np.save("prefix-on", m.stream.reshape(4, 80, 24)),
    "no-prefix.npy": lambda m: np.save("no-prefix", m.frame.reshape(-1, 24)),
    "rows.npy": lambda m: np.save("rows", m.stream.T.copy()),
    "trailing.npy": lambda m: np.save("trailing", padded(m, after=37)),
    "x.npy --start 333": lambda m: np.save("x", padded(m, 333, 70)),
    "x.npy --start auto": lambda m: np.save("x", padded(m, 1500, 70)),
    "x.npy --start auto --no-prefix": lambda m: np.save(
        "x", np.pad(m.frame.reshape(-1, 24), [(9, 0), (0, 0)])
    ),
    "cut-prefix.npy --start auto": lambda m: np.save("cut-prefix", m.stream[11:]),
    "pairs.npy": lambda m: np.save("pairs", np.stack([m.frame.real, m.frame.imag], -1)),
    "x.npz": lambda m: np.savez("x", rx=m.frame, gain=3.0, counters=np.arange(8)),
    "x.npz --array b": lambda m: np.savez_compressed("x", a=m.soundings, b=m.frame),
    "x.mat": lambda m: io.savemat("x.mat", {"rx": m.frame.transpose(1, 2, 0), "note": "text", "fs": 1.0}),
    "x.mat --array run.rx": lambda m: io.savemat(
        "x.mat", {"run": {"rx": m.stream.T, "tx": m.soundings}}, do_compression=True
    ),
    "v73.mat --axes NMB": lambda m: save_mat73("v73.mat", m.frame.transpose(1, 2, 0)),
    "x.h5 --array /a/rx": lambda m: save_hdf5("x.h5", **{"a/rx": m.frame, "a/tx": m.soundings}),
    "renew.hdf5 --array Data/UplinkData": lambda m: save_hdf5(
        "renew.hdf5",
        **{
            "Data/UplinkData": renew(m.stream),
            "Data/Pilot_Samples": np.zeros((1, 1, 3, 24, 160), ">i2"),
        },
    ),
    "slots.h5 --array Data[1,0,1] --start 40": lambda m: save_hdf5(
        "slots.h5", Data=interleave(np.multiply.outer([[[0, 0]], [[0, 1]]], padded(m, 40, 40).T), ">i2")
    ),
    "x.sigmf-meta": lambda m: save_sigmf("x", m.stream),
    "x.sigmf-data": lambda m: save_sigmf("x", m.stream, "ci16_be", ">i2"),
    "x.sigmf": lambda m: save_sigmf("pair", m.stream, "ci16_le", "<i2").archive("x.sigmf"),
    "x.sigmf.gz": lambda m: save_sigmf("pair", m.stream).archive("x.sigmf.gz"),
    "x.sigmf.zip": lambda m: save_sigmf("pair", m.stream).archive("x.sigmf.zip"),
    "x.sigmf-collection": lambda m: save_collection(m.stream, 8),
    "./x.sigmf": lambda m: save_collection_archive(m.stream),
    "x.fc32": lambda m: interleave(m.stream, "<f4").tofile("x.fc32"),
    "x.dat --format sc16": lambda m: interleave(m.stream, "<i2").tofile("x.dat"),
    "usrp.dat --format sc16": lambda m: save_per_antenna("usrp.{:02d}.dat", m.stream, "<i2"),
    "ch*.cfile": lambda m: save_per_antenna("ch{}.cfile", m.stream, "<f4"),
    "usrp.bin --format fc32": lambda m: save_per_antenna("usrp_ch{}.bin", m.stream, "<f4"),
    "planar.fc32 --axes MN": lambda m: interleave(m.stream.T, "<f4").tofile("planar.fc32"),
    "x.cu16": lambda m: (interleave(m.stream, "<i4") + 32768).astype("<u2").tofile("x.cu16"),
    "ant*.npy": lambda m: [np.save(f"ant{n}", m.frame[..., n]) for n in range(24)],
    "split_*.hdf5 --array Data/UplinkData": lambda m: [
        save_hdf5(f"split_{a}_{b - 1}.hdf5", **{"Data/UplinkData": renew(m.stream)[..., a:b, :]})
        for a, b in ((0, 8), (8, 9), (9, 16), (16, 24))
    ],
    "iq.wav": lambda m: wavfile.write("iq.wav", 960000, interleave(m.stream, "<i2")),
    "iq*.wav": lambda m: [
        wavfile.write(f"iq{n}.wav", 960000, interleave(m.stream[:, n : n + 1], "<f4")) for n in range(24)
    ],
    "iq.csv": lambda m: np.savetxt("iq.csv", interleave(m.stream, "<i2"), "%d", ","),
    "iq.txt": lambda m: np.savetxt("iq.txt", m.stream.T),
    "ascii.dat": lambda m: np.savetxt("ascii.dat", interleave(m.stream, "<f4"), "%.4f"),
}


@pytest.mark.parametrize("words", CASES)
def test_every_format_and_layout_gives_the_clean_result(words, made, check_clean):
    CASES[words](made)
    check_clean(*words.split())


WRITTEN = ["npy", "npz", "mat", "mat --format mat73", "h5", "sigmf", "sigmf-meta", "sigmf-collection", "fc32"]


@pytest.mark.parametrize("words", [*WRITTEN, "sc16", "cu16", "sc16 --per-antenna"])
def test_simulate_writes_what_train_and_detect_read(words, adaf, check_clean):
    suffix, *options = words.split()
    Path("s.yaml").write_text("aoa_deg: [50, 85, 125]\nnum_antennas: 24\n")
    made = adaf(
        "simulate",
        f"x.{suffix}",
        *["--scenario", "s.yaml", "--snr-db", "20", "--num-blocks", "4", "--seed", "3"],
        *options,
    )
    assert made.exit_code == 0, made.output
    check_clean(f"x.{suffix}", cell="x.cell.json")
    trained = json.loads(adaf("train", f"x.soundings.{suffix}", "--cell", "x.cell.json", "--json").stdout)
    assert [user["aoa_deg"] for user in trained["users"]] == pytest.approx(
        np.load("x.truth.npz")["aoa_deg"], abs=2
    )


def test_files_given_in_an_order_of_their_own_keep_it(made, check_clean):
    save_per_antenna("ch{}.fc32", made.stream[:, ::-1], "<f4")
    check_clean(*[f"ch{antenna}.fc32" for antenna in range(23, -1, -1)])


@pytest.mark.parametrize(
    "words", [words for words in CASES if words.split()[0][0] == "x" and "--st" not in words]
)
@pytest.mark.parametrize("keep", [0, 0.01, 0.55])
def test_an_empty_or_truncated_file_gets_one_line(words, keep, made, refusal):
    if keep > 0.5 and words.startswith(("x.fc32", "x.dat", "x.cu16")):
        keep = 0.2  # Whole blocks of a raw file are used, so leave none.
    CASES[words](made)
    path = Path(words.split()[0])
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size) | (keep > 0)])
    assert path.stem.split(".")[0] in refusal(*words.split())


@pytest.mark.parametrize(
    ("written", "name", "words"),
    [
        ("x.npy", "y.mat", "labelled mat but holds npy"),
        ("x.npy", "y.fc32", "labelled fc32 but holds npy"),
        ("x.mat", "y.npz", "labelled npz but holds mat"),
        ("x.fc32", "y.npy", "does not begin as npy files do"),
        ("x.fc32", "y.h5", "cannot read y.h5 as hdf5"),
        ("x.fc32", "y.sigmf", "cannot read y.sigmf"),
        ("x.fc32", "y.sigmf-data", "y.sigmf-meta is missing"),
        ("x.fc32", "y.sc16", "looks like fc32"),
        ("x.dat --format sc16", "y.fc32", "may be sc16"),
        ("x.fc32", "y.bin", "state one of"),
    ],
)
def test_a_mislabelled_file_gets_one_line(written, name, words, made, refusal):
    CASES[written](made)
    Path(written.split()[0]).rename(name)
    assert words in refusal(name)


def test_several_candidates_are_listed_and_a_misspelt_one_is_corrected(made, refusal):
    io.savemat("x.mat", {"rx": made.frame, "tx": made.soundings, "fs": 1.0})
    assert "holds 'rx' [4, 64, 24] complex, 'tx' [3, 64, 24] complex; name the array" in refusal("x.mat")
    assert "did you mean 'rx'?" in refusal("x.mat", "--array", "RX")
    assert "selects nothing" in refusal("x.mat", "--array", "rx[4]")
    assert "expected complex samples" in refusal("x.mat", "--array", "fs")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_pickles_are_never_loaded(refusal):
    np.save("x.npy", np.array([Trap()]))
    np.savez("x.npz", rx=np.array([Trap()]))
    Path("y.npy").write_bytes(pickle.dumps(Trap()))
    assert "pickled" in refusal("x.npy")
    assert "Pickled" in refusal("x.npz")
    assert "does not begin as npy" in refusal("y.npy")
    assert not Path("sprung").exists()


def test_a_sample_rate_that_differs_from_the_cell_is_named(made, adaf):
    save_sigmf("x", made.stream, **{"core:sample_rate": 1.92e6})
    assert "1.92e+06 Hz" in adaf("estimate", "x.sigmf-meta", "--cell", "cell.json").stdout
    save_sigmf("s", made.soundings.reshape(-1, 24), **{"core:sample_rate": 1.92e6})
    wavfile.write("x.wav", 48000, interleave(made.stream, "<i2"))
    assert "1.92e+06 Hz" in adaf("train", "s.sigmf-meta", "--cell", "cell.json").stdout
    assert "48000 Hz" in adaf("train", "x.wav", "--cell", "cell.json", "--together", "--force").stdout


def read(path, **options):
    with open_capture([path], num_antennas=1, **options) as samples:
        return np.asarray(samples)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_files_from_matlab_itself(version, reference_data):
    row = read(reference_data / f"formats/complex-{version}.mat")
    assert row.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]


def test_measured_recordings_match_their_own_libraries(reference_data):
    renew, beacon = (
        reference_data / "formats/renew-8-antennas.mat",
        reference_data / "formats/nbiot.sigmf-meta",
    )
    assert np.array_equal(read(renew), io.loadmat(renew)["rx_vec_iris"])
    assert np.array_equal(read(beacon)[:, 0], sigmf.fromfile(beacon).read_samples() * 32768)
