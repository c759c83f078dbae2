"""Turns samples as they were recorded into a frame [B, N, M]."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.arrays import Complex
from adaf.phy.cell import Cell
from adaf.phy.errors import InputError, Notice


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How samples are arranged, where their shape does not say."""


@dataclass(frozen=True, slots=True, eq=False)
class Framed:
    frame: Complex
    warnings: tuple[Notice, ...] = ()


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
    array = np.asarray(samples)
    frame = array[None] if array.ndim == 2 else array
    block = (cell.num_subcarriers, cell.num_antennas)
    if frame.shape[1:] != block or not min_blocks <= len(frame) <= (max_blocks or len(frame)):
        raise InputError(
            "wrong_shape", f"{field} has shape {list(array.shape)}; expected blocks of {list(block)}"
        )
    return Framed(frame)
