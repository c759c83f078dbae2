"""Finds the frame in a stream of samples, by all its pilot blocks."""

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
from adaf.phy.numerics.arrays import Complex, Real, power

_DIRECTIONS = 12
_MOST_BLOCKS = 16
# The first path is the earliest with this share of the strongest's power.
_FIRST_PATH = 0.1


class Stream(Protocol):
    """Samples [T, M] that are only ever sliced, a few blocks at a time: an array, or a lazy file."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


class _Pilots:
    """The pilot blocks' `offsets` from the first block and `grids` [*, N], to match over `cell`'s taps."""

    def __init__(self, cell: Cell, prefixed: bool) -> None:
        blocks, taps = cell.pilot_blocks[:_MOST_BLOCKS], likely_taps(cell)
        self.offsets = (cell.grid.starts[blocks] if prefixed else blocks * cell.num_subcarriers).tolist()
        self.grids = [grids[grids.any(axis=1)] for grids in (pilot_grids(cell, block) for block in blocks)]
        self.span = self.offsets[-1] + cell.num_subcarriers
        self.stated = cell.num_taps is not None
        count = min(len(taps), most_taps(len(cell.bins)))
        self.cell = cell if self.stated else replace(cell, users=(), num_taps=count, first_tap=taps.start)


def search_work(cell: Cell, max_cfo: float) -> int:
    """Return the values that `find_block` transforms for each sample that it passes."""
    pilots = int(cell.grid.has_pilot[:, cell.pilot_blocks[:_MOST_BLOCKS]].any(axis=2).sum())
    return pilots * len(cfo_grid(max_cfo, 0.5)) * min(cell.num_antennas, _DIRECTIONS)


def find_block(stream: Stream, cell: Cell, max_cfo: float, prefixed: bool = True) -> int | None:
    """Return the first sample, after its prefix, of the first frame in `stream` [T, M]."""
    size, pilots = cell.num_subcarriers, _Pilots(cell, prefixed)
    hop, span = max(4 * size, 1024, pilots.span), pilots.span
    chance = sum(map(len, pilots.grids)) * len(pilots.cell.delays) / size
    for first in range(0, len(stream) - span + 1, hop):
        piece = strongest_directions(
            _tamed(stream[first : first + hop + 2 * size + 2 * (span - size) + size]), _DIRECTIONS
        )
        count = len(piece) - span + 1
        running = np.concatenate([[0], np.cumsum(power(piece).sum(axis=1), dtype=np.float64)])
        loudness, shares, unexplained = running[size:] - running[:-size], np.zeros(count), np.zeros(count)
        for offset, grids in zip(pilots.offsets, pilots.grids, strict=True):
            own = linear_shares(piece, grids, pilots.cell, cfo_grid(max_cfo, 0.5))[offset : offset + count]
            shares += own
            unexplained += np.maximum(1 - own, 0) * loudness[offset : offset + count]
        # Several frames may lie in one piece, so the first peak that comes near the highest goes first.
        rise = int(np.argmax(shares >= min(chance + 0.7 * (shares.max() - chance), shares.max())))
        best = rise + int(np.argmax(shares[rise : rise + span + (span > size) * size]))
        # Where users sound in turn with one sequence and some are silent, only silence tells who is who.
        peaks = np.flatnonzero(shares >= ndimage.maximum_filter1d(shares, size))
        for other in peaks[(peaks >= rise) & (peaks < rise + span) & (shares[peaks] > 0.8 * shares[best])]:
            best = int(other) if unexplained[other] < 0.7 * unexplained[best] else best
        for peak in sorted({best, int(np.argmax(shares))}, key=lambda peak: peak != best):
            if (
                peak < hop + size // 2
                and (body := _confirmed(stream, first + peak, cell, pilots, max_cfo)) is not None
            ):
                return body
    return None


def pilot_gain(block: Complex, cell: Cell, max_cfo: float) -> float:
    """Return the part of a block [N, M] that the pilots explain, or 0 if chance would explain as much."""
    pilots = _Pilots(cell, True)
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


def _scan_block(block: Complex, grids: Complex, cell: Cell, cfos: Real) -> Scan:
    return scan(strongest_directions(_tamed(block), 64), grids, cell, cfos)


def _confirmed(stream: Stream, near: int, cell: Cell, pilots: _Pilots, max_cfo: float) -> int | None:
    """Return the exact start of the frame that begins about `near`, if the pilots are truly there."""
    size, cfos, taps = cell.num_subcarriers, search_grid(cell, max_cfo), len(pilots.cell.delays)
    blocks = [
        (stream[near + offset : near + offset + size], grids)
        for offset, grids in zip(pilots.offsets, pilots.grids, strict=True)
    ]
    found = [_scan_block(*pair, pilots.cell, cfos) for pair in blocks]
    reach = min(taps, size // 4)
    delays = np.arange(-reach, reach + 1)
    gains = np.sum([np.maximum(each.gains()[:, delays], 0).sum(axis=0) for each in found], axis=0)
    # A channel shorter than L fits at several delays. The latest puts its first path on the first tap,
    # and that path belongs at delay 0.
    level = delays[gains >= (1 - 0.3 / max(taps, 3)) * gains.max()]
    delay = int(max(level[-1] - found[0].blur + min(pilots.cell.first_tap, 0), level[0]))
    if sum(each.joint_evidence(delay) for each in found) < STRONG_EVIDENCE + 2 * (len(found) - 1):
        return None
    if not pilots.stated:
        delay += _free_timing(found, delay, cell)
    body = int(np.clip(near + delay, 0, len(stream) - pilots.span))
    if not pilots.stated or cell.num_blocks is not None or np.sort(gains)[-2] < 0.94 * gains.max():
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


def _free_timing(found: list[Scan], delay: int, cell: Cell) -> int:
    """Return how far from `delay` the frame should start, for all paths to lie well inside the prefix."""
    delays = cell.delays - cell.first_tap
    profile = np.zeros(len(delays))
    for each in found:
        best = each.shares[..., delay].argmax(axis=1)
        for own, cfo, evidence in zip(
            each.profiles, best, each.evidence(each.shares[..., delay].max(axis=1)), strict=True
        ):
            if evidence > STRONG_EVIDENCE / 2 / len(found):
                powers = np.maximum(own[cfo, (delay + delays) % len(own[cfo])] - np.median(own[cfo]), 0)
                profile += powers / (powers.max() + 1e-30)
    if not profile.any():
        return 0
    paths = delays[
        profile >= max(_FIRST_PATH * profile.max(), 3 * np.quantile(profile, 0.25)).clip(max=profile.max())
    ]
    return int(paths[0] - max(cell.cp_length - np.ptp(paths), 0) // 4)


def _tamed(samples: Complex) -> Complex:
    """Give every antenna zero mean and equal weight, so that faults named later cannot hide the pilots."""
    values = np.nan_to_num(np.asarray(samples, np.complex128), nan=0, posinf=0, neginf=0)
    values /= np.maximum(np.abs(values.real), np.abs(values.imag)).max(axis=0) + 1e-300
    values -= values.mean(axis=0)
    tamed: Complex = values / (np.sqrt(np.mean(np.abs(values) ** 2, axis=0)) + 1e-12)
    return tamed.astype(np.complex64)
