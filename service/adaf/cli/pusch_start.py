"""Finds where a schedule lies in a stream: the DM-RS give the place in the frame, and the CRCs the frame."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from adaf.captures.feeds import Watch
from adaf.captures.gaps import stretches
from adaf.captures.schedules import Grants
from adaf.cli.pusch_decoding import SLOT_FAULTS, Decoder
from adaf.nr.samples import search_length
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex

# Values, over all antennas: in one search, which may be sent to a service, and in all that find nothing.
_WINDOW_VALUES, _SEARCH_VALUES = 1 << 22, 1 << 26
_ANCHORS = 3  # The slots of a schedule whose DM-RS are searched for.
# A place in the schedule is judged by so many slots with grants on either side, within so many slots.
_WITNESSES, _REACH, _LIVE_REACH = 16, 128, 20
_MOST_TRIALS, _MOST_SLOTS = 5000, 400


class Lock(NamedTuple):
    """Slot 0 begins at sample `origin`. The timing was measured in slot `proven`, if in any."""

    origin: int
    proven: int | None = None
    warnings: tuple[Notice, ...] = ()


class Found(NamedTuple):
    """The DM-RS of `slot` were heard in a slot that begins at `start`. It `passed` if a CRC did."""

    slot: int
    start: int
    passed: bool


def search(decoder: Decoder, slots: Sequence[int], first: int, stop: int) -> Found | None:
    """Search these samples, window by window, for each slot's DM-RS."""
    return next(filter(None, (found for found, _, _ in _windows(decoder, slots, first, stop))), None)


def find_start(decoder: Decoder, watch: Watch) -> Lock:
    """Search for two frames at least, as a slot's number comes once in each.

    A schedule's first grant, or a live sender's, may come at any time. So those are searched for to the end.
    """
    stream, timeline, searched = decoder.stream, decoder.timeline, 0
    patience = max(_SEARCH_VALUES // stream.antennas, 2 * timeline.frame)
    anchors, loudest = _anchors(decoder), (0.0, 0, np.zeros(0, np.complex64))
    parts, diagnosis = stretches(stream, stream.first, timeline.length(0)), None
    windows = chain.from_iterable(_windows(decoder, anchors, rows.start, rows.stop) for rows in parts)
    for found, first, samples in windows:
        if found and decoder.schedule.is_regular:
            return Lock(found.start, 0 if found.passed else None)
        if found:
            return _Alignment(decoder, found, watch.stopped).settle()
        if (power := float(np.var(samples))) > loudest[0]:
            loudest = power, first, samples
        searched += len(samples) - (timeline.length(0) - 1) * bool(searched)
        stream.release(first - timeline.frame)
        if watch.stopped() or (searched >= patience and decoder.schedule.is_regular and not stream.live):
            break
        if searched >= patience and not diagnosis:
            diagnosis = _diagnose(decoder, loudest[2])
            watch.tell(f"No DM-RS has been found in {stream.name} so far: {diagnosis[1]}. Ctrl-C stops.")
    start, why = _diagnose(decoder, loudest[2])
    if start is not None and not stream.live:
        return Lock(loudest[1] + start - timeline.offset(anchors[0]))
    count, whole = min(stream.recorded_at(searched), len(stream.stored)), f" of the {len(stream.stored)}"
    raise InputError(
        "pilots_not_found",
        f"no grant's DM-RS was found in {count}{whole * (not stream.live)} samples of {stream.name}: {why}",
    )


def _diagnose(decoder: Decoder, samples: Complex) -> tuple[int | None, str]:
    """The search spends no time on causes, so look for one here. Returns the start, if a cure finds it."""
    slot = decoder.schedule.slots[0]
    if len(samples) < decoder.timeline.length(slot):
        return None, "it holds no whole slot of signal"
    try:
        result = decoder.alone(
            samples, decoder.timeline.carrier(slot), decoder.schedule.grants_of(slot), start="auto"
        )
    except InputError as error:
        if error.code != "pilots_not_found":
            raise
        return None, error.detail.partition(" samples")[2].lstrip(":; ")
    why = "; ".join(each.detail for each in result.warnings if each.code != "start_found")
    return None if result.users[0].status in SLOT_FAULTS else result.start, why


def _anchors(decoder: Decoder) -> list[int]:
    """Return the first slot, and the widest of each of the slot numbers that have grants most often."""
    schedule, number = decoder.schedule, decoder.timeline.number
    if schedule.is_regular:
        return [0]

    def width(slot: int) -> int:
        return sum(grant.num_prb for grant in schedule.grants_of(slot))

    usual = [each for each, _ in Counter(map(number, schedule.slots)).most_common(_ANCHORS - 1)]
    widest = (max((slot for slot in schedule.slots if number(slot) == each), key=width) for each in usual)
    return [*dict.fromkeys([schedule.slots[0], *widest])]


def _windows(
    decoder: Decoder, slots: Sequence[int], first: int, stop: int
) -> Iterator[tuple[Found | None, int, Complex]]:
    """Yield what each window holds, with its first sample and its samples."""
    stream, timeline, schedule = decoder.stream, decoder.timeline, decoder.schedule
    length, antennas = max(map(timeline.length, slots)), stream.antennas
    window = min(
        *(
            search_length(timeline.carrier(slot), schedule.grants_of(slot), antennas, decoder.max_cfo)
            for slot in slots
        ),
        max(_WINDOW_VALUES // antennas, 2 * length),
        timeline.frame + length if stream.live or not schedule.is_regular else stop,
    )
    window = max(window, 2 * length)
    while first + length - decoder.slack <= min(stop, len(stream)):
        # A search may be slower than the air, and must then skip what was dropped meanwhile.
        first = max([first, *(gap.stop for gap in stream.missing(first, first + length) if stream.live)])
        samples = stream.read(first, min(first + window, stop), first + length)
        end = first + len(samples)
        if end >= len(stream):
            samples = np.pad(samples, ((0, decoder.slack), (0, 0)))
        found = None
        for slot in slots if len(samples) >= length else ():
            try:
                result = decoder.alone(
                    samples, timeline.carrier(slot), schedule.grants_of(slot), start="auto", diagnose=False
                )
            except InputError as error:
                if error.code != "pilots_not_found":
                    raise
                continue
            if result.users[0].status not in SLOT_FAULTS:
                found = Found(slot, first + result.start, any(user.crc_ok for user in result.users))
                break
        yield found, first, samples
        if end >= min(stop, len(stream)):
            return
        first = end - length + 1


class _Alignment:
    """The DM-RS repeat in each frame, so any slot of the schedule that has the right number may be the one.

    Slots of the stream are counted as the schedule would count them if the anchor were the one. The schedule
    is then `ahead` of that count by whole frames.
    """

    def __init__(self, decoder: Decoder, anchor: Found, stopped: Callable[[], bool]) -> None:
        self._decoder, self._anchor, self._stopped = decoder, anchor, stopped
        self._origin = anchor.start - decoder.timeline.offset(anchor.slot)
        self._verdicts: dict[tuple[int, Grants], bool | None] = {}
        carrier, grants = decoder.schedule.carrier, decoder.schedule.grants_of(anchor.slot)
        # Low-PAPR DM-RS that do not hop are the same in every slot.
        alike = all(grant.transform_precoding and grant.dmrs_hopping == "neither" for grant in grants)
        self._period = 1 if alike and carrier.subcarrier_spacing_hz < 60e3 else carrier.slots_per_frame

    def settle(self) -> Lock:
        decoder, schedule, timeline = self._decoder, self._decoder.schedule, self._decoder.timeline
        for heard in range(self._anchor.slot, self._anchor.slot + _MOST_SLOTS):
            scores: dict[int, float] = {}
            for slot in self._fitting(heard):
                scores[slot - heard] = self._score(slot, slot - heard)
                # A live source does not wait while the other frames are tried.
                if decoder.stream.live and not schedule.is_log and scores[slot - heard] >= _WITNESSES / 2:
                    break
            if (best := max(scores.values(), default=0)) > 0:
                ahead, *others = (each for each, score in scores.items() if score == best)
                start = self._origin + timeline.offset(heard)
                doubts = (self._ambiguity(len(others) + 1),) if others and schedule.is_log else ()
                return Lock(start - timeline.offset(heard + ahead), heard + ahead, doubts)
            if self._spent() or self._origin + timeline.offset(heard + 1) >= len(decoder.stream):
                break
        # With no CRC to go by, the slots are still decoded, for a diagnosis.
        first = next(slot for slot in schedule.slots if (slot - self._anchor.slot) % self._period == 0)
        detail = (
            "the DM-RS were found, but no CRC showed in which frame the schedule begins; the first was taken"
        ) + ". Cut a long log to the time of the recording" * (schedule.is_log and self._spent())
        return Lock(
            self._anchor.start - timeline.offset(first), None, (Notice("schedule_ambiguous", detail),)
        )

    def _fitting(self, heard: int) -> Iterator[int]:
        """Yield the schedule's slots whose grants pass in this slot of the stream."""
        decoder, schedule = self._decoder, self._decoder.schedule
        # JSON Lines count from the first slot, which a file therefore holds.
        latest = heard + decoder.timeline.slot_at(self._origin + decoder.timeline.frame)
        bounded = not (schedule.is_log or decoder.stream.live)
        for slot in schedule.slots:
            if self._spent() or (bounded and slot > max(latest, schedule.slots[0]) + self._period):
                return
            if (slot - heard) % self._period == 0 and self._passes(slot, slot - heard):
                yield slot

    def _score(self, slot: int, ahead: int) -> float:
        """Count the neighbours that pass, less half of those that fail."""
        schedule, reach = self._decoder.schedule, _LIVE_REACH if self._decoder.stream.live else _REACH
        position = schedule.position(slot)
        near = schedule.slots[max(position - _WITNESSES, 0) : position + _WITNESSES + 1]
        verdicts = [self._passes(each, ahead) for each in near if abs(each - slot) <= reach]
        return verdicts.count(True) - verdicts.count(False) / 2

    def _passes(self, slot: int, ahead: int) -> bool | None:
        """Return None where the stream lacks the slot, or where it fails with retransmissions alone."""
        decoder, grants = self._decoder, self._decoder.schedule.grants_of(slot)
        if (key := (slot - ahead, grants)) not in self._verdicts and not self._spent():
            start, length = (
                self._origin + decoder.timeline.offset(slot - ahead),
                decoder.timeline.length(slot),
            )
            earliest = decoder.stream.first * decoder.stream.live - decoder.slack
            samples = decoder.read(start, length) if start >= earliest else None
            verdict = None
            if samples is not None and not any(decoder.stream.missing(start, start + length)):
                users = decoder.alone(samples, decoder.timeline.carrier(slot), grants, diagnose=False).users
                passed = any(user.crc_ok for user in users)
                verdict = (
                    passed if passed or any(grant.new_data and grant.ul_sch for grant in grants) else None
                )
            self._verdicts[key] = verdict
        return self._verdicts.get(key)

    def _spent(self) -> bool:
        return len(self._verdicts) >= _MOST_TRIALS or self._stopped()

    def _ambiguity(self, count: int) -> Notice:
        return Notice(
            "schedule_ambiguous",
            f"the log's grants fit the recording at {count} places; the earliest was taken, so "
            "frame numbers may be wrong. Cut the log to the time of the recording, or give --start",
        )
