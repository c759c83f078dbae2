"""Properties of the raw readers, against `struct`, and of every reader on damaged bytes."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from adaf import InputError
from adaf.captures.reading import open_capture

CODES = {"fc32": "f", "fc64": "d", "sc16": "h", "sc8": "b", "cu16": "H", "cu8": "B"}
ZEROS = {"cu16": 32768 + 32768j, "cu8": 128 + 128j}
MARKS = (
    b"\x93NUMPY",
    b"PK\3\4",
    b"MATLAB",
    b"\x89HDF",
    b"\7\7",
    b"\x09\7",
    b"version ",
    b"# Created",
    b"Octave",
)
VALUES = {
    "fc32": st.floats(width=32, allow_nan=False),
    "fc64": st.floats(allow_nan=False),
    "sc16": st.integers(-32768, 32767),
    "sc8": st.integers(-128, 127),
    "cu16": st.integers(0, 65535),
    "cu8": st.integers(0, 255),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("raw")


@st.composite
def recordings(draw):
    """A format, and rows of (I, Q) for each antenna."""
    kind, antennas = draw(st.sampled_from([*CODES])), draw(st.integers(1, 5))
    row = st.lists(st.tuples(VALUES[kind], VALUES[kind]), min_size=antennas, max_size=antennas)
    return kind, draw(st.lists(row, min_size=2, max_size=12))


def pack(kind, pairs):
    return b"".join(struct.pack(f"<2{CODES[kind]}", *pair) for pair in pairs)


@given(recordings(), st.slices(12).map(lambda rows: slice(rows.start, rows.stop)))
def test_any_slice_of_any_arrangement_has_the_values_written(folder, recording, rows):
    kind, table = recording
    expected = np.array([[complex(*pair) - ZEROS.get(kind, 0) for pair in row] for row in table])
    together, apart = folder / "all", [folder / f"one.{antenna:02d}" for antenna in range(len(table[0]))]
    together.write_bytes(pack(kind, [pair for row in table for pair in row]))
    for path, column in zip(apart, zip(*table, strict=True), strict=True):
        path.write_bytes(pack(kind, column))
    (folder / "planar").write_bytes(b"".join(path.read_bytes() for path in apart))
    for paths, axes in (([together], ""), (apart, ""), ([folder / "planar"], "MN"), (apart, "MN")):
        with open_capture(paths, num_antennas=len(apart), file_format=kind, axes=axes) as opened:
            samples = opened.transpose([1, 0]) if axes else opened
            assert samples.shape == expected.shape
            assert np.array_equal(samples[rows], expected[rows])
            assert np.array_equal(samples.transpose([1, 0])[-1, rows], expected[rows, -1])


@given(st.sampled_from([*CODES]), st.integers(1, 4), st.binary(max_size=100))
def test_any_bytes_give_their_whole_samples_and_name_a_ragged_end(folder, kind, antennas, data):
    # Hypothesis also draws the source's own constants, and a file that begins as another format is refused.
    assume(not data.startswith(MARKS))
    (folder / "any").write_bytes(data)
    rows, rest = divmod(len(data), struct.calcsize(f"<{2 * antennas}{CODES[kind]}"))
    opened = open_capture([folder / "any"], num_antennas=antennas, file_format=kind)
    if not rows:
        with pytest.raises(InputError) as caught, opened:
            pass
        assert caught.value.code == "truncated_file"
    else:
        with opened as samples:
            assert np.asarray(samples).shape == (rows, antennas)
            assert ("truncated_file" in [warning.code for warning in samples.warnings]) == bool(rest)


@given(st.sampled_from(["fc32", "sc16", "sc8"]), st.floats(0, 1), st.floats(-1, 1), st.integers(0, 99))
def test_true_samples_of_any_level_and_offset_are_not_called_mislabelled(folder, kind, level, offset, seed):
    low, high = {"fc32": (1e-9, 32768), "sc16": (1, 8000), "sc8": (1, 30)}[kind]
    values = low * (high / low) ** level * np.random.default_rng(seed).normal(offset, 1, 4000)
    values.astype(CODES[kind]).tofile(folder / "noise")
    with open_capture([folder / "noise"], num_antennas=2, file_format=kind) as samples:
        assert samples.shape == (1000, 2)
        assert samples.warnings == ()


@given(st.sampled_from(["sc16", "sc8"]), st.floats(0.2, 30), st.booleans(), st.integers(0, 99))
def test_clipped_noise_and_full_scale_tones_are_not_called_unsigned(folder, kind, level, tone, seed):
    top, rng = np.iinfo(CODES[kind]).max, np.random.default_rng(seed)
    values = np.cos(rng.uniform(0, 2 * np.pi, 8000)) * min(level, 1) if tone else rng.normal(0, level, 8000)
    np.clip(np.round(values * top), -top - seed % 2, top).astype(CODES[kind]).tofile(folder / "loud")
    with open_capture([folder / "loud"], num_antennas=2, file_format=kind) as samples:
        assert samples.warnings == ()


@given(st.sampled_from([8, 10, 12, 14, 16]), st.floats(0, 1), st.integers(0, 99))
def test_wrapped_integers_of_any_width_and_level_are_named(folder, bits, level, seed):
    half = 1 << (bits - 1)
    noise = np.random.default_rng(seed).normal(0, 2 * (0.3 * half / 2) ** level, 4000)
    values = np.clip(np.round(noise), -half, half - 1).astype(int)
    stored = values + half if bits in (8, 16) else values % (2 * half)
    stored.astype("u1" if bits == 8 else "<u2").tofile(folder / "wrapped")
    words = f"its type is cu{bits}" if bits in (8, 16) else f"{bits}-bit samples without sign extension"
    opened = open_capture([folder / "wrapped"], num_antennas=2, file_format="sc8" if bits == 8 else "sc16")
    with pytest.raises(InputError, match=words), opened:
        pass


@given(
    st.sampled_from([np.save, np.savez, np.savez_compressed]),
    st.integers(0, 400),
    st.binary(min_size=1, max_size=4),
)
def test_a_damaged_numpy_file_raises_nothing_but_a_refusal(folder, save, place, patch):
    path, original = folder / "damaged", np.arange(12).reshape(3, 4) * 1j
    with path.open("w+b") as file:
        save(file, original)
        file.seek(place % file.tell())
        file.write(patch)
    with suppress(InputError), open_capture([path], num_antennas=4) as samples:
        read = np.asarray(samples)
        # Archives have checksums, so what they do give is right.
        assert save is np.save or np.array_equal(read, original)
