"""WAV files, against SciPy's reader and writer and the standard library's writer."""

import struct
import wave
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from adaf import InputError
from tests.captures.helpers import codes, counting, read, refused

DATA = np.stack([counting(6).real, counting(6).imag], -1).astype("<i2").tobytes()


def chunk(kind, data, size=None):
    return kind + struct.pack("<I", len(data) if size is None else size) + data + bytes(len(data) % 2)


def form(encoding=1, channels=2, width=2, more=b""):
    row = channels * width
    return chunk(b"fmt ", struct.pack("<HHIIHH", encoding, channels, 8000, 8000 * row, row, 8 * width) + more)


def riff(*chunks, mark=b"RIFF"):
    return chunk(mark, b"WAVE" + b"".join(chunks))


@given(
    st.sampled_from([1, 2, 3, 4, "f4", "f8"]),
    st.integers(1, 4),
    st.integers(2, 15),
    st.slices(15).map(lambda rows: slice(rows.start, rows.stop)),
    st.integers(0, 99),
)
def test_any_slice_has_the_values_that_scipy_reads(tmp_path_factory, width, antennas, length, rows, seed):
    path, rng = tmp_path_factory.getbasetemp() / "any.wav", np.random.default_rng(seed)
    if isinstance(width, str):
        wavfile.write(path, 1000 + seed, rng.normal(size=(length, 2 * antennas)).astype(width))
    else:
        with wave.open(str(path), "wb") as file:
            file.setparams((2 * antennas, width, 1000 + seed, 0, "NONE", ""))
            file.writeframes(rng.bytes(2 * antennas * width * length))
    rate, table = wavfile.read(path)
    table = (table.astype(float) - 128 * (width == 1)) / (256 if width == 3 else 1)
    expected = table[:, 0::2] + 1j * table[:, 1::2]
    values, samples = read(path, allow_real=True)
    assert np.array_equal(values, expected)
    assert np.array_equal(samples[rows, -1], expected[rows, -1])
    assert (samples.sample_rate, codes(samples)) == (rate, [])


PCM_GUID = bytes.fromhex("0100000000001000800000aa00389b71")
FILES = {
    "other chunks": riff(chunk(b"JUNK", b"odd"), form(), chunk(b"data", DATA), chunk(b"LIST", bytes(40))),
    "extensible": riff(form(0xFFFE, more=struct.pack("<HHI", 22, 16, 3) + PCM_GUID), chunk(b"data", DATA)),
    "rf64": riff(
        chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 6, 0)),
        *(form(), chunk(b"data", DATA, 0xFFFFFFFF), chunk(b"auxi", bytes(8))),
        mark=b"RF64",
    ),
    "never closed": riff(form(), chunk(b"data", DATA, 0)),
    "piped": riff(form(), chunk(b"data", DATA, 0xFFFFFFFF)),
    "cut off": riff(form(), chunk(b"data", DATA + b"..", 400)),
}


@pytest.mark.parametrize("name", FILES)
def test_recorders_variants_give_the_same_samples(name, tmp_path):
    (tmp_path / "x").write_bytes(FILES[name])
    values, samples = read(tmp_path / "x")
    assert np.array_equal(values, counting(6))
    assert codes(samples) == ["truncated_file"] * (name == "cut off")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (riff(form(channels=1), chunk(b"data", DATA)), "1 channel(s); expected I and Q"),
        (riff(form(channels=0), chunk(b"data", DATA)), "0 channel(s)"),
        (riff(form(encoding=7, width=1), chunk(b"data", DATA)), "WAV encoding 7"),
        (riff(form(), chunk(b"data", b"")), "[truncated_file]"),
        (riff(chunk(b"data", DATA)), "no format chunk"),
        (riff(form()) + bytes(1 << 20), "no format chunk with a data chunk"),
        (DATA, "does not begin as wav files do"),
    ],
    ids=range(7),
)
def test_a_malformed_file_is_refused_by_name(data, words, tmp_path):
    (tmp_path / "x.wav").write_bytes(data)
    assert words in refused(tmp_path / "x.wav")


@given(st.sampled_from([*FILES.values()]), st.integers(12, 90), st.binary(min_size=1, max_size=4))
def test_a_damaged_header_raises_nothing_but_a_refusal(tmp_path_factory, data, place, patch):
    path = tmp_path_factory.getbasetemp() / "damaged.wav"
    path.write_bytes(data[:place] + patch + data[place + len(patch) :])
    with suppress(InputError):
        assert read(path)[0].nbytes <= 4 * len(data)
