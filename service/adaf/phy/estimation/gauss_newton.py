"""The joint fit's linear step: conjugate gradients on all channels and CFOs together."""

import numpy as np

from adaf.phy.estimation.kernel_records import Basis, Linearised, Unknowns
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.blas import H, N, gemm, product
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.vectors import add_scaled, add_times, dot, floats

_MAX_STEPS = 40
# The problem changes between rounds, so a round ends at this share of its first error: before there is a
# signal to turn, after, and where a Gram matrix makes steps nearly free.
_COLD_SHARE, _WARM_SHARE, _GRAM_SHARE = 3e-3, 3e-4, 1e-6


@kernel
def step(
    model: Linearised, basis: Basis, damping: Real, gradient: Unknowns, tolerance: float, steps: Unknowns
) -> int:
    """Add the step to `steps`, and return the iterations taken. The `gradient` is used up.

    `damping` [J, R] is the noise over each unknown's prior variance. With no tangents the CFOs stay still.
    """
    users, direct, curvatures = len(steps.cfos), len(model.gram) == 0, model.curvatures
    channels = np.empty((len(damping), basis.directions.outer.shape[2]), np.complex64)
    signal = np.empty((model.pilots.shape[1] if direct else len(channels), channels.shape[1]), np.complex64)
    heading, response = np.zeros(damping.shape, np.complex64), np.zeros(damping.shape, np.complex64)
    cfo_heading, cfo_response, scaling = np.zeros(users), np.zeros(users), np.empty_like(damping)
    for row in range(len(damping)):
        for i in range(damping.shape[1]):
            scaling[row, i] = np.float32(1) / (np.float32(1) + damping[row, i])
    share = (_WARM_SHARE if len(model.tangents) else _COLD_SHARE) if direct else _GRAM_SHARE
    previous, first = np.inf, 0.0
    for count in range(_MAX_STEPS):
        norm = preconditioned_norm(gradient.x, damping)
        for k in range(users):
            norm += gradient.cfos[k] ** 2 / curvatures[k]
        first = max(first, norm)
        if not norm > 0 or (count > 1 and norm < max(tolerance, share * first)):
            break
        add_times(heading, heading, norm / previous - 1)
        add_scaled(heading, gradient.x, scaling, 1.0)
        expand(heading, basis, channels)
        gemm(model.pilots if direct else model.gram, H, channels, N, signal, 1.0, 0.0)
        for k in range(len(model.tangents)):
            cfo_heading[k] = gradient.cfos[k] / curvatures[k] + norm / previous * cfo_heading[k]
            add_times(signal, model.tangents[k], cfo_heading[k])
        # In the pilot bases, the CFOs' small effects on each other are left to the next round.
        for k in range(len(model.tangents)):
            own = model.stiffness if direct else curvatures[k]
            cfo_response[k] = dot(floats(model.tangents[k]), floats(signal if direct else channels))
            cfo_response[k] += own * cfo_heading[k]
        if direct:
            gemm(model.pilots, N, signal, N, channels, 1.0, 0.0)
        project(channels if direct else signal, basis, response)
        add_scaled(response, heading, damping, 1.0)
        curvature = dot(floats(heading), floats(response))
        for k in range(users):
            curvature += cfo_heading[k] * cfo_response[k]
        if not curvature > 0:
            break
        length, previous = norm / curvature, norm
        add_times(steps.x, heading, length)
        add_times(gradient.x, response, -length)
        for k in range(users):
            steps.cfos[k] += length * cfo_heading[k]
            gradient.cfos[k] -= length * cfo_response[k]
    return count


@kernel
def expand(x: Complex, basis: Basis, channels: Complex) -> None:
    """Hₖ = Xₖ Uₖ."""
    inner, outer, shapes = basis.directions
    for k in range(len(inner)):
        low, high, rest, rank = shapes[k, 0], shapes[k, 1], shapes[k, 2], basis.ranks[k]
        first, last = basis.starts[k], basis.starts[k + 1]
        own, rows, out = x[first:last, :rank], inner[k, :rank], channels[first:last]
        if rest:
            leaked = product(own, N, rows[:, high - low : high - low + rest], N)
            gemm(leaked, N, outer[k, :rest], N, out, 1.0, 0.0)
        gemm(own, N, rows[:, : high - low], N, out[:, low:high], 1.0, 1.0 if rest else 0.0)


@kernel
def project(channels: Complex, basis: Basis, x: Complex) -> None:
    """Xₖ = Hₖ Uₖᴴ."""
    inner, outer, shapes = basis.directions
    for k in range(len(inner)):
        low, high, rest, rank = shapes[k, 0], shapes[k, 1], shapes[k, 2], basis.ranks[k]
        first, last = basis.starts[k], basis.starts[k + 1]
        own, rows, source = x[first:last, :rank], inner[k, :rank], channels[first:last]
        gemm(source[:, low:high], N, rows[:, : high - low], H, own, 1.0, 0.0)
        if rest:
            leaked = product(source, N, outer[k, :rest], H)
            gemm(leaked, N, rows[:, high - low : high - low + rest], H, own, 1.0, 1.0)


@kernel
def preconditioned_norm(gradient: Complex, damping: Real) -> float:
    """Return about how much a full step would lower the cost."""
    values, weights, total = floats(gradient), damping.reshape(damping.size), np.float32(0)
    for i in range(len(weights)):
        real, imag = values[2 * i], values[2 * i + 1]
        total += (real * real + imag * imag) / (np.float32(1) + weights[i])
    return float(total)
