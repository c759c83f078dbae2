"""How recorded samples are arranged: what the caller states, and what their shape shows."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Array

AXES = ("NM", "MN", "BNM", "BMN", "NBM", "NMB", "MBN", "MNB")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How samples are arranged, where their shape does not say. None leaves a field to be worked out.

    Attributes:
        axes: The order of the axes: B for blocks, N for time samples, M for antennas, as in "MN".
        start: The sample of a continuous stream at which the first block's prefix begins, counted
            from 0, or "auto" to find it from the pilots.
        num_blocks: The blocks to take. What follows them is ignored.
        prefix: Whether each block still has its cyclic prefix.
    """

    axes: str | None = None
    start: int | Literal["auto"] | None = None
    num_blocks: int | None = None
    prefix: bool | None = None

    def __post_init__(self) -> None:
        if self.axes is not None and self.axes not in AXES:
            raise InputError("invalid_value", f"axes is {self.axes!r}; expected one of {[*AXES]}")
        if self.start is not None and self.start != "auto":
            check_integer('start (a sample, or "auto")', self.start, 0)
        if self.num_blocks is not None:
            check_integer("num_blocks", self.num_blocks, 1)
        if self.prefix is not None and not isinstance(self.prefix, bool):
            raise InputError("invalid_value", f"prefix is {self.prefix!r}; expected true or false")


def read_axes(shape: tuple[int, ...], cell: Cell, layout: Layout, field: str) -> str:
    """Return the order of axes that fits `shape`. Where [B, N, M] or [N, M] fits, that is the one."""
    size, antennas = cell.num_subcarriers, cell.num_antennas
    # Blocks can keep their prefixes in one array only if those are all alike.
    prefixed = () if cell.prefixes and len(set(cell.prefixes)) > 1 else (size + int(cell.prefixes_of(1)[0]),)
    lengths = {None: (size, *prefixed), False: (size,), True: prefixed}
    fitting = []
    for axes in AXES if layout.axes is None else (layout.axes,):
        if len(axes) == len(shape) and shape[axes.index("M")] == antennas:
            rows = shape[axes.index("N")]
            if rows >= size if len(axes) == 2 else rows in lengths[layout.prefix]:
                fitting.append(axes)
    if not fitting:
        raise InputError("wrong_shape", _shape_advice(shape, cell, layout, field))
    if len(fitting) > 1 and fitting[0] not in ("NM", "BNM"):
        raise InputError(
            "ambiguous_layout", f"{has_shape(field, shape)}, which fits each of {fitting}; state axes"
        )
    if len(shape) == 3 and layout.start not in (None, 0):
        raise InputError(
            "wrong_shape",
            f"{has_shape(field, shape)}; with start, expected a stream of [samples, {antennas}]",
        )
    return fitting[0]


def complex_array(samples: ArrayLike, field: str) -> Array:
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("wrong_shape", f"{field} has rows of unequal length; expected an array") from None
    if array.dtype.kind != "c":
        raise InputError(
            "not_complex", f"{field} holds {array.dtype} values; expected complex I + jQ samples"
        )
    return array


def has_shape(field: str, shape: tuple[int, ...]) -> str:
    return f"{field} has shape {list(shape)}"


def _shape_advice(shape: tuple[int, ...], cell: Cell, layout: Layout, field: str) -> str:
    size, antennas, active = cell.num_subcarriers, cell.num_antennas, len(cell.bins)
    stated = [
        f"{name}={value}" for name in ("axes", "prefix") if (value := getattr(layout, name)) is not None
    ]
    detail = has_shape(field, shape) + (f" and {', '.join(stated)}" if stated else "")
    detail += f"; expected blocks of [{size}, {antennas}] (num_subcarriers, num_antennas)"
    if antennas not in shape:
        return f"{detail}, but no axis has {antennas} antennas"
    if active < size and active in shape and active != antennas:
        return (
            f"{detail}. {active} is the number of active subcarriers: send time samples, from before the FFT"
        )
    return f"{detail}, or of [{size + cell.cp_length}, {antennas}] with the prefix"
