"""Splits a recording into parts that can be worked on in any order, and joins what comes of them.

The parts depend on the recording alone, so the results do not depend on who works on which.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby
from typing import Any, NamedTuple

from adaf.captures.frames import Frame, Place, Recording, check_period, unless_absent
from adaf.captures.gaps import next_recorded, stretches
from adaf.phy.errors import InputError, Notice

# A part that is searched holds about so many values, in 2 to 8 frames. The odd fraction of a frame keeps
# its ends from falling on the same block of every frame.
_PART_VALUES, _ODD_FRACTION = 1 << 21, 0.618
# A search looks about so many samples ahead, whatever the frame's length.
LOOK_AHEAD = 2048
# Refusals that concern one frame, and need not end a long recording.
_FRAME_FAULTS = ("non_finite", "all_zeros")


class Part(NamedTuple):
    """In one take: the frame at `first` and `step`, those found from `first` to `stop`, or else all of it."""

    take: int
    first: int = 0
    step: int | None = None
    stop: int | None = None


class Outcome(NamedTuple):
    """What came of one frame: a `result`, or the `InputError` that concerns it alone.

    `start` is its first sample in a stream. `progress` runs from 0 to 1, which only the last frame has.
    """

    result: Any
    start: int | None
    progress: float
    warnings: tuple[Notice, ...]


Worked = tuple[Part, list[tuple[Place, Any]]]


def split(recording: Recording) -> Iterator[Part]:
    takes, count, period = recording.takes, recording.frame_blocks, recording.period
    if period is not None and not takes.streams:
        raise InputError("invalid_value", f"{takes[0].name} is cut into blocks; a period needs a stream")
    if period is not None and count is None:
        raise InputError("invalid_value", "a period is given without num_blocks; expected both")
    for index in range(len(takes)):
        if count is None:
            yield Part(index)
        elif not takes.streams:
            yield from (Part(index, first, 0) for first in range(0, len(takes[index]), count))
        elif _searches(recording):
            yield from _sections(recording, index)
        else:
            yield from _periodic(recording, index, count)


def frames_per_part(recording: Recording) -> int:
    """Return about how many frames a part holds, if they follow each other closely."""
    if not _searches(recording):
        return 1
    return min(max(_PART_VALUES // (frame_length(recording) * recording.cell.num_antennas), 2), 8)


def work_on(recording: Recording, use: Callable[[Frame], Any], limit: int | None, part: Part) -> Worked:
    """Find a part's frames, up to `limit` of them, and `use` each that is whole."""
    (least, most), done = recording.blocks_read, list[tuple[Place, Any]]()
    for body, step in _timings(recording, part):
        place = recording.place(part.take, body, step, most)
        try:
            done.append((place, use(recording.frame(place)) if place.blocks >= least else None))
        except InputError as error:
            if error.code not in _FRAME_FAULTS:
                raise
            done.append((place, error))
        # The first of a later part may prove to be the last of the part before.
        if limit is not None and len(done) >= limit + bool(part.first):
            break
    return part, done


def join(
    recording: Recording, worked: Iterable[Worked], redo: Callable[[Part], Worked], limit: int | None
) -> Iterator[Outcome]:
    """Yield the outcomes of the first `limit` frames, from the parts' in order."""
    outcomes = chain.from_iterable(
        _of_take(recording, index, _distinct(recording, parts, redo))
        for index, parts in groupby(worked, lambda each: each[0].take)
    )
    # Each is held until it is known whether a broken frame follows, or nothing.
    held, count = None, 0
    try:
        for outcome in outcomes:
            if held and outcome.result is None:
                held = held._replace(warnings=(*held.warnings, *outcome.warnings))
                continue
            if held:
                yield held._replace(progress=min(held.progress, 0.999))
            held, count = outcome, count + 1
            if count == limit:
                break
    except InputError:
        if held:
            yield held._replace(progress=min(held.progress, 0.999))
        raise
    if held:
        yield held._replace(progress=1)


def _searches(recording: Recording) -> bool:
    """Bursts may come at any time, and clocks drift, so with no period each frame is looked for afresh."""
    return recording.layout.start == "auto" and recording.period is None and bool(recording.frame_blocks)


def frame_length(recording: Recording) -> int:
    """Return the samples of a frame that has its prefixes."""
    count = recording.frame_blocks or 1
    return int(recording.cell.prefixes_of(count).sum()) + count * recording.cell.num_subcarriers


def _sections(recording: Recording, index: int) -> Iterator[Part]:
    stream, size, first = recording.takes[index], recording.cell.num_subcarriers, 0
    length = max(round((frames_per_part(recording) + _ODD_FRACTION) * frame_length(recording)), LOOK_AHEAD)
    while True:
        recorded = (rows.start for rows in stretches(stream, first, size) if rows.stop > rows.start)
        first = next(recorded, len(stream))
        # They overlap a little, so that a frame on the border is not left by each to the other.
        yield Part(index, max(first - size // 2, 0), stop=first + length)
        if (first := first + length) >= len(stream):
            return


def _periodic(recording: Recording, index: int, count: int) -> Iterator[Part]:
    stream, size = recording.takes[index], recording.cell.num_subcarriers
    body, step = recording.locate(stream)
    length = recording.prefix(step) + recording.span(step, count)
    period, read = recording.period or length, recording.span(step, recording.blocks_read[1] or count)
    check_period(period, length)
    # Resampled, a period is no whole number of samples.
    exact = body + period * max(math.ceil(-body / period), 0)
    while True:
        yield Part(index, round(exact), step)
        if round(exact := next_recorded(stream, exact + period, read, period)) + size > len(stream):
            return


def _timings(recording: Recording, part: Part) -> Iterator[tuple[int, int]]:
    take, first = recording.takes[part.take], part.first
    if part.step is not None or not recording.takes.streams:
        yield first, part.step or 0
        return
    with unless_absent():
        if part.stop is None:
            yield recording.locate(take)
            return
        near = take[
            : part.stop + 3 * frame_length(recording) + 8 * recording.cell.num_subcarriers + LOOK_AHEAD
        ]
        while first < part.stop and (timing := recording.locate(near, first))[0] < part.stop:
            yield timing
            first = search_from(recording, *timing)


def search_from(recording: Recording, body: int, step: int) -> int:
    """Return where the search for the next frame begins."""
    return body + recording.span(step, recording.frame_blocks or 1) - recording.cell.num_subcarriers // 2


def _distinct(
    recording: Recording, parts: Iterable[Worked], redo: Callable[[Part], Worked]
) -> Iterator[tuple[Place, Any]]:
    """A search that begins inside a frame may find it again, or take its later pilots for the first."""
    last = None
    for part, done in parts:
        if (
            last
            and done
            and part.stop
            and done[0][0].body < (free := search_from(recording, last.body, last.step))
        ):
            again = abs(done[0][0].body - last.body) < recording.cell.num_subcarriers // 2
            done = done[1:] if again else redo(part._replace(first=free))[1]
        yield from done
        last = done[-1][0] if done else last


def _of_take(recording: Recording, index: int, done: Iterable[tuple[Place, Any]]) -> Iterator[Outcome]:
    """Yield at least one outcome. That of a broken frame after a whole one has no result."""
    takes, least, since = recording.takes, recording.blocks_read[0], None
    take, doubts = takes[index], tuple(recording.doubts())
    error = InputError(
        "pilots_not_found",
        f"the cell's pilots were not found in the {len(take)} samples of {take.name}; check the pilots, "
        "max_cfo and the order of I and Q, or state start to have the block diagnosed",
    )
    for place, result in done:
        if place.blocks >= least:
            warnings, since = recording.with_gaps(place, since).warnings, recording.end(place)
            progress = (index + since / len(take)) / len(takes)
            yield Outcome(
                result, recording.recorded_at(recording.start(place)), progress, (*doubts, *warnings)
            )
        elif since is None:
            error = recording.too_short(place, least)
        else:
            detail = f"the last {place.blocks} block(s) were ignored: a frame has {least}"
            yield Outcome(None, None, 0, (Notice("trailing_samples", detail),))
    if since is None:
        if len(takes) == 1 or recording.layout.start != "auto":
            raise error
        yield Outcome(error, None, (index + 1) / len(takes), doubts)
