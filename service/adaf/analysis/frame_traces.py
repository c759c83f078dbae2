"""A user through the frame: where it sends, and how it fared in each block and on each subcarrier."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from adaf.analysis.cost_curves import decibels
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.grid import Grid
from adaf.phy.monitor.notices import Trouble
from adaf.phy.monitor.quality import Followed
from adaf.phy.numerics.arrays import Array, Integer, Real, power
from adaf.phy.results import UserDetection

# A picture of the grid has at most so many tiles each way.
MOST_TILES = 128
PILOTS, DATA = 1, 2


@dataclass(frozen=True, slots=True, eq=False)
class Tiling:
    """Tile [i, j] begins at block i·`blocks` and at subcarrier `first_subcarrier` + j·`subcarriers`.

    Subcarriers are counted from the carrier, so that they rise with frequency.
    """

    blocks: int
    subcarriers: int
    first_subcarrier: int


@dataclass(frozen=True, slots=True, eq=False)
class Mark:
    """The `blocks` that the warning `code` names for one user."""

    code: str
    blocks: tuple[int, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """All float32, and NaN where there is nothing to measure.

    `block_sinr_db` and `phase_deg` are [B]. The phase is what is left once its steady turn is taken off.
    `subcarrier_evm` has a value for each column of tiles, and is None under transform precoding, which
    spreads every symbol over the band. `delay_power_db` is in dB from the strongest of the `delays`.
    """

    block_sinr_db: Real
    phase_deg: Real
    subcarrier_evm: Real | None
    delays: Real
    delay_power_db: Real
    marks: tuple[Mark, ...]


class Tracer:
    """Describes the users of one frame of so many `blocks`, which were cut `advance` samples early."""

    def __init__(self, cell: Cell, blocks: int, advance: int) -> None:
        self._cell, self._advance = cell, advance
        self._grid: Grid = cell.grid_of(blocks)
        half = cell.num_subcarriers // 2
        subcarriers = (cell.bins + half) % cell.num_subcarriers - half
        first, span = int(subcarriers.min()), int(np.ptp(subcarriers)) + 1
        self.tiling = Tiling(-(-blocks // MOST_TILES), -(-span // MOST_TILES), first)
        self._rows = np.arange(blocks) // self.tiling.blocks
        self._columns = (subcarriers - first) // self.tiling.subcarriers

    def tiles(self, user: int) -> Integer:
        """Return the sum of `PILOTS` and `DATA`, for whichever the user sends in each tile."""
        tiles = np.zeros((self._rows[-1] + 1, self._columns.max() + 1), np.uint8)
        for kind, sent in ((PILOTS, self._grid.has_pilot[user]), (DATA, self._grid.data[user])):
            blocks, places = np.nonzero(sent)
            tiles[self._rows[blocks], self._columns[places]] |= kind
        return tiles

    def trace(
        self, user: int, result: UserDetection, followed: Followed, troubles: Iterable[Trouble]
    ) -> Trace:
        return Trace(
            np.array(result.block_sinr_db, np.float32),
            self._phases(user, followed),
            self._evms(user, result),
            (followed.delays - self._advance).astype(np.float32),
            decibels(followed.delay_powers, followed.delay_powers.max()),
            _marks(trouble for trouble in troubles if trouble.user == user),
        )

    def _phases(self, user: int, followed: Followed) -> Real:
        grid = self._grid
        # Elsewhere the detector only guesses. A block whose turn is in doubt shows why it is.
        seen = (grid.has_pilot[user] | grid.data[user]).any(axis=1) & ~followed.lost
        # Not the CFO, which holds a moving channel's own turn too. A median leaves steps as steps.
        rates = np.diff(followed.phases[seen]) / np.diff(grid.starts[seen])
        left = followed.phases - (np.median(rates) if len(rates) else 0) * grid.starts
        return _known(np.degrees(left - left[seen.argmax()]), seen)

    def _evms(self, user: int, result: UserDetection) -> Real:
        assert result.equalized is not None
        assert result.symbols is not None
        columns, width = self._columns[np.nonzero(self._grid.data[user])[1]], self._columns.max() + 1
        errors = np.bincount(columns, power(result.equalized - result.symbols).ravel(), width)
        counts = np.bincount(columns, minlength=width)
        return _known(np.sqrt(errors / np.maximum(counts, 1)), counts > 0)


def _known(values: Real, where: Array) -> Real:
    return np.where(where, values, np.nan).astype(np.float32)


def _marks(troubles: Iterable[Trouble]) -> tuple[Mark, ...]:
    """Mark just the blocks that the warnings name, so that picture and text agree."""
    named: dict[str, set[int]] = {}
    for trouble in troubles:
        if trouble.blocks:
            named.setdefault(trouble.code, set()).update(trouble.blocks)
    return tuple(Mark(code, tuple(sorted(blocks))) for code, blocks in named.items())
