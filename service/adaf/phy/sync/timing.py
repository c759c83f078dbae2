"""Finds the frame in a stream of samples, by all its pilot blocks."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from adaf.phy.frame.cell import Cell, most_taps
from adaf.phy.frame.views import likely_taps
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.fine_timing import FineTiming
from adaf.phy.sync.pilot_search import (
    STRONG_EVIDENCE,
    Scan,
    cfo_grid,
    linear_shares,
    normalised,
    pilot_grids,
    scan,
    search_grid,
    strongest_directions,
)
from adaf.phy.sync.prefixes import Stream, prefix_correlation
from adaf.phy.sync.rough_fit import rough_fit

# Principal components that stand for the array: in the search, and in the closer look at what it finds.
_DIRECTIONS, _FINE_DIRECTIONS = 12, 64
_MOST_BLOCKS, _FOLLOWING = 16, 4  # Pilot blocks to match, and blocks after them whose power is compared.
_MOST_REPEATS = 128  # Pilot blocks among which equal ones are sought.
_CFO_STEP = 0.5  # A CFO midway between two loses a fifth of the pilot's energy.
_SHORTEST_HOP = 1024  # Samples. Shorter pieces would cost more in calls than in transforms.
_NEAR_HIGHEST = 0.7  # A peak this far from chance towards the highest may be an earlier frame.
# Delays fit alike if they lose less than this share of one tap's energy. Each is then tried by a full fit,
# unless the second best holds under _CLEAR_BEST of the best, and wins if it leaves under _BETTER_FIT as much.
_TAP_SHARE, _CLEAR_BEST, _BETTER_FIT = 0.3, 0.94, 0.9
_PREFIX_WEIGHT = 0.5  # What a block's prefix counts for, beside a share of its pilots.
_CANDIDATES = 6  # The most starts that are looked at closely for one frame.


class _Pilots:
    """Each distinct pilot block's `grids` [*, N] with its `offsets` from the first block.

    They are matched over `cell`'s taps. `starts` are the offsets of all blocks up to a few after the pilots.
    """

    def __init__(self, cell: Cell, prefixed: bool, length: int) -> None:
        size, grid, blocks, taps = cell.num_subcarriers, cell.grid, cell.pilot_blocks, likely_taps(cell)
        starts = grid.starts if prefixed else size * np.arange(len(grid.starts))
        usable = np.flatnonzero(grid.has_pilot.any(axis=(0, 2)) & (starts + size <= length))
        # Pilots beside data are faint, so all are used that a stream of this `length` can hold.
        self.faint = bool(grid.data[:, blocks].any())
        blocks = np.union1d(blocks, usable[: _MOST_BLOCKS * self.faint])[:_MOST_BLOCKS]
        # Part of a run of equal blocks fits at several starts, and only the whole run at one.
        runs = {grid.pilots[:, block].tobytes(): {block} for block in blocks.tolist()}
        for block in [*blocks.tolist(), *usable[:_MOST_REPEATS].tolist()]:
            runs.get(grid.pilots[:, block].tobytes(), set()).add(block)
        self.offsets = [starts[sorted(run)].tolist() for run in runs.values()]
        every = (pilot_grids(cell, min(run)) for run in runs.values())
        self.grids = [grids[grids.any(axis=1)] for grids in every]
        last = max(int(cell.pilot_blocks[-1]), *map(max, runs.values()))
        self.starts = starts[: last + _FOLLOWING + 1].tolist()
        self.span = int(starts[last]) + size
        # Sparse pilots match anything over as many delays as they have subcarriers.
        richest = int(cell.grid.has_pilot.sum(axis=2).max())
        count = max(min(len(taps), most_taps(richest)), 1)
        self.cell = replace(cell, users=(), prefixes=None, num_taps=count, first_tap=taps.start)


def search_work(cell: Cell, max_cfo: float) -> int:
    """Return the values that `find_block` transforms for each sample that it passes."""
    pilots = sum(map(len, _Pilots(cell, True, sys.maxsize).grids))
    return pilots * len(cfo_grid(max_cfo, _CFO_STEP)) * min(cell.num_antennas, _DIRECTIONS)


def find_block(stream: Stream, cell: Cell, max_cfo: float, prefixed: bool = True) -> int | None:
    """Return the first sample, after its prefix, of the first frame in `stream` [T, M]."""
    size, pilots = cell.num_subcarriers, _Pilots(cell, prefixed, len(stream))
    hop, span = max(4 * size, _SHORTEST_HOP, pilots.span), pilots.span
    matches = sum(len(grids) * len(run) for grids, run in zip(pilots.grids, pilots.offsets, strict=True))
    chance = matches * len(pilots.cell.delays) / size
    fine = None if cell.num_blocks is None and cell.num_taps else FineTiming(cell, max_cfo)
    for first in range(0, len(stream) - span + 1, hop):
        checkpoint()
        piece = strongest_directions(normalised(stream[first : first + hop + 2 * span + size]), _DIRECTIONS)
        count = len(piece) - span + 1
        shares = np.zeros(count)
        repeats = prefix_correlation(piece, size, cell.cp_length) if pilots.faint and prefixed else None
        for run, grids in zip(pilots.offsets, pilots.grids, strict=True):
            own = linear_shares(piece, grids, pilots.cell, cfo_grid(max_cfo, _CFO_STEP))
            if repeats is not None:
                own += _PREFIX_WEIGHT * repeats[: len(own)]
            shares += sum(own[offset : offset + count] for offset in run)
        # Several frames may lie in one piece, so the first peaks that come near the highest go first.
        high = shares >= min(chance + _NEAR_HIGHEST * (shares.max() - chance), shares.max())
        rise = int(np.argmax(high))
        peaks = np.flatnonzero(high & (shares >= ndimage.maximum_filter1d(shares, max(size // 8, 3))))
        peaks = peaks[np.argsort(-shares[peaks], kind="stable")]
        early = peaks[peaks < rise + span + (span > size) * size][:_CANDIDATES]
        for candidates in [early] + [peaks[:1]] * (peaks[0] not in early):
            if not len(candidates) or candidates[0] >= hop + size // 2:
                continue
            if fine is None:
                body = _in_stated_taps(stream, first + int(candidates[0]), cell, max_cfo)
            else:
                body = _best_start(stream, (first + candidates).tolist(), pilots, fine)
            if body is not None:
                return body
    return None


def pilot_gains(stream: Stream, body: int, cell: Cell, max_cfo: float, prefixed: bool = True) -> Real:
    """Return the part that the pilots explain of some of their blocks, for a frame with this first `body`.

    It is 0 where chance would explain as much.
    """
    size, pilots, gains = cell.num_subcarriers, _Pilots(cell, prefixed, len(stream) - body), []
    for run, grids in zip(pilots.offsets[:_FOLLOWING], pilots.grids, strict=False):
        for first in {body + run[0], body + run[-1]}:
            if first + size <= len(stream):
                found = _scan_block(stream[first : first + size], grids, pilots.cell, max_cfo)
                gains.append(found.gains()[:, 0].sum() * (found.joint_evidence(0) > STRONG_EVIDENCE / 2))
    return np.array(gains or [0.0])


def _scan_block(block: Complex, grids: Complex, cell: Cell, max_cfo: float) -> Scan:
    directions = strongest_directions(normalised(block), _FINE_DIRECTIONS)
    return scan(directions, grids, cell, search_grid(cell, max_cfo))


def _best_start(stream: Stream, candidates: list[int], pilots: _Pilots, fine: FineTiming) -> int | None:
    """Return the exact start of the frame that begins about one of the `candidates`, if any does."""
    size, found = pilots.cell.num_subcarriers, []
    # One scale for all, so that their energies compare.
    low = min(candidates)
    samples = strongest_directions(
        normalised(stream[low : max(candidates) + pilots.starts[-1] + size]), _FINE_DIRECTIONS
    )
    samples = np.pad(samples, ((0, pilots.starts[-1]), (0, 0)))
    for near in candidates:
        blocks = np.stack([samples[near - low + offset :][:size] for offset in pilots.starts])
        if (timing := fine.measure(blocks)) is not None:
            found.append((timing.energy, near + timing.delay))
    return int(np.clip(max(found)[1], 0, len(stream) - pilots.span)) if found else None


def _in_stated_taps(stream: Stream, near: int, cell: Cell, max_cfo: float) -> int | None:
    """Return the start, about `near`, that puts a training block's channels in the cell's taps."""
    size, taps = cell.num_subcarriers, len(cell.delays)
    found = _scan_block(stream[near : near + size], pilot_grids(cell), cell, max_cfo)
    reach = min(taps, size // 4)
    delays = np.arange(-reach, reach + 1)
    gains = np.maximum(found.gains()[:, delays], 0).sum(axis=0)
    # A channel shorter than L fits at several delays. The latest puts its first path on the first tap,
    # and that path belongs at delay 0.
    level = delays[gains >= (1 - _TAP_SHARE / max(taps, 3)) * gains.max()]
    delay = int(max(level[-1] - found.blur + min(cell.first_tap, 0), level[0]))
    if found.joint_evidence(delay) < STRONG_EVIDENCE:
        return None
    body = int(np.clip(near + delay, 0, len(stream) - size))
    if np.sort(gains)[-2] < _CLEAR_BEST * gains.max():
        return body

    @cache
    def misfit(start: int) -> float:
        if not 0 <= start <= len(stream) - size:
            return np.inf
        return float(np.var(rough_fit(cell, normalised(stream[start : start + size]), max_cfo).residual))

    # A faint tap at either end hardly changes the shares, but it does change what a fit leaves over.
    for step in (-1, 1):
        for _ in range(reach):
            if misfit(body + step) > _BETTER_FIT * misfit(body):
                break
            body += step
    return body
