"""Turns samples as they were recorded into a frame [B, N, M]."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.layout import Layout, complex_array, has_shape, read_axes
from adaf.phy.intake.streams import Framed, cut_stream, locate, settle_start

__all__ = ["Framed", "Layout", "locate", "read_axes", "settle_start", "to_frame", "to_pilots"]

_UNSTATED = Layout()


def to_frame(
    samples: ArrayLike,
    cell: Cell,
    layout: Layout | None,
    *,
    field: str,
    max_cfo: float = 0.5,
    min_blocks: int = 1,
    max_blocks: int | None = None,
) -> Framed:
    """Return `samples` as blocks without prefixes: a view where that is possible.

    `min_blocks` and `max_blocks` are for the paper's frame. A grid's frame has its own number of blocks, and
    needs them all, or with `max_blocks` only those that hold its first pilots.
    """
    layout = layout or _UNSTATED
    if (whole := cell.num_blocks) is not None:
        least = int(cell.pilot_blocks[-1]) + 1
        min_blocks, max_blocks = (least if max_blocks or layout.num_blocks else whole), whole
    array = complex_array(samples, field)
    if layout == _UNSTATED and min_blocks == 1 and array.shape == (cell.num_subcarriers, cell.num_antennas):
        return Framed(array[None])  # The usual request, which is short enough for what follows to matter.
    if array.ndim == 1 and cell.num_antennas == 1 and layout.axes is None:
        array = array[:, None]
    axes = read_axes(array.shape, cell, layout, field)
    array = array.transpose([axes.index(letter) for letter in "BNM" if letter in axes])
    if layout.num_blocks is not None:
        check_integer(f"num_blocks of {field}", layout.num_blocks, min_blocks, max_blocks or np.inf)
    if array.ndim == 3:
        array, length = array[: layout.num_blocks], array.shape[1] - cell.num_subcarriers
        framed = Framed(array[:, length:], prefixes=array[1:, :length] if length else None)
    else:
        framed = cut_stream(array, cell, layout, field, max_cfo, max_blocks)
    count, least = len(framed.frame), layout.num_blocks or min_blocks
    if count < least:
        wanted = f"at least {least}, " + ("as the cell's grid has" if whole else "the training block first")
        wanted = f"num_blocks, {least}" if layout.num_blocks else wanted
        raise InputError(
            "wrong_shape", f"{has_shape(field, np.shape(samples))}: {count} block(s); expected {wanted}"
        )
    if max_blocks is not None and count > max_blocks:
        raise InputError(
            "wrong_shape",
            f"{has_shape(field, np.shape(samples))}: {count} blocks; expected {max_blocks} of "
            f"{[cell.num_subcarriers, cell.num_antennas]}, or num_blocks={max_blocks} to ignore the rest",
        )
    return framed


def to_pilots(samples: ArrayLike, cell: Cell, layout: Layout | None, *, field: str, max_cfo: float) -> Framed:
    """Return the blocks up to the last that holds pilots. In the field "frame", any more are ignored."""
    if cell.num_blocks is None and field == "frame":
        layout = replace(layout or _UNSTATED, num_blocks=1)
    framed = to_frame(samples, cell, layout, field=field, max_cfo=max_cfo, max_blocks=1)
    if len(framed.frame) == 1:
        return framed
    last = int(np.flatnonzero(cell.grid.has_pilot.any(axis=(0, 2)))[-1])
    return replace(framed, frame=framed.frame[: last + 1])
