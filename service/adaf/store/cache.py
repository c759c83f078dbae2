"""The receivers of recently used cells, bounded in count and in bytes."""

import threading
from collections import OrderedDict

from adaf.phy.frame.cell import Cell
from adaf.store.records import StoredCell


def footprint(cell: Cell) -> int:
    """Estimate the bytes that a cell and its receiver hold once every method has run."""
    antennas, users = cell.num_antennas, len(cell.users)
    bases = (users + 1) * len(cell.delays) * len(cell.pilot_blocks) * cell.num_subcarriers
    # The users' own arrays, the cell's grid, and the receiver's copies of it.
    grids = users * (cell.num_blocks or 2) * cell.num_subcarriers
    return 2**16 + 64 * users * antennas**2 + 96 * bases + 64 * grids


class ReceiverCache:
    """Keeps one version of each cell, found only by its ETag, so a stale entry is never served.

    The newest entry stays even when it alone exceeds `max_bytes`: the request that asked for it holds
    that memory anyway.
    """

    def __init__(self, max_entries: int, max_bytes: int) -> None:
        self._max_entries, self._max_bytes = max_entries, max_bytes
        self._entries: OrderedDict[str, StoredCell] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def find(self, cell_id: str, etag: str) -> StoredCell | None:
        with self._lock:
            stored = self._entries.get(cell_id)
            if stored is None or stored.etag != etag:
                return None
            self._entries.move_to_end(cell_id)
            return stored

    def keep(self, stored: StoredCell) -> StoredCell:
        """Return the entry for this version, which another thread may have loaded first."""
        with self._lock:
            rival = self._entries.get(stored.cell_id)
            if rival is not None and rival.etag == stored.etag:
                return rival
            self._remove(stored.cell_id)
            self._entries[stored.cell_id] = stored
            self._bytes += footprint(stored.cell)
            while len(self._entries) > 1 and (
                len(self._entries) > self._max_entries or self._bytes > self._max_bytes
            ):
                self._remove(next(iter(self._entries)))
            return stored

    def drop(self, cell_id: str) -> None:
        with self._lock:
            self._remove(cell_id)

    def _remove(self, cell_id: str) -> None:
        if stored := self._entries.pop(cell_id, None):
            self._bytes -= footprint(stored.cell)
