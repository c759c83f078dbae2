"""A grant's UCI among its codeword's symbols, in both directions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from adaf.nr.coding import uci
from adaf.nr.coding.modulation import Received, descrambled_llrs, packed
from adaf.nr.coding.multiplexing import Multiplex, Shape, multiplex
from adaf.nr.coding.uci_format import (
    ACK_BETAS,
    LONGEST_PUNCTURING,
    Room,
    Shares,
    Uci,
    misfit,
    shares,
)
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Integer, Mask, Real

# TS 38.211 section 6.3.1.1, as a change to a symbol's scrambling label, for codes of 1 and 2 bits: the
# placeholder y repeats the first bit, and every x is 1.
_LABELS = np.arange(256, dtype=np.uint8)
_WITH_PLACEHOLDERS = {1: (_LABELS & 1) * 3 | 0xFC, 2: _LABELS | 0xFC}


class Control(NamedTuple):
    """Where UCI lies, as the likeliest of so many `tries`, and each part's reading, believed or not."""

    shares: Shares
    where: Multiplex
    readings: tuple[uci.Reading | None, ...]
    tries: int = 1

    @property
    def evidence(self) -> float:
        return sum(max(reading.evidence, 0) for reading in self.readings if reading)

    def merged(self, earlier: "Control") -> "Control":
        """Return the better of each part's readings of one slot."""
        if earlier.shares != self.shares:
            return max(self, earlier, key=lambda control: control.evidence)
        pairs = zip(earlier.readings, self.readings, strict=True)
        best = (new if old is None or (new and new.evidence > old.evidence) else old for old, new in pairs)
        return self._replace(readings=tuple(best))

    def believed(self, block_passed: bool) -> "Control":
        """Return this without the readings that noise might have given."""
        heard = block_passed or any(own and own.believed(False, self.tries) for own in self.readings)
        kept = tuple(own if own and own.believed(heard, self.tries) else None for own in self.readings)
        return Control(self.shares, self.where, kept, self.tries)


def sent(grant: Grant, taken: Shares, messages: Sequence[Integer]) -> Control:
    """Code each part's bits."""
    where, readings = multiplex(grant.shape, taken), []
    for message, part in zip(messages, where.parts, strict=True):
        count = (part.stop - part.start) * _used(grant.bits_per_symbol, len(message))
        readings.append(uci.Reading(message, uci.encode(message, count)) if len(message) else None)
    return Control(taken, where, tuple(readings))


def read(grant: Grant, taken: Shares, received: Received) -> Control:
    """Read each part. Where the grant leaves the room for HARQ-ACK open, take the one that fits best."""
    if grant.uci is None or grant.uci.harq_ack_bits or grant.uci.beta_harq_ack is not None:
        return _read(grant, taken, received)
    choices = _choices(grant.uci, grant.uci_room, grant.shape, grant.bits_per_symbol)
    best = max((_read(grant, choice, received) for choice in choices), key=lambda control: control.evidence)
    return best._replace(tries=len(choices))


def write(grant: Grant, control: Control, labels: Integer, scrambling: Integer, known: Mask) -> None:
    """Put UCI into the codeword's scrambled `labels`, and mark which of its symbols are `known`."""
    # HARQ-ACK comes last, as it may puncture.
    for index in (1, 2, 0):
        if bits := grant.uci_bits[index]:
            places, reading = control.where.places[control.where.parts[index]], control.readings[index]
            known[places] = reading is not None
            if reading is not None:
                plain = packed(reading.coded, _used(grant.bits_per_symbol, bits))
                labels[places] = plain ^ _masks(scrambling[places], bits)


def _read(grant: Grant, taken: Shares, received: Received) -> Control:
    where, width = multiplex(grant.shape, taken), grant.bits_per_symbol
    (axes, precision, scrambling), readings = received, list[uci.Reading | None]([None] * 3)
    for index, bits in enumerate(grant.uci_bits):
        if bits:
            places = where.places[where.parts[index]]
            sure = (without_punctured(precision, where) if index == 2 else precision)[places]
            masks = _masks(scrambling[places], bits)
            llrs = descrambled_llrs(axes.take(places, axis=1), sure, masks, width).reshape(-1, width)
            used = _used(width, bits)
            reading = uci.decode(llrs[:, :used].ravel(), bits)
            readings[index] = (
                reading.with_placeholders(llrs[:, used:].ravel()) if reading and used < width else reading
            )
    return Control(taken, where, tuple(readings))


def without_punctured(precision: Real, where: Multiplex) -> Real:
    if len(where.punctured):
        precision = precision.copy()
        precision[where.punctured] = 0
    return precision


def _used(width: int, bits: int) -> int:
    """Return how many of a symbol's bits are not the placeholder x."""
    return min(width, 2) if bits <= LONGEST_PUNCTURING else width


def _masks(scrambling: Integer, bits: int) -> Integer:
    return _WITH_PLACEHOLDERS[bits].take(scrambling) if bits <= LONGEST_PUNCTURING else scrambling


@lru_cache(maxsize=256)
def _choices(given: Uci, room: Room, shape: Shape, width: int) -> tuple[Shares, ...]:
    """Return the shares of the tabled offsets of HARQ-ACK that put CSI in different places."""
    default = shares(given, room)
    # Where part 1 ends before the reserved elements begin, only a limit on its size could tell.
    early = len(shape.hops) == 1 and default.csi1 <= room.elements - room.late_elements
    if early and shares(given, room, max(ACK_BETAS))[:3] == shares(given, room, min(ACK_BETAS))[:3]:
        return (default,)
    distinct: dict[bytes, Shares] = {}
    for taken in (default, *(shares(given, room, beta) for beta in ACK_BETAS)):
        if not misfit(given, taken, width * shape.layers):
            distinct.setdefault(multiplex(shape, taken).places.tobytes(), taken)
    return tuple(distinct.values())
