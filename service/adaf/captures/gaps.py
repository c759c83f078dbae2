"""What the samples that a recorder lost mean for the frames."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Protocol

import numpy as np

from adaf.captures.samples import Gap
from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Array

_LISTED = 3


class Gapped(Protocol):
    @property
    def name(self) -> str: ...

    def __len__(self) -> int: ...

    def missing(self, start: int, stop: int) -> Iterator[Gap]: ...


def stretches(stream: Gapped, first: int, least: int) -> Iterator[slice]:
    """Split a stream, from `first` on, wherever every antenna lacks `least` samples or more."""
    for gap in stream.missing(first, len(stream)):
        if not gap.antennas and gap.stop - gap.start >= least:
            yield slice(first, max(gap.start, first))
            first = gap.stop
    yield slice(first, len(stream))


def next_recorded(
    stream: Gapped, start: int | Fraction, length: int, period: int | Fraction
) -> int | Fraction:
    """Move a frame's start on by whole periods, until some of its samples were recorded."""
    for gap in stream.missing(int(start), len(stream)):
        if gap.start > start:
            break
        if not gap.antennas and start + length <= gap.stop:
            start += ((gap.stop - start - length) // period + 1) * period
    return start


def describe_gaps(
    stream: Gapped, since: int, until: int, bodies: Array | None = None, size: int = 0
) -> tuple[Notice, ...]:
    """Name the gaps from sample `since` to `until`, and the blocks, at `bodies`, that they spoil."""
    gaps = [*stream.missing(since, until)]
    if not gaps:
        return ()
    more = f", and {len(gaps) - _LISTED} more gap(s)" if len(gaps) > _LISTED else ""
    effect = "do not trust the blocks that they touch"
    if bodies is not None:
        spoilt = np.zeros(len(bodies), bool)
        for gap in gaps:
            spoilt |= (bodies < gap.stop) & (bodies + size > gap.start)
        effect = "they touch no block of this frame"
        if spoilt.any():
            effect = f"do not trust block(s) {_ranges(np.flatnonzero(spoilt).tolist())}, counted from 0"
    detail = (
        f"{stream.name} declares {', '.join(map(_phrase, gaps[:_LISTED]))}{more}. Zeros stand in for them, "
        f"so later samples keep their place; {effect}"
    )
    return (Notice("missing_samples", detail),)


def _phrase(gap: Gap) -> str:
    antennas = f" on antenna(s) {_ranges(list(gap.antennas))}" if gap.antennas else ""
    return f"{gap.stop - gap.start} samples missing at sample {gap.start}{antennas}"


def _ranges(numbers: list[int]) -> str:
    """Write rising numbers as --ignore-antennas takes them: 3,8-15."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
