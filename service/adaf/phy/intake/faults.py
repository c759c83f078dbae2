"""Faults of the radio that leave a frame usable: dead or noise-only antennas, clipping, DC offset."""

from enum import IntFlag

import numpy as np
from scipy import fft, linalg

from adaf.phy.errors import InputError, Notice, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.views import block_views
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power
from adaf.phy.sync.pilot_search import STRONG_EVIDENCE, cfo_grid, pilot_grids, scan
from adaf.phy.sync.rough_fit import rough_fit

# The limits are empirical: tests/slips holds faulty frames that must pass them, and sound ones that must not.
# An outlier in power lies this far from the median: in dB, and in median deviations (5.4 standard ones).
_OUTLIER_DB, _OUTLIER_DEVIATIONS = 5.0, 8
_ABRUPT = 0.35  # A fade deepens from antenna to antenna, whereas a fault's neighbour strays under this share.
# The other antennas' covariance in time: over so many samples, and loaded for what those few do not show.
_COMPARED_SAMPLES, _LOADING = 128, 0.2
_HEARS_PILOTS = 0.25  # An antenna of whose energy the pilots explain this share is no mere noise.
# DC against the strongest other bin: on one antenna; and summed over antennas, where it must also stand so
# many times as far above the mean bin.
_DC_ALONE, _DC_SUMMED, _DC_EXCESS = 5, 1.8, 3
_CONSTANT_MODULUS = 1e-3  # The most that a noiseless envelope varies by.
# A clipped level holds this many values, and so many more for each at the next level, as integers have.
_CLIPPED_VALUES, _PER_NEXT_VALUE = 6, 5
_MODULUS_LEVELS = 300  # Rounding after a mixer moves a modulus by less than one of so many.
_REAL = 0.99  # |E x²| over E |x|², where I and Q hold one signal. It is near 0 where they hold two.

CARRIER_LEAK = Notice(
    "carrier_leak",
    "the users' transmitters leak their carriers, which harms the subcarriers nearest DC; calibrate their "
    "mixers' DC offsets",
)


class Signs(IntFlag):
    """What a first look found odd. Healthy frames show these too, now and then."""

    NONE = 0
    OFFSET = 1
    CLIPPING = 2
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
    if Signs.CLIPPING in signs:
        found += distortions(frame.reshape(-1, len(antennas)), antennas)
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
    outliers: Mask = distance > max(_OUTLIER_DB, _OUTLIER_DEVIATIONS * np.sort(distance)[middle])
    for run in _runs(np.flatnonzero(outliers)) if outliers.any() else ():
        beside = [distance[index] for index in (run[0] - 1, run[-1] + 1) if 0 <= index < len(levels)]
        outliers[run] = min(beside) < _ABRUPT * distance[run].max()
    return outliers


def _runs(indices: Integer) -> list[Integer]:
    return np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)


def _powers(frame: Complex) -> Real:
    powers: Real = np.mean(power(frame), axis=(0, 1), dtype=np.float64)
    return powers


def _noise_only(frame: Complex, cell: Cell) -> Mask:
    """Mark the outliers in power that look more like white noise than like the other antennas."""
    powers = _powers(frame)
    odd = power_outliers(powers)
    if not odd.any():
        return odd
    head = frame.reshape(-1, len(powers))[:_COMPARED_SAMPLES].astype(np.complex128)
    head /= np.sqrt(np.mean(np.abs(head) ** 2, axis=0)) + 1e-300
    others = head[:, ~odd]
    covariance = (1 - _LOADING) * others @ others.conj().T / others.shape[1] + _LOADING * np.eye(len(head))
    factor = linalg.cholesky(covariance, True)
    whitened = np.mean(np.abs(linalg.solve_triangular(factor, head[:, odd], lower=True)) ** 2, axis=0)
    # White noise is the likelier source where the log-likelihood ratio is positive.
    odd[odd] = np.log(whitened + 1e-300) + 2 * np.log(factor.diagonal().real).mean() > 0
    # A strong antenna may be the only one to hear a user, or to rise above the noise at all.
    for antenna in np.flatnonzero(odd & (powers > np.median(powers))):
        if not (views := block_views(cell)):
            odd[antenna] = False
            continue
        block, seen = views[0][:2]
        found = scan(frame[block][:, [antenna]], pilot_grids(seen), seen, cfo_grid(0.25))
        gain = (found.shares[..., 0].mean(axis=1) - found.chance).sum() / (1 - found.chance)
        odd[antenna] = gain < _HEARS_PILOTS and found.joint_evidence(0) < STRONG_EVIDENCE / 2
    return odd


def _with_offset(frame: Complex) -> Mask:
    """Mark the antennas whose DC bin stands far above every other bin: all, if their sum does."""
    spectrum = np.abs(fft.fft(frame.mean(axis=0), axis=0)) ** 2
    own: Mask = spectrum[0] > _DC_ALONE * spectrum[1:].max(axis=0)
    if own.sum() > max(len(own) // 4, 1):
        own[:] = True
    elif not own.all():
        rest = spectrum[:, ~own].sum(axis=1)
        typical = rest[1:].mean()
        if rest[0] > max(typical + _DC_EXCESS * (rest[1:].max() - typical), _DC_SUMMED * rest[1:].max()):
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


def distortions(rows: Complex, antennas: Integer) -> list[Notice]:
    """Look in samples [T, M] for an I and a Q that are one signal, and for values that pile up at a limit."""
    if not (live := (rows != rows[0]).any(axis=0)).any():
        return []
    rows, antennas = rows[:, live], antennas[live]
    values, size, varied = np.concatenate([rows.real, rows.imag]), np.abs(rows), rows - rows.mean(axis=0)
    if np.abs((varied * varied).sum(axis=0)).sum() > _REAL * power(varied).sum():
        how = "Q copies I" if rows.imag.any() and rows.real.any() else "I or Q is zero throughout"
        return [Notice("real_samples", f"{how}, so each user meets its own mirror image")]
    # A noiseless signal of constant modulus also returns to its extremes again and again.
    varying: Mask = size.std(axis=0) > _CONSTANT_MODULUS * size.mean(axis=0)
    clipped = _piled(values, values) + _piled(-values, -values)
    counts = clipped * (varying | (np.abs(values).std(axis=0) < _CONSTANT_MODULUS))
    share, what = counts.sum() / (len(values) * max(int(np.count_nonzero(counts)), 1)), "I and Q values"
    if not counts.any():
        # A later mixer turns the axes, but leaves the modulus of a sample that was clipped on both.
        own, shared = (np.ceil(_MODULUS_LEVELS * (size / (size.max(axis) + 1e-30))) for axis in (0, None))
        counts = _piled(own, shared) * varying
        share, what = counts.sum() / (len(rows) * max(int(np.count_nonzero(counts)), 1)), "moduli"
    detail = f"{100 * share:.2g}% of the {what} of {name_runs('antenna', antennas[counts > 0])} are clipped"
    return [Notice("clipping", f"{detail}; lower the receive gain")] if counts.any() else []


def _piled(own: Real, shared: Real) -> Integer:
    """Count the values at an antenna's own limit, or at one that the antennas share."""
    counts: Integer = np.maximum(_at_limit(own, 0), _at_limit(shared, None))
    return counts


def _at_limit(values: Real, axis: int | None) -> Integer:
    """Count each column's values at the top, if that level holds far more than the next one down."""
    at_top = values == values.max(axis=axis)
    below = np.where(at_top, -np.inf, values)
    at_next = (below == below.max(axis=axis)) & ~at_top
    least = _CLIPPED_VALUES + _PER_NEXT_VALUE * at_next.sum(axis=axis)
    counts: Integer = at_top.sum(axis=0) * (at_top.sum(axis=axis) >= least)
    return counts
