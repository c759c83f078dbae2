"""Preconditioned conjugate gradients on arrays of any shape.

SciPy's stops on the residual's norm. Here the error that matters is the one in the fitted signal, which
the preconditioned norm tracks and the plain one does not when users' powers differ.
"""

from collections.abc import Callable

import numpy as np

from adaf.phy.numerics.arrays import Complex

_MAX_STEPS = 150


def conjugate_gradients(
    apply: Callable[[Complex], Complex],
    precondition: Callable[[Complex], Complex],
    target: Complex,
    tolerance: float,
) -> Complex:
    """Solve apply(x) = target, for a Hermitian positive `apply`, to an error energy of about `tolerance`."""
    solution, heading, residual = np.zeros_like(target), np.zeros_like(target), target.copy()
    previous, travelled = np.inf, 0.0
    for count in range(_MAX_STEPS):
        scaled = precondition(residual)
        norm = float(np.vdot(residual, scaled).real)
        # Many long steps betray small eigenvalues, along which the norm understates the error.
        if not norm > 0 or (count and norm * travelled < tolerance):
            break
        heading = scaled + norm / previous * heading
        response = apply(heading)
        length = norm / float(np.vdot(heading, response).real)
        solution += length * heading
        residual -= length * response
        previous, travelled = norm, travelled + length
    return solution
