"""Says whether some blocks hold a cell's pilots, and where their frame should begin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel, DelayProfiles
from adaf.phy.frame.views import likely_taps
from adaf.phy.numerics.arrays import Complex, Real, power
from adaf.phy.sync.delays import DelaySearch
from adaf.phy.sync.scanning import PRESENT, PilotScan

_SURE = PRESENT + 2  # A search tries many starts, and chance must pass at none.
_FIRST_PATH = 0.1  # The first path is the earliest with this share of the strongest's power.
_WELL_PLACED = 0.97  # Stated taps are well placed if they hold this share of what they can.


class Timing(NamedTuple):
    """The frame begins `delay` samples later. Of several starts, the true one explains the most `energy`."""

    delay: int
    energy: float


class FineTiming:
    """Finds the users' pilots, and reads the timing off their delay profiles."""

    def __init__(self, cell: Cell, max_cfo: float) -> None:
        self._cell, self._max_cfo, taps = cell, max_cfo, np.array(likely_taps(cell))
        self._scan = PilotScan(
            CellModel(cell, (), DelayProfiles(taps, np.ones((len(cell.users), len(taps))))), {}
        )
        free = replace(cell, num_taps=None)
        self._search, self._delays = DelaySearch(CellModel(free)), free.delays

    def measure(self, blocks: Complex) -> Timing | None:
        """Judge the samples [B, N, M] where a frame would begin, to its last pilots or beyond."""
        cell, samples = self._cell, blocks[self._cell.pilot_blocks].reshape(-1, blocks.shape[2])
        peaks = self._scan.find(samples, range(len(cell.users)), self._max_cfo)
        found = {user: peak for user, peak in peaks.items() if peak.score > PRESENT}
        if sum(peak.score**2 for peak in found.values()) < _SURE**2:
            return None
        profiles = [self._search.measure(samples, user, peak.cfo) for user, peak in found.items()]
        profile = np.sum([each / (each.max() + 1e-30) for each in profiles], axis=0)
        # Where users sound in turn with one sequence and some are silent, only silence tells who is who.
        grid, levels = cell.grid, power(blocks).sum(axis=(1, 2))
        busy = (grid.has_pilot | grid.data)[list(found), : len(blocks)].any(axis=(0, 2))
        levels = np.where(busy, np.minimum(levels, levels[cell.pilot_blocks].max()), -levels)
        return Timing(self._timing(profile), sum(peak.energy for peak in found.values()) + levels.sum())

    def _timing(self, profile: Real) -> int:
        """Return the delay that puts all paths in the stated taps, or else well inside the prefix."""
        cell, delays = self._cell, self._delays
        if not profile.any():
            return 0
        paths = delays[profile >= _FIRST_PATH * profile.max()]
        if cell.num_taps is None:
            return int(paths[0] - cell.first_tap - max(cell.cp_length - np.ptp(paths), 0) // 4)
        held = np.convolve(profile, np.ones(cell.num_taps))[cell.num_taps - 1 :]
        return int(delays[held >= _WELL_PLACED * held.max()][-1] - cell.first_tap + min(cell.first_tap, 0))
