"""WAV and RF64 files, whose channels are I and Q in turn.

SciPy's reader loads 24-bit files whole and cannot map one that was cut off, so the chunks are walked here.
"""

import struct
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from adaf.captures.samples import Samples, Workspace, from_pairs
from adaf.captures.segments import Segment, open_segments
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_PARTS = {
    (_PCM, 1): "u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): "V3",
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
_MAX_CHUNKS_BETWEEN, _MAX_DATA_CHUNKS = 1000, 1 << 21
_UNSTATED = 0xFFFFFFFF


def read_wav(path: Path, workspace: Workspace) -> dict[str, Samples]:
    end = path.stat().st_size
    with path.open("rb") as file:
        form, data = _chunks(file, end)
    encoding, channels, rate, _, row = struct.unpack_from("<HHIIH", form)
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from("<H", form, 24)
    if channels % 2 or not channels:
        raise InputError(
            "not_complex", f"{path} has {channels} channel(s); expected I and Q for each antenna"
        )
    if row % channels or (part := _PARTS.get((encoding, row // channels))) is None:
        raise InputError(
            "unreadable_file",
            f"{path} has WAV encoding {encoding} in {row / channels:g} byte(s); expected PCM or floats",
        )
    samples = open_segments(str(path), path, np.dtype(part), channels // 2, data, end)
    return {"": replace(_from_24_bits(samples) if part == "V3" else samples, sample_rate=rate or None)}


def _chunks(file: IO[bytes], end: int) -> tuple[bytes, list[Segment]]:
    """Return the format chunk, and where the samples lie. KiwiSDR writes a data chunk for each packet."""
    form, long_size, offset, data, others = b"", 0, 12, list[Segment](), 0
    while others < _MAX_CHUNKS_BETWEEN:
        file.seek(offset)
        if len(head := file.read(8)) < 8:
            break
        kind, size = struct.unpack("<4sI", head)
        offset, others = offset + 8, others + 1
        if kind == b"fmt " and not data:
            form = file.read(min(size, 40))
        elif kind == b"fmt " and file.read(min(size, 40)) != form:
            raise ValueError(f"its format changes at byte {offset - 8}")
        elif kind == b"ds64":
            (long_size,) = struct.unpack("<8xQ", file.read(16))
        elif kind == b"data" and len(form) >= 16:
            size = long_size if size == _UNSTATED else size
            # A recorder that was killed, or wrote to a pipe, never went back to state the size. One
            # that passed 4 GiB states what is left over.
            if not data and (not size or end - offset - size >= 1 << 32):
                size = end - offset
            data.append(Segment(offset, size))
            others = 0
            if len(data) > _MAX_DATA_CHUNKS:
                raise ValueError(f"it has over {_MAX_DATA_CHUNKS} data chunks")
        offset += size + size % 2
    if not data:
        raise ValueError("it has no format chunk with a data chunk after it")
    return form, data


def _from_24_bits(source: Samples) -> Samples:
    def fetch(index: tuple[slice, ...]) -> Array:
        piece = np.ascontiguousarray(source.fetch(index))
        words = np.zeros((*piece.shape, 2, 4), np.uint8)
        words[..., 1:] = piece.view(np.uint8).reshape(*piece.shape, 2, 3)
        values: Array = words.view("<i4") >> 8
        return values.reshape(len(piece), 2 * piece.shape[1]).view("i4,i4")

    return from_pairs(replace(source, dtype=np.dtype("i4,i4"), fetch=fetch))
