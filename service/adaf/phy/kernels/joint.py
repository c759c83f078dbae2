"""Fits all users' CFOs and channels to one block, under a Gaussian prior on each channel.

User k's coefficients in its pilot basis are Hₖ = Xₖ Uₖ, where the rows of Uₖ are its prior's directions
and the entries of Xₖ are independent. Each round linearises in the CFOs, solves for all of X and the CFOs
together by preconditioned conjugate gradients, and re-estimates the noise and the users' powers.
"""

import numpy as np

from adaf.phy.arrays import Complex, Integer, Real
from adaf.phy.kernels.blas import H, N, energy, gemm, rotation
from adaf.phy.kernels.jit import kernel

# The columns of the per-user table. INFORMATION is the inverse of the CFO's variance, FREEDOM counts the
# unknowns in effect, and HINDRANCE is the noise that the user meets over the true noise.
CFO, POWER, INFORMATION, FREEDOM, SIGNIFICANCE, HINDRANCE = range(6)
COLUMNS = 6

NOISE_FLOOR = 1e-7  # Of the block's power. Single precision resolves little below it.
_WEAKEST = 0.02  # A direction whose prior is this far under the noise is left out.
_LONGEST_STEP = 0.1
_MAX_GRADIENT_STEPS = 25


@kernel
def refine(
    block: Complex,
    bases: Complex,
    delay_powers: Real,
    directions: Complex,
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
) -> tuple[float, bool]:
    """Improve `table` [K, COLUMNS] and `channels` [K, L, M] in place; return the noise and whether they settled.

    Xₖ[l, i] has variance table[k, POWER] · delay_powers[k, l] · direction_powers[k, i], both descending.
    `bases` is [K, L, N], `directions` [K, R, M], and `footprints` [K, R, M] their power in each DFT beam.
    Also writes `residual` [N, M], its part in each pilot basis, `leftovers` [K, L, M], and `errors` [K, R]:
    the noise that a user's uncertain channel adds for the others, by direction.
    """
    users, taps, size = bases.shape
    antennas, width = block.shape[1], directions.shape[1]
    x = np.zeros((users, taps, width), np.complex64)
    ranks = np.zeros(users, np.int64)
    pilots = np.empty((size, users * taps), np.complex64)
    tangents = np.empty((users, size, antennas), np.complex64)
    prior, gradient = np.zeros(x.shape, np.float32), np.zeros_like(x)
    slopes, bends = np.zeros(users), np.zeros(users)
    hindrance = np.ones((users, width))
    warm = energy(channels.reshape(-1, antennas)) > 0
    _set_prior(table, delay_powers, direction_powers, noise, prior, ranks)
    if warm:
        _project(channels, directions, ranks, x)

    settled, last_step = False, np.inf
    for count in range(rounds + 1):
        _turn_pilots(bases, table, pilots)
        _expand(x, directions, ranks, channels)
        _linearise(block, pilots, channels, warm, residual, tangents, bends)
        for _ in range(2 if count else 6):
            _share_errors(prior, ranks, footprints, noise, active, hindrance, errors, table)
        freedom = 1.0
        for k in range(users):
            freedom += table[k, FREEDOM]
        if count:
            noise = max(energy(residual) / max(block.size - freedom, 0.02 * block.size), NOISE_FLOOR)
            _update_powers(x, prior, hindrance, noise, bends, table)
            _set_prior(table, delay_powers, direction_powers, noise, prior, ranks)

        _adjoint(residual, pilots, tangents, directions, ranks, warm, leftovers, gradient, slopes)
        damping = (noise / np.maximum(prior, np.float32(1e-9 * noise))).astype(np.float32)
        _add_scaled(gradient, x, damping, -1.0)
        # An unconverged error this small is lost among the errors that noise causes.
        tolerance = 0.004 * freedom * noise
        for k in range(users):
            bends[k] += noise / _LONGEST_STEP**2
        worst = np.max(slopes * slopes / bends) / noise
        settled = (
            count > 0 and _weighted(gradient, damping) < 6 * tolerance and worst < 0.02 and last_step < 0.03
        )
        if settled or count == rounds:
            break
        steps = _solve(
            pilots, tangents, directions, ranks, warm, damping, bends, tolerance, gradient, slopes, x
        )
        last_step = np.max(np.abs(steps))
        for k in range(users):
            table[k, CFO] += min(max(steps[k], -_LONGEST_STEP), _LONGEST_STEP)
        warm = True
    return noise, settled


@kernel
def _solve(
    pilots: Complex,
    tangents: Complex,
    directions: Complex,
    ranks: Integer,
    move_cfos: bool,
    damping: Real,
    bends: Real,
    tolerance: float,
    gradient: Complex,
    slopes: Real,
    x: Complex,
) -> Real:
    """Add the Gauss-Newton step to `x` and return the CFOs' part. Uses up `gradient` and `slopes`."""
    users, size, antennas = tangents.shape
    channels = np.empty((users, x.shape[1], antennas), np.complex64)
    signal = np.empty((size, antennas), np.complex64)
    heading, response = np.zeros_like(x), np.zeros_like(x)
    cfo_heading, cfo_response, steps = np.zeros(users), np.zeros(users), np.zeros(users)
    scaling, ones = np.float32(1) / (np.float32(1) + damping), np.ones_like(damping)
    previous, first = np.inf, 0.0
    for count in range(_MAX_GRADIENT_STEPS):
        norm = _weighted(gradient, damping) + np.sum(slopes * slopes / bends)
        first = max(first, norm)
        # The problem changes between rounds, so solving one far past the start wastes steps.
        if not norm > 0 or (count > 1 and norm < max(tolerance, (3e-4 if move_cfos else 3e-3) * first)):
            break
        _add_scaled(heading, heading, ones, norm / previous - 1)
        _add_scaled(heading, gradient, scaling, 1.0)
        cfo_heading = slopes / bends + norm / previous * cfo_heading
        _expand(heading, directions, ranks, channels)
        gemm(pilots, N, channels.reshape(-1, antennas), N, signal, 1.0, 0.0)
        if move_cfos:
            total = _parts(signal)
            for k in range(users):
                tangent, weight = _parts(tangents[k]), np.float32(cfo_heading[k])
                for i in range(len(total)):
                    total[i] += weight * tangent[i]
        _adjoint(signal, pilots, tangents, directions, ranks, move_cfos, channels, response, cfo_response)
        _add_scaled(response, heading, damping, 1.0)
        length = norm / max(
            _dot(_parts(heading), _parts(response)) + np.sum(cfo_heading * cfo_response), 1e-30
        )
        _add_scaled(x, heading, ones, length)
        _add_scaled(gradient, response, ones, -length)
        for k in range(users):
            steps[k] += length * cfo_heading[k]
            slopes[k] -= length * cfo_response[k]
        previous = norm
    return steps


@kernel
def _turn_pilots(bases: Complex, table: Real, pilots: Complex) -> None:
    users, taps, size = bases.shape
    for k in range(users):
        turn = rotation(table[k, CFO], size)
        for n in range(size):
            for tap in range(taps):
                pilots[n, k * taps + tap] = bases[k, tap, n] * np.complex64(turn[n])


@kernel
def _linearise(
    block: Complex,
    pilots: Complex,
    channels: Complex,
    warm: bool,
    residual: Complex,
    tangents: Complex,
    bends: Real,
) -> None:
    """Write the residual, each user's derivative in its CFO, and that derivative's energy."""
    users, taps, antennas = channels.shape
    size = len(block)
    source, target = _parts(block), _parts(residual)
    for i in range(len(source)):
        target[i] = source[i]
    for k in range(users if warm else 0):
        gemm(pilots[:, k * taps : (k + 1) * taps], N, channels[k], N, tangents[k], 1.0, 0.0)
        for n in range(size):
            time = np.float32((2 * n - size + 1) * np.pi / size)
            part, left = tangents[k, n], residual[n]
            for m in range(antennas):
                value = part[m]
                left[m] -= value
                part[m] = complex(-time * value.imag, time * value.real)
        bends[k] = _dot(_parts(tangents[k]), _parts(tangents[k]))


@kernel
def _adjoint(
    signal: Complex,
    pilots: Complex,
    tangents: Complex,
    directions: Complex,
    ranks: Integer,
    move_cfos: bool,
    channels: Complex,
    x: Complex,
    slopes: Real,
) -> None:
    gemm(pilots, H, signal, N, channels.reshape(-1, signal.shape[1]), 1.0, 0.0)
    _project(channels, directions, ranks, x)
    for k in range(len(slopes)):
        slopes[k] = _dot(_parts(tangents[k]), _parts(signal)) if move_cfos else 0.0


@kernel
def _expand(x: Complex, directions: Complex, ranks: Integer, channels: Complex) -> None:
    for k in range(len(x)):
        gemm(x[k, :, : ranks[k]], N, directions[k, : ranks[k]], N, channels[k], 1.0, 0.0)


@kernel
def _project(channels: Complex, directions: Complex, ranks: Integer, x: Complex) -> None:
    for k in range(len(x)):
        gemm(channels[k], N, directions[k, : ranks[k]], H, x[k, :, : ranks[k]], 1.0, 0.0)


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
    beams = np.zeros((users + 1, footprints.shape[2]), np.float32)
    for k in range(users):
        table[k, FREEDOM] = 0
        for i in range(ranks[k]):
            level, freedom = noise * hindrance[k, i], 0.0
            for tap in range(taps):
                freedom += prior[k, tap, i] / (prior[k, tap, i] + level)
            table[k, FREEDOM] += freedom
            errors[k, i] = level * freedom / (active - freedom)
            share = np.float32(errors[k, i] / noise)
            for m in range(beams.shape[1]):
                beams[k, m] += share * footprints[k, i, m]
        for m in range(beams.shape[1]):
            beams[users, m] += beams[k, m]
    for k in range(users):
        for i in range(ranks[k]):
            hindrance[k, i] = 1 + max(
                _dot(footprints[k, i], beams[users]) - _dot(footprints[k, i], beams[k]), 0.0
            )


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


@kernel
def _parts(values: Complex) -> Real:
    """View a contiguous complex64 array as one row of floats, over which loops vectorise."""
    return values.reshape(values.size).view(np.float32)


@kernel
def _dot(first: Real, second: Real) -> float:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return float(total)


@kernel
def _weighted(gradient: Complex, damping: Real) -> float:
    """Return the gradient's squared norm under the preconditioner."""
    values, weights, total = gradient.reshape(gradient.size), damping.reshape(damping.size), 0.0
    for i in range(len(values)):
        total += (values[i].real ** 2 + values[i].imag ** 2) / (np.float32(1) + weights[i])
    return total


@kernel
def _add_scaled(target: Complex, source: Complex, weights: Real, scale: float) -> None:
    out, values, factors = _parts(target), _parts(source), weights.reshape(weights.size)
    for i in range(len(factors)):
        factor = np.float32(scale) * factors[i]
        out[2 * i] += factor * values[2 * i]
        out[2 * i + 1] += factor * values[2 * i + 1]
