"""Headerless little-endian I and Q, as UHD and GNU Radio write them."""

from pathlib import Path

import numpy as np

from adaf.captures.samples import Samples, from_pairs, mapped
from adaf.captures.segments import Segment, open_segments
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

PARTS = {"fc32": "<f4", "fc64": "<f8", "sc16": "<i2", "sc8": "i1", "cu16": "<u2", "cu8": "u1"}
_WRITTEN_VALUES = 1 << 20


def read_raw(path: Path, kind: str, channels: int, planar: bool = False) -> Samples:
    """Open a file in which antennas take turns, as [T, channels], or, if `planar`, as [channels, T]."""
    part, size = np.dtype(PARTS[kind]), path.stat().st_size
    with path.open("rb") as file:
        file.seek(size // 32 * 16)
        check_type(str(path), file.read(1 << 16), kind)
    if not planar:
        return open_segments(str(path), path, part, channels, [Segment(0, size)], size)
    length, rest = divmod(size, 2 * part.itemsize * channels)
    if rest:
        raise InputError(
            "truncated_file",
            f"{path} has {size} bytes, which {channels} antennas of {kind} cannot share equally, so where "
            "each begins is unknown. It is cut short, or has another type or number of antennas",
        )
    return from_pairs(
        mapped(str(path), path, 0, np.dtype([("real", part), ("imag", part)]), (channels, length))
    )


def write_raw(path: Path, stream: Array, kind: str, peak: float) -> None:
    """Write samples whose largest I or Q value is `peak`. Integers leave a tenth of their range spare."""
    part = np.dtype(PARTS[kind])
    with path.open("wb") as file:
        for piece in np.array_split(stream, stream.size // _WRITTEN_VALUES + 1):
            values = np.stack([piece.real, piece.imag], axis=-1)
            if part.kind in "iu":
                half = 1 << (8 * part.itemsize - 1)
                values = np.round(values * (0.9 * (half - 1) / peak)) + half * (part.kind == "u")
            values.astype(part).tofile(file)


def check_type(name: str, data: bytes, kind: str) -> None:
    """Refuse floats labelled as integers, and the reverse. Real samples keep to a few exponents."""
    if kind not in ("fc32", "sc16", "sc8"):
        return
    words = np.frombuffer(data, "<u4", len(data) // 4)
    exponents = (words[words << 1 != 0] >> 23) & 0xFF
    if len(np.unique(words)) < 256:
        return
    # From about 1e-15 to 1e9. Integer noise has its high bits all 0 or all 1, which lies outside.
    plausible = np.mean((exponents > 77) & (exponents < 157))
    if kind == "fc32" and plausible < 0.5 and np.ptp(np.percentile(exponents, [10, 90])) > 60:
        raise InputError("mislabelled_file", f"{name} does not hold fc32 values; it may be sc16 or fc64")
    if kind != "fc32" and plausible > 0.99:
        raise InputError("mislabelled_file", f"{name} does not hold {kind} values; it looks like fc32")
