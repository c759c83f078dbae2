"""Decodes a stream's slots, here or at a service, so that the results do not depend on who does which."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adaf.captures.schedules import Schedule
from adaf.captures.streams import Stream
from adaf.nr import Carrier, Grant, PuschResult, UplinkReceiver, decode_pusch
from adaf.nr.harq import SoftBuffers
from adaf.nr.results import PuschUser
from adaf.nr.timeline import Timeline
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Complex, Integer
from adaf_client import Client, InvalidRequestError

# Refusals that concern one slot, and need not end a long recording.
SLOT_FAULTS = ("non_finite", "all_zeros")


class Reading(NamedTuple):
    """A slot's result, made ahead of its turn, and the soft buffers that it was made with."""

    buffers: tuple[Integer | None, ...]
    result: PuschResult


class Place(NamedTuple):
    """A `slot`, counted from the first, that begins at sample `start`. `hints` are its RNTIs' last CFOs.

    It has its `samples` if they cannot be read again. It is `after_loss` if slots before it went unheard.
    """

    slot: int
    start: int
    hints: Mapping[int, float | None]
    after_loss: bool = False
    warnings: tuple[Notice, ...] = ()
    samples: Complex | None = None
    reading: Reading | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoder:
    """A stream with its schedule, and the options of each call. With a `client`, a service decodes."""

    stream: Stream
    schedule: Schedule
    max_cfo: float
    includes: dict[str, Any]
    cell: Cell | None = None
    client: Client | None = None
    cell_id: str | None = None
    timeline: Timeline = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "timeline", Timeline(self.schedule.carrier))

    @property
    def slack(self) -> int:
        """The samples that a slot may lack at either end of the stream: half a prefix."""
        return self.timeline.prefix // 2

    def read(self, start: int, length: int) -> Complex | None:
        """Return a slot's samples, or None if the stream ends too soon."""
        samples = self.stream.read(start, start + length)
        lacking = length - len(samples)
        return (
            samples
            if not lacking
            else np.pad(samples, ((0, lacking), (0, 0)))
            if lacking <= self.slack
            else None
        )

    def alone(
        self, samples: ArrayLike, carrier: Carrier, grants: Sequence[Grant], **options: Any
    ) -> PuschResult:
        """Decode with no state. A slot of NaN or of zeros gives that as each user's status."""
        try:
            if self.client is None:
                return decode_pusch(samples, carrier, grants, cell=self.cell, max_cfo=self.max_cfo, **options)
            return self._at_service(self.client, np.asarray(samples), carrier, grants, options)
        except InputError as error:
            if error.code not in SLOT_FAULTS:
                raise
            users = tuple(PuschUser(grant.user_id, error.code) for grant in grants)
            return PuschResult(users, (Notice(error.code, error.detail),), 0)

    def _at_service(
        self,
        client: Client,
        samples: Complex,
        carrier: Carrier,
        grants: Sequence[Grant],
        options: dict[str, Any],
    ) -> PuschResult:
        # A service decides for itself what to diagnose, and an older one knows nothing of HARQ.
        sent = {name: value for name, value in options.items() if value and name != "diagnose"}
        if self.schedule.is_regular:
            sent.pop("include_soft_buffer", None)
        with as_input_error():
            reply = client.pusch(samples, carrier, grants, max_cfo=self.max_cfo, cell_id=self.cell_id, **sent)
        users = (
            PuschUser(**{f.name: getattr(user, f.name) for f in fields(PuschUser)}) for user in reply.users
        )
        warnings = (
            Notice(**{f.name: getattr(each, f.name) for f in fields(Notice)}) for each in reply.warnings
        )
        return PuschResult(tuple(users), tuple(warnings), reply.start)


class PlaceReceiver(UplinkReceiver):
    """Takes a place's earlier reading wherever that had the soft buffers that it would have had here.

    So a scout or a worker may decode ahead, and only the retransmissions that it could not combine are
    decoded again. CFO hints come with the place, and only the receiver that goes in order is `diagnosing`.
    """

    def __init__(self, decoder: Decoder, diagnosing: bool = False) -> None:
        super().__init__(decoder.schedule.carrier, cell=decoder.cell, max_cfo=decoder.max_cfo)
        self._decoder, self._place = decoder, Place(0, 0, {})
        self._samples: Complex | None = None
        self._reading: Reading | None = None
        if not diagnosing or decoder.client:
            self._diagnoses = 0

    def take(self, place: Place) -> tuple[Place, PuschResult]:
        """Return the place, and its result in turn."""
        decoder, self._place = self._decoder, place
        self._samples, self._reading = place.samples, place.reading
        if place.after_loss:
            self.forget_blocks()
        grants, number = decoder.schedule.grants_of(place.slot), decoder.timeline.number(place.slot)
        result = self.decode((), grants, slot_number=number, **decoder.includes)
        return place, result

    def read_ahead(self, place: Place) -> tuple[Place, PuschResult]:
        """Return the place with its reading too."""
        result = self.take(place)[1]
        return place._replace(reading=self._reading), result

    def forget_blocks(self) -> None:
        """After unheard slots, a retransmission may be of a block other than the one that is kept."""
        self._buffers = SoftBuffers()

    def _follow(self, grants: Sequence[Grant], result: PuschResult, moved: int) -> None:
        """The scout does that."""

    def _last_cfo(self, rnti: int) -> float | None:
        return self._place.hints.get(rnti)

    def _attempt(
        self, samples: ArrayLike, carrier: Carrier, grants: Sequence[Grant], **options: Any
    ) -> PuschResult:
        place, buffers = self._place, tuple(grant.soft_buffer for grant in grants)
        if not options["diagnose"] and place.reading and all(map(_same, place.reading.buffers, buffers)):
            return place.reading.result
        if self._samples is None:
            self._samples = self._decoder.read(place.start, self._decoder.timeline.length(place.slot))
        result = self._decoder.alone(
            () if self._samples is None else self._samples, carrier, grants, **options
        )
        self._reading = Reading(buffers, result)
        return result


class Scout(PlaceReceiver):
    """Measures the timing and the CFOs, on slots that do not depend on the workers."""

    _follow = UplinkReceiver._follow

    def hints(self, grants: Sequence[Grant]) -> dict[int, float | None]:
        # An older service would refuse them.
        heard = {} if self._decoder.client else self._heard
        return {grant.rnti: heard[grant.rnti].cfo for grant in grants if grant.rnti in heard}


@contextmanager
def as_input_error() -> Iterator[None]:
    try:
        yield
    except InvalidRequestError as error:
        raise InputError(error.code, error.detail) from None


def _same(one: Integer | None, other: Integer | None) -> bool:
    return one is other if one is None or other is None else np.array_equal(one, other)
