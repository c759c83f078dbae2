"""Where ADAF looks for each user: the angle-constraining matrix of Eq. (6), or what replaces it."""

from dataclasses import dataclass

import numpy as np

from adaf.phy.frame.geometry import beam_frequencies, sector_beams, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import User
from adaf.phy.frame.views import likely_taps
from adaf.phy.numerics.arrays import Complex, Integer

# A sector explains a trained channel if its beams hold this share of it. Side lobes leak about a tenth.
_EXPLAINED = 0.85
_WIDEST_SECTOR_DEG = 30.0  # A wider half-width holds much of any channel, and explains nothing.
_TRAINED_SHARE = 0.995  # Of a trained channel's power, which its own directions must hold.
# Of the N - L dimensions that the pilot leaves. Ξ of Eq. (10) is singular past them all, and G's error grows
# with Q past about half.
_ADAPTABLE = 0.55
_LEAST_TRACE = 1e-9  # Of a covariance whose trace was M before antennas were left out.


@dataclass(frozen=True, eq=False)
class Subspace:
    """Receive directions `rows` [Q, M], used as `block @ rows.T`, and their numbers if they are DFT beams."""

    rows: Complex
    beams: Integer | None = None


def beam_subspace(model: CellModel, beams: Integer) -> Subspace:
    """Return the rows Uᴴ of Eq. (6), for the given DFT beams."""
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
    strong = 1 + int(np.searchsorted(np.cumsum(values[::-1]), _TRAINED_SHARE * values.sum()))
    # Directions beyond the user's own are what ADAF nulls the others with.
    count = max(
        strong, min(2 * _rank(model, index), int(_ADAPTABLE * (model.dimensions - _rank(model, index))))
    )
    return Subspace(np.ascontiguousarray(vectors[:, ::-1][:, :count].T))


def _rank(model: CellModel, index: int) -> int:
    cell = model.cell
    return len(model.pilot_bases[index].gains) if cell.num_taps else len(likely_taps(cell))


def trained_covariance(model: CellModel, user: User) -> Complex | None:
    """Return what training saw on the antennas in use, if it saw anything there."""
    if user.training is None:
        return None
    covariance = user.training.covariance[np.ix_(model.antennas, model.antennas)].astype(np.complex128)
    return covariance if np.trace(covariance).real > _LEAST_TRACE else None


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
    """Return how many directions one block can adapt."""
    return max(1, int(_ADAPTABLE * (len(model.cell.bins) - len(model.pilot_bases[index].gains))))


def _sector_subspace(model: CellModel, sector: tuple[float, float]) -> Subspace:
    return beam_subspace(model, sector_beams(model.cell.num_antennas, model.cell.antenna_spacing, *sector))
