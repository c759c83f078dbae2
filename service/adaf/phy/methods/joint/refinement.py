"""Fits all users' CFOs and channels to the pilot blocks, under a Gaussian prior on each channel.

User k's coefficients in its pilot basis are Hₖ = Xₖ Uₖ, where the rows of Uₖ are its prior's directions
and the entries of Xₖ are independent. Each round linearises in the CFOs, solves for all of X and the CFOs
together by preconditioned conjugate gradients, and re-estimates the noise and the users' powers.
"""

import numpy as np

from adaf.phy.methods.joint.gauss_newton import (
    Directions,
    adjoint,
    expand,
    preconditioned_norm,
    project,
    step,
)
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, gemm, product, unit_phasor
from adaf.phy.numerics.interference import NOISE_FLOOR
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import add_scaled, add_times, dot, floats

# The columns of the per-user table. INFORMATION is the inverse of the CFO's variance, and FREEDOM counts
# the unknowns in effect. HINDRANCE is the noise that the user should meet, others' errors included, and
# LOUDNESS the residual along its channel, both over the true noise.
CFO, POWER, INFORMATION, FREEDOM, SIGNIFICANCE, HINDRANCE, LOUDNESS = range(7)
COLUMNS = 7

_WEAKEST = 0.02  # A direction whose prior is this far under the noise is left out.
_LONGEST_STEP = 0.1


@kernel
def refine(
    block: Complex,
    bases: Complex,
    times: Real,
    delay_powers: Real,
    directions: Directions,
    direction_powers: Real,
    footprints: Real,
    active: int,
    rounds: int,
    noise: float,
    table: Real,
    channels: Complex,
    residual: Complex,
    leftovers: Complex,
    errors: Real,
) -> tuple[float, bool, int]:
    """Improve `table` [K, COLUMNS] and `channels` [K, L, M] in place.

    Returns the noise, whether the fit settled, and how many times it applied the model and its adjoint.

    Xₖ[l, i] has variance table[k, POWER] · delay_powers[k, l] · direction_powers[k, i], both descending.
    `bases` is [K, L, S], and a CFO turns its samples by itself times `times` [K, S]. Each user has up to R
    `directions`, and `footprints` give their overlaps. Also writes `residual` [S, M], its part in each pilot
    basis, `leftovers` [K, L, M], and `errors` [K, R]: the noise that a user's uncertain
    channel adds for the others, by direction.
    """
    users, taps, size = bases.shape
    antennas, width = block.shape[1], direction_powers.shape[1]
    x, gradient = np.zeros((users, taps, width), np.complex64), np.zeros((users, taps, width), np.complex64)
    prior, damping = np.zeros(x.shape, np.float32), np.zeros(x.shape, np.float32)
    pilots = np.empty((size, users * taps), np.complex64)
    parts = np.empty((users, size, antennas), np.complex64)
    ranks, slopes, bends = np.zeros(users, np.int64), np.zeros(users), np.zeros(users)
    hindrance = np.ones((users, width))
    _set_prior(table, delay_powers, direction_powers, noise, prior, ranks)
    # From a cold start there is no fitted signal yet, and the first round leaves the CFOs alone.
    fitted = users if dot(floats(channels), floats(channels)) > 0 else 0
    if fitted:
        project(channels, directions, ranks, x)

    settled, last_step, passes = False, np.inf, 0
    for count in range(rounds + 1):
        _turn_pilots(bases, times, table, pilots)
        if fitted:
            expand(x, directions, ranks, channels)
        _subtract(block, pilots, channels, parts[:fitted], times, residual, bends)
        for _ in range(2 if count else 3):
            _share_errors(prior, ranks, footprints, noise, active, hindrance, errors, table)
        freedom = 1.0
        for k in range(users):
            freedom += table[k, FREEDOM]
        if count:
            left = dot(floats(residual), floats(residual))
            noise = max(left / max(block.size - freedom, 0.02 * block.size), NOISE_FLOOR)
            _update_powers(x, prior, hindrance, noise, bends, table)
            _set_prior(table, delay_powers, direction_powers, noise, prior, ranks)

        adjoint(residual, pilots, parts[:fitted], times, directions, ranks, leftovers, gradient, slopes)
        for i in range(prior.size):
            damping.flat[i] = np.float32(noise) / max(prior.flat[i], np.float32(1e-9 * noise))
        add_scaled(gradient, x, damping, -1.0)
        # An unconverged error this small is lost among the errors that noise causes.
        tolerance, stiffness = 0.006 * freedom * noise, noise / _LONGEST_STEP**2
        settled = count > 0 and last_step < 0.03 and preconditioned_norm(gradient, damping) < 12 * tolerance
        for k in range(users):
            settled = settled and slopes[k] ** 2 < 0.1 * noise * (bends[k] + stiffness)
        for k in range(users if settled else 0):
            table[k, CFO] += slopes[k] / (bends[k] + stiffness)
        if settled or count == rounds:
            break
        steps, iterations = step(
            pilots,
            parts[:fitted],
            times,
            directions,
            ranks,
            damping,
            bends,
            stiffness,
            tolerance,
            gradient,
            slopes,
            x,
        )
        fitted, last_step, passes = users, 0.0, passes + 1 + iterations
        for k in range(users):
            table[k, CFO] += min(max(steps[k], -_LONGEST_STEP), _LONGEST_STEP)
            last_step = max(last_step, abs(steps[k]))

    seen = product(channels.reshape(-1, antennas), N, residual, H).reshape(users, -1)
    for k in range(users):
        strength = dot(floats(channels[k]), floats(channels[k])) + 1e-30
        heard = dot(floats(seen[k]), floats(seen[k])) / (strength * noise)
        # Guard bands hold noise alone. Any more is in the active samples that the fit has left free.
        free = (active - taps) / max(table[k, HINDRANCE], 1.0)
        excess = heard - (size - active) - free
        table[k, LOUDNESS] = 1 + max(excess - np.sqrt(size - active + free), 0.0) / free
    return noise, settled, passes


@kernel
def _turn_pilots(bases: Complex, times: Real, table: Real, pilots: Complex) -> None:
    users, taps, size = bases.shape
    for k in range(users):
        for n in range(size):
            turn = np.complex64(unit_phasor(table[k, CFO] * times[k, n]))
            for tap in range(taps):
                pilots[n, k * taps + tap] = bases[k, tap, n] * turn


@kernel
def _subtract(
    block: Complex,
    pilots: Complex,
    channels: Complex,
    parts: Complex,
    times: Real,
    residual: Complex,
    bends: Real,
) -> None:
    """Write each user's fitted signal to `parts`, what they leave to `residual`, and the CFOs' curvatures."""
    size, taps = len(block), channels.shape[1]
    floats(residual)[:] = 0
    add_times(residual, block, 1.0)
    for k in range(len(parts)):
        gemm(pilots[:, k * taps : (k + 1) * taps], N, channels[k], N, parts[k], 1.0, 0.0)
        add_times(residual, parts[k], -1.0)
        rows, bends[k] = floats(parts[k]).reshape(size, -1), 0.0
        for n in range(size):
            bends[k] += times[k, n] ** 2 * dot(rows[n], rows[n])


@kernel
def _set_prior(
    table: Real, delay_powers: Real, direction_powers: Real, noise: float, prior: Real, ranks: Integer
) -> None:
    """Fill in the variances of X. Ranks only grow, so that no part of X is stranded."""
    for k in range(len(prior)):
        for i in range(prior.shape[2]):
            if i == 0 or table[k, POWER] * delay_powers[k, 0] * direction_powers[k, i] > _WEAKEST * noise:
                ranks[k] = max(ranks[k], i + 1)
        for tap in range(prior.shape[1]):
            for i in range(ranks[k]):
                prior[k, tap, i] = table[k, POWER] * delay_powers[k, tap] * direction_powers[k, i]


@kernel
def _share_errors(
    prior: Real,
    ranks: Integer,
    footprints: Real,
    noise: float,
    active: int,
    hindrance: Real,
    errors: Real,
    table: Real,
) -> None:
    """Take a step towards `hindrance`: the noise in each of a user's directions, over the true noise.

    The others' channel errors reach it through pilots that are nearly random to its own. In the limit
    of many samples this fixed point is exact, and it replaces the inverse of the whole system.
    """
    users, taps, _ = prior.shape
    loads = np.zeros((users + 1, 2, footprints.shape[3]), np.float32)
    for k in range(users):
        table[k, FREEDOM] = 0
        for i in range(ranks[k]):
            level, freedom = noise * hindrance[k, i], 0.0
            for tap in range(taps):
                freedom += prior[k, tap, i] / (prior[k, tap, i] + level)
            table[k, FREEDOM] += freedom
            errors[k, i] = level * freedom / (active - freedom)
            share = np.float32(errors[k, i] / noise)
            for basis in range(2):
                for m in range(loads.shape[2]):
                    loads[k, basis, m] += share * footprints[k, i, basis, m]
        for basis in range(2):
            for m in range(loads.shape[2]):
                loads[users, basis, m] += loads[k, basis, m]
    for k in range(users):
        for basis in range(2):
            for m in range(loads.shape[2]):
                loads[k, basis, m] = loads[users, basis, m] - loads[k, basis, m]
        for i in range(ranks[k]):
            by_beams, by_common = dot(footprints[k, i, 0], loads[k, 0]), dot(footprints[k, i, 1], loads[k, 1])
            hindrance[k, i] = 1 + max(by_beams, by_common, 0.0)


@kernel
def _update_powers(x: Complex, prior: Real, hindrance: Real, noise: float, bends: Real, table: Real) -> None:
    """Take MacKay's step in each user's power, and note how well its CFO and its presence are known."""
    for k in range(len(x)):
        surprise = total = clear = 1e-30
        for tap in range(x.shape[1]):
            for i in range(x.shape[2]):
                if prior[k, tap, i] > 0:
                    power = x[k, tap, i].real ** 2 + x[k, tap, i].imag ** 2
                    surprise += power / prior[k, tap, i]
                    total += power
                    clear += power / (noise * hindrance[k, i])
        freedom = max(table[k, FREEDOM], 1e-9)
        table[k, POWER] *= min(max(surprise / freedom, 0.01), 4.0)
        table[k, INFORMATION] = 2 * bends[k] * clear / total
        table[k, HINDRANCE] = total / (clear * noise)
        table[k, SIGNIFICANCE] = clear / np.sqrt(max(freedom, 1.0))
