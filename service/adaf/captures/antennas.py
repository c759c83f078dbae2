"""Joins files that each hold some of the antennas."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from adaf.captures.samples import Gap, Samples
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array


def join_antennas(name: str, parts: Sequence[Samples], num_antennas: int, axes: str = "") -> Samples:
    """Join arrays along the axis that `axes` calls M, or else the one on which they add up to the array."""
    if len({len(part.shape) for part in parts}) == 1:
        # An axis of length 1 may count antennas, unless it is so in every file.
        longest = np.max([part.shape for part in parts], axis=0)
        parts = [part[tuple(0 if length == 1 else slice(None) for length in longest)] for part in parts]
    else:
        parts = [part.squeeze() for part in parts]
    rank = max(len(part.shape) for part in parts)
    if rank < 2 or len(parts) == num_antennas:
        axis = axes.index("M") if "M" in axes and len(axes) == rank + 1 else rank
        order = [*range(axis), rank, *range(axis, rank)]
        _check_ranks(parts, rank)
        return _joined(name, [part.widened().transpose(order) for part in parts], axis)
    parts = [part.widened() if len(part.shape) == 1 else part for part in parts]
    _check_ranks(parts, rank)
    totals = np.sum([part.shape for part in parts], axis=0).tolist()
    fitting = [axis for axis in range(rank) if totals[axis] == num_antennas]
    if "M" in axes and len(axes) == rank:
        fitting = [axes.index("M")]
    if not fitting:
        raise InputError(
            "wrong_shape",
            f"{name} begin with shape {list(parts[0].shape)}, and no axis adds up to {num_antennas} "
            "antennas; expected each antenna in one of the files",
        )
    if len(fitting) > 1 and rank > 2:
        raise InputError(
            "ambiguous_layout",
            f"in {name}, axes {fitting} each add up to {num_antennas} antennas; state axes, as in FMN",
        )
    return _joined(name, parts, fitting[-1])


def join_streams(name: str, parts: Sequence[Samples]) -> Samples:
    """Put streams [T, C] side by side, as [T, M]."""
    return _joined(name, parts, 1)


def _check_ranks(parts: Sequence[Samples], rank: int) -> None:
    for part in parts:
        if len(part.shape) != rank or not rank:
            raise InputError(
                "wrong_shape",
                f"{part.name} has shape {list(part.shape)}; expected {rank or 1} axes in each antenna's file",
            )


def _joined(name: str, parts: Sequence[Samples], axis: int) -> Samples:
    rate = common_rate(parts)
    delays, unrelated = _delays(parts)
    parts = [part.delayed(delay) for part, delay in zip(parts, delays, strict=True)]
    shape = [min(lengths) for lengths in zip(*(part.shape for part in parts), strict=True)]
    shape[axis] = sum(part.shape[axis] for part in parts)
    # Each kind once: a hundred files cut off together are one fault.
    warnings = {warning.code: warning for part in parts[::-1] for warning in part.warnings}

    def fetch(index: tuple[slice, ...]) -> Array:
        whole = (*index[:axis], slice(None), *index[axis + 1 :])
        joined = np.concatenate([np.asarray(part[whole]) for part in parts], axis)
        return joined[(*[slice(None)] * axis, index[axis])]

    # Only streams have gaps, and their time axis is the one that does not count antennas.
    time = int(axis == 0)
    return replace(
        Samples.of(name, parts[0].dtype, shape, fetch),
        part=parts[0].part,
        sample_rate=rate,
        center_frequency=parts[0].center_frequency,
        time_axis=time,
        first=max(part.described_from() for part in parts),
        gaps=_merged_gaps(parts, axis, shape[time]),
        warnings=(*warnings.values(), *unrelated, *_unequal(parts, axis)),
    )


def common_rate(parts: Sequence[Samples]) -> float | None:
    rated = [(part.sample_rate, part.name) for part in parts if part.sample_rate]
    if not rated:
        return None
    (low, slow), (high, fast) = min(rated), max(rated)
    # Radios report the rate that their dividers reach, to more digits than they agree on.
    if high > low * (1 + 1e-6):
        raise InputError(
            "sample_rate_mismatch",
            f"{slow} was sampled at {low:.9g} Hz, and {fast} at {high:.9g} Hz; expected one rate",
        )
    return low


def _delays(parts: Sequence[Samples]) -> tuple[list[int], list[Notice]]:
    """Return the samples by which each stream began after the earliest, where all have a clock."""
    origins = [origin for part in parts if (origin := part.clock_start()) is not None]
    if len(origins) < len(parts):
        return [0] * len(parts), []
    delays = [origin - min(origins) for origin in origins]
    if max(delays) < min(delay + part.duration() for delay, part in zip(delays, parts, strict=True)):
        return delays, []
    early, late = parts[delays.index(0)], parts[delays.index(max(delays))]
    detail = (
        f"by their clocks, {late.name} begins {max(delays)} samples after {early.name}, and no sample is in "
        "every stream; the clocks were taken as unrelated, and the streams as beginning together"
    )
    return [0] * len(parts), [Notice("unrelated_clocks", detail)]


def _unequal(parts: Sequence[Samples], axis: int) -> list[Notice]:
    uneven = [
        other
        for other in range(len(parts[0].shape))
        if other != axis and len({part.shape[other] for part in parts}) > 1
    ]
    if not uneven:
        return []
    short, *_, long = sorted(parts, key=lambda part: part.shape[uneven[0]])
    # A recorder that stops early shortens only the slowest axis.
    if uneven != [int(axis == 0)]:
        raise InputError(
            "wrong_shape",
            f"{short.name} has shape {list(short.shape)}, and {long.name} has {list(long.shape)}; "
            "expected them to differ only in their antennas and their length",
        )
    least, most = short.shape[uneven[0]], long.shape[uneven[0]]
    detail = (
        f"{short.name} ends at length {least}, and {long.name} at {most}; the first {least} of each were "
        "read. If samples were lost earlier than the end, the antennas are out of step from there on"
    )
    return [Notice("unequal_lengths", detail)]


def _merged_gaps(parts: Sequence[Samples], axis: int, length: int) -> tuple[Gap, ...]:
    """Return disjoint gaps, each with the antennas that it concerns."""
    changes: defaultdict[int, set[int]] = defaultdict(set)
    total = 0
    for part in parts:
        for gap in part.missing(0, length):
            antennas = {total + antenna for antenna in gap.antennas or range(part.shape[axis])}
            changes[gap.start] ^= antennas
            changes[min(gap.stop, length)] ^= antennas
        total += part.shape[axis]
    gaps, absent = [], set[int]()
    for start, stop in pairwise(sorted(changes)):
        absent ^= changes[start]
        if absent:
            gaps.append(Gap(start, stop, () if len(absent) == total else tuple(sorted(absent))))
    return tuple(gaps)
