"""Each user's channel through the frame, from what its blocks have shown.

In time each of a channel's coefficients is a Gaussian process, with the Doppler spread that best explains
the user's measurements. A spread of zero averages them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along, power
from adaf.phy.tracking.alignment import PHASE
from adaf.phy.tracking.modes import Modes

# The RMS Doppler spreads that are tried, in radians a block. The last is 1,000 km/h at 3.5 GHz and 30 kHz.
_SPREADS = np.array([0, *np.geomspace(1e-3, 0.5, 19)])
_CAUTION = 1.3  # Too low a spread loses a user, and too high a one costs only a little noise.
WINDOW = 10  # The measurements of a user that one prediction draws on.
_NEARBY = np.arange(-2, 3)[:, None]  # The spreads that are tried first, about the last one found.
# Movement must explain this many nats, and this many a coefficient, which an error in the noise's level
# does not.
_MOVEMENT_COST, _COEFFICIENT_COST = 3.0, 0.1
_RENEWED = 0.2  # A channel that turns by this many radians in the frame may take any shape that is usual.
_LEAST_KNOWN = 1e-6  # Symbols with less energy than this share of their posterior variance measure nothing.
_SAME_ALIGNMENT = 2e-3  # In radians, samples or nepers. A smaller change is an error of under -50 dB.
_ENOUGH = 3  # From so many intervals, their changes measure a spread better than the fit that smooths them.
_LEAST_LIKENESS = 1e-3


class Evidence(NamedTuple):
    """The `sums` [K, R, M] that correlate a residual with symbols of some `energies` [K, S] in `blocks` [S].

    `unknown` [K] is the symbols' posterior variance in all, and `noise` [K] the residual's level for each.
    The symbols had the `alignments` [3, K, S].
    """

    blocks: Integer
    sums: Complex
    energies: Real
    unknown: Real
    noise: Real
    alignments: Real


@dataclass(frozen=True, eq=False)
class Measurement:
    """The channels' `coefficients`, each of variance 1 / `precisions` [K], under `alignments` [3, K, S].

    They are means over `blocks` [S], in the `shares` [K, S], and so lie at `times` [K].
    """

    coefficients: Complex
    precisions: Real
    times: Real
    blocks: Integer
    shares: Real
    alignments: Real


class Window(NamedTuple):
    """S `measurements`: their realigned `coefficients` [K, S, R·D], `times` and root precisions [K, S]."""

    measurements: list[Measurement]
    coefficients: Complex
    times: Real
    roots: Real


class Prediction(NamedTuple):
    """The channels' `coefficients` [K, R, D] at one time.

    `leverages` [K, S] counts the unknowns that each measurement is left to fit along the user's channel.
    """

    coefficients: Complex
    leverages: Real


def measure_channel(modes: Modes, used: Complex, evidence: Evidence, times: Real) -> Measurement:
    """The residual is that of the `used` coefficients, towards which uncertain decisions lean.

    `times` [B] are the whole frame's.
    """
    blocks, sums, energies, unknown, noise, alignments = evidence
    steps = modes.project(sums) - unknown.astype(np.float32)[:, None, None] * used
    totals = energies.sum(axis=1)
    known = totals > _LEAST_KNOWN * unknown + 1e-30
    steps *= (known / (totals + ~known)).astype(np.float32)[:, None, None]
    shares = (energies + ~known[:, None]) / (totals + len(blocks) * ~known)[:, None]
    precisions = totals * known / noise
    return Measurement(used + steps, precisions, shares @ times[blocks], blocks, shares, alignments)


def explained(modes: Modes, sums: Complex, energies: Real, places: int) -> tuple[float, float]:
    """Return the energy of a residual that channel errors explain, and the share that chance would.

    The residual has `places` rows. `sums` and `energies` [K] are as in `Evidence`.
    """
    energy = power(modes.project(sums)).sum(axis=(1, 2)) @ (1 / (energies + 1e-30))
    return float(energy), np.count_nonzero(modes.variances[energies > 0]) / (places * sums.shape[2])


def nearest(modes: Modes, measurements: Sequence[Measurement], time: float, alignments: Real) -> Window:
    """Return each user's measurements nearest `time`, under the frame's present `alignments` [3, K, B]."""
    times = np.array([each.times for each in measurements]).T
    precisions = np.array([each.precisions for each in measurements]).T
    usable: Mask = precisions > 0
    if len(measurements) > WINDOW:
        distances = np.where(usable, np.abs(times - time), np.inf)
        usable &= distances.argsort(axis=1, kind="stable").argsort(axis=1) < WINDOW
    chosen = np.flatnonzero(any_along(usable, 0) | (not usable.any()))
    kept = [measurements[index] for index in chosen.tolist()]
    coefficients = np.stack(
        [_realigned(modes, each, alignments).reshape(len(times), -1) for each in kept], axis=1
    )
    return Window(kept, coefficients, times[:, chosen], np.sqrt(precisions[:, chosen]))


def learn_spreads(modes: Modes, window: Window, before: Real) -> Real:
    """Return each user's likeliest Doppler spread [K], in radians a block, a little widened."""
    if len(window.measurements) < 2:
        return before
    users, strongest = (
        np.arange(len(before)),
        np.take_along_axis(window.coefficients, modes.strongest[:, None], 2),
    )
    seen = (window.roots.astype(np.float32)[..., None] * strongest).view(np.float32)
    variances = np.take_along_axis(modes.loose, modes.strongest, 1)
    every = np.arange(1, len(_SPREADS))[:, None].repeat(len(users), axis=1)
    last = np.abs(_CAUTION * _SPREADS - before[:, None]).argmin(axis=1)
    for tried in [np.clip(last + _NEARBY, 1, len(every))] * bool(last.all()) + [every]:
        values, vectors = _decompose(_SPREADS[np.vstack([0 * users, tried])], window)
        totals = 1 + values.astype(np.float32)[..., None] * variances[:, None]
        squares = power((vectors.astype(np.float32).mT @ seen).view(np.complex64))
        costs = (squares / totals + np.log(totals)).sum(axis=(2, 3), dtype=np.float64)
        costs[1:] += _MOVEMENT_COST + _COEFFICIENT_COST * np.count_nonzero(variances, axis=1)
        best = tried[costs[1:].argmin(axis=0), users]
        if (((best > tried[0]) | (best == 1)) & ((best < tried[-1]) | (best == len(every)))).all():
            break
    spreads: Real = _CAUTION * _SPREADS[best] * (costs.argmin(axis=0) > 0)
    return spreads


def predict(modes: Modes, window: Window, spreads: Real, time: float, duration: float) -> Prediction:
    """Return the channels' posterior mean at `time`, in a frame of some `duration`."""
    (values, vectors), shape = _decompose(spreads, window), modes.variances.shape
    correlations = np.exp(-0.5 * (spreads[:, None] * (window.times - time)) ** 2)
    towards = np.einsum("ks,kse->ke", window.roots * correlations, vectors)
    moved, tight = (
        np.minimum(spreads * duration / _RENEWED, 1)[:, None] ** 2,
        modes.variances.reshape(shape[0], -1),
    )
    variances = (tight + moved * (modes.loose - tight))[:, None]
    weights = (window.roots[..., None] * vectors * towards[:, None]) @ (
        variances / (1 + values[..., None] * variances)
    )
    weights, along = weights.astype(np.float32), modes.variances[:, :1]
    leverages = np.vecdot(weights.reshape(shape[0], -1, *shape[1:]).sum(axis=2), along) / (
        along.sum(axis=2) + 1e-30
    )
    return Prediction((weights * window.coefficients).sum(axis=1).reshape(shape), leverages)


def doppler(channels: Complex, times: Real, weights: Real, assumed: Real) -> tuple[Real, Real]:
    """Return the rate at which each user's channel turns, and its spread, both in radians a block.

    `channels` [S, K, *] lie at ascending `times` [S], and were followed with the spreads `assumed` [K].
    """
    if len(times) < 2:
        return np.zeros(len(assumed)), assumed / _CAUTION
    changes, times = np.vecdot(channels[:-1], channels[1:]), times - weights @ times / weights.sum()
    shifts = (weights * times)[1:] @ np.cumsum(np.angle(changes), axis=0) / (weights @ times**2 + 1e-9)
    if len(times) < _ENOUGH:
        return shifts, assumed / _CAUTION
    energies = power(channels).sum(axis=2, dtype=np.float64)
    likeness = np.abs(changes) / (np.sqrt(energies[:-1] * energies[1:]) + 1e-30)
    decays = -2 * np.log(np.clip(likeness, _LEAST_LIKENESS, 1)).sum(axis=0)
    return shifts, np.sqrt(decays / (np.sum(np.diff(times) ** 2) + 1e-9)) * (assumed > 0)


def _realigned(modes: Modes, measurement: Measurement, alignments: Real) -> Complex:
    """Later blocks may have changed what the alignments are thought to have been."""
    changes = measurement.alignments - alignments[:, :, measurement.blocks]
    # Another quarter turn renames the symbols, and leaves the channel as it was.
    changes[PHASE] -= np.pi / 2 * np.rint(changes[PHASE] / (np.pi / 2))
    change = np.vecdot(changes, measurement.shares)
    change *= np.abs(change) > _SAME_ALIGNMENT
    return modes.realigned(measurement.coefficients, change) if change.any() else measurement.coefficients


def _decompose(spreads: Real, window: Window) -> tuple[Real, Real]:
    """Return the eigenvalues and vectors of the measurements' correlations, over their noise."""
    gaps, roots = window.times[:, :, None] - window.times[:, None], window.roots
    correlations = np.exp(-0.5 * (spreads[..., None, None] * gaps) ** 2)
    values, vectors = np.linalg.eigh(correlations * roots[:, :, None] * roots[:, None])
    return np.maximum(values, 1e-14 * values[..., -1:]), vectors
