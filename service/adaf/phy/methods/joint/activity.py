"""Activity detection: who is in the pilot blocks, and near which CFO, by the search that suits the pilots."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from adaf.phy.estimation.effort import CROWDED_PILOTS, ROOMY
from adaf.phy.estimation.pilot_set import PilotSet
from adaf.phy.estimation.priors import Prior
from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.methods.adaf.search import DETECTED, Acquisition
from adaf.phy.methods.joint.blind import BlindSearch
from adaf.phy.methods.joint.directions import Directions
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.peaks import Peak
from adaf.phy.sync.scanning import ANYWHERE, Bounds, PilotScan

_ROUGH = 2.0  # ADAF's tolerance. The fit moves each CFO anyway.
# ADAF in every sector costs some hundred correlations of the block with all pilots. Where one of those takes
# more multiply-adds than this, the pilots are long enough to be found without it.
_MOST_BY_SECTORS = 1e7


class Arrival(NamedTuple):
    """A user to bring into the fit."""

    peak: Peak
    prior: Prior


Arrivals = dict[int, Arrival]


class ActivityDetector:
    """The searches at one set of delays. Each is built when it is first needed."""

    def __init__(self, model: CellModel, directions: Directions) -> None:
        self.model, self.directions = model, directions
        self.everyone = PilotSet(model, tuple(range(len(model.cell.users))))
        modes = sum(len(basis.gains) for basis in model.pilot_bases)
        small = modes * model.cell.num_subcarriers * len(model.antennas) <= _MOST_BY_SECTORS
        self.roomy = modes <= (ROOMY if small else CROWDED_PILOTS) * model.dimensions
        self._by_sectors = model.lone_block and small and not self.roomy

    def scanned(self, user: int) -> bool:
        """Say whether the user is found by the scan of all its pilots, and not by ADAF on one block."""
        return not self.model.lone_block or not (self._by_sectors or user in self.directions.stated)

    def find(
        self,
        block: Complex,
        users: Sequence[int],
        max_cfo: float,
        *,
        everywhere: bool = False,
        threshold: float = DETECTED,
    ) -> Arrivals:
        """Search where the cell says; then all around, for users it says nothing of, or for all left."""
        checkpoint()
        directions, known = self.directions, [user for user in users if user in self.directions.stated]
        if self.model.lone_block and known:
            found = self._adaf.find(
                block, known, max_cfo, weights=False, tolerance=_ROUGH, threshold=threshold
            )
            peaks = {k: peak for k, peak in zip(known, found, strict=True) if peak.status != "not_detected"}
        else:
            peaks = self._directed.find(block, known, max_cfo)
        arrivals = {k: Arrival(peak, directions.stated[k]) for k, peak in peaks.items()}
        lost = [k for k in users if k not in peaks and k not in directions.sharing]
        if not (lost := lost if everywhere else [k for k in lost if k not in known]):
            return arrivals
        if self._by_sectors:
            return arrivals | {
                k: Arrival(*each) for k, each in self._blind.find(block, lost, max_cfo).items()
            }
        peaks = self._all_around.find(block, lost, max_cfo)
        return arrivals | {k: Arrival(peak, directions.anywhere) for k, peak in peaks.items()}

    def check(self, alone: Complex, user: int, max_cfo: float, among: Bounds = ANYWHERE) -> Peak:
        """Scan again, in pilot blocks from which the other users have been taken."""
        scan = self._directed if user in self.directions.sharing else self._all_around
        return scan.check(alone, user, max_cfo, among)

    @cached_property
    def _adaf(self) -> Acquisition:
        return Acquisition(self.model, self.directions.subspaces)

    @cached_property
    def _blind(self) -> BlindSearch:
        return BlindSearch(self.model, self.directions.aperture)

    @cached_property
    def _directed(self) -> PilotScan:
        return PilotScan(self.model, self.directions.rows)

    @cached_property
    def _all_around(self) -> PilotScan:
        return PilotScan(self.model, {})
