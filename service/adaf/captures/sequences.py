"""Joins files that follow each other in time."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from adaf.captures.antennas import common_rate
from adaf.captures.samples import Gap, Samples
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array


def join_in_time(name: str, parts: Sequence[Samples]) -> Samples:
    """Join streams along the first one's longer axis, and arrays of blocks or frames along their first."""
    shape = parts[0].shape
    axis = int(len(shape) == 2 and shape[1] > shape[0])
    for part in parts:
        if len(part.shape) != len(shape) or {*np.flatnonzero(np.subtract(part.shape, shape))} - {axis}:
            raise InputError(
                "wrong_shape",
                f"{part.name} has shape {list(part.shape)}, and {parts[0].name} has {list(shape)}; expected "
                "files that follow each other to differ only in their length",
            )
    pauses = [0, *map(_pause, parts, parts[1:])]
    warnings = {warning.code: warning for part in parts[::-1] for warning in part.warnings}
    warnings |= {warning.code: warning for warning in _retuned(parts)}
    parts = [part.delayed(pause) for part, pause in zip(parts, pauses, strict=True)]
    starts = [*accumulate((part.shape[axis] for part in parts), initial=0)]

    def fetch(index: tuple[slice, ...]) -> Array:
        first, stop, pieces = index[axis].start, index[axis].stop, []
        for number in range(min(bisect_right(starts, first), len(parts)) - 1, len(parts)):
            rows = slice(max(first - starts[number], 0), stop - starts[number])
            pieces.append(np.asarray(parts[number][(*index[:axis], rows, *index[axis + 1 :])]))
            if stop <= starts[number + 1]:
                break
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)

    gaps = [
        Gap(start + gap.start, start + gap.stop, gap.antennas)
        for part, start in zip(parts, starts, strict=False)
        for gap in part.missing(0, part.shape[axis])
    ]
    return replace(
        Samples.of(name, parts[0].dtype, (*shape[:axis], starts[-1], *shape[axis + 1 :]), fetch),
        part=parts[0].part,
        sample_rate=common_rate(parts),
        center_frequency=parts[0].center_frequency,
        time_axis=axis,
        first=parts[0].described_from(),
        gaps=tuple(gaps),
        warnings=tuple(warnings.values()),
    )


def _pause(before: Samples, after: Samples) -> int:
    """Return the samples that the recorder's clock puts between two files, unless it starts afresh."""
    early, late = before.clock_start(), after.clock_start()
    return 0 if early is None or late is None else max(late - early - before.duration(), 0)


def _retuned(parts: Sequence[Samples]) -> list[Notice]:
    for before, after in pairwise(part for part in parts if part.center_frequency is not None):
        if after.center_frequency != before.center_frequency:
            detail = (
                f"{after.name} is tuned to {after.center_frequency} Hz, after {before.center_frequency} Hz; "
                "the move is not undone, so later CFOs include it"
            )
            return [Notice("retuned", detail)]
    return []
