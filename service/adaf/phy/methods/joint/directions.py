"""The spatial priors that a cell's angles and training give."""

from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg

from adaf.phy.estimation.angles import strongest_cluster
from adaf.phy.estimation.calibration import estimate_gains, tapered_spectrum
from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.estimation.priors import Aperture, Prior
from adaf.phy.frame.geometry import sector_rays, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import trained_covariance, user_subspace
from adaf.phy.numerics.arrays import Complex, Real

_WEAKEST_TRAINED = 1e-4  # Of the strongest trained direction's power.
# Training shows a cluster if at most the first share of all directions holds the second of its power.
_CLUSTER_WIDTH, _CLUSTER_POWER = 0.6, 0.7


class Directions:
    """All that the cell says of directions, which does not depend on the taps."""

    def __init__(self, model: CellModel) -> None:
        self.aperture, self.stated = stated_priors(model)
        self.subspaces = {k: found for k in self.stated if (found := user_subspace(model, k))}
        self.rows = {k: subspace.rows.astype(np.complex64) for k, subspace in self.subspaces.items()}
        self._all_rows = np.concatenate(
            [np.empty((0, len(model.antennas)), np.complex64), *self.rows.values()]
        )
        # Only direction tells apart users who share a pilot, so none of them can be looked for blindly.
        self.sharing = {user for pair in model.cell.lookalikes for user in pair}
        self.together, self._users = lru_cache(maxsize=3)(PriorSet), range(len(model.cell.users))

    def towards(self, samples: Complex) -> list[Complex]:
        """Return `samples` [S, M] in each user's directions, if it has any, with contiguous columns."""
        signals, edges = self._all_rows @ samples.T, accumulate(map(len, self.rows.values()), initial=0)
        views = {
            user: signals[low:high].T for user, (low, high) in zip(self.rows, pairwise(edges), strict=True)
        }
        whole = samples if len(views) == len(self._users) else np.asfortranarray(samples)
        return [views.get(user, whole) for user in self._users]

    @cached_property
    def anywhere(self) -> Prior:
        """The prior of a user that may come from any direction."""
        points = len(self.aperture.ideal_rays)
        return Prior(self.aperture, np.full(points, 1 / points))


def stated_priors(model: CellModel) -> tuple[Aperture, dict[int, Prior]]:
    """Return what the cell says of its array, and of each user that it says anything of, at unit trace.

    A trained user gets half its trained covariance, which is right for a fixed channel, and half the
    cluster around it, which is right for one that fades.
    """
    users, aperture = model.cell.users, Aperture(model)
    trained = {
        index: _factor(covariance)
        for index, user in enumerate(users)
        if (covariance := trained_covariance(model, user)) is not None
    }
    if trained:
        aperture = Aperture(
            model, estimate_gains(list(trained.values()), aperture.ideal_rays, model.antennas)
        )
    priors = {}
    for index, user in enumerate(users):
        if index in trained:
            spectrum = _cluster_spectrum(aperture, trained[index])
            priors[index] = Prior(aperture, spectrum, trained[index] * np.sqrt(1 - spectrum.sum()))
        elif user.sector is not None:
            priors[index] = _sector_prior(aperture, user.sector)
    return aperture, priors


def _factor(covariance: Complex) -> Complex:
    powers, vectors = linalg.eigh(covariance, check_finite=False)
    keep = powers > _WEAKEST_TRAINED * powers[-1]
    rows: Complex = np.sqrt(powers[keep] / powers[keep].sum())[:, None] * vectors[:, keep].conj().T
    return rows


def _cluster_spectrum(aperture: Aperture, rows: Complex) -> Real:
    """Return half a unit of power spread over the cluster that holds `rows`, or none if no cluster does."""
    model, points = aperture.model, len(aperture.ideal_rays)
    full = np.zeros((len(rows), model.cell.num_antennas), np.complex128)
    full[:, model.antennas] = rows if aperture.gains is None else rows / aperture.gains
    low, high = strongest_cluster(full.conj().T @ full) * points
    inside = np.unique(np.arange(np.floor(low), np.ceil(high) + 1).astype(int) % points)
    measured, spectrum = tapered_spectrum(full[:, model.antennas], aperture.ideal_rays), np.zeros(points)
    if len(inside) < _CLUSTER_WIDTH * points and measured[inside].sum() > _CLUSTER_POWER * measured.sum():
        spectrum[inside] = 0.5 / len(inside)
    return spectrum


def _sector_prior(aperture: Aperture, sector: tuple[float, float]) -> Prior:
    """Return the paper's covariance exactly, with its nearest form on the grid for learning to start from."""
    model, spectrum = aperture.model, np.zeros(len(aperture.ideal_rays))
    frequencies, weights = sector_rays(model.cell.num_antennas, model.cell.antenna_spacing, *sector)
    rays = np.sqrt(weights / len(model.antennas))[:, None] * steering(model.antennas, frequencies)
    # Each ray goes to the two grid points beside it; there are too few rays to round to the nearest.
    below, fraction = np.divmod(frequencies * len(spectrum), 1)
    for offset, part in ((0, 1 - fraction), (1, fraction)):
        np.add.at(spectrum, (below.astype(int) + offset) % len(spectrum), weights * part)
    return Prior(aperture, spectrum, exact=rays if aperture.gains is None else rays * aperture.gains)
