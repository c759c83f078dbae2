"""Finds a user whose direction is unknown or misstated, by trying every part of the array's view."""

from collections.abc import Sequence

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import beam_subspace, most_branches
from adaf.phy.methods.adaf.search import DETECTED, Acquisition, Peak
from adaf.phy.methods.joint.priors import OVERSAMPLING, Aperture, Prior
from adaf.phy.numerics.arrays import Complex

_DETECTED_ANYWHERE = DETECTED + 2.5  # Chance gets a try in every sector.


class BlindSearch:
    """ADAF's search over half-overlapping sectors, and over the whole array for users spread across it."""

    def __init__(self, model: CellModel, aperture: Aperture) -> None:
        size, users = model.cell.num_antennas, range(len(model.cell.users))
        width = max(2, min(size // 3, *(3 * most_branches(model, user) // 4 for user in users)))
        sectors = [np.arange(size)]
        if size > 2 * width:
            sectors += [(start + np.arange(width)) % size for start in range(0, size, width // 2)]
        self._aperture, self._sectors = aperture, sectors
        self._searches = [
            Acquisition(model, dict.fromkeys(users, beam_subspace(model, beams))) for beams in sectors
        ]

    def find(self, block: Complex, users: Sequence[int], max_cfo: float) -> dict[int, tuple[Peak, Prior]]:
        """Return the best peak of each user that is found, and a prior that covers the sector it was in."""
        if (gains := self._aperture.gains) is not None:
            block = block * np.exp(-1j * np.angle(gains)).astype(np.complex64)
        peaks = [
            search.find(block, users, max_cfo, weights=False, tolerance=0.3, threshold=_DETECTED_ANYWHERE)
            for search in self._searches
        ]
        found = {}
        for user, tries in zip(users, zip(*peaks, strict=True), strict=True):
            best = int(np.argmax([peak.score for peak in tries]))
            if tries[best].status != "not_detected":
                found[user] = tries[best], self._prior(best)
        return found

    def _prior(self, sector: int) -> Prior:
        size = self._aperture.model.cell.num_antennas
        beams = np.zeros(size)
        beams[self._sectors[sector]] = 1
        spectrum = np.roll(np.repeat(beams, OVERSAMPLING), -OVERSAMPLING * size // 2)
        return self._aperture.prior(spectrum / spectrum.sum())
