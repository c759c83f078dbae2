"""Cuts a recording into frames, and reads them one at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from adaf.captures.gaps import describe_gaps, next_recorded, stretches
from adaf.captures.samples import Samples
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout, locate, read_axes, to_frame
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

    def soundings(self, user_ids: Sequence[str]) -> tuple[dict[str, Complex], list[Notice]]:
        """Share the blocks out among users who sent in turn, or give each one recording of several."""
        takes, count = self._takes()
        warnings, first = self._doubts(), self._of_user(user_ids[0])
        if count == len(user_ids) > 1:
            frames = [
                self._of_user(user_id)._whole(take, self.layout)
                for user_id, take in zip(user_ids, takes, strict=True)
            ]
        elif count > 1:
            raise _unshared(f"{self.samples.name} holds {count} recordings", len(user_ids))
        elif len((take := next(takes)).shape) == 2 and self.period is not None:
            frames = first._turns(take, len(user_ids), self.period)
        else:
            each = self.layout.num_blocks
            whole = first._whole(take, replace(self.layout, num_blocks=each and each * len(user_ids)))
            if len(whole.blocks) % len(user_ids):
                raise _unshared(f"{self.samples.name} holds {len(whole.blocks)} block(s)", len(user_ids))
            frames = [replace(whole, blocks=blocks) for blocks in np.split(whole.blocks, len(user_ids))]
        if self.period is not None and (count > 1 or frames[0].start is None):
            detail = f"{self.samples.name} is not one stream, so the period was not used"
            warnings.append(Notice("period_ignored", detail))
        warnings += dict.fromkeys(warning for frame in frames for warning in frame.warnings)
        return {user_id: frame.blocks for user_id, frame in zip(user_ids, frames, strict=True)}, warnings

    def _turns(self, take: Samples, users: int, period: int) -> list[Frame]:
        """Read one sounding for each user, `period` samples apart."""
        count = self.layout.num_blocks or 1
        body, step = self._locate(take, self.layout)
        _check_period(period, count * step)
        needed = body + (users - 1) * period + (count - 1) * step + self.cell.num_subcarriers
        if len(take) < needed:
            raise InputError(
                "wrong_shape",
                f"{take.name} has {len(take)} samples; expected {needed} for {users} users, {period} samples "
                "apart. Name the users who sounded with --user",
            )
        return [self._frame_at(take, body + turn * period, step, count) for turn in range(users)]

    def _of_user(self, user_id: str) -> "Recording":
        (index,) = self.cell.user_indices([user_id])
        return replace(self, cell=replace(self.cell, users=[self.cell.users[index]]))

    def _doubts(self) -> list[Notice]:
        stated, implied = (
            self.samples.sample_rate,
            self.cell.num_subcarriers * self.cell.subcarrier_spacing_hz,
        )
        if not stated or math.isclose(stated, implied, rel_tol=1e-4):
            return [*self.samples.warnings]
        detail = (
            f"the file was sampled at {stated:g} Hz, but num_subcarriers × subcarrier_spacing_hz is "
            f"{implied:g} Hz; cfo_hz follows the cell"
        )
        return [*self.samples.warnings, Notice("sample_rate_mismatch", detail)]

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
        return squeezed.widened() if len(squeezed.shape) == 1 else self.samples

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
        return self._frame_at(take, *self._locate(take, layout), layout.num_blocks)

    def _locate(self, take: Samples, layout: Layout, first: int = 0) -> tuple[int, int]:
        """Return the next training block's first sample after its prefix, and the step between blocks."""

        def within(rows: slice) -> tuple[int, int]:
            body, step = locate(take[rows], self.cell, layout, take.name, self.max_cfo)
            return rows.start + body, step

        if layout.start != "auto":
            return within(slice(take.described_from() if layout.start is None else 0, None))
        # A gap may be far too long to search.
        for rows in stretches(take, first, self.cell.num_subcarriers):
            if rows.stop < len(take):
                with _unless_absent():
                    return within(rows)
        return within(rows)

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
        body, step = self._locate(take, self.layout)
        period, since = self.period or count * step, None
        _check_period(period, count * step)
        while True:
            frame = self._frame_at(take, body, step, wanted, since)
            since = body + (wanted - 1) * step + size
            if self.layout.start == "auto" and self.period is None:
                # Bursts may come at any time, and clocks drift, so each frame is looked for afresh.
                first, body = body + (count - 1) * step + size // 2, len(take)
                with _unless_absent():
                    body, _ = self._locate(take, self.layout, first)
            else:
                body = next_recorded(take, body + period, (wanted - 1) * step + size, period)
            left = max((len(take) - body - size) // step + 1, 0)
            if left < wanted:
                yield replace(frame, progress=1, warnings=(*frame.warnings, *_unused(left, wanted)))
                return
            yield frame

    def _frame_at(
        self, take: Samples, body: int, step: int, count: int | None, since: int | None = None
    ) -> Frame:
        """Read a frame, and name the gaps in it, or from sample `since` on."""
        skip = step - self.cell.num_subcarriers
        # The first prefix may have begun before the recording did.
        first = max(body - skip, 0)
        piece = take[first : None if count is None else body - skip + count * step]
        layout = Layout(axes="NM", start=0, num_blocks=count, prefix=skip > 0)
        blocks, warnings = self._read(piece, layout, lead=skip - (body - first))
        end, bodies = first + len(piece), body + step * np.arange(len(blocks))
        gaps = describe_gaps(take, first if since is None else since, end, bodies, step - skip)
        return Frame(blocks, body - skip, end / len(take), (*gaps, *warnings))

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


@contextmanager
def _unless_absent() -> Iterator[None]:
    """Go on if a search finds no pilots, but not if the file cannot be read."""
    try:
        yield
    except InputError as error:
        if error.code != "pilots_not_found":
            raise


def _check_period(period: int, least: int) -> None:
    if period < least:
        raise InputError("invalid_value", f"period is {period}; expected at least {least} samples")


def _unshared(held: str, users: int) -> InputError:
    return InputError(
        "wrong_shape",
        f"{held}; expected as many for each of {users} users. Name the users who sounded with --user, give "
        "--period if they left gaps, or --together if all sent at once",
    )


def _unused(left: int, wanted: int) -> tuple[Notice, ...]:
    if left <= 0:
        return ()
    return (Notice("trailing_samples", f"the last {left} block(s) were ignored: a frame has {wanted}"),)
