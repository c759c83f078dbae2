"""Cuts a recording into frames, and reads them one at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaf.captures.samples import Samples, stacked
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout, locate, read_axes, to_frame
from adaf.phy.intake.timing import find_block
from adaf.phy.numerics.arrays import Complex

# Samples, over all antennas, that one frame may hold: 256 MB in single precision.
_MAX_FRAME = 1 << 25


@dataclass(frozen=True, eq=False)
class Frame:
    """`blocks` is [B, N, M]. `start` is its first sample in a stream. `progress` runs from 0 to 1."""

    blocks: Complex
    start: int | None
    progress: float
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Recording:
    """A capture's samples, with what the user has said of them.

    With `layout.num_blocks`, frames follow each other, `period` samples apart if that is given. With
    `separate`, the first axis counts recordings that have nothing to do with each other.
    """

    samples: Samples
    cell: Cell
    layout: Layout
    separate: bool = False
    period: int | None = None
    max_cfo: float = 0.5

    def frames(self, *, training_only: bool) -> Iterator[Frame]:
        """Yield every frame, or the training block of each."""
        takes, count = self._takes()
        for index, take in enumerate(takes):
            for frame in self._cut(take, training_only):
                warnings = (*self._doubts(), *frame.warnings)
                yield replace(frame, progress=(index + frame.progress) / count, warnings=warnings)

    def soundings(self, user_ids: Sequence[str]) -> dict[str, Complex]:
        """Share the blocks out among users who sent in turn, or give each one recording of several."""
        takes, count = self._takes()
        if count == len(user_ids) > 1:
            return {
                user_id: self._of_user(user_id)._whole(take, self.layout).blocks
                for user_id, take in zip(user_ids, takes, strict=True)
            }
        if count == 1:
            each = self.layout.num_blocks
            layout = replace(self.layout, num_blocks=each and each * len(user_ids))
            blocks = self._of_user(user_ids[0])._whole(next(takes), layout).blocks
            if len(blocks) % len(user_ids) == 0:
                return dict(zip(user_ids, np.split(blocks, len(user_ids)), strict=True))
        held = f"{len(blocks)} block(s)" if count == 1 else f"{count} recordings"
        raise InputError(
            "wrong_shape",
            f"{self.samples.name} holds {held}; expected as many for each of {len(user_ids)} users. Name the "
            "users who sounded with --user, or give --together if all sent at once",
        )

    def _of_user(self, user_id: str) -> "Recording":
        (index,) = self.cell.user_indices([user_id])
        return replace(self, cell=replace(self.cell, users=[self.cell.users[index]]))

    def _doubts(self) -> list[Notice]:
        stated, implied = (
            self.samples.sample_rate,
            self.cell.num_subcarriers * self.cell.subcarrier_spacing_hz,
        )
        if not stated or math.isclose(stated, implied, rel_tol=1e-4):
            return []
        detail = (
            f"the file was sampled at {stated:g} Hz, but num_subcarriers × subcarrier_spacing_hz is "
            f"{implied:g} Hz; cfo_hz follows the cell"
        )
        return [Notice("sample_rate_mismatch", detail)]

    def _takes(self) -> tuple[Iterator[Samples], int]:
        """Return the separate recordings, each a stream [T, M] or blocks [B, N, M], and their number."""
        samples, stated, name = self.samples, self.layout.axes, self.samples.name
        if stated is None or len(samples.shape) != len(stated) + self.separate:
            samples = self._squeezed()
        separate = self.separate or (stated is None and self._holds_several(samples.shape))
        axes = read_axes(samples.shape[separate:], self.cell, self.layout, name)
        order = [axes.index(letter) for letter in "BNM" if letter in axes]
        count = len(samples) if separate else 1
        return ((samples[index] if separate else samples).transpose(order) for index in range(count)), count

    def _squeezed(self) -> Samples:
        """Drop axes of length 1, as MATLAB and RENEW files have them, but for that of a lone antenna."""
        squeezed = self.samples.squeeze()
        if self.cell.num_antennas > 1:
            return squeezed
        return stacked(squeezed.name, [squeezed]) if len(squeezed.shape) == 1 else self.samples

    def _holds_several(self, shape: tuple[int, ...]) -> bool:
        if len(shape) > 4:
            raise InputError(
                "wrong_shape",
                f"{self.samples.name} has shape {list(shape)}; expected at most 4 axes. Index the array, "
                "as in --array 'NAME[:,0]'",
            )
        if len(shape) != 3:
            return len(shape) == 4
        try:
            read_axes(shape, self.cell, self.layout, self.samples.name)
        except InputError as error:
            if error.code != "wrong_shape" or self.cell.num_antennas not in shape[1:]:
                raise
            return True
        return False

    def _cut(self, take: Samples, training_only: bool) -> Iterator[Frame]:
        if self.period is not None and len(take.shape) == 3:
            raise InputError("invalid_value", f"{take.name} is cut into blocks; a period needs a stream")
        count = self.layout.num_blocks or (1 if training_only and self.period else None)
        if count is None and self.period is not None:
            raise InputError("invalid_value", "a period is given without num_blocks; expected both")
        if count is None:
            yield self._whole(take, replace(self.layout, num_blocks=1 if training_only else None))
        elif len(take.shape) == 3:
            yield from self._cut_blocks(take, count, 1 if training_only else count)
        else:
            yield from self._cut_stream(take, count, 1 if training_only else count)

    def _whole(self, take: Samples, layout: Layout) -> Frame:
        """Read a take as one frame."""
        if len(take.shape) == 3:
            return Frame(self._read(take[: layout.num_blocks], replace(layout, axes="BNM"))[0], None, 1)
        body, step = locate(take, self.cell, layout, take.name, self.max_cfo)
        return self._frame_at(take, body, step, layout.num_blocks)

    def _cut_blocks(self, take: Samples, count: int, wanted: int) -> Iterator[Frame]:
        layout = replace(self.layout, axes="BNM", num_blocks=wanted)
        for first in range(0, max(len(take) - wanted, 0) + 1, count):
            blocks, _ = self._read(take[first : first + wanted], layout)
            left = len(take) - first - wanted
            yield Frame(
                blocks, None, (first + wanted) / len(take), _unused(left if left < wanted else 0, wanted)
            )

    def _cut_stream(self, take: Samples, count: int, wanted: int) -> Iterator[Frame]:
        size = self.cell.num_subcarriers
        body, step = locate(take, self.cell, self.layout, take.name, self.max_cfo)
        if self.period is not None and self.period < count * step:
            raise InputError(
                "invalid_value", f"period is {self.period}; expected at least {count * step} samples"
            )
        while True:
            frame = self._frame_at(take, body, step, wanted)
            end, body = body + count * step, body + (self.period or count * step)
            if self.layout.start == "auto" and self.period is None:
                # Bursts may come at any time, and clocks drift, so each frame is looked for afresh.
                first = end - size // 2 - (step - size)
                found = find_block(take[first:], self.cell, self.max_cfo)
                body = len(take) if found is None else first + found
            left = max((len(take) - body - size) // step + 1, 0)
            if left < wanted:
                yield replace(frame, progress=1, warnings=(*frame.warnings, *_unused(left, wanted)))
                return
            yield frame

    def _frame_at(self, take: Samples, body: int, step: int, count: int | None) -> Frame:
        skip = step - self.cell.num_subcarriers
        # The first prefix may have begun before the recording did.
        first = max(body - skip, 0)
        piece = take[first : None if count is None else body - skip + count * step]
        layout = Layout(axes="NM", start=0, num_blocks=count, prefix=skip > 0)
        blocks, warnings = self._read(piece, layout, lead=skip - (body - first))
        return Frame(blocks, body - skip, (first + len(piece)) / len(take), warnings)

    def _read(self, piece: Samples, layout: Layout, lead: int = 0) -> tuple[Complex, tuple[Notice, ...]]:
        if piece.size > _MAX_FRAME:
            raise InputError(
                "too_large",
                f"{piece.name} has shape {list(piece.shape)}, too long for one frame; give --num-blocks, the "
                "blocks in each frame, to read it a frame at a time",
            )
        samples = np.pad(np.asarray(piece), ((lead, 0), (0, 0))) if lead else np.asarray(piece)
        framed = to_frame(samples, self.cell, layout, field=piece.name)
        return framed.frame, framed.warnings


def _unused(left: int, wanted: int) -> tuple[Notice, ...]:
    if left <= 0:
        return ()
    return (Notice("trailing_samples", f"the last {left} block(s) were ignored: a frame has {wanted}"),)
