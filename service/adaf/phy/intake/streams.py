"""Cuts a continuous stream of samples into blocks."""

from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.layout import Layout
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.prefixes import Stream, prefix_evidence
from adaf.phy.sync.timing import find_block, pilot_gains, search_work

# One call searches for some seconds at most, and for less if it was not asked to.
_MAX_SEARCH_WORK, _MAX_UNASKED_WORK = 1 << 29, 1 << 27
_AT_ZERO = 0.5  # A frame whose pilots explain this much of each of their blocks is sought no further.
_CLEAR_PREFIX = 8.0  # In nats: chance repeats a block's tail as well about 3 times in 10,000.
_CLEARLY_BETTER = 1.3  # One reading wins if the pilots explain this many times as much under it.
_ADVANCE_PARTS = 5  # Filters ring before the first path, so free delays are cut a fifth of a prefix early.
# A block is silent under either of these shares: of the first block's power, whose pilots may be boosted by
# up to 13 dB, and of the second's.
_OF_FIRST, _OF_SECOND = 0.05, 0.3


@dataclass(frozen=True, slots=True, eq=False)
class Framed:
    """Blocks [B, N, M], each cut `advance` samples before the stated timing.

    `prefixes` [B - 1, P, M] are the samples before each block but the first, if they came too.
    """

    frame: Complex
    warnings: tuple[Notice, ...] = ()
    advance: int = 0
    prefixes: Complex | None = None


def settle_start(stream: Stream, cell: Cell, layout: Layout, max_cfo: float) -> Layout:
    """Return the layout with start="auto" if it states none, and the frame is found elsewhere than at 0."""
    size, blocks, prefixed = (
        cell.num_subcarriers,
        cell.num_blocks or layout.num_blocks,
        layout.prefix is not False,
    )
    prefixes = cell.prefixes_of(blocks or 1) * prefixed
    prefix = int(prefixes[0])
    if layout.start is not None or len(stream) <= (prefixes + size).sum():
        return layout
    if cell.num_blocks is None and prefix and _opens_with_blocks(stream, cell):
        return layout
    bodies = {prefix, 0} if layout.prefix is None and cell.num_blocks is None else {prefix}
    here = max((pilot_gains(stream, body, cell, max_cfo, prefixed) for body in bodies), key=np.mean)
    if here.min() > _AT_ZERO:
        return layout
    searched = np.asarray(
        stream[: _MAX_UNASKED_WORK // search_work(cell, max_cfo) + 2 * (prefixes + size).sum()]
    )
    if (body := find_block(searched, cell, max_cfo, prefixed)) is None:
        return layout
    there = pilot_gains(searched, body, cell, max_cfo, prefixed)
    # Some of a run of pilots may show at 0, and faint ones may show in no single block.
    elsewhere = abs(body - prefix) > cell.cp_length / 2 and not here.all() and there.mean() >= here.mean()
    moved = elsewhere or there.mean() > _CLEARLY_BETTER * here.mean()
    return replace(layout, start="auto") if moved else layout


def _opens_with_blocks(stream: Stream, cell: Cell) -> bool:
    """Say whether whole blocks fill the stream, the first among them. This is far quicker than any match."""
    size, prefix = cell.num_subcarriers, cell.cp_length
    return (
        len(stream) % (size + prefix) == 0
        and prefix_evidence(stream[: size + prefix], cell, prefix) > _CLEAR_PREFIX
    )


def locate(stream: Stream, cell: Cell, layout: Layout, field: str, max_cfo: float) -> tuple[int, int]:
    """Return the first block's first sample after its prefix, and the most samples from block to block."""
    size, prefix = cell.num_subcarriers, max(cell.prefixes or [cell.cp_length])
    if layout.start == "auto":
        body = find_block(stream, cell, max_cfo, layout.prefix is not False)
        if body is None:
            raise InputError(
                "pilots_not_found",
                f"the cell's pilots were not found in the {len(stream)} samples of {field}; state "
                "start to have a block diagnosed, or check the pilots and max_cfo",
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
    bare, prefixed = (pilot_gains(stream, body, cell, max_cfo).mean() for body in (0, prefix))
    if prefixed > _CLEARLY_BETTER * bare:
        return prefix, period
    if bare > _CLEARLY_BETTER * prefixed:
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


def cut_stream(
    stream: Complex, cell: Cell, layout: Layout, field: str, max_cfo: float, max_blocks: int | None
) -> Framed:
    size = cell.num_subcarriers
    if len(stream) == size and layout.start is None and not layout.prefix:
        return Framed(stream[None])
    stated, layout = layout.start, settle_start(stream, cell, layout, max_cfo)
    searched = stream[: _MAX_SEARCH_WORK // search_work(cell, max_cfo)] if layout.start == "auto" else stream
    body, period = locate(searched, cell, layout, field, max_cfo)
    early = cell.num_taps is None and period > size and layout.start != "auto"
    advance = min(cell.cp_length // _ADVANCE_PARTS, body) * early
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
        start = body - int(cell.prefixes_of(1)[0]) * prefixed
        detail = "" if stated else "the frame does not start at sample 0, so "
        detail += f"{field} was read with prefix={str(prefixed).lower()} and start={start}"
        warnings.append(Notice("start_found", detail, ("start",), {"start": start} if start >= 0 else {}))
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
        warnings.append(
            Notice(
                "trailing_samples",
                f"{detail}; state num_blocks to choose",
                ("num_blocks",),
                {"num_blocks": count},
            )
        )
        frame = frame[:count]
    if period == size or len(frame) < 2:
        return Framed(frame, tuple(warnings), advance)
    starts = np.cumsum(cell.prefixes_of(len(frame))[1:] + size) + body - advance
    return Framed(frame, tuple(warnings), advance, stream[starts[:, None] + np.arange(size - period, 0)])


def _live_blocks(frame: Complex) -> int:
    """Count the blocks up to the last with a fair part of the power."""

    def power(block: int) -> float:
        with np.errstate(all="ignore"):
            return float(np.var(frame[block], axis=0, dtype=np.complex128).real.sum())

    count = len(frame)
    floor = max(_OF_FIRST * power(0), _OF_SECOND * power(1)) if count > 1 else 0
    while count > 1 and power(count - 1) < floor:
        count -= 1
    return count
