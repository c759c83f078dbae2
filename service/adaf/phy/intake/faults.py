"""Faults of the radio that leave a frame usable: dead or noise-only antennas, clipping, DC offset."""

from enum import IntFlag

import numpy as np
from scipy import fft, linalg

from adaf.phy.errors import InputError, Notice, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.views import block_views
from adaf.phy.intake.pilot_search import STRONG_EVIDENCE, cfo_grid, pilot_grids, scan
from adaf.phy.intake.rough_fit import rough_fit
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power

CARRIER_LEAK = Notice(
    "carrier_leak",
    "the users' transmitters leak their carriers, which harms the subcarriers nearest DC; calibrate their "
    "mixers' DC offsets",
)


class Signs(IntFlag):
    """What a first look found odd. Healthy frames show these too, now and then."""

    NONE = 0
    OFFSET = 1
    PILE = 2
    OUTLIER = 4


def repair(
    frame: Complex, cell: Cell, antennas: Integer, signs: Signs, field: str
) -> tuple[Complex, Integer, list[Notice]]:
    """Follow up `signs`. Returns the frame without its faults, the antennas left in it, and warnings."""
    found = []
    dead = (frame == frame[0, 0]).all(axis=(0, 1))
    if dead.all():
        raise InputError("all_zeros", f"{field} is constant on every antenna; expected received samples")
    if dead.any():
        found.append(
            Notice("dead_antennas", f"{name_runs('antenna', antennas[dead])} left out: zero or constant")
        )
        frame, antennas = frame[..., ~dead], antennas[~dead]
    if Signs.PILE in signs:
        found += _clipping(frame, antennas)
    if Signs.OFFSET in signs and (offset := _with_offset(frame)).any():
        mean, leaked = _offset(frame, cell)
        level = 10 * np.log10(np.sum(np.abs(mean[offset]) ** 2) / _powers(frame - mean)[offset].sum() + 1e-30)
        where = "the antennas" if offset.all() else name_runs("antenna", antennas[offset])
        if leaked:
            found.append(CARRIER_LEAK)
        else:
            frame = frame - (mean * offset).astype(np.complex64)
            detail = f"a DC offset of {level:.0f} dB against the signal was taken off {where}"
            found.append(Notice("dc_offset", detail))
    if (found or Signs.OUTLIER in signs) and (noisy := _noise_only(frame, cell)).any():
        detail = "left out: far from the others in power, and with no signal in common with them"
        found.append(Notice("noise_only_antennas", f"{name_runs('antenna', antennas[noisy])} {detail}"))
        frame, antennas = frame[..., ~noisy], antennas[~noisy]
    return frame, antennas, found


def power_outliers(powers: Real) -> Mask:
    """Mark the powers that lie far outside the spread of the rest, which on real arrays is itself wide."""
    levels = 10 * np.log10(powers + 1e-300)
    middle = len(levels) // 2
    distance = np.abs(levels - np.sort(levels)[middle])
    outliers: Mask = distance > max(5.0, 8 * np.sort(distance)[middle])
    # A fade deepens from antenna to antenna, whereas a fault sets in at once.
    for run in _runs(np.flatnonzero(outliers)) if outliers.any() else ():
        beside = [distance[index] for index in (run[0] - 1, run[-1] + 1) if 0 <= index < len(levels)]
        outliers[run] = min(beside) < 0.35 * distance[run].max()
    return outliers


def _runs(indices: Integer) -> list[Integer]:
    return np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)


def _powers(frame: Complex) -> Real:
    powers: Real = np.mean(frame.real**2 + frame.imag**2, axis=(0, 1), dtype=np.float64)
    return powers


def _noise_only(frame: Complex, cell: Cell) -> Mask:
    """Mark the outliers in power that look more like white noise than like the other antennas."""
    powers = _powers(frame)
    odd = power_outliers(powers)
    if not odd.any():
        return odd
    head = frame.reshape(-1, len(powers))[:128].astype(np.complex128)
    head /= np.sqrt(np.mean(np.abs(head) ** 2, axis=0)) + 1e-300
    others = head[:, ~odd]
    # The loading allows for what the others, being few, do not show.
    factor = linalg.cholesky(0.8 * others @ others.conj().T / others.shape[1] + 0.2 * np.eye(len(head)), True)
    surprise = np.mean(np.abs(linalg.solve_triangular(factor, head[:, odd], lower=True)) ** 2, axis=0)
    odd[odd] = np.log(surprise + 1e-300) + 2 * np.log(factor.diagonal().real).mean() > 0
    # A loud antenna may be the only one to hear a user, or to rise above the noise at all.
    for antenna in np.flatnonzero(odd & (powers > np.median(powers))):
        if not (views := block_views(cell)):
            odd[antenna] = False
            continue
        block, seen = views[0][:2]
        heard = scan(frame[block][:, [antenna]], pilot_grids(seen), seen, cfo_grid(0.25))
        gain = (heard.shares[..., 0].mean(axis=1) - heard.chance).sum() / (1 - heard.chance)
        odd[antenna] = gain < 0.25 and heard.joint_evidence(0) < STRONG_EVIDENCE / 2
    return odd


def _with_offset(frame: Complex) -> Mask:
    """Mark the antennas whose DC bin stands far above every other bin: all, if their sum does."""
    spectrum = np.abs(fft.fft(frame.mean(axis=0), axis=0)) ** 2
    own: Mask = spectrum[0] > 5 * spectrum[1:].max(axis=0)
    if own.sum() > max(len(own) // 4, 1):
        own[:] = True
    elif not own.all():
        rest = spectrum[:, ~own].sum(axis=1)
        typical = rest[1:].mean()
        if rest[0] > max(typical + 3 * (rest[1:].max() - typical), 1.8 * rest[1:].max()):
            own[:] = True
    return own


def _offset(frame: Complex, cell: Cell) -> tuple[Complex, bool]:
    """Estimate each antenna's DC offset, and say whether it is really the users' carriers.

    The mean alone would take subcarrier 0's symbols with it.
    """
    if cell.num_blocks is not None or not (views := block_views(cell)):
        means = frame.mean(axis=1, dtype=np.complex128)
        # An antenna's offset is the same in every block, whereas a carrier turns with its CFO.
        return means.mean(axis=0), bool(np.var(means, axis=0).sum() > power(means.mean(axis=0)).sum())
    fitted, residual, _, leaked = rough_fit(views[0].cell, frame[0])
    if len(frame) == 1:
        return fitted, leaked
    # The mean of the later blocks errs by their signal, and the fit by what it leaves unexplained.
    later = frame[1:].mean(axis=(0, 1), dtype=np.complex128)
    own, other = 2 * np.var(residual), np.var(frame[1:] - later) / (len(frame) - 1)
    blend: Complex = fitted + (later - fitted) * own / (own + other + 1e-30)
    return blend, leaked


def _clipping(frame: Complex, antennas: Integer) -> list[Notice]:
    """Look for values that pile up at an extreme: an antenna's own, or one that antennas share."""
    rows = frame.reshape(-1, len(antennas))
    if not rows.imag.any() or not rows.real.any():
        return [Notice("real_samples", "I or Q is zero throughout, so each user meets its own mirror image")]
    values = np.concatenate([rows.real, rows.imag])
    size = np.abs(rows)
    # A noiseless signal of constant modulus also returns to its extremes again and again.
    varying = (size.std(axis=0) > 1e-3 * size.mean(axis=0)) | (np.abs(values).std(axis=0) < 1e-3)
    clipped = np.zeros(len(antennas), np.int64)
    for side in (values, -values):
        own, shared = _piled(side, 0), _piled(side, None)
        clipped += np.maximum(own, shared) * varying
    if not clipped.any():
        return []
    share = clipped.sum() / (len(values) * np.count_nonzero(clipped))
    named = name_runs("antenna", antennas[clipped > 0])
    detail = f"{100 * share:.2g}% of the I and Q values of {named} are clipped"
    return [Notice("clipping", f"{detail}; lower the receive gain")]


def _piled(values: Real, axis: int | None) -> Integer:
    """Count each column's values at the top, if that level holds far more than the next one down."""
    at_top = values == values.max(axis=axis)
    below = np.where(at_top, -np.inf, values)
    at_next = (below == below.max(axis=axis)) & ~at_top
    counts: Integer = at_top.sum(axis=0) * (at_top.sum(axis=axis) >= 6 + 5 * at_next.sum(axis=axis))
    return counts
