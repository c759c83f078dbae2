"""Which of a codeword's symbols carry UCI: TS 38.212 section 6.2.7."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from adaf.nr.coding.uci_format import Shares
from adaf.phy.numerics.arrays import Array, Integer
from adaf.phy.numerics.jit import kernel

# An element's state, one bit each so that a step can name those that it may take.
_FREE, _RESERVED, _TAKEN, _TAKEN_RESERVED = 1, 2, 4, 8
_MOST_CACHED_SYMBOLS = 4096  # The cache then holds at most 8 MB.


class Shape(NamedTuple):
    """An allocation: each hop's symbols, true where they hold DM-RS, and the data elements of either kind."""

    hops: tuple[tuple[bool, ...], ...]
    elements: int
    elements_beside_dmrs: int
    layers: int


class Multiplex(NamedTuple):
    """The `places` of UCI among the codeword's symbols, in `parts` for HARQ-ACK and CSI parts 1 and 2.

    UL-SCH fills the symbols around the ascending `gaps`, the last of which is the codeword's end. A HARQ-ACK
    of up to two bits is then written over some of UL-SCH's or of part 2's, the `punctured`.
    """

    places: Integer
    parts: tuple[slice, slice, slice]
    gaps: Integer
    punctured: Integer


@lru_cache(maxsize=256)
def _symbols(shape: Shape) -> tuple[Integer, int]:
    """Return the first element, the hop, and whether it follows that hop's DM-RS, of each symbol without."""
    rows, at = [], 0
    for hop, symbols in enumerate(shape.hops):
        for index, dmrs in enumerate(symbols):
            if not dmrs:
                rows.append((at, hop, True in symbols[:index]))
            at += shape.elements_beside_dmrs if dmrs else shape.elements
    return np.array(rows, np.int64), at


def multiplex(shape: Shape, shares: Shares) -> Multiplex:
    small = sum(shares) * shape.layers <= _MOST_CACHED_SYMBOLS
    return (_multiplex if small else _multiplex.__wrapped__)(shape, shares)


@lru_cache(maxsize=128)
def _multiplex(shape: Shape, shares: Shares) -> Multiplex:
    (symbols, total), layers = _symbols(shape), shape.layers
    places = _place(symbols, total, shape.elements, layers, *shares)
    first, second = layers * shares.harq_ack, layers * (shares.harq_ack + shares.csi1)
    parts, over = (
        (slice(0, first), slice(first, second), slice(second, len(places))),
        first * (shares.reserved > 0),
    )
    return Multiplex(places, parts, np.sort(np.append(places[over:], total * layers)), places[:over])


@kernel
def between(whole: Array, gaps: Integer) -> Array:
    """Return the values of each row [R, D] that lie between `gaps`."""
    part = np.empty((len(whole), gaps[-1] + 1 - len(gaps)), whole.dtype)
    for row in range(u(len(whole))):
        at = u(0)
        for skipped in range(u(len(gaps))):
            for i in range(u(gaps[skipped]) - at):
                part[row, at - skipped + i] = whole[row, at + i]
            at = u(gaps[skipped] + 1)
    return part


@kernel
def around(part: Integer, gaps: Integer) -> Integer:
    """Return the values with a 0 in each of the `gaps`."""
    whole, at = np.zeros(gaps[-1], np.uint8), u(0)
    for skipped in range(u(len(gaps))):
        for i in range(u(gaps[skipped]) - at):
            whole[at + i] = part[at - skipped + i]
        at = u(gaps[skipped] + 1)
    return whole


@kernel
def _place(
    symbols: Integer, total: int, width: int, layers: int, ack: int, csi1: int, csi2: int, reserved: int
) -> Integer:
    states, places = np.full(total, _FREE, np.uint8), np.empty((ack + csi1 + csi2) * layers, np.int64)
    # Steps 1, 2, 3 twice, and 5: how many, of which states, whether after DM-RS, and their first place.
    steps = (
        (reserved, _FREE, 1, -1),
        (0 if reserved else ack, _FREE, 1, 0),
        (csi1, _FREE, 0, ack),
        (csi2, _FREE | _RESERVED, 0, ack + csi1),
        (ack if reserved else 0, _RESERVED | _TAKEN_RESERVED, 1, 0),
    )
    for step in range(len(steps)):
        count, open_to, late, done = steps[step]
        rooms, left = np.zeros(len(symbols), np.int64), np.zeros(2, np.int64)
        for index in range(len(symbols) if count else 0):
            if symbols[index, 2] >= late:
                for state in states[symbols[index, 0] :][:width]:
                    rooms[index] += state & open_to != 0
                left[symbols[index, 1]] += rooms[index]
        # The first hop takes half, rounded down, as far as each hop has room.
        left[0] = min(max(count // 2, count - left[1]), left[0])
        left[1] = count - left[0]
        for index in range(len(symbols)):
            wanted, at, skip = min(left[symbols[index, 1]], rooms[index]), symbols[index, 0], 0
            left[symbols[index, 1]] -= wanted
            stride = rooms[index] // max(wanted, 1)
            while wanted:
                if states[at] & open_to and skip:
                    skip -= 1
                elif states[at] & open_to:
                    wanted, skip = wanted - 1, stride - 1
                    if step == 0:
                        states[at] = _RESERVED
                    else:
                        states[at] = _TAKEN_RESERVED if states[at] == _RESERVED else _TAKEN
                        for layer in range(layers):
                            places[done * layers + layer] = at * layers + layer
                        done += 1
                at += 1
    return places
