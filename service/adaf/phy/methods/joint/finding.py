"""Looks for users in the pilot blocks, by whichever search suits the pilots and what the cell says."""

from functools import cached_property

from adaf.phy.estimation.joint_fit import PilotSet
from adaf.phy.estimation.priors import Aperture, Prior
from adaf.phy.estimation.refinement import ROOMY
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.search import DETECTED, Acquisition
from adaf.phy.methods.joint.beliefs import Beliefs
from adaf.phy.methods.joint.blind import BlindSearch
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.peaks import Peak
from adaf.phy.sync.scanning import ANYWHERE, Bounds, PilotScan

# Users to bring into the fit: where each was found, and its prior.
Arrivals = dict[int, tuple[Peak, Prior]]

_ROUGH = 2.0  # ADAF's tolerance. The fit moves each CFO anyway.


class Finder:
    """The searches at one set of delays. Each is built when it is first needed."""

    def __init__(self, model: CellModel, beliefs: Beliefs) -> None:
        self.model, self.beliefs = model, beliefs
        self.everyone = PilotSet(model, tuple(range(len(model.cell.users))))
        self.roomy = sum(len(basis.gains) for basis in model.pilot_bases) <= ROOMY * model.dimensions

    def scanned(self, user: int) -> bool:
        """Say whether the user is found by the scan of all its pilots, and not by ADAF on one block."""
        return not self.model.lone_block or (self.roomy and user not in self.beliefs.stated)

    def look(
        self,
        block: Complex,
        users: list[int],
        max_cfo: float,
        aperture: Aperture,
        *,
        everywhere: bool = False,
        threshold: float = DETECTED,
    ) -> Arrivals:
        """Search where the cell says; then all around, for users it says nothing of, or for all left."""
        beliefs, known = self.beliefs, [user for user in users if user in self.beliefs.stated]
        if self.model.lone_block and known:
            found = self._acquisition.find(
                block, known, max_cfo, weights=False, tolerance=_ROUGH, threshold=threshold
            )
            peaks = {k: peak for k, peak in zip(known, found, strict=True) if peak.status != "not_detected"}
        else:
            peaks = self._directed.find(block, known, max_cfo)
        arrivals = {k: (peak, beliefs.stated[k]) for k, peak in peaks.items()}
        lost = [
            k for k in users if k not in peaks and k not in beliefs.sharing and (everywhere or k not in known)
        ]
        if not lost:
            return arrivals
        if self.model.lone_block and not self.roomy:
            return arrivals | self._blind.find(block, lost, max_cfo, aperture)
        peaks = self._all_around.find(block, lost, max_cfo)
        return arrivals | {k: (peak, beliefs.anywhere) for k, peak in peaks.items()}

    def check(self, alone: Complex, user: int, max_cfo: float, among: Bounds = ANYWHERE) -> Peak:
        """Scan again, in pilot blocks from which the other users have been taken."""
        scan = self._directed if user in self.beliefs.sharing else self._all_around
        return scan.check(alone, user, max_cfo, among)

    @cached_property
    def _acquisition(self) -> Acquisition:
        return Acquisition(self.model, self.beliefs.subspaces)

    @cached_property
    def _blind(self) -> BlindSearch:
        return BlindSearch(self.model)

    @cached_property
    def _directed(self) -> PilotScan:
        return PilotScan(self.model, self.beliefs.rows)

    @cached_property
    def _all_around(self) -> PilotScan:
        return PilotScan(self.model, {})
