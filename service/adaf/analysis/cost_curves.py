"""A user's CFO cost as a curve, for looking at. The methods themselves climb it in their kernels.

With V an orthonormal basis of the user's pilot matrix, every cost is a function of C(φ) = Vᴴ Eᴴ(φ) S,
for some signals S [N, Q] taken from the training block Y:

- `adaf`: S is an orthonormal basis of the user's beams. G of Eq. (13), less its constant, is
  Σ s²/(1 - s²) over the singular values of C.
- `jsfa`: S is the user's beams, and the cost is ‖C‖².
- `beamformed`: S is Y through the user's weights, and the cost is ‖C‖² over the rest of ‖S‖². It stands
  in for the methods that fit users together, whose own cost has a dimension for each user.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.methods.adaf.beams import most_branches, user_subspace
from adaf.phy.numerics.arrays import Complex, Real

# The curve runs this far past the search, so that a CFO just out of range shows.
_MARGIN = 0.5
WIDEST = 16.0
MOST_POINTS = 560
# What is left of a noiseless block: 90 dB down, as in the methods.
_FLOOR = 1e-9
# Points on each side of 0: the least, and for each subcarrier spacing. More close in on the peak from both
# sides, geometrically, down to a noiseless one's width.
_LEAST_POINTS, _POINTS_PER_SPACING = 80, 16
_NEAR_PEAK = np.geomspace(1e-4, 0.08, 20)


@dataclass(frozen=True, slots=True, eq=False)
class CostCurve:
    """The cost of this `kind` at each rising `cfo`, in dB from its highest point. Higher is better."""

    kind: str
    cfo: Real
    cost_db: Real


def cost_curve(
    model: CellModel,
    block: Complex,
    user: int,
    *,
    method: str,
    max_cfo: float,
    cfo: float | None,
    weights: Complex | None,
) -> CostCurve:
    """Trace the cost over a block [N, M], given the `cfo` and `weights` that `method` found, if it did."""
    checkpoint()
    kind, signals = _signals(model, block.astype(np.complex128), user, method, weights)
    reach = min(max_cfo + _MARGIN, model.cell.num_subcarriers / 2)
    centre = 0.0 if reach <= WIDEST else cfo or 0.0
    offsets = _grid(min(reach, WIDEST), None if cfo is None else cfo - centre)
    pilot = (model.pilot_bases[user].vectors * model.rotation(centre)).conj()
    shares, moments = _expand(pilot, signals, offsets)
    total = float(np.vdot(signals, signals).real)
    cost = np.array([_cost(kind, np.tensordot(row, moments, 1), total) for row in shares])
    return CostCurve(kind, (centre + offsets).astype(np.float32), decibels(cost, cost.max()))


def decibels(power: Real, reference: float) -> Real:
    """Return power ratios in dB, as float32, and no lower than -120."""
    level: Real = 10 * np.log10(np.maximum(power / max(reference, 1e-300), 1e-12))
    return level.astype(np.float32)


def _signals(
    model: CellModel, block: Complex, user: int, method: str, weights: Complex | None
) -> tuple[str, Complex]:
    if weights is not None and method not in ("adaf", "jsfa"):
        return "beamformed", block @ weights
    # ADAF's weights span exactly the directions that it searched.
    if weights is not None and method == "adaf":
        return "adaf", linalg.orth(block @ weights, math.sqrt(_FLOOR))
    subspace = user_subspace(model, user)
    if subspace is None:
        return "jsfa", block
    beams = block @ subspace.rows.T
    if method == "jsfa":
        return "jsfa", beams
    return "adaf", linalg.orth(beams, math.sqrt(_FLOOR))[:, : most_branches(model, user)]


def _grid(reach: float, peak: float | None) -> Real:
    """Cover ±`reach` evenly, and close in on the `peak`, which narrows as the SNR grows."""
    even = np.linspace(-reach, reach, 2 * max(_LEAST_POINTS, math.ceil(_POINTS_PER_SPACING * reach)) + 1)
    if peak is None:
        return even
    points = np.concatenate([even, peak - _NEAR_PEAK, [peak], peak + _NEAR_PEAK]).astype(np.float32)
    return np.unique(points[np.abs(points) <= np.float32(reach)]).astype(np.float64)


def _expand(pilot: Complex, signals: Complex, cfos: Real) -> tuple[Complex, Complex]:
    """Return `shares` [Φ, T] and `moments` [T, L, Q] whose product is C at each CFO, but for its phase.

    The rotation is a short Chebyshev series in time (Jacobi-Anger), so T products serve the whole curve.
    """
    size = len(signals)
    turn = math.pi * float(np.abs(cfos).max())
    # Bessel functions die away within a few times turn^⅓ orders past `turn`.
    orders = np.arange(math.ceil(turn + 8 * turn ** (1 / 3)) + 6)
    arcs = np.arccos((2 * np.arange(size) + 1) / size - 1)
    moments = np.stack([(pilot * np.cos(order * arcs)) @ signals for order in orders])
    shares = np.where(orders, 2, 1) * (-1j) ** orders * special.jv(orders, math.pi * cfos[:, None])
    return shares, moments


def _cost(kind: str, overlap: Complex, total: float) -> float:
    if kind == "adaf":
        squares = np.linalg.eigvalsh(overlap @ overlap.conj().T)
        return float(np.sum(squares / np.maximum(1 - squares, _FLOOR)))
    explained = float(np.vdot(overlap, overlap).real)
    return explained if kind == "jsfa" else explained / max(total - explained, _FLOOR * total, 1e-300)
