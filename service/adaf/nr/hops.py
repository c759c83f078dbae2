"""An allocation's one or two hops, and their DM-RS symbols: TS 38.211 6.4.1.1.3 and TS 38.214 6.3."""

from functools import cache
from typing import NamedTuple

# TS 38.211 tables 6.4.1.1.3-3 and -4, by mapping type and DM-RS length: from each duration on, the
# positions that dmrs_additional_position 1, 2 and 3 add. A higher one than is listed adds no more.
_ADDED_POSITIONS: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        4: [],
        8: [(7,)],
        10: [(9,), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        1: [],
        5: [(4,)],
        8: [(6,), (3, 6)],
        10: [(8,), (4, 8), (3, 6, 9)],
        12: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {4: [], 10: [(8,)], 13: [(10,)]},
    ("B", 2): {5: [], 8: [(5,)], 10: [(7,)], 12: [(9,)]},
}
SHORTEST = {kind: min(table) for kind, table in _ADDED_POSITIONS.items()}
_ADDED_IN_HOP = 4  # Table 6.4.1.1.3-6: a hop's second DM-RS comes so long after its first, if it fits.


class Hop(NamedTuple):
    """Symbols of the slot that lie on the same PRBs, which start at the carrier's `first_subcarrier`."""

    first_subcarrier: int
    symbols: range
    dmrs_symbols: tuple[int, ...]


@cache
def hop_symbols(
    mapping_type: str, first: int, count: int, length: int, type_a_position: int, added: int, hopping: bool
) -> tuple[tuple[range, tuple[int, ...]], ...]:
    """Return each hop's symbols, and those of them that hold DM-RS."""
    front = first + (type_a_position if mapping_type == "A" else 0)
    if hopping:
        middle = first + count // 2
        return tuple(
            (hop, (at, at + _ADDED_IN_HOP) if added and at + _ADDED_IN_HOP in hop else (at,))
            for hop, at in ((range(first, middle), front), (range(middle, first + count), middle))
        )
    table = _ADDED_POSITIONS[mapping_type, length]
    choices = table[max(duration for duration in table if duration <= count)]
    later = [first + at for at in [(), *choices][min(added, len(choices))]]
    return ((range(first, first + count), tuple(at + i for at in (front, *later) for i in range(length))),)
