"""A cell's frames in a live stream. Each window of it is read as a short recording would be."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

from adaf.captures.frames import Frame, Recording, check_period
from adaf.captures.parts import LOOK_AHEAD, Outcome, Part, frame_length, search_from, work_on
from adaf.captures.samples import Samples
from adaf.captures.streams import Stream
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex


class LiveFrames:
    """Yields an outcome as each frame ends. `described` is the recording, but for its samples."""

    def __init__(self, stream: Stream, described: Recording, use: Callable[[Frame], Any]) -> None:
        if described.frame_blocks is None:
            raise InputError(
                "missing_field",
                f"{stream.name} is live, and the cell's frames have no length; give --num-blocks",
            )
        self._stream, self._use, self._count = stream, use, described.frame_blocks
        self._described = replace(described, tuning=None, layout=replace(described.layout, axes="NM"))
        self._lost = 0
        self.dropped = 0  # Samples, in all.

    def __iter__(self) -> Iterator[Outcome]:
        described, cell = self._described, self._described.cell
        if described.layout.start != "auto":
            step = cell.num_subcarriers + max(cell.prefixes or [cell.cp_length]) * (
                described.layout.prefix is not False
            )
            body = int(described.layout.start or 0) - described.early + described.prefix(step)
            yield from self._periodic(body, step)
            return
        for outcome, body, step in self._searched():
            yield outcome
            if described.period:
                yield from self._periodic(body + described.period, step)
                return

    def _periodic(self, first: int | Fraction, step: int) -> Iterator[Outcome]:
        stream, described = self._stream, self._described
        prefix, span = described.prefix(step), described.span(step, self._count)
        period, lead = described.period or prefix + span, prefix + described.cell.cp_length
        check_period(period, prefix + span)
        first += period * max(math.ceil(-first / period), 0)
        while True:
            body = round(first)
            begin = max(body - lead, 0)
            stream.release(begin)
            window = stream.read(begin, body + span)
            if len(window) < body + span - begin:
                return
            if gap := next(stream.missing(body - prefix, body + span), None):
                skipped = period * max(math.ceil((gap.stop + prefix - first) / period), 1)
                first += skipped
                self._drop(round(skipped))
                continue
            yield from (each for each, _, _ in self._worked(window, begin, Part(0, body - begin, step)))
            first += period

    def _searched(self) -> Iterator[tuple[Outcome, int, int]]:
        stream, length, size = (
            self._stream,
            frame_length(self._described),
            self._described.cell.num_subcarriers,
        )
        section, begin, seen = max(2 * length, LOOK_AHEAD), 0, 0
        reach = section + 2 * length + 8 * size
        while seen < len(stream):
            stream.release(begin)
            window = stream.read(begin, begin + reach, max(seen + 1, begin + size))
            seen, origin, whole = begin + len(window), begin, len(window) == reach
            if gap := next(stream.missing(begin, seen), None):
                window, whole = window[: max(gap.start - begin, 0)], False
            if len(window) >= size:
                for found in self._worked(window, origin, Part(0, stop=section if whole else len(window))):
                    yield found
                    begin = search_from(self._described, *found[1:])
            if gap:
                self._drop(gap.stop - max(gap.start, origin))
                begin = gap.stop
            elif whole:
                begin = max(begin, origin + section - size // 2)
            seen = begin if whole or gap else seen

    def _worked(self, window: Complex, origin: int, part: Part) -> Iterator[tuple[Outcome, int, int]]:
        recording = self._within(window)
        for place, result in work_on(recording, self._use, None, part)[1]:
            if result is not None:
                warnings = (*self._stream.warnings, *self._losses(), *place.warnings)
                start = self._stream.recorded_at(origin + place.body - recording.prefix(place.step))
                yield Outcome(result, start, 0, warnings), origin + place.body, place.step

    def _within(self, window: Complex) -> Recording:
        return replace(
            self._described,
            samples=Samples.of(self._stream.name, window.dtype, window.shape, window.__getitem__),
            early=0,
        )

    def _drop(self, count: int) -> None:
        self._lost += count
        self.dropped += count

    def _losses(self) -> tuple[Notice, ...]:
        lost, self._lost = self._stream.recorded_at(self._lost), 0
        detail = (
            f"the frames in {lost} samples before this one were dropped: {self._stream.name} sent faster "
            "than they were decoded, or lost them"
        )
        return (Notice("frames_dropped", detail),) if lost else ()
