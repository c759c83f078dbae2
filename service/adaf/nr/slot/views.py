"""Chooses the FFT window and the common CFO for some users, and keeps a slot's last few spectra."""

from collections import deque

from adaf.nr.slot.ofdm import Slot, Timing, demodulate
from adaf.nr.slot.records import Reading, View
from adaf.phy.numerics.arrays import Real

_NEAR = 0.05  # Leakage of a smaller CFO is removed as well after the FFT as before it.
_KEPT = 3
# In prefixes after the window opens: where a user's centre of delays may lie, and where it is put.
_ROOM, _BEST = (1 / 16, 3 / 4), 0.3


class Views:
    """It serves one thread."""

    def __init__(self, slot: Slot) -> None:
        self.slot = slot
        self._kept: deque[View] = deque(maxlen=_KEPT)

    def get(self, advance: int, cfo: float, centred: bool = False) -> View:
        """Return a view with about this CFO. A DC offset is removed if it is plain, or if `centred`."""
        centred |= self.slot.constant
        for view in self._kept:
            if (view.centred, view.advance) == (centred, advance) and abs(view.cfo - cfo) <= _NEAR:
                return view
        view = demodulate(self.slot, advance, cfo, centred)
        self._kept.append(view)
        return view


def common_cfo(cfos: Real, present: float) -> float:
    """Return the CFO to remove for all of some users: the `present` one, unless another does far better."""
    low, high = min(values := cfos.tolist()), max(values)
    return present if max(high - present, present - low) < 0.7 * (high - low) else (low + high) / 2


def advance_for(centres: Real, timing: Timing, present: int, favoured: int = 0) -> int:
    """Return a window that holds all the users' echoes within the prefix, or else the `favoured` user's."""
    values: list[float] = centres.tolist()
    low, high = min(values), max(values)
    if high - low > (_ROOM[1] - _ROOM[0]) * timing.prefix:
        low = high = values[favoured % len(values)]
    for advance in (present, timing.advance):
        if _ROOM[0] * timing.prefix <= low + advance and high + advance <= _ROOM[1] * timing.prefix:
            return advance
    return round(min(_BEST * timing.prefix - low, (sum(_ROOM) * timing.prefix - low - high) / 2))


def holds(view: View, centre: float, timing: Timing) -> bool:
    return bool(_ROOM[0] <= (centre + view.advance) / timing.prefix <= _ROOM[1])


def suits(reading: Reading, user: int, timing: Timing) -> bool:
    """Tell whether a user would have been given the view of this reading, had it been alone."""
    view, sync = reading.view, reading.sync
    return holds(view, sync.centres[user], timing) and abs(sync.cfos[user] - view.cfo) <= _NEAR
