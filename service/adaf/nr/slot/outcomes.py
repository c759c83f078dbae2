"""Judges a user's symbols by its CRCs, and keeps the best of its readings."""

import math
from dataclasses import dataclass, replace

import numpy as np

from adaf.nr import codeword
from adaf.nr.grant import Grant
from adaf.nr.slot import measurement, offsets
from adaf.nr.slot.decisions import believe, calibrate
from adaf.nr.slot.group import Group
from adaf.nr.slot.records import Belief, Measurement, Offset, Place, Reading, Symbols
from adaf.nr.slot.tracking import Track, track
from adaf.phy.results import Stage

HEARD = 2.0  # The presence from which a user is worth more work, in deviations.
_PRESENT = 4.5  # The search over delays and CFOs leaves about one false alarm in 10,000.
_FAINTEST = 10**-1.5  # No MCS works at a lower SINR, even after four transmissions.
_BETTER = 10**0.02
_LEAST_GAIN = 8.0  # Of tracking, in nats.
_HOPELESS = 10**-0.4  # Of the SINR that the MCS needs.


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """A user's best `symbols` so far, with their measurement and the `stage` that gave them.

    `presence` is the evidence of its DM-RS, in deviations. `latest` are the symbols of the last reading, from
    which the next decisions are made.
    """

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
        if self.presence > _PRESENT and self.measured.sinr > _FAINTEST:
            return True
        return bool(decoded.passed.any()) or any(
            x is not None for x in (decoded.harq_ack, decoded.csi1, decoded.csi2)
        )


def judge(
    group: Group,
    reading: Reading,
    user: int,
    symbols: Symbols,
    within: Offset,
    stage: Stage,
    earlier: Outcome | None,
) -> tuple[Outcome, Reading]:
    """Decode the symbols as they are, then as tracked, and after the first stage with the exact decoder.

    The reading comes back with the phases that were tracked.
    """
    grant, place, ways = group.grants[user], group.layout.places[user], [(symbols, reading)]
    decoded = codeword.decode(grant, *symbols, earlier=earlier.decoded if earlier else None)
    heard = not decoded.complete and reading.fit.presence()[user] > HEARD
    for index, found in enumerate(_tracks(place, reading, symbols, within) if heard else ()):
        decoded = codeword.decode(grant, *found.symbols, earlier=decoded)
        first = decoded.complete or (not index and found.gain > _LEAST_GAIN)
        ways.insert(0 if first else len(ways), (found.symbols, _turned(reading, user, found)))
        if decoded.complete:
            break
    if decoded.complete:
        return conclude(grant, place, *ways[0], stage, decoded), ways[0][1]

    ways = [(calibrate(symbols, place), reading) for symbols, reading in ways[:2]]
    symbols, reading = ways[0]
    measured = measurement.from_pilots(reading, place, symbols, within)
    for way in ways if stage != "one_pass" and heard and hopeful(grant, measured.sinr, _HOPELESS) else ():
        decoded = codeword.decode(grant, *way[0], thorough=True, earlier=decoded)
        if decoded.complete:
            return conclude(grant, place, *way, stage, decoded), way[1]
    if earlier and stage == "decision_directed":
        # Decisions that no CRC has confirmed are no evidence of a user, nor of its CFO.
        presence = earlier.presence
        measured = replace(measured, within=earlier.measured.within, turn=earlier.measured.turn)
    else:
        presence = float(reading.fit.presence(group.unevenness(reading.view, user) if heard else 1.0)[user])
    # Acquisition knows more of the CFO, so it need only be about as good as the first pass.
    if earlier and measured.sinr < earlier.measured.sinr * (0.8 if earlier.stage == "one_pass" else _BETTER):
        return replace(earlier, decoded=decoded, latest=symbols), reading
    return Outcome(stage, presence, decoded, symbols, measured, symbols), reading


def conclude(
    grant: Grant, place: Place, symbols: Symbols, reading: Reading, stage: Stage, decoded: codeword.Decoded
) -> Outcome:
    """Hold a user's symbols against those that it is now known to have sent."""
    sent, known = codeword.sent_symbols(grant, decoded)
    if known is None and not place.precoded and offsets.rest_of(reading, place.user):
        symbols = symbols._replace(values=offsets.mend(symbols.values, sent, place))
    return Outcome(
        stage,
        math.inf,
        decoded,
        symbols,
        measurement.from_known(reading, place, symbols, sent, known),
        symbols,
    )


def belief_of(grant: Grant, place: Place, outcome: Outcome) -> Belief:
    symbols = outcome.latest._replace(precisions=outcome.latest.precisions * outcome.detected)
    return believe(symbols, place, *codeword.sent_symbols(grant, outcome.decoded))


def hopeful(grant: Grant, sinr: float, margin: float) -> bool:
    """Tell whether the SINR is within `margin` of what the MCS needs, or a retransmission needs less."""
    return grant.soft_buffer is not None or 10 * math.log10(sinr / margin) > codeword.required_sinr_db(grant)


def _tracks(place: Place, reading: Reading, symbols: Symbols, within: Offset) -> list[Track]:
    expected = Offset(within.value - float(reading.sync.turns[place.user]), within.std)
    return track(symbols, place, reading.view.times, reading.course.certainties[place.user], expected)


def _turned(reading: Reading, user: int, found: Track) -> Reading:
    sync, own = reading.sync, np.arange(len(reading.sync.turns)) == user
    turns, phases = sync.turns + found.turn * own, sync.phases + np.outer(own, found.phases)
    return replace(reading, sync=sync._replace(turns=turns, phases=phases))
