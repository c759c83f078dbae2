"""Finds the frame in a stream of samples, by all its pilot blocks."""

import sys
from dataclasses import replace
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from adaf.phy.frame.cell import Cell, most_taps
from adaf.phy.frame.views import likely_taps
from adaf.phy.intake.pilot_search import (
    STRONG_EVIDENCE,
    Scan,
    cfo_grid,
    linear_shares,
    pilot_grids,
    scan,
    search_grid,
    strongest_directions,
)
from adaf.phy.intake.rough_fit import rough_fit
from adaf.phy.intake.sighting import Sighter
from adaf.phy.numerics.arrays import Complex, Real, power

_DIRECTIONS = 12
_MOST_BLOCKS, _FOLLOWING = 16, 4
_PREFIX_WEIGHT = 0.5  # What a block's prefix counts for, beside a share of its pilots.
_RIVALS = 6  # The most starts that are looked at closely for one frame.


class Stream(Protocol):
    """Samples [T, M] that are only ever sliced, a few blocks at a time: an array, or a lazy file."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


class _Pilots:
    """The pilot blocks' `offsets` from the first block and `grids` [*, N], to match over `cell`'s taps.

    `starts` are the offsets of all blocks up to a few after the pilots.
    """

    def __init__(self, cell: Cell, prefixed: bool, length: int) -> None:
        """Pilots beside data are faint, so all are used that a stream of this `length` can hold."""
        size, grid, blocks, taps = cell.num_subcarriers, cell.grid, cell.pilot_blocks, likely_taps(cell)
        starts = grid.starts if prefixed else size * np.arange(len(grid.starts))
        self.faint = bool(grid.data[:, blocks].any())
        if self.faint:
            usable = grid.has_pilot.any(axis=(0, 2)) & (starts + size <= length)
            blocks = np.union1d(blocks, np.flatnonzero(usable)[:_MOST_BLOCKS])
        self.offsets, self.starts = starts[blocks].tolist(), starts[: blocks[-1] + _FOLLOWING + 1].tolist()
        every = (pilot_grids(cell, block) for block in blocks[:_MOST_BLOCKS])
        self.grids = [grids[grids.any(axis=1)] for grids in every]
        self.span = self.offsets[-1] + size
        # Sparse pilots match anything over as many delays as they have subcarriers.
        richest = int(cell.grid.has_pilot.sum(axis=2).max())
        count = max(min(len(taps), most_taps(richest)), 1)
        self.cell = replace(cell, users=(), prefixes=None, num_taps=count, first_tap=taps.start)


def search_work(cell: Cell, max_cfo: float) -> int:
    """Return the values that `find_block` transforms for each sample that it passes."""
    pilots = sum(map(len, _Pilots(cell, True, sys.maxsize).grids))
    return pilots * len(cfo_grid(max_cfo, 0.5)) * min(cell.num_antennas, _DIRECTIONS)


def find_block(stream: Stream, cell: Cell, max_cfo: float, prefixed: bool = True) -> int | None:
    """Return the first sample, after its prefix, of the first frame in `stream` [T, M]."""
    size, pilots = cell.num_subcarriers, _Pilots(cell, prefixed, len(stream))
    hop, span = max(4 * size, 1024, pilots.span), pilots.span
    chance = sum(map(len, pilots.grids)) * len(pilots.cell.delays) / size
    sighter = None if cell.num_blocks is None and cell.num_taps else Sighter(cell, max_cfo)
    for first in range(0, len(stream) - span + 1, hop):
        piece = strongest_directions(_tamed(stream[first : first + hop + 2 * span + size]), _DIRECTIONS)
        count = len(piece) - span + 1
        shares = np.zeros(count)
        for offset, grids in zip(pilots.offsets, pilots.grids, strict=False):
            shares += linear_shares(piece, grids, pilots.cell, cfo_grid(max_cfo, 0.5))[
                offset : offset + count
            ]
        if pilots.faint and prefixed:
            repeats = _repeats(piece, size, cell.cp_length)
            shares += _PREFIX_WEIGHT * sum(repeats[offset : offset + count] for offset in pilots.offsets)
        # Several frames may lie in one piece, so the first peaks that come near the highest go first.
        high = shares >= min(chance + 0.7 * (shares.max() - chance), shares.max())
        rise = int(np.argmax(high))
        peaks = np.flatnonzero(high & (shares >= ndimage.maximum_filter1d(shares, max(size // 8, 3))))
        peaks = peaks[np.argsort(-shares[peaks], kind="stable")]
        early = peaks[peaks < rise + span + (span > size) * size][:_RIVALS]
        for rivals in [early] + [peaks[:1]] * (peaks[0] not in early):
            if not len(rivals) or rivals[0] >= hop + size // 2:
                continue
            if sighter is None:
                body = _in_stated_taps(stream, first + int(rivals[0]), cell, max_cfo)
            else:
                body = _best_sighted(stream, (first + rivals).tolist(), pilots, sighter)
            if body is not None:
                return body
    return None


def pilot_gain(block: Complex, cell: Cell, max_cfo: float) -> float:
    """Return the part of a block [N, M] that the pilots explain, or 0 if chance would explain as much."""
    pilots = _Pilots(cell, True, 0)
    found = _scan_block(block, pilots.grids[0], pilots.cell, search_grid(cell, max_cfo))
    return float(found.gains()[:, 0].sum()) if found.joint_evidence(0) > STRONG_EVIDENCE / 2 else 0.0


def prefix_evidence(stream: Stream, cell: Cell, body: int) -> float:
    """Return about -ln of the chance that the blocks from sample `body` on repeat their tails by accident."""
    size, prefix = cell.num_subcarriers, cell.cp_length
    samples = np.asarray(stream[body - prefix : body - prefix + 8 * (size + prefix)], np.complex128)
    whole = len(samples) // (size + prefix)
    blocks = samples[: whole * (size + prefix)].reshape(whole, size + prefix, samples.shape[1])
    with np.errstate(all="ignore"):
        heads, tails = (
            part - part.mean(axis=1, keepdims=True) for part in (blocks[:, :prefix], blocks[:, size:])
        )
        products = np.nan_to_num(heads.conj() * tails).sum(axis=2)
        # Echoes make the first samples after a prefix repeat too, but they die away.
        if abs(products[:, prefix // 2 :].sum()) < 0.7 * abs(products[:, : prefix // 2].sum()):
            return 0.0
        return float(abs(products.sum()) ** 2 / (np.vdot(products, products).real + 1e-300))


def _repeats(samples: Complex, size: int, prefix: int) -> Real:
    """Return how well, from 0 to 1, the block at each sample of [T, M] ends as its `prefix` does."""
    padded = np.pad(samples, ((prefix, 0), (0, 0)))
    levels = power(padded).sum(axis=1)
    products, energies = (
        np.convolve(each, np.ones(prefix + 1))[prefix:]
        for each in (np.vecdot(padded[:-size], padded[size:]), (levels[:-size] + levels[size:]) / 2)
    )
    likeness: Real = np.abs(products) / (energies + 1e-30)
    return np.pad(likeness, (0, 1))


def _scan_block(block: Complex, grids: Complex, cell: Cell, cfos: Real) -> Scan:
    return scan(strongest_directions(_tamed(block), 64), grids, cell, cfos)


def _best_sighted(stream: Stream, rivals: list[int], pilots: _Pilots, sighter: Sighter) -> int | None:
    """Return the exact start of the frame that begins about one of the `rivals`, if any does."""
    size, found = pilots.cell.num_subcarriers, []
    # One scale for all, so that their energies compare.
    low = min(rivals)
    samples = strongest_directions(_tamed(stream[low : max(rivals) + pilots.starts[-1] + size]), 64)
    samples = np.pad(samples, ((0, pilots.starts[-1]), (0, 0)))
    for near in rivals:
        blocks = np.stack([samples[near - low + offset :][:size] for offset in pilots.starts])
        if (sighting := sighter.sight(blocks)) is not None:
            found.append((sighting.merit, near + sighting.delay))
    return int(np.clip(max(found)[1], 0, len(stream) - pilots.span)) if found else None


def _in_stated_taps(stream: Stream, near: int, cell: Cell, max_cfo: float) -> int | None:
    """Return the start, about `near`, that puts a training block's channels in the cell's taps."""
    size, taps = cell.num_subcarriers, len(cell.delays)
    found = _scan_block(stream[near : near + size], pilot_grids(cell), cell, search_grid(cell, max_cfo))
    reach = min(taps, size // 4)
    delays = np.arange(-reach, reach + 1)
    gains = np.maximum(found.gains()[:, delays], 0).sum(axis=0)
    # A channel shorter than L fits at several delays. The latest puts its first path on the first tap,
    # and that path belongs at delay 0.
    level = delays[gains >= (1 - 0.3 / max(taps, 3)) * gains.max()]
    delay = int(max(level[-1] - found.blur + min(cell.first_tap, 0), level[0]))
    if found.joint_evidence(delay) < STRONG_EVIDENCE:
        return None
    body = int(np.clip(near + delay, 0, len(stream) - size))
    if np.sort(gains)[-2] < 0.94 * gains.max():
        return body

    @cache
    def misfit(start: int) -> float:
        if not 0 <= start <= len(stream) - size:
            return np.inf
        return float(np.var(rough_fit(cell, _tamed(stream[start : start + size]), max_cfo)[1]))

    # A faint tap at either end hardly changes the shares, but it does change what a fit leaves over.
    for step in (-1, 1):
        for _ in range(reach):
            if misfit(body + step) > 0.9 * misfit(body):
                break
            body += step
    return body


def _tamed(samples: Complex) -> Complex:
    """Give every antenna zero mean and equal weight, so that faults named later cannot hide the pilots."""
    values = np.nan_to_num(np.asarray(samples, np.complex128), nan=0, posinf=0, neginf=0)
    values /= np.maximum(np.abs(values.real), np.abs(values.imag)).max(axis=0) + 1e-300
    values -= values.mean(axis=0)
    tamed: Complex = values / (np.sqrt(np.mean(np.abs(values) ** 2, axis=0)) + 1e-12)
    return tamed.astype(np.complex64)
