"""Where a recording's frames lie, and their samples, read one frame at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from adaf.captures.gaps import describe_gaps, stretches
from adaf.captures.samples import Samples
from adaf.captures.streams import Tuning
from adaf.captures.takes import Takes
from adaf.phy.errors import InputError, Notice, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout, locate, settle_start, to_frame
from adaf.phy.numerics.arrays import Complex, Integer

# Samples, over all antennas, that one frame may hold: 256 MB in single precision.
_MAX_FRAME = 1 << 25


@dataclass(frozen=True)
class Place:
    """A frame of `blocks` blocks in one take.

    In a stream, `body` is its first sample after the prefix, and `step` is as `locate` gives it. In an array
    of blocks, `body` is its first block.
    """

    take: int
    body: int
    step: int
    blocks: int
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """What the receiver is given: blocks [B, N, M], or a piece of a stream [T, M]."""

    samples: Complex
    layout: Layout


@dataclass(frozen=True, eq=False)
class Recording:
    """A capture's samples, with what the user has said of them.

    Frames follow each other, `period` samples apart if that is given, wherever the cell's grid or
    `layout.num_blocks` gives their length. With `separate`, the first axis counts unrelated recordings.
    With `pilots_only`, the blocks after a frame's last pilots are not read.

    Streams are read through any `tuning`, and `period` and the layout's start count the samples that it
    gives. The first frame begins `early` by so many. `notes` go with each frame's warnings.
    """

    samples: Samples
    cell: Cell
    layout: Layout
    separate: bool = False
    period: int | Fraction | None = None
    max_cfo: float = 0.5
    pilots_only: bool = False
    tuning: Tuning | None = None
    early: int = 0
    notes: tuple[Notice, ...] = ()

    @cached_property
    def takes(self) -> Takes:
        takes = Takes.of(self.samples, self.cell, self.layout, self.separate)
        if self.tuning and not takes.streams:
            raise InputError(
                "invalid_value",
                f"{self.samples.name} is cut into blocks; only a stream can be resampled or shifted",
            )
        return replace(takes, tuning=self.tuning)

    def retuned(self, tuning: Tuning, start: int | None) -> "Recording":
        """Return it as read through `tuning`. `start`, like the period so far, counts recorded samples."""
        first = None if start is None else round(start * tuning.ratio)
        layout = self.layout if first is None else replace(self.layout, start=max(first, 0))
        period = self.period and self.period * tuning.ratio
        return replace(
            self,
            layout=layout,
            period=int(period) if period and period.denominator == 1 else period,
            tuning=None if tuning.is_plain else tuning,
            early=max(-(first or 0), 0),
        )

    def settled(self) -> "Recording":
        """Return it to be searched if no start is stated, and the first frame is not at sample 0."""
        if self.layout.start is not None or not self.takes.streams:
            return self
        take = self.takes[0]
        layout = settle_start(take[take.described_from() :], self.cell, self.layout, self.max_cfo)
        if layout.start is None:
            return self
        found = Notice(
            "start_found", "the frame does not start at sample 0, so it was searched for", ("start",)
        )
        return replace(self, layout=layout, notes=(*self.notes, found))

    def recorded_at(self, sample: int | None) -> int | None:
        return round(sample / self.tuning.ratio) if self.tuning and sample else sample

    @cached_property
    def frame_blocks(self) -> int | None:
        """The blocks of a whole frame, or None if each take is one frame."""
        count = self.cell.num_blocks or self.layout.num_blocks
        return count or (1 if self.pilots_only and self.period else None)

    @cached_property
    def blocks_read(self) -> tuple[int, int | None]:
        """The fewest of a frame's blocks that will do, and the most that are of use."""
        cell, stated = self.cell, self.layout.num_blocks
        if cell.num_blocks is None:
            return (1, 1) if self.pilots_only else (stated or 1, stated)
        least, most = int(cell.pilot_blocks[-1]) + 1, stated or cell.num_blocks
        check_integer("num_blocks, of which the cell's grid fixes the most,", most, least, cell.num_blocks)
        if not self.pilots_only:
            return most, most
        return least, min(most, int(np.flatnonzero(cell.grid.has_pilot.any(axis=(0, 2)))[-1]) + 1)

    def doubts(self) -> list[Notice]:
        return [*(self.takes[0] if self.tuning else self.samples).warnings, *self.notes]

    def locate(self, stream: Samples, first: int = 0) -> tuple[int, int]:
        """Return the first frame's `body` and `step`. A search begins at sample `first`."""

        def within(rows: slice) -> tuple[int, int]:
            body, step = locate(stream[rows], self.cell, self.layout, stream.name, self.max_cfo)
            return rows.start + body - self.early, step

        if self.layout.start != "auto":
            return within(slice(stream.described_from() if self.layout.start is None else 0, None))
        # A gap may be far too long to search.
        for rows in stretches(stream, first, self.cell.num_subcarriers):
            if rows.stop < len(stream):
                with unless_absent():
                    return within(rows)
        return within(rows)

    def offsets(self, step: int, count: int) -> Integer:
        """Return where a frame's first `count` blocks lie in a stream, counted from the first's."""
        if self.cell.prefixes is not None and step > self.cell.num_subcarriers:
            return self.cell.grid.starts[:count]
        return step * np.arange(count)

    def prefix(self, step: int) -> int:
        """Return the samples before a frame's `body`."""
        return int(self.cell.prefixes_of(1)[0]) if step > self.cell.num_subcarriers else 0

    def span(self, step: int, count: int) -> int:
        """Return the samples from a frame's `body` to the end of its first `count` blocks."""
        return int(self.offsets(step, count)[-1]) + self.cell.num_subcarriers

    def place(self, index: int, body: int, step: int, count: int | None) -> Place:
        """Return as many of `count` blocks as the take holds from `body` on. None means until silence."""
        take, size = self.takes[index], self.cell.num_subcarriers
        if not self.takes.streams:
            return Place(index, body, step, len(take[body:][:count]))
        if count is not None:
            return Place(index, body, step, int(np.sum(self.offsets(step, count) <= len(take) - body - size)))
        # The first prefix may have begun before the recording did.
        start = body - self.prefix(step)
        samples = np.pad(_read(take[max(start, 0) :]), ((max(-start, 0), 0), (0, 0)))
        framed = to_frame(samples, self.cell, Layout(axes="NM", start=0, prefix=step > size), field=take.name)
        return Place(index, body, step, len(framed.frame), framed.warnings)

    def frame(self, place: Place) -> Frame:
        """Read a frame so that the receiver cuts it as it would the whole recording."""
        start = self.start(place)
        # A grid's receiver checks for itself that it has the blocks that it needs.
        count = place.blocks if self.layout.num_blocks and self.cell.num_blocks else None
        # A timing that was found already allows for early paths, so it must not be moved again.
        if start is None or start < 0 or self.layout.start == "auto":
            # Prefixes that are all alike can stay on the blocks, where they show steps of phase.
            kept = 0 if start is None or self.cell.prefixes else self.prefix(place.step)
            return Frame(self.blocks(place, kept), Layout(num_blocks=count))
        first = max(start - self.cell.cp_length, 0)
        layout = Layout(
            axes="NM",
            start=start - first,
            num_blocks=count if self.cell.num_blocks else place.blocks,
            prefix=place.step > self.cell.num_subcarriers,
        )
        return Frame(_read(self.takes[place.take][first : self.end(place)]), layout)

    def blocks(self, place: Place, prefix: int = 0) -> Complex:
        """Read a frame as [B, `prefix` + N, M], cut exactly at its timing."""
        first, size = place.body - prefix, self.cell.num_subcarriers
        piece = _read(self.takes[place.take][max(first, 0) : self.end(place)])
        if not self.takes.streams:
            return piece[:, piece.shape[1] - size :]
        places = self.offsets(place.step, place.blocks)[:, None] + np.arange(prefix + size) + min(first, 0)
        blocks: Complex = piece[np.maximum(places, 0)]
        return blocks

    def start(self, place: Place) -> int | None:
        return place.body - self.prefix(place.step) if self.takes.streams else None

    def end(self, place: Place) -> int:
        return place.body + (self.span(place.step, place.blocks) if self.takes.streams else place.blocks)

    def with_gaps(self, place: Place, since: int | None = None) -> Place:
        """Name the gaps in a frame, or from sample `since` to its end."""
        if (start := self.start(place)) is None or not self.samples.gaps:
            return place
        bodies, size = place.body + self.offsets(place.step, place.blocks), self.cell.num_subcarriers
        first = max(start, 0) if since is None else since
        gaps = describe_gaps(self.takes[place.take], first, self.end(place), bodies, size)
        return replace(place, warnings=(*gaps, *place.warnings))

    def too_short(self, place: Place, least: int) -> InputError:
        take, start = self.takes[place.take], self.start(place)
        since = "" if start is None else f" from sample {start}"
        source = "num_blocks says" if self.layout.num_blocks else "the cell's grid has"
        return InputError(
            "wrong_shape",
            f"{take.name} has shape {list(take.shape)}: {place.blocks} block(s){since}; expected {least}, "
            f"as {source}",
        )


def _read(piece: Samples) -> Complex:
    if piece.size > _MAX_FRAME:
        raise InputError(
            "too_large",
            f"{piece.name} has shape {list(piece.shape)}, too long for one frame; give --num-blocks, the "
            "blocks in each frame, to read it a frame at a time",
        )
    return np.asarray(piece)


@contextmanager
def unless_absent() -> Iterator[None]:
    """Go on if a search finds no pilots, but not if the file cannot be read."""
    try:
        yield
    except InputError as error:
        if error.code != "pilots_not_found":
            raise


def check_period(period: int | Fraction, least: int) -> None:
    if period < least - (period.denominator > 1):
        raise InputError("invalid_value", f"period is {round(period)}; expected at least {least} samples")
