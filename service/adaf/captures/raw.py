"""Headerless little-endian I and Q, as UHD and GNU Radio write them."""

from pathlib import Path

import numpy as np

from adaf.captures.samples import Samples, from_pairs, mapped
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

PARTS = {"fc32": "<f4", "fc64": "<f8", "sc16": "<i2", "sc8": "i1"}


def read_raw(path: Path, kind: str, channels: int) -> Samples:
    """Open a file in which `channels` antennas take turns, sample by sample, as [T, channels]."""
    dtype = np.dtype([("real", PARTS[kind]), ("imag", PARTS[kind])])
    size, row = path.stat().st_size, dtype.itemsize * channels
    if size % row:
        raise InputError(
            "truncated_file",
            f"{path} has {size} bytes; expected a multiple of {row} ({kind}, {channels} antenna(s)). "
            "It is cut short, or has another type or number of antennas",
        )
    _check_type(path, kind)
    return from_pairs(mapped(str(path), path, 0, dtype, (size // row, channels)))


def write_raw(path: Path, stream: Array, kind: str, peak: float) -> None:
    """Write samples whose largest I or Q value is `peak`. Integers leave a tenth of their range spare."""
    part = np.dtype(PARTS[kind])
    values = np.stack([stream.real, stream.imag], axis=-1)
    if part.kind == "i":
        values = np.round(values * (0.9 * np.iinfo(part).max / peak))
    values.astype(part).tofile(path)


def _check_type(path: Path, kind: str) -> None:
    """Refuse floats labelled as integers, and the reverse. Real samples keep to a few exponents."""
    if kind == "fc64":
        return
    with path.open("rb") as file:
        file.seek(path.stat().st_size // 32 * 16)
        data = file.read(1 << 16)
    words = np.frombuffer(data, "<u4", len(data) // 4)
    exponents = (words[words << 1 != 0] >> 23) & 0xFF
    if len(np.unique(words)) < 256:
        return
    # From about 1e-15 to 1e9. Integer noise has its high bits all 0 or all 1, which lies outside.
    plausible = np.mean((exponents > 77) & (exponents < 157))
    if kind == "fc32" and plausible < 0.5 and np.ptp(np.percentile(exponents, [10, 90])) > 60:
        raise InputError("mislabelled_file", f"{path} does not hold fc32 values; it may be sc16 or fc64")
    if kind != "fc32" and plausible > 0.99:
        raise InputError("mislabelled_file", f"{path} does not hold {kind} values; it looks like fc32")
