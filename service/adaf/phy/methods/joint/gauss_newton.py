"""The joint fit's linear step: conjugate gradients on all channels and CFOs together.

`pilots` [S, K·L] holds the rotated bases side by side, and `parts` [K, S, M] each user's fitted signal.
A change of CFO changes a part by j·t times itself, where t is the user's row of `times` [K, S].
"""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, gemm, product
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import add_scaled, add_times, dot, floats

# The users' Uₖ, as the fields of `compression.Factors`.
Directions = tuple[Complex, Complex, Integer]

_MAX_STEPS = 40


@kernel
def step(
    pilots: Complex,
    parts: Complex,
    times: Real,
    directions: Directions,
    ranks: Integer,
    damping: Real,
    bends: Real,
    stiffness: float,
    tolerance: float,
    gradient: Complex,
    slopes: Real,
    x: Complex,
) -> tuple[Real, int]:
    """Add the step to `x` [K, L, R]; return the CFOs' part and the iterations taken.

    `damping` is the noise over each unknown's prior variance. `bends` [K] is the curvature in each CFO
    alone, and `stiffness` is added to it to keep steps short. With no `parts` the CFOs stay still. `gradient`
    and `slopes` are used up.
    """
    users, size, antennas = len(x), len(pilots), directions[1].shape[2]
    channels = np.empty((users, x.shape[1], antennas), np.complex64)
    signal = np.empty((size, antennas), np.complex64)
    heading, response = np.zeros(x.shape, np.complex64), np.zeros(x.shape, np.complex64)
    cfo_heading, cfo_response, steps = np.zeros(users), np.zeros(users), np.zeros(users)
    scaling, ones = np.zeros(x.shape, np.float32), np.zeros(x.shape, np.float32)
    for i in range(damping.size):
        scaling.flat[i], ones.flat[i] = np.float32(1) / (np.float32(1) + damping.flat[i]), 1
    previous, first = np.inf, 0.0
    for count in range(_MAX_STEPS):
        norm = preconditioned_norm(gradient, damping)
        for k in range(users):
            norm += slopes[k] ** 2 / (bends[k] + stiffness)
        first = max(first, norm)
        # The problem changes between rounds, so solving one far past its start wastes steps.
        if not norm > 0 or (count > 1 and norm < max(tolerance, (3e-4 if len(parts) else 3e-3) * first)):
            break
        add_scaled(heading, heading, ones, norm / previous - 1)
        add_scaled(heading, gradient, scaling, 1.0)
        for k in range(users):
            cfo_heading[k] = slopes[k] / (bends[k] + stiffness) + norm / previous * cfo_heading[k]
        floats(signal)[:] = 0
        for k in range(len(parts)):
            for n in range(size):
                turn, source, target = np.float32(cfo_heading[k] * times[k, n]), parts[k, n], signal[n]
                for m in range(antennas):
                    target[m] += complex(-turn * source[m].imag, turn * source[m].real)
        expand(heading, directions, ranks, channels)
        gemm(pilots, N, channels.reshape(-1, antennas), N, signal, 1.0, 1.0)
        adjoint(signal, pilots, parts, times, directions, ranks, channels, response, cfo_response)
        add_scaled(response, heading, damping, 1.0)
        curvature = dot(floats(heading), floats(response))
        for k in range(users):
            cfo_response[k] += stiffness * cfo_heading[k]
            curvature += cfo_heading[k] * cfo_response[k]
        if not curvature > 0:
            break
        length, previous = norm / curvature, norm
        add_times(x, heading, length)
        add_times(gradient, response, -length)
        for k in range(users):
            steps[k] += length * cfo_heading[k]
            slopes[k] -= length * cfo_response[k]
    return steps, count


@kernel
def adjoint(
    signal: Complex,
    pilots: Complex,
    parts: Complex,
    times: Real,
    directions: Directions,
    ranks: Integer,
    channels: Complex,
    x: Complex,
    slopes: Real,
) -> None:
    """Correlate `signal` [N, M] with the pilots (to `channels`), the unknowns (to `x`) and the CFOs."""
    gemm(pilots, H, signal, N, channels.reshape(-1, signal.shape[1]), 1.0, 0.0)
    project(channels, directions, ranks, x)
    slopes[:] = 0
    for k in range(len(parts)):
        for n in range(len(signal)):
            across, part, row = np.float32(0), parts[k, n], signal[n]
            for m in range(len(row)):
                across += part[m].real * row[m].imag - part[m].imag * row[m].real
            slopes[k] += times[k, n] * across


@kernel
def expand(x: Complex, directions: Directions, ranks: Integer, channels: Complex) -> None:
    """channels[k] = x[k] @ Uₖ."""
    inner, outer, shapes = directions
    for k in range(len(x)):
        low, high, rest = shapes[k, 0], shapes[k, 1], shapes[k, 2]
        own, rows = x[k, :, : ranks[k]], inner[k, : ranks[k]]
        if rest:
            leaked = product(own, N, rows[:, high - low : high - low + rest], N)
            gemm(leaked, N, outer[k, :rest], N, channels[k], 1.0, 0.0)
        gemm(own, N, rows[:, : high - low], N, channels[k, :, low:high], 1.0, 1.0 if rest else 0.0)


@kernel
def project(channels: Complex, directions: Directions, ranks: Integer, x: Complex) -> None:
    """x[k] = channels[k] @ Uₖᴴ."""
    inner, outer, shapes = directions
    for k in range(len(x)):
        low, high, rest = shapes[k, 0], shapes[k, 1], shapes[k, 2]
        own, rows = x[k, :, : ranks[k]], inner[k, : ranks[k]]
        gemm(channels[k, :, low:high], N, rows[:, : high - low], H, own, 1.0, 0.0)
        if rest:
            leaked = product(channels[k], N, outer[k, :rest], H)
            gemm(leaked, N, rows[:, high - low : high - low + rest], H, own, 1.0, 1.0)


@kernel
def preconditioned_norm(gradient: Complex, damping: Real) -> float:
    """Return about how much a full step would lower the cost."""
    values, weights, total = floats(gradient), damping.reshape(damping.size), np.float32(0)
    for i in range(len(weights)):
        real, imag = values[2 * i], values[2 * i + 1]
        total += (real * real + imag * imag) / (np.float32(1) + weights[i])
    return float(total)
