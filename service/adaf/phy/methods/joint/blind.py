"""Finds a user whose direction is unknown or misstated.

A matched filter in each beam shows where the user's pilot explains more than chance would. ADAF then searches
the sector that holds most of that. Only a user that it does not find there is sought in every sector.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage

from adaf.phy.estimation.priors import OVERSAMPLING, Aperture, Prior
from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.methods.adaf.beams import beam_subspace, most_branches
from adaf.phy.methods.adaf.search import DETECTED, Acquisition
from adaf.phy.numerics.arrays import Complex, Mask, Real, phasors, power
from adaf.phy.sync.peaks import Peak

_DETECTED_ANYWHERE = DETECTED + 2.5  # Chance gets a try in every sector.
_TOLERANCE = 0.3  # ADAF's.
_CFO_STEP = 0.5  # Between two steps, a matched filter keeps 81% of the energy.
# A ray is in a user's cluster if it stands so many deviations above chance, with this share of the strongest
# ray's power. The cluster goes on while this share of the rays are, and then for a ray. As set, they leave
# channel errors within 2% of those under learned priors on the paper's Fig. 4.
_ABOVE_CHANCE, _FAINTEST, _FILLED, _MARGIN = 2.5, 0.03, 0.3, 1
_WIDEST = 0.5  # Of all directions. A wider cluster shows an array on which beams mean little.


class BlindSearch:
    """Its sectors overlap by half. The first is the whole array, for users that are spread across it."""

    def __init__(self, model: CellModel, aperture: Aperture) -> None:
        size, users = model.cell.num_antennas, range(len(model.cell.users))
        width = max(2, min(size // 3, *(3 * most_branches(model, user) // 4 for user in users)))
        sectors = [np.arange(size)]
        if size > 2 * width:
            sectors += [(start + np.arange(width)) % size for start in range(0, size, width // 2)]
        beams = np.array([np.isin(np.arange(size), sector) for sector in sectors])
        self._sectors = np.roll(np.repeat(beams, OVERSAMPLING, axis=1), -OVERSAMPLING * size // 2, axis=1)
        self._model, self._aperture, self._line = model, aperture, Aperture(model)
        self._taper = np.hanning(size + 2)[1:-1][model.antennas].astype(np.float32)
        self._search = cache(
            lambda index: Acquisition(model, dict.fromkeys(users, beam_subspace(model, sectors[index])))
        )

    def find(self, block: Complex, users: Sequence[int], max_cfo: float) -> dict[int, tuple[Peak, Prior]]:
        """Return the best peak of each user that is found, and a prior that covers where it was."""
        if (aperture := self._aperture).gains is not None:
            block = block * phasors(-np.angle(aperture.gains))

        def search(sector: int, some: Sequence[int]) -> list[Peak]:
            checkpoint()
            peaks: list[Peak] = self._search(sector).find(
                block, some, max_cfo, weights=False, tolerance=_TOLERANCE, threshold=_DETECTED_ANYWHERE
            )
            return peaks

        found = {}
        for user, (cluster, sector) in self._clusters(block, users, max_cfo).items():
            (peak,) = search(sector, [user])
            if peak.status == "ok" and not peak.weak:
                found[user] = peak, Prior(aperture, cluster / cluster.sum(), measured=True)
        lost = [user for user in users if user not in found]
        tries = [search(sector, lost) for sector in range(len(self._sectors) if lost else 0)]
        for user, peaks in zip(lost, zip(*tries, strict=True), strict=True):
            best = int(np.argmax([peak.score for peak in peaks]))
            if peaks[best].status != "not_detected":
                found[user] = peaks[best], Prior(aperture, self._sectors[best] / self._sectors[best].sum())
        return found

    def _clusters(self, block: Complex, users: Sequence[int], max_cfo: float) -> dict[int, tuple[Mask, int]]:
        """Return the rays [G] of each user that shows a cluster, and the sector to search it in."""
        if len(self._sectors) == 1:
            return {}
        model, rays = self._model, self._line.along_rays(block * self._taper)
        totals, steps = power(rays).sum(axis=0) + 1e-30, math.ceil(max_cfo / _CFO_STEP - 0.01)
        vectors, conjugates = model.single_vectors[list(users)], rays.conj()
        explained = []
        for cfo in _CFO_STEP * np.arange(-steps, steps + 1):
            turned = (vectors * phasors(cfo * model.times[0])).reshape(-1, len(block))
            explained.append(power(turned @ conjugates).reshape(len(users), -1, len(totals)).sum(axis=1))
        ranks = np.array([[len(model.pilot_bases[user].gains)] for user in users])
        chance = ranks / model.dimensions
        # By chance, the share of a ray that a pilot explains is a beta variable.
        excess = (
            ndimage.uniform_filter1d(np.array(explained) / totals, OVERSAMPLING + 1, mode="wrap") - chance
        )
        best = np.square(np.maximum(excess, 0)).sum(axis=2).argmax(axis=0)
        excess = excess[best, np.arange(len(users))]
        inside = excess > _ABOVE_CHANCE * np.sqrt(chance * (1 - chance) / model.dimensions)
        strengths = excess * totals * inside
        inside &= strengths > _FAINTEST * strengths.max(axis=1, keepdims=True)
        clusters = {}
        for user, shares in zip(users, excess * inside, strict=True):
            cluster = _cluster(shares)
            if shares.any() and cluster.mean() < _WIDEST:
                clusters[user] = cluster, 1 + int(np.argmax(self._sectors[1:] @ (shares * cluster)))
        return clusters


def _cluster(shares: Real) -> Mask:
    """Mark the stretch of rays around the fullest of `shares` [G] in which enough are positive."""
    points = len(shares)
    centre = int(ndimage.uniform_filter1d(shares, 4 * OVERSAMPLING + 1, mode="wrap").argmax())
    cluster = np.zeros(points, bool)
    for side in (1, -1):
        places = (centre + side * np.arange(points // 2)) % points
        cluster[places[: np.cumsum((shares[places] > 0) - _FILLED).argmax() + 1 + _MARGIN]] = True
    return cluster
