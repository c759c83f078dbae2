"""What the users of one channel estimate send in some blocks of a frame, and when."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from adaf.phy.demapping import alphabets
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.grid import Grid
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along
from adaf.phy.numerics.slicing import Alphabets


@dataclass(frozen=True, eq=False, kw_only=True)
class Allocation:
    """K users in S `blocks`, on A subcarriers.

    Attributes:
        times: When the blocks come [S], in units of the `period`, which is in samples.
        pilots: The known symbols [K, S, A]. `data` marks the unknown ones, and `occupied` both.
        counts: The data in each block [K, S]. `piloted` marks the blocks with pilots.
        bands: The subcarriers [K, A] that each user occupies anywhere in the frame.
        centres: The middle of each user's band [K], in radians a sample.
        frequencies: The subcarriers' distances from there [K, A], and `widths` their mean square [K]. About
            the middle of its own band, a user's timing says nothing of its phase.
        gaps: The square of half the distance between a user's levels [K].
    """

    blocks: Integer
    times: Real
    pilots: Complex
    data: Mask
    occupied: Mask
    counts: Integer
    piloted: Mask
    period: int
    bands: Mask
    centres: Real
    frequencies: Real
    widths: Real
    modulations: tuple[str, ...]
    alphabets: Alphabets
    gaps: Real

    def of(self, places: Integer) -> "Allocation":
        """Return the allocation in the blocks at some `places`."""
        return replace(
            self,
            blocks=self.blocks[places],
            times=self.times[places],
            pilots=self.pilots.take(places, axis=1),
            data=self.data.take(places, axis=1),
            occupied=self.occupied.take(places, axis=1),
            counts=self.counts.take(places, axis=1),
            piloted=self.piloted.take(places, axis=1),
        )

    def mean(self, values: Real, chosen: Mask | bool = True) -> Real:
        """Average the blocks' `values` [K, S] over each user's data, in the `chosen` blocks."""
        counts = self.counts * chosen
        means: Real = np.vecdot(counts, values) / (counts.sum(axis=1) + 1e-30)
        return means


_KEPT = 1 << 16  # An allocation of up to so many places is kept for the cell's next frame.
_latest: WeakKeyDictionary[Cell, tuple[object, Allocation]] = WeakKeyDictionary()


def allocate(cell: Cell, blocks: int, users: list[int], *, with_data: bool) -> Allocation:
    """Describe some `users` in a frame of so many `blocks`. Without data, only those with pilots count."""
    key, latest = (blocks, tuple(users), with_data), _latest.get(cell)
    if latest and latest[0] == key:
        return latest[1]
    allocation = _allocate(cell, cell.grid_of(blocks), users, with_data)
    if allocation.data.size <= _KEPT:
        _latest[cell] = key, allocation
    return allocation


def _allocate(cell: Cell, grid: Grid, users: list[int], with_data: bool) -> Allocation:
    own = slice(None) if users == list(range(len(grid.data))) else users
    data, has_pilot = grid.data[own], grid.has_pilot[own]
    occupied = data | has_pilot
    if not with_data:
        data = data & any_along(grid.has_pilot, (0, 2))[:, None]
    bands, period = any_along(occupied, 1), cell.num_subcarriers + cell.cp_length
    signed, sizes = 2 * np.pi * np.fft.fftfreq(cell.num_subcarriers)[cell.bins], bands.sum(axis=1)
    centres = bands @ signed / sizes
    frequencies = (signed - centres[:, None]).astype(np.float32)
    modulations = tuple(cell.users[k].modulation or cell.modulation for k in users)
    levels = alphabets(modulations).levels
    return Allocation(
        blocks=np.arange(len(grid.starts)),
        times=grid.starts / period,
        pilots=grid.pilots[own],
        data=data,
        occupied=occupied,
        counts=data.sum(axis=2),
        piloted=any_along(has_pilot, 2),
        period=period,
        bands=bands,
        centres=centres,
        frequencies=frequencies,
        widths=np.vecdot(bands * frequencies, frequencies) / sizes + 1e-30,
        modulations=modulations,
        alphabets=alphabets(modulations),
        gaps=(levels[:, 1] - levels[:, 0]) ** 2 / 4,
    )
