"""Finds the training block in a stream of samples."""

from functools import cache
from typing import Any, Protocol

import numpy as np

from adaf.phy.frame.cell import Cell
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
from adaf.phy.numerics.arrays import Complex

_DIRECTIONS = 12


class Stream(Protocol):
    """Samples [T, M] that are only ever sliced, a few blocks at a time: an array, or a lazy file."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def search_work(cell: Cell, max_cfo: float) -> int:
    """Return the values that `find_block` transforms for each sample that it passes."""
    return len(cell.users) * len(cfo_grid(max_cfo, 0.5)) * min(cell.num_antennas, _DIRECTIONS)


def find_block(stream: Stream, cell: Cell, max_cfo: float) -> int | None:
    """Return the first sample, after its prefix, of the first training block in `stream` [T, M]."""
    size, grids = cell.num_subcarriers, pilot_grids(cell)
    hop = max(4 * size, 1024)
    for first in range(0, len(stream) - size + 1, hop):
        piece = _tamed(stream[first : first + hop + 3 * size])
        shares = linear_shares(strongest_directions(piece, _DIRECTIONS), grids, cell, cfo_grid(max_cfo, 0.5))
        chance = len(grids) * cell.num_taps / size
        # Several frames may lie in one piece, so the first peak that comes near the highest goes first.
        rise = int(np.argmax(shares >= min(chance + 0.7 * (shares.max() - chance), shares.max())))
        for peak in sorted({rise + int(np.argmax(shares[rise : rise + size])), int(np.argmax(shares))}):
            if (
                peak < hop + size // 2
                and (body := _confirmed(stream, first + peak, cell, max_cfo)) is not None
            ):
                return body
    return None


def pilot_gain(block: Complex, cell: Cell, max_cfo: float) -> float:
    """Return the part of a block [N, M] that the pilots explain, or 0 if chance would explain as much."""
    found = _scan_block(block, cell, max_cfo)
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


def _scan_block(block: Complex, cell: Cell, max_cfo: float) -> Scan:
    return scan(strongest_directions(_tamed(block), 64), pilot_grids(cell), cell, search_grid(cell, max_cfo))


def _confirmed(stream: Stream, near: int, cell: Cell, max_cfo: float) -> int | None:
    """Return the exact start of the block that begins about `near`, if the pilots are truly there."""
    size = cell.num_subcarriers
    found = _scan_block(stream[near : near + size], cell, max_cfo)
    reach = min(cell.num_taps, size // 4)
    delays = np.arange(-reach, reach + 1)
    gains = np.maximum(found.gains()[:, delays], 0).sum(axis=0)
    # A channel shorter than L fits at several delays. The latest puts its first path on the first tap,
    # and that path belongs at delay 0.
    level = delays[gains >= (1 - 0.3 / max(cell.num_taps, 3)) * gains.max()]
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
