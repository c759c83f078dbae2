"""Finds the separate recordings in an array, and puts their axes in order."""

from dataclasses import dataclass, field

from adaf.captures.samples import Samples
from adaf.captures.streams import FileStream, Tuning
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout, read_axes


@dataclass(frozen=True, eq=False)
class Takes:
    """Recordings that have nothing to do with each other, each a stream [T, M] or blocks [B, N, M]."""

    samples: Samples
    separate: bool
    order: list[int]
    tuning: Tuning | None = None
    _last: dict[int, Samples] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, samples: Samples, cell: Cell, layout: Layout, separate: bool) -> "Takes":
        """With `separate`, the first axis counts them. Otherwise the shape says whether it does."""
        if layout.axes is None or len(samples.shape) != len(layout.axes) + separate:
            samples = _squeezed(samples, cell)
        separate = separate or (layout.axes is None and _holds_several(samples, cell, layout))
        axes = read_axes(samples.shape[separate:], cell, layout, samples.name)
        return cls(samples, separate, [axes.index(letter) for letter in "BNM" if letter in axes])

    def __len__(self) -> int:
        return len(self.samples) if self.separate else 1

    def __getitem__(self, index: int) -> Samples:
        if (take := self._last.get(index)) is None:
            take = (self.samples[index] if self.separate else self.samples).transpose(self.order)
            take = self.tuning.apply(FileStream(take)).as_samples() if self.tuning else take
            self._last.clear()
            self._last[index] = take
        return take

    @property
    def streams(self) -> bool:
        return len(self.order) == 2


def _squeezed(samples: Samples, cell: Cell) -> Samples:
    """Drop axes of length 1, as MATLAB and RENEW files have them, but for that of a lone antenna."""
    squeezed = samples.squeeze()
    if cell.num_antennas > 1:
        return squeezed
    return squeezed.widened() if len(squeezed.shape) == 1 else samples


def _holds_several(samples: Samples, cell: Cell, layout: Layout) -> bool:
    shape = samples.shape
    if len(shape) > 4:
        raise InputError(
            "wrong_shape",
            f"{samples.name} has shape {list(shape)}; expected at most 4 axes. Index the array, "
            "as in --array 'NAME[:,0]'",
        )
    if len(shape) != 3:
        return len(shape) == 4
    try:
        read_axes(shape, cell, layout, samples.name)
    except InputError as error:
        if error.code != "wrong_shape" or cell.num_antennas not in shape[1:]:
            raise
        return True
    return False
