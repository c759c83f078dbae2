"""The joint fit's linear step: conjugate gradients on all channels and CFOs together.

Users meet only through the overlaps of their pilots and of their directions, so no step touches the samples.
Operands are sliced on both axes, so that one compiled product serves them all.
"""

import numpy as np

from adaf.phy.estimation.kernel_records import Basis, Linearised, Unknowns
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.blas import H, N, product
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import FULL, write_product
from adaf.phy.numerics.vectors import add_scaled, add_times, dot, floats

_MAX_STEPS = 40


@kernel
def step(
    model: Linearised, basis: Basis, damping: Real, gradient: Unknowns, tolerance: float, steps: Unknowns
) -> None:
    """Add the step to `steps`. The `gradient` is used up.

    `damping` [J, R] is the noise over each unknown's prior variance.
    """
    users, curvatures = len(steps.cfos), model.curvatures
    spread = np.empty((len(damping), basis.spatial.overlaps.shape[2]), np.complex64)
    heading, response = np.zeros(damping.shape, np.complex64), np.zeros(damping.shape, np.complex64)
    cfo_heading, cfo_response, scaling = np.zeros(users), np.zeros(users), np.empty_like(damping)
    for row in range(len(damping)):
        for i in range(damping.shape[1]):
            scaling[row, i] = np.float32(1) / (np.float32(1) + damping[row, i])
    previous = np.inf
    for count in range(_MAX_STEPS):
        norm = preconditioned_norm(gradient.x, damping)
        for k in range(users):
            norm += gradient.cfos[k] ** 2 / curvatures[k, k]
        if not norm > 0 or (count > 1 and norm < tolerance):
            break
        add_times(heading, heading, norm / previous - 1)
        add_scaled(heading, gradient.x, scaling, 1.0)
        expand(heading, basis, basis.spatial.overlaps, spread)
        couple(model.gram, spread, basis.starts[0], basis.starts[-1], basis, response)
        add_scaled(response, heading, damping, 1.0)
        for k in range(users):
            cfo_heading[k] = gradient.cfos[k] / curvatures[k, k] + norm / previous * cfo_heading[k]
        curvature = 0.0
        for k in range(len(model.tangents)):
            add_times(response, model.tangents[k], cfo_heading[k])
            cfo_response[k] = dot(floats(model.tangents[k]), floats(heading))
            for other in range(users):
                cfo_response[k] += curvatures[k, other] * cfo_heading[other]
            curvature += cfo_heading[k] * cfo_response[k]
        curvature += dot(floats(heading), floats(response))
        if not curvature > 0:
            break
        length, previous = norm / curvature, norm
        add_times(steps.x, heading, length)
        add_times(gradient.x, response, -length)
        for k in range(users):
            steps.cfos[k] += length * cfo_heading[k]
            gradient.cfos[k] -= length * cfo_response[k]


@kernel
def expand(x: Complex, basis: Basis, rows: Complex, out: Complex) -> None:
    """Write each Xₖ rows[k]. For the users' directions, that is Hₖ."""
    for k in range(len(rows)):
        low, high, rank = basis.starts[k], basis.starts[k + 1], basis.ranks[k]
        write_product(x[low:high, :rank], N, rows[k, :rank, :], N, out[low:high, :], FULL)


@kernel
def project(channels: Complex, basis: Basis, x: Complex) -> None:
    """Xₖ = Hₖ Uₖᴴ."""
    for k in range(len(basis.ranks)):
        low, high, rank = basis.starts[k], basis.starts[k + 1], basis.ranks[k]
        directions = basis.spatial.directions[k, :rank, :]
        write_product(channels[low:high, :], N, directions, H, x[low:high, :rank], FULL)


@kernel
def couple(matrix: Complex, spread: Complex, first: int, last: int, basis: Basis, x: Complex) -> None:
    """Write the `project`ion of matrix[:, first:last] @ H[first:last], given X `spread` by the overlaps."""
    columns = basis.spatial.columns
    if not len(columns):
        project(product(matrix[:, first:last], N, spread[first:last], N), basis, x)
    for k in range(len(columns)):
        low, high, rank = basis.starts[k], basis.starts[k + 1], basis.ranks[k]
        own = spread[first:last, columns[k] : columns[k] + rank]
        write_product(matrix[low:high, first:last], N, own, N, x[low:high, :rank], FULL)


@kernel
def preconditioned_norm(gradient: Complex, damping: Real) -> float:
    """Return about how much a full step would lower the cost."""
    values, weights, total = floats(gradient), damping.reshape(damping.size), np.float32(0)
    for i in range(len(weights)):
        real, imag = values[2 * i], values[2 * i + 1]
        total += (real * real + imag * imag) / (np.float32(1) + weights[i])
    return float(total)
