"""What the store hands out."""

from dataclasses import dataclass
from typing import NamedTuple

from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.receiver import Receiver


@dataclass(frozen=True, eq=False)
class StoredCell:
    """One version of a cell. `etag` is quoted, and no other write of any cell ever has the same."""

    cell_id: str
    version: int
    etag: str
    receiver: Receiver

    @property
    def cell(self) -> Cell:
        return self.receiver.cell


@dataclass(frozen=True)
class Written:
    stored: StoredCell
    created: bool
    warnings: tuple[Notice, ...] = ()


class CellSummary(NamedTuple):
    cell_id: str
    version: int
    etag: str
    num_antennas: int
    num_subcarriers: int
    num_users: int


@dataclass(frozen=True)
class Page:
    """Cells in the order of their ids. `next_after` is None on the last page."""

    cells: tuple[CellSummary, ...]
    next_after: str | None


@dataclass(frozen=True)
class TrainedUser:
    user_id: str
    aoa_deg: float | None
    angular_spread_deg: float | None


@dataclass(frozen=True)
class Trained:
    """The outcome of a training update. `replayed` marks the record of an earlier call with the same key."""

    version: int
    etag: str
    users: tuple[TrainedUser, ...]
    warnings: tuple[Notice, ...]
    replayed: bool = False
