"""Fits all users' CFOs and channels to the pilot blocks, under a Gaussian prior on each channel.

Each round linearises in the CFOs, solves for all of X and the CFOs together, and estimates the noise and the
users' energies again. `kernel_records` describes the arguments.
"""

import numpy as np

from adaf.phy.estimation.gauss_newton import expand, preconditioned_norm, project, step
from adaf.phy.estimation.kernel_records import (
    Basis,
    Estimates,
    Linearised,
    Pilots,
    Signals,
    Spatial,
    Unknowns,
)
from adaf.phy.estimation.linearisation import grams, subtract, tangents_of, turn_pilots
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, gemm, product
from adaf.phy.numerics.interference import NOISE_FLOOR
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import add_scaled, dot, floats

_GRAM_REACH = 0.05  # Where users do not crowd, a Gram matrix serves until a CFO has moved this far.
_WEAKEST = 0.02  # A direction whose prior is this far under the noise is left out.
_LONGEST_STEP = 0.1  # Of a CFO. The model is linear to 2% over it.
_LEAST_SPARE = 0.02  # The share of the samples that is always counted as free, to keep the noise finite.
_SHRINK, _GROW = 0.01, 4.0  # Limits on one step in a user's energy.
# Noise leaves an error of one noise power for each unknown. Against that, the steps aim for the first share,
# and a fit has settled at the second, if its last step was short and each CFO is within 0.45 deviations.
_AIM, _SETTLED, _SHORT_STEP, _SETTLED_CFO = 0.006, 0.072, 0.03, 0.1
# The problem changes between rounds, so each aims no lower than this share of its first error: before there
# is a signal to turn, and after.
_COLD, _WARM = 1e-3, 3e-4
# One step is enough if it leaves the channels within the first share, and Newton's step then takes off each
# CFO less than the noise along its channel, with the second rise of that noise at most. It errs by the third.
_ONE_STEP, _ONE_STEP_RISE, _NEWTON_ERROR = 0.25, 2.5, 0.2


@kernel
def refine(
    block: Complex,
    pilots: Pilots,
    panels: Integer,
    gram: Complex,
    spatial: Spatial,
    known: Estimates,
    signals: Signals,
    noise: float,
    rounds: int,
) -> tuple[float, bool, int]:
    """Improve what is `known` and the channels in place, and fill in the other `signals`.

    Returns the noise, whether the fit settled, and the rounds that it took. `panels` are as in `grams`.
    Given the `gram` at the first CFOs, the fit ends after one step if that will do for equalising.
    """
    users, channels = len(known.cfos), signals.channels
    shape = len(channels), spatial.powers.shape[1]
    x, gradient = np.zeros(shape, np.complex64), Unknowns(np.zeros(shape, np.complex64), np.zeros(users))
    prior, damping = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    turned, rises = np.empty((len(x), len(block)), np.complex64), np.ones(spatial.powers.shape)
    basis = Basis(spatial, pilots.starts, np.zeros(users, np.int64))
    curvatures: Real = np.zeros((users, users))
    _set_prior(pilots, spatial.powers, known.energies, noise, basis.ranks, prior, damping)
    project(channels, basis, x)
    # From a cold start there is no fitted signal yet, and the first round leaves the CFOs alone.
    fitted = dot(floats(x), floats(x)) > 0
    slope, hasty, guess = np.empty((0, 0), np.complex64), len(gram) > 0, noise
    settled, last_step, moved = False, np.inf, np.inf
    for count in range(rounds + 1):
        turn_pilots(pilots, known.cfos, turned)
        if fitted:
            expand(x, basis, spatial.directions, channels)
            curvatures = subtract(block, pilots, turned, signals, pilots.crowded)
        for k in range(users if fitted else 0):
            gradient.cfos[k] = 0
            for n in range(len(block)):
                gradient.cfos[k] += pilots.times[k, n] * signals.phase_errors[k, n]
        for _ in range(2 if count else 3):
            freedom = _share_errors(prior, basis, noise, pilots.dimensions, rises, known)
        if count:
            left = dot(floats(signals.residual), floats(signals.residual))
            noise = max(left / max(block.size - freedom, _LEAST_SPARE * block.size), NOISE_FLOOR)
            _update_energies(x, prior, basis, rises, noise, curvatures, known)
            _set_prior(pilots, spatial.powers, known.energies, noise, basis.ranks, prior, damping)

        gemm(turned, N, signals.residual if fitted else block, N, signals.leftovers, 1.0, 0.0)
        project(signals.leftovers, basis, gradient.x)
        add_scaled(gradient.x, x, damping, -1.0)
        error = preconditioned_norm(gradient.x, damping) / (freedom * noise)
        settled = last_step < _SHORT_STEP and error < _SETTLED
        # A step that expected too little noise has shrunk the channels too little, which biases the symbols.
        enough = hasty and count == 1 and error < _ONE_STEP and noise < 2 * guess
        misfits = 0.0
        for k in range(users):
            curvatures[k, k] += noise / _LONGEST_STEP**2
            misfit = gradient.cfos[k] ** 2 / (noise * curvatures[k, k])
            settled, misfits = settled and misfit < _SETTLED_CFO, misfits + misfit / freedom
            enough = enough and misfit < pilots.dimensions and known.noise_rise[k] < _ONE_STEP_RISE
        for k in range(users if settled or enough else 0):
            # Refitted channels would take up part of the step, which has to be longer by as much.
            kept = (1 - (pilots.starts[k + 1] - pilots.starts[k]) / pilots.dimensions) / known.noise_rise[k]
            change = gradient.cfos[k] / (curvatures[k, k] * (1.0 if settled else kept))
            known.cfos[k] += change
            known.information[k] /= 1 + (_NEWTON_ERROR * change) ** 2 * known.information[k]
        settled = settled or enough
        if settled or count == rounds:
            break
        if moved > (0.0 if pilots.crowded else _GRAM_REACH) and (fitted or not hasty):
            (gram, slope), moved = grams(pilots, turned, panels), 0.0
        tangents = tangents_of(slope, x, basis) if fitted else np.empty((0, 0, 0), np.complex64)
        steps = Unknowns(x, np.zeros(users))
        aim = (
            0.2 * _ONE_STEP
            if hasty and not fitted
            else max(_AIM, (_WARM if fitted else _COLD) * (error + misfits))
        )
        step(Linearised(gram, tangents, curvatures), basis, damping, gradient, aim * freedom * noise, steps)
        fitted, last_step = True, 0.0
        for k in range(users):
            known.cfos[k] += min(max(steps.cfos[k], -_LONGEST_STEP), _LONGEST_STEP)
            last_step = max(last_step, abs(steps.cfos[k]))
        moved += last_step
    _measure_residual(pilots, signals, noise, known)
    return noise, settled, count


@kernel
def _set_prior(
    pilots: Pilots, shares: Real, energies: Real, noise: float, ranks: Integer, prior: Real, damping: Real
) -> None:
    """Fill in the variances of X, and the noise over them. Ranks only grow, so no part of X is stranded."""
    for k in range(len(ranks)):
        for i in range(shares.shape[1]):
            if i == 0 or energies[k] * pilots.powers[pilots.starts[k]] * shares[k, i] > _WEAKEST * noise:
                ranks[k] = max(ranks[k], i + 1)
        for row in range(pilots.starts[k], pilots.starts[k + 1]):
            for i in range(shares.shape[1]):
                prior[row, i] = energies[k] * pilots.powers[row] * shares[k, i] * (i < ranks[k])
                damping[row, i] = np.float32(noise) / max(prior[row, i], np.float32(1e-9 * noise))


@kernel
def _share_errors(
    prior: Real, basis: Basis, noise: float, dimensions: int, rises: Real, known: Estimates
) -> float:
    """Take a step towards the noise `rises` [K, R] in each user's directions; return the unknowns in effect.

    The others' channel errors reach a user through pilots that are nearly random to its own. In the limit
    of many samples this fixed point is exact, and it replaces the inverse of the whole system.
    """
    beam_shares = basis.spatial.beam_shares
    users, groups, unknowns = len(rises), beam_shares.shape[2] // 2, 1.0
    loads, total = np.zeros((users, 2 * groups), np.float32), np.zeros(2 * groups, np.float32)
    for k in range(users):
        known.freedom[k] = 0
        for i in range(basis.ranks[k]):
            level, freedom = noise * rises[k, i], 0.0
            for row in range(basis.starts[k], basis.starts[k + 1]):
                freedom += prior[row, i] / (prior[row, i] + level)
            known.freedom[k] += freedom
            known.errors[k, i] = level * freedom / (dimensions - freedom)
            share = np.float32(known.errors[k, i] / noise)
            for m in range(len(total)):
                loads[k, m] += share * beam_shares[k, i, m]
        unknowns += known.freedom[k]
        for m in range(len(total)):
            total[m] += loads[k, m]
    for k in range(users):
        for m in range(len(total)):
            loads[k, m] = total[m] - loads[k, m]
        for i in range(basis.ranks[k]):
            own, others = beam_shares[k, i], loads[k]
            rises[k, i] = 1 + max(dot(own[:groups], others[:groups]), dot(own[groups:], others[groups:]), 0.0)
    return unknowns


@kernel
def _update_energies(
    x: Complex, prior: Real, basis: Basis, rises: Real, noise: float, curvatures: Real, known: Estimates
) -> None:
    """Take MacKay's step in each user's energy, and note how well its CFO and its presence are known."""
    for k in range(len(rises)):
        surprise = total = clear = 1e-30
        for row in range(basis.starts[k], basis.starts[k + 1]):
            for i in range(basis.ranks[k]):
                if prior[row, i] > 0:
                    power = x[row, i].real ** 2 + x[row, i].imag ** 2
                    surprise += power / prior[row, i]
                    total += power
                    clear += power / (noise * rises[k, i])
        freedom = max(known.freedom[k], 1e-9)
        known.energies[k] *= min(max(surprise / freedom, _SHRINK), _GROW)
        known.information[k] = 2 * curvatures[k, k] * clear / total
        known.noise_rise[k] = total / (clear * noise)
        known.significance[k] = clear / np.sqrt(max(freedom, 1.0))


@kernel
def _measure_residual(pilots: Pilots, signals: Signals, noise: float, known: Estimates) -> None:
    """Fill in each user's `residual_rise`, less one deviation of chance."""
    channels, residual = signals.channels, signals.residual
    # Both give the residual's energy along each row of the channels. A tall one is cheaper by its covariance.
    tall = 2 * residual.shape[1] < len(channels)
    seen = product(channels, N, product(residual, H, residual, N) if tall else residual, H)
    guards = len(residual) - pilots.dimensions
    for k in range(len(known.cfos)):
        low, high = pilots.starts[k], pilots.starts[k + 1]
        own, along = floats(channels[low:high]), floats(seen[low:high])
        heard = dot(along, own if tall else along) / ((dot(own, own) + 1e-30) * noise)
        # Guard bands hold noise alone. Any more is in the active samples that the fit has left free.
        free = (pilots.dimensions - (high - low)) / max(known.noise_rise[k], 1.0)
        known.residual_rise[k] = 1 + max(heard - guards - free - np.sqrt(guards + free), 0.0) / free
