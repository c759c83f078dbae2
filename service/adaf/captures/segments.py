"""Streams of I and Q that lie in a file in one run or several, placed where the recorder's clock says."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adaf.captures.samples import Gap, Samples, from_pairs
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array

# Python's lengths end at 2^63, and streams may yet be shifted against each other.
MAX_INDEX = 1 << 61


class Segment(NamedTuple):
    """`size` bytes from `offset`. `stamp` is the first sample's number, or None if it simply follows on."""

    offset: int
    size: int
    stamp: int | None = None


def open_segments(
    name: str, path: Path, part: np.dtype[Any], channels: int, segments: Sequence[Segment], end: int
) -> Samples:
    """Open segments as one stream [T, channels] of complex samples, with zeros where the numbers skip.

    `part` is the type of I and of Q. The data stop at byte `end`, whatever the segments claim.
    """
    row = 2 * part.itemsize * channels
    runs: list[tuple[range, int]] = []
    gaps, warnings = [], []
    length, origin, shift = 0, None, 0
    for offset, size, stamp in segments:
        count, rest = divmod(max(min(size, end - offset), 0), row)
        if count and stamp is not None:
            origin = stamp - length if origin is None else origin
            skipped = stamp - origin + shift - length
            if skipped > 0:
                gaps.append(Gap(length, length + skipped))
                length += skipped
            elif skipped < 0:
                warnings += [] if shift else [_stepped_back(name, length, -skipped)]
                shift -= skipped
        if count:
            runs.append((range(length, length + count), offset))
            length += count
        if rest or offset + size > end:
            place = f"{rest} byte(s) into" if rest else "before"
            detail = (
                f"{name} stops {place} sample {length}, where {channels} antenna(s) take {row} bytes a "
                "sample. It is cut short, or has another type or number of antennas"
            )
            warnings.append(Notice("truncated_file", detail))
            break
    if not runs:
        raise InputError(
            "truncated_file", f"{name} is empty or cut short: it lacks one whole sample of {row} bytes"
        )
    if length > MAX_INDEX:
        raise InputError("too_large", f"{name} claims to span {length} samples; expected at most 2^61")
    dtype = np.dtype([("real", part), ("imag", part)])

    def fetch(index: tuple[slice, ...]) -> Array:
        first, stop = index[0].start, index[0].stop
        piece = np.empty((stop - first, channels), dtype)
        if gaps:
            piece.view(part)[...] = 1 << (8 * part.itemsize - 1) if part.kind == "u" else 0
        with path.open("rb") as file:
            for number in range(bisect_right(runs, first, key=lambda run: run[0].stop), len(runs)):
                span, offset = runs[number]
                low, high = max(first, span.start), min(stop, span.stop)
                if low >= high:
                    break
                file.seek(offset + (low - span.start) * row)
                if file.readinto(piece[low - first : high - first].view(np.uint8).data) < (high - low) * row:
                    raise OSError("it has become shorter")
        return piece[:, index[1]]

    samples = Samples.of(name, dtype, (length, channels), fetch)
    return from_pairs(replace(samples, origin=origin, gaps=tuple(gaps), warnings=tuple(warnings)))


def _stepped_back(name: str, sample: int, count: int) -> Notice:
    return Notice(
        "clock_stepped_back",
        f"the clock of {name} steps back by {count} samples at sample {sample}; the samples were read as "
        "though it ran on, so a frame that spans that sample may be wrong",
    )
