"""Goes through a stream's slots that have grants. A scout decodes a few ahead, for timing and CFOs."""

from collections.abc import Callable, Iterator

from adaf.captures.gaps import describe_gaps
from adaf.cli.pusch_decoding import Decoder, Place, Scout
from adaf.cli.pusch_start import Lock, search
from adaf.phy.errors import Notice

# In this many slots, a clock that is 40 ppm off moves the timing by an eighth of the prefix.
_RETIMING_SLOTS = 16
_HINT_SLOTS = 256  # The age at which an RNTI's CFO is measured again.
# Where nothing decodes, the scout tries so many slots running, and then leaves so many to the workers.
_TRIES, _REST = 40, 120
# Slots without a block before the timing is searched for, and the most between two searches.
_PATIENCE, _LONGEST_WAIT = 48, 2000
_WORST_CLOCK = 100e-6


class Walk:
    """Yields the places of the slots that were recorded, in order. Only the scout's slots move the timing.

    Afterwards, `unheard` counts the slots with grants that were lost, and `notes` say what was left out.
    """

    def __init__(self, decoder: Decoder, lock: Lock, stopped: Callable[[], bool]) -> None:
        self._decoder, self.stopped = decoder, stopped
        self._origin, self._timed = lock.origin, lock.proven
        self._scout = Scout(decoder)
        self._scouted: dict[int, int] = {}
        self._due, self._tries, self._last, self._searched = 0, 0, -1, -_LONGEST_WAIT
        self.unheard = 0
        self.notes: list[Notice] = []

    def __iter__(self) -> Iterator[Place]:
        decoder, stream, slots = self._decoder, self._decoder.stream, self._decoder.schedule.slots
        timeline, lost, position = decoder.timeline, 0, self._first()
        while position < len(slots) and not self.stopped():
            slot = slots[position]
            start, length = self._origin + timeline.offset(slot), timeline.length(slot)
            stream.release(start - timeline.frame)
            samples = decoder.read(start, length) if stream.live else None
            if start + length - decoder.slack > len(stream):
                self._note_the_end(position, start, length)
                return
            if (resumes := self._lost_until(start, length)) is not None:
                later = max(decoder.schedule.position(timeline.slot_at(resumes - self._origin)), position + 1)
                lost, self.unheard, position = lost + later - position, self.unheard + later - position, later
                continue
            hints = self._scout.hints(decoder.schedule.grants_of(slot))
            place = Place(slot, start, hints, bool(lost), self._doubts(start, length, lost), samples)
            yield self._scout_out(place, position) if self._is_due(slot) else place
            lost, position = 0, position + 1

    def _first(self) -> int:
        """Return the position of the first slot of which a file has most, or a live stream still all."""
        stream, timeline = self._decoder.stream, self._decoder.timeline
        held = stream.first if stream.live else 0
        within = held + timeline.length(0) if held else timeline.length(0) // 2
        return self._decoder.schedule.position(timeline.slot_at(within - self._origin))

    def _lost_until(self, start: int, length: int) -> int | None:
        """A file's slot is tried if any of it was recorded. A live one is dropped whole."""
        stream = self._decoder.stream
        for gap in stream.missing(start, start + length):
            if stream.live or (not gap.antennas and gap.start <= start and gap.stop >= start + length):
                return gap.stop
        return None

    def _doubts(self, start: int, length: int, lost: int) -> tuple[Notice, ...]:
        stream = self._decoder.stream
        if stream.live:
            detail = (
                f"{lost} slot(s) before this one were dropped: {stream.name} sent faster than they were "
                "decoded, or lost their samples"
            )
            return (Notice("slots_dropped", detail),) if lost else ()
        doubts = describe_gaps(stream.stored, stream.recorded_at(start), stream.recorded_at(start + length))
        if start < -self._decoder.timeline.prefix:
            detail = (
                f"the slot begins {-stream.recorded_at(start)} samples before {stream.name}; zeros stand in"
            )
            doubts += (Notice("missing_samples", detail),)
        return doubts

    def _note_the_end(self, position: int, start: int, length: int) -> None:
        stream, schedule = self._decoder.stream, self._decoder.schedule
        there, detail = len(stream) - start, None
        if not schedule.is_regular and not schedule.is_log:
            detail = f"ends before the last {len(schedule.slots) - position} slot(s) of the schedule"
        elif there > schedule.carrier.fft_size:
            detail = (
                f"lacks {stream.recorded_at(length - there)} samples of its last slot, which was left out"
            )
        if detail and not self.stopped():
            self.notes.append(Notice("trailing_samples", f"{stream.name} {detail}"))

    def _is_due(self, slot: int) -> bool:
        grants = self._decoder.schedule.grants_of(slot)
        return slot >= self._due or any(self._scouted.get(grant.rnti, -1) < slot for grant in grants)

    def _scout_out(self, place: Place, position: int) -> Place:
        if position != self._last + 1:
            self._scout.forget_blocks()
        self._last, slot = position, place.slot
        self._scouted |= {grant.rnti: slot + _HINT_SLOTS for grant in self._decoder.schedule.grants_of(slot)}
        place, result = self._scout.read_ahead(place)
        if not any(user.crc_ok for user in result.users) and (found := self._found_again(place)):
            place, result = self._scout.read_ahead(found)
        self._origin += self._scout.take_drift()
        if any(user.crc_ok for user in result.users):
            self._timed, self._tries, self._due = slot, 0, slot + _RETIMING_SLOTS
        elif slot >= self._due:
            self._tries += 1
            self._due = slot + (1 if self._tries % _TRIES else _REST)
        return place

    def _found_again(self, place: Place) -> Place | None:
        """Search for a slot after a long silence, in which the clock may drift, or samples go missing.

        Lost samples make slots come early. The search covers a frame, in which a slot's number comes once.
        """
        decoder, slot, timed = self._decoder, place.slot, self._timed
        timeline, stream = decoder.timeline, decoder.stream
        if timed is None or (silence := abs(slot - timed)) < _PATIENCE:
            return None
        if slot - self._searched < min(silence // 2, _LONGEST_WAIT):
            return None
        if decoder.schedule.is_regular and timeline.number(slot) != timeline.number(timed):
            return None
        self._searched, length = slot, timeline.length(slot)
        late = min(round(_WORST_CLOCK * silence * length) + timeline.prefix, timeline.frame // 2)
        first, stop = max(place.start + late + length - timeline.frame, 0), place.start + late + length
        found = search(decoder, [slot], first, stop)
        if found is None or not found.passed or (samples := decoder.read(found.start, length)) is None:
            return None
        self._origin += (jump := found.start - place.start)
        warnings = place.warnings
        if abs(jump) > late:
            detail = (
                f"the slots were found again {stream.recorded_at(-jump)} samples early, so {stream.name} "
                "lost that many, or whole frames more, without saying so"
            )
            warnings += (Notice("timing_jump", detail),)
        self._scout.forget_blocks()
        kept = samples if stream.live else None
        return place._replace(
            start=found.start, warnings=warnings, samples=kept, reading=None, after_loss=True
        )
