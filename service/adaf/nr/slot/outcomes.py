"""Judges a user's symbols by its CRCs, and keeps the best of its readings."""

import math
from dataclasses import dataclass, replace

import numpy as np

from adaf.nr import codeword
from adaf.nr.slot import measurement
from adaf.nr.slot.decisions import believe, calibrate
from adaf.nr.slot.records import Belief, Measurement, Offset, Reading, Symbols
from adaf.nr.slot.stages import Group
from adaf.nr.slot.tracking import track
from adaf.phy.numerics.arrays import phasors
from adaf.phy.results import Stage

_PRESENT = 4.5  # In deviations. The search over delays and CFOs leaves about one false alarm in 10,000.
_FAINTEST = 10**-1.5  # No MCS works at a lower SINR, even after four transmissions.
_BETTER = 10**0.03
_LEAST_GAIN = 8.0  # Of tracking, in nats.
_LEAST_TURN = 0.02  # In radians.
_HOPELESS = 10**-0.4  # Of the SINR that the MCS needs.


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """A user's best `symbols` so far, with their measurement and the `stage` that gave them."""

    stage: Stage
    presence: float
    decoded: codeword.Decoded
    symbols: Symbols
    measured: Measurement
    latest: Symbols

    @property
    def complete(self) -> bool:
        return self.decoded.complete

    @property
    def detected(self) -> bool:
        decoded = self.decoded
        if decoded.passed.any() or any(
            part is not None for part in (decoded.harq_ack, decoded.csi1, decoded.csi2)
        ):
            return True
        return self.presence > _PRESENT and self.measured.sinr > _FAINTEST


def judge(
    group: Group,
    reading: Reading,
    user: int,
    separated: tuple[Symbols, float],
    within: Offset,
    stage: Stage,
    earlier: Outcome | None,
) -> tuple[Outcome, Reading]:
    """Decode the symbols as they are, then as tracked, and after the first stage with the exact decoder.

    The reading comes back with the phases that were tracked.
    """
    grant, offsets, (symbols, removed) = group.grants[user], group.layout.places[user].offsets, separated
    hops, levels, presence = (
        group.layout.streams.hops[user],
        levels_of(group, user),
        float(reading.fit.presence[user]),
    )
    decoded, first = codeword.decode(grant, *symbols, earlier=earlier and earlier.decoded), reading
    plain = symbols
    if not decoded.complete and presence > _PRESENT / 2:
        sync, certainties = reading.sync, reading.course.certainties[user]
        expected = within.value - float(sync.turns[user])
        change, phases, gain = track(
            *symbols, offsets, levels, hops, reading.view.times, certainties, expected, within.std
        )
        if np.abs(phases).max() > _LEAST_TURN:
            turned = (symbols.values[0] + 1j * symbols.values[1]) * np.repeat(
                phasors(-phases), np.diff(offsets)
            )
            tracked = Symbols(np.stack([turned.real, turned.imag]), symbols.precisions)
            decoded = codeword.decode(grant, *tracked, earlier=decoded)
            if decoded.complete or gain > _LEAST_GAIN:
                own = np.arange(len(sync.turns)) == user
                sync = sync._replace(
                    turns=sync.turns + change * own, phases=sync.phases + np.outer(own, phases)
                )
                symbols, reading = tracked, replace(reading, sync=sync)
    if not decoded.complete:
        symbols = calibrate(symbols, offsets, levels)
        measured = measurement.from_pilots(reading, user, symbols, offsets, hops, levels, within)
        if stage != "one_pass" and presence > _PRESENT / 2 and hopeful(group, user, measured.sinr, _HOPELESS):
            decoded = codeword.decode(grant, *symbols, thorough=True, earlier=decoded)
            if not decoded.complete and first is not reading:
                decoded = codeword.decode(grant, *plain, thorough=True, earlier=decoded)
                symbols, reading = (plain, first) if decoded.complete else (symbols, reading)
    if decoded.complete:
        measured = measure(group, reading, user, (symbols, removed), decoded)
    elif (
        earlier is not None
        and measured.sinr * (_BETTER if stage == "acquisition" else 1 / _BETTER) < earlier.measured.sinr
    ):
        return replace(earlier, decoded=decoded, latest=symbols), reading
    elif earlier is not None and stage == "decision_directed":
        # Decisions that no CRC has confirmed are no evidence of a user, nor of its CFO.
        presence, measured = (
            earlier.presence,
            replace(measured, within=earlier.measured.within, turn=earlier.measured.turn),
        )
    return Outcome(stage, presence, decoded, symbols, measured, symbols), reading


def measure(
    group: Group, reading: Reading, user: int, separated: tuple[Symbols, float], decoded: codeword.Decoded
) -> Measurement:
    """Hold a user's symbols against those that it is now known to have sent."""
    grant, place, (symbols, removed) = group.grants[user], group.layout.places[user], separated
    sent, known = codeword.sent_symbols(grant, decoded)
    shape = place.data.shape[1], grant.num_layers, levels_of(group, user), grant.transform_precoding
    hops = group.layout.streams.hops[user]
    return measurement.from_known(reading, user, symbols, sent, known, place.offsets, hops, shape, removed)


def belief_of(group: Group, user: int, outcome: Outcome) -> Belief:
    sent, known = codeword.sent_symbols(group.grants[user], outcome.decoded)
    symbols = (
        outcome.latest
        if outcome.detected
        else outcome.latest._replace(precisions=0 * outcome.latest.precisions)
    )
    return believe(symbols, group.layout.places[user].offsets, levels_of(group, user), sent, known)


def hopeful(group: Group, user: int, sinr: float, margin: float) -> bool:
    """Tell whether the SINR is within `margin` of what the MCS needs, or less will do."""
    grant = group.grants[user]
    if grant.soft_buffer is not None or grant.uci is not None:
        return True
    return 10 * math.log10(sinr / margin) > codeword.required_sinr_db(grant)


def levels_of(group: Group, user: int) -> int:
    """Return the levels of an axis. The points of π/2-BPSK are among those of QPSK."""
    return 1 << max(group.grants[user].bits_per_symbol // 2, 1)
