"""Where a recording's slots lie: finding the first, stepping by true lengths, and following drift."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from statistics import median
from typing import Any, NamedTuple

from adaf.captures.gaps import next_recorded, stretches
from adaf.captures.samples import Samples
from adaf.nr import Carrier, Grant
from adaf.nr.samples import search_length
from adaf.phy.errors import InputError

# Values, over all antennas: in one search, which may be sent to a service, and in all of them.
_WINDOW_VALUES, _SEARCH_VALUES = 1 << 22, 1 << 26
# In this many slots, a clock that is 40 ppm off moves the timing by an eighth of the prefix.
_RETIMING_SLOTS = 16


class Place(NamedTuple):
    """Samples `start` to `stop`, which are a `slot` (counted from the first), or hold it if `search`."""

    slot: int
    start: int
    stop: int
    search: bool = False


Decode = Callable[[Place], dict[str, Any]]


def find_first(
    stream: Samples, carrier: Carrier, grants: Sequence[Grant], max_cfo: float, decode: Decode
) -> int:
    """Search window by window, for two frames at least: a slot's number comes once in each."""
    length, antennas = carrier.num_samples, stream.shape[1]
    window = min(
        search_length(carrier, grants, antennas, max_cfo), max(_WINDOW_VALUES // antennas, 2 * length)
    )
    most, searched = max(_SEARCH_VALUES // antennas, 2 * carrier.slots_per_frame * length), 0
    for rows in stretches(stream, stream.described_from(), length):
        for first in range(rows.start, rows.stop - length + 1, window - length + 1):
            if searched >= most:
                break
            stop = min(first + window, rows.stop)
            try:
                return int(decode(Place(0, first, stop, search=True))["start"])
            except InputError as error:
                if error.code not in ("pilots_not_found", "all_zeros", "non_finite"):
                    raise
            searched += stop - first - (length - 1) * bool(searched)
    raise InputError(
        "pilots_not_found",
        f"no grant's DM-RS was found in {searched} of the {len(stream)} samples of {stream.name}; check "
        "slot_number, the dmrs fields, max_cfo and the order of I and Q, or give --start for a diagnosis",
    )


def walk(stream: Samples, carrier: Carrier, start: int, every: int, decode: Decode) -> Iterator[Place]:
    """Yield every `every`th whole slot that was recorded. It decodes a few itself, to keep their timing."""
    lengths = [carrier.after(index).num_samples for index in range(carrier.slots_per_frame)]
    *offsets, frame = accumulate(lengths, initial=0)

    def place(index: int) -> Place:
        frames, slot = divmod(index, len(lengths))
        first = start + frames * frame + offsets[slot]
        return Place(index, first, first + lengths[slot])

    index, timed, usual = 0, 0, dict[str, float]()
    while (here := place(index)).stop <= len(stream):
        if (recorded := next_recorded(stream, here.start, here.stop - here.start, min(lengths))) > here.start:
            index += every * max((recorded - here.start) // (every * max(lengths)), 1)
            continue
        yield here
        index += every
        if index - timed >= _RETIMING_SLOTS:
            if not timed:
                _drift(decode(place(0)), usual)
            start, timed = start + _drift(decode(here), usual), index


def _drift(reply: dict[str, Any], usual: dict[str, float]) -> int:
    """Return how much later than `usual` the users arrive. Those who are new to it are added."""
    delays = {u["user_id"]: u["delay"] for u in reply["users"] if u["crc_ok"] and u["delay"] is not None}
    late: float = median([delay - usual[name] for name, delay in delays.items() if name in usual] or [0.0])
    for name, delay in delays.items():
        usual.setdefault(name, delay - late)
    return round(late)
