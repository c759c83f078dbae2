"""Where ADAF looks for each user: the paper's angle-constraining matrix, or what replaces it."""

from dataclasses import dataclass

import numpy as np

from adaf.phy.frame.geometry import beam_frequencies, sector_beams, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import User
from adaf.phy.frame.views import likely_taps
from adaf.phy.numerics.arrays import Complex, Integer

_EXPLAINED = 0.85
_WIDEST_SECTOR_DEG = 30.0


@dataclass(frozen=True, eq=False)
class Subspace:
    """Receive directions `rows` [Q, M], used as `block @ rows.T`, and their numbers if they are DFT beams."""

    rows: Complex
    beams: Integer | None = None


def beam_subspace(model: CellModel, beams: Integer) -> Subspace:
    size = model.cell.num_antennas
    return Subspace(steering(model.antennas, beam_frequencies(size)[beams]).conj() / np.sqrt(size), beams)


def user_subspace(model: CellModel, index: int) -> Subspace | None:
    """Return the user's sector of DFT beams, or its trained eigenvectors where the sector misses them."""
    user = model.cell.users[index]
    if user.sector is not None and sector_explains(model, user):
        return _sector_subspace(model, user.sector)
    covariance = trained_covariance(model, user)
    if covariance is None:
        return None
    values, vectors = np.linalg.eigh(covariance)
    strong = 1 + int(np.searchsorted(np.cumsum(values[::-1]), 0.995 * values.sum()))
    # Directions beyond the user's own are what ADAF nulls the others with.
    count = max(strong, min(2 * _rank(model, index), (model.dimensions - _rank(model, index)) * 11 // 20))
    return Subspace(np.ascontiguousarray(vectors[:, ::-1][:, :count].T))


def _rank(model: CellModel, index: int) -> int:
    cell = model.cell
    return len(model.pilot_bases[index].gains) if cell.num_taps else len(likely_taps(cell))


def trained_covariance(model: CellModel, user: User) -> Complex | None:
    """Return what training saw on the antennas in use, if it saw anything there."""
    if user.training is None:
        return None
    covariance = user.training.covariance[np.ix_(model.antennas, model.antennas)].astype(np.complex128)
    return covariance if np.trace(covariance).real > 1e-9 else None


def sector_share(model: CellModel, user: User) -> float:
    """Return how much of what training saw lies in the user's sector; none, if that is too wide to be one."""
    covariance = trained_covariance(model, user)
    if user.sector is None or covariance is None:
        return float(user.sector is not None)
    rows = _sector_subspace(model, user.sector).rows
    share = np.vdot(rows.T, covariance @ rows.T).real / np.trace(covariance).real
    return float(share) if user.sector[1] <= _WIDEST_SECTOR_DEG else 0.0


def sector_explains(model: CellModel, user: User) -> bool:
    return sector_share(model, user) >= _EXPLAINED


def most_branches(model: CellModel, index: int) -> int:
    """Return how many directions one block can adapt. Ξ is singular past N - L, and poor well before."""
    return max(1, int(0.55 * (len(model.cell.bins) - len(model.pilot_bases[index].gains))))


def _sector_subspace(model: CellModel, sector: tuple[float, float]) -> Subspace:
    return beam_subspace(model, sector_beams(model.cell.num_antennas, model.cell.antenna_spacing, *sector))
