"""Turns samples as they were recorded into a frame [B, N, M]."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.errors import InputError, Notice, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.timing import Stream, find_block, pilot_gain, prefix_evidence, search_work
from adaf.phy.numerics.arrays import Array, Complex

AXES = ("NM", "MN", "BNM", "BMN", "NBM", "NMB", "MBN", "MNB")
# One call searches for some seconds at most.
_MAX_SEARCH_WORK = 1 << 29
_CLEAR_PREFIX = 8.0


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


_UNSTATED = Layout()


@dataclass(frozen=True, slots=True, eq=False)
class Framed:
    """Blocks [B, N, M], each cut `advance` samples before the stated timing."""

    frame: Complex
    warnings: tuple[Notice, ...] = ()
    advance: int = 0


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
    array = _complex_array(samples, field)
    if layout == _UNSTATED and min_blocks == 1 and array.shape == (cell.num_subcarriers, cell.num_antennas):
        return Framed(array[None])  # The usual request, which is short enough for what follows to matter.
    if array.ndim == 1 and cell.num_antennas == 1 and layout.axes is None:
        array = array[:, None]
    axes = read_axes(array.shape, cell, layout, field)
    array = array.transpose([axes.index(letter) for letter in "BNM" if letter in axes])
    if layout.num_blocks is not None:
        check_integer(f"num_blocks of {field}", layout.num_blocks, min_blocks, max_blocks or np.inf)
    if array.ndim == 3:
        framed = Framed(array[: layout.num_blocks, array.shape[1] - cell.num_subcarriers :])
    else:
        framed = _cut_stream(array, cell, layout, field, max_cfo, max_blocks)
    count, least = len(framed.frame), layout.num_blocks or min_blocks
    if count < least:
        wanted = f"at least {least}, " + ("as the cell's grid has" if whole else "the training block first")
        wanted = f"num_blocks, {least}" if layout.num_blocks else wanted
        raise InputError(
            "wrong_shape", f"{_has(field, np.shape(samples))}: {count} block(s); expected {wanted}"
        )
    if max_blocks is not None and count > max_blocks:
        raise InputError(
            "wrong_shape",
            f"{_has(field, np.shape(samples))}: {count} blocks; expected {max_blocks} of "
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
        raise InputError("wrong_shape", _misfit(shape, cell, layout, field))
    if len(fitting) > 1 and fitting[0] not in ("NM", "BNM"):
        raise InputError(
            "ambiguous_layout", f"{_has(field, shape)}, which fits each of {fitting}; state axes"
        )
    if len(shape) == 3 and layout.start not in (None, 0):
        raise InputError(
            "wrong_shape", f"{_has(field, shape)}; with start, expected a stream of [samples, {antennas}]"
        )
    return fitting[0]


def locate(stream: Stream, cell: Cell, layout: Layout, field: str, max_cfo: float) -> tuple[int, int]:
    """Return the first block's first sample after its prefix, and the most samples from block to block."""
    size, prefix = cell.num_subcarriers, max(cell.prefixes or [cell.cp_length])
    if layout.start == "auto":
        body = find_block(stream, cell, max_cfo, layout.prefix is not False)
        if body is None:
            raise InputError(
                "pilots_not_found",
                f"the cell's pilots were not found in the {len(stream)} samples of {field}; check the "
                "pilots, max_cfo and the order of I and Q, or state start to have the block diagnosed",
            )
        return body, size + (0 if layout.prefix is False else prefix)
    start = layout.start or 0
    if len(stream) - start < size + (prefix if layout.prefix else 0):
        raise InputError(
            "wrong_shape",
            f"{field} has {len(stream)} samples and start is {start}; expected a whole block from there on",
        )
    if cell.num_blocks is not None:
        bare = layout.prefix is False or (
            layout.prefix is None and layout.start is None and len(stream) == cell.num_blocks * size
        )
        return (start, size) if bare else (start + int(cell.prefixes_of(1)[0]), size + prefix)
    if layout.prefix is None and layout.start is None and prefix:
        return _measure_prefix(stream, cell, field, max_cfo)
    # A stream with a stated start is continuous, unless it is too short for that.
    skip = prefix if layout.prefix is not False and len(stream) - start >= size + prefix else 0
    return start + skip, size + skip


def _measure_prefix(stream: Stream, cell: Cell, field: str, max_cfo: float) -> tuple[int, int]:
    """Tell whether samples that begin with the training block have prefixes. Length alone can mislead."""
    size, prefix, length = cell.num_subcarriers, cell.cp_length, len(stream)
    period = size + prefix
    if length == size:
        return 0, size
    if length % period == 0 and prefix_evidence(stream, cell, prefix) > _CLEAR_PREFIX:
        return prefix, period
    blocks = [stream[first : first + size] for first in (0, prefix)]
    bare, prefixed = (pilot_gain(block, cell, max_cfo) if len(block) == size else 0 for block in blocks)
    if prefixed > 1.3 * bare:
        return prefix, period
    if bare > 1.3 * prefixed:
        # A recording may begin just after the first prefix, and hold all the others.
        later = prefix_evidence(stream, cell, period) > _CLEAR_PREFIX * (1 if length % size else 2)
        return 0, period if later else size
    # Samples that do not fit their pilots are left for the diagnosis, if their length allows one reading.
    if length % period == 0 and not bare:
        return prefix, period
    if length % size == 0 and not bare:
        return 0, size
    code, reason = ("ambiguous_layout", "either way") if bare else ("wrong_shape", "neither way")
    raise InputError(
        code,
        f"{field} has {length} samples per antenna; expected blocks of {size}, or of {period} with "
        f'the prefix, and the pilots fit {reason}. State prefix, and start (a sample, or "auto")',
    )


def _cut_stream(
    stream: Complex, cell: Cell, layout: Layout, field: str, max_cfo: float, max_blocks: int | None
) -> Framed:
    size = cell.num_subcarriers
    if len(stream) == size and layout.start is None and not layout.prefix:
        return Framed(stream[None])
    searched = stream[: _MAX_SEARCH_WORK // search_work(cell, max_cfo)] if layout.start == "auto" else stream
    body, period = locate(searched, cell, layout, field, max_cfo)
    # Filters ring before the first path, so with the delays free the blocks are cut a little early.
    early = cell.num_taps is None and period > size and layout.start != "auto"
    advance = min(cell.cp_length // 5, body) * early
    windows = np.lib.stride_tricks.sliding_window_view(
        stream[body - advance : len(stream) - advance], size, axis=0
    )
    if cell.prefixes is not None and period > size:
        windows = windows[cell.grid.starts[cell.grid.starts < len(windows)]]
    frame = windows[:: period if cell.prefixes is None or period == size else 1].transpose(0, 2, 1)[
        : layout.num_blocks or max_blocks
    ]
    warnings = []
    if layout.start == "auto":
        prefixed = period > size
        reading = f"prefix={str(prefixed).lower()} and start={body - int(cell.prefixes_of(1)[0]) * prefixed}"
        warnings.append(Notice("start_found", f"{field} was read with {reading}"))
    count = _live_blocks(frame) if layout.num_blocks is None and cell.num_blocks is None else len(frame)
    # Blocks that repeat their prefixes are not silent, however far the gain has fallen.
    while (
        period > size
        and count < len(frame)
        and prefix_evidence(stream[: body + count * period + size], cell, body + count * period)
        > _CLEAR_PREFIX
    ):
        count += 1
    if count < len(frame):
        detail = f"the last {len(frame) - count} block(s) of {field} are silent, and were ignored"
        warnings.append(Notice("trailing_samples", f"{detail}; state num_blocks to choose"))
        frame = frame[:count]
    return Framed(frame, tuple(warnings), advance)


def _live_blocks(frame: Complex) -> int:
    """Count the blocks up to the last with a fair part of the power. The first's pilots may be boosted."""

    def power(block: int) -> float:
        with np.errstate(all="ignore"):
            return float(np.var(frame[block], axis=0, dtype=np.complex128).real.sum())

    count = len(frame)
    floor = max(0.05 * power(0), 0.3 * power(1)) if count > 1 else 0
    while count > 1 and power(count - 1) < floor:
        count -= 1
    return count


def _complex_array(samples: ArrayLike, field: str) -> Array:
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("wrong_shape", f"{field} has rows of unequal length; expected an array") from None
    if array.dtype.kind != "c":
        raise InputError(
            "not_complex", f"{field} holds {array.dtype} values; expected complex I + jQ samples"
        )
    return array


def _has(field: str, shape: tuple[int, ...]) -> str:
    return f"{field} has shape {list(shape)}"


def _misfit(shape: tuple[int, ...], cell: Cell, layout: Layout, field: str) -> str:
    size, antennas, active = cell.num_subcarriers, cell.num_antennas, len(cell.bins)
    stated = [
        f"{name}={value}" for name in ("axes", "prefix") if (value := getattr(layout, name)) is not None
    ]
    detail = _has(field, shape) + (f" and {', '.join(stated)}" if stated else "")
    detail += f"; expected blocks of [{size}, {antennas}] (num_subcarriers, num_antennas)"
    if antennas not in shape:
        return f"{detail}, but no axis has {antennas} antennas"
    if active < size and active in shape and active != antennas:
        return (
            f"{detail}. {active} is the number of active subcarriers: send time samples, from before the FFT"
        )
    return f"{detail}, or of [{size + cell.cp_length}, {antennas}] with the prefix"
