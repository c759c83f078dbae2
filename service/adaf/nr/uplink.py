"""A receiver for slot after slot. It keeps what `decode_pusch` does not: CFOs, timing and soft buffers."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.harq import SoftBuffers
from adaf.nr.receiver import decode_pusch
from adaf.nr.results import PuschResult, PuschUser
from adaf.phy.errors import check_integer, check_number
from adaf.phy.frame.cell import Cell

MAX_USERS = 1024  # Past these, the RNTI that was heard longest ago is forgotten.
_DIAGNOSIS_SPAN = 20_000  # After so many decoded slots, the ration of diagnoses is renewed.


class Heard(NamedTuple):
    """What is kept of an RNTI: its last CFO, and the delay that it has while the slots are cut on time."""

    cfo: float | None
    delay: float | None


class UplinkReceiver:
    """Decodes one carrier's slots in the order of time. It keeps state, and so serves one thread.

    Each RNTI's last CFO shortens its next search. A grant whose `new_data` is false is combined with the
    earlier transmissions of its RNTI and `harq_process`. Only a few slots of each outcome are diagnosed.
    `cell` and `max_cfo` are as in `decode_pusch`, and may be changed between slots.
    """

    _diagnoses = 3  # For each outcome.

    def __init__(self, carrier: Carrier, *, cell: Cell | None = None, max_cfo: float = 0.5) -> None:
        check_number("max_cfo (subcarrier spacings)", max_cfo, 1e-6, carrier.fft_size / 2)
        self.carrier, self.cell, self.max_cfo = carrier, cell, max_cfo
        self._carriers = {carrier.slot_number: carrier}
        self._slot_number = carrier.slot_number
        self._num_slots = 0
        self._heard: dict[int, Heard] = {}
        self._buffers = SoftBuffers()
        self._drift = 0.0
        self._diagnosed = Counter[str]()

    @property
    def slot_number(self) -> int:
        """The number that the next slot has unless it is given one: at first the carrier's."""
        return self._slot_number

    @property
    def num_slots(self) -> int:
        """How many slots have been decoded."""
        return self._num_slots

    def decode(
        self,
        samples: ArrayLike,
        grants: Sequence[Grant],
        *,
        slot_number: int | None = None,
        start: int | Literal["auto"] | None = None,
        include_llrs: bool = False,
        include_equalized: bool = False,
        include_soft_buffer: bool = False,
    ) -> PuschResult:
        """Decode the next slot, as `decode_pusch` does. A refused slot changes no state."""
        carrier = self._carrier_of(self._slot_number if slot_number is None else slot_number)
        options = {"start": start, "include_llrs": include_llrs, "include_equalized": include_equalized}
        grants = [self._informed(grant) for grant in grants]
        attempt = partial(self._attempt, samples, carrier, grants, include_soft_buffer=True, **options)
        result = self._diagnosed_if_due(attempt(diagnose=False), attempt)
        self._keep(carrier, grants, result)
        self._follow(grants, result, 0 if start == "auto" else result.start - int(start or 0))
        if include_soft_buffer or all(user.soft_buffer is None for user in result.users):
            return result
        return replace(result, users=tuple(replace(user, soft_buffer=None) for user in result.users))

    def take_drift(self) -> int:
        """Return by how many samples the slots have come to arrive late, and count that as put right.

        A reader whose clock is not the cell's adds this to the place at which it cuts the next slot.
        """
        whole = round(self._drift)
        self._drift -= whole
        return whole

    def _attempt(
        self, samples: ArrayLike, carrier: Carrier, grants: Sequence[Grant], **options: Any
    ) -> PuschResult:
        return decode_pusch(samples, carrier, grants, cell=self.cell, max_cfo=self.max_cfo, **options)

    def _carrier_of(self, slot_number: int) -> Carrier:
        check_integer("slot_number (within the frame)", slot_number, 0, self.carrier.slots_per_frame - 1)
        if slot_number not in self._carriers:
            self._carriers[slot_number] = replace(self.carrier, slot_number=slot_number)
        return self._carriers[slot_number]

    def _informed(self, grant: Grant) -> Grant:
        grant, cfo = self._buffers.attach(grant), self._last_cfo(grant.rnti)
        return grant if cfo is None or grant.cfo_hint is not None else grant.with_cfo_hint(cfo)

    def _last_cfo(self, rnti: int) -> float | None:
        return self._heard[rnti].cfo if rnti in self._heard else None

    def _diagnosed_if_due(self, plain: PuschResult, attempt: Callable[..., PuschResult]) -> PuschResult:
        """Outcomes are rationed apart, so that idle slots do not use up what a failed CRC needs."""
        outcome = _outcome(plain.users)
        if self._diagnosed[outcome] >= self._diagnoses:
            return plain
        result = attempt(diagnose=True)
        # A diagnosis that wins blocks is worth its time.
        self._diagnosed[outcome] += sum(map(_passed, result.users)) <= sum(map(_passed, plain.users))
        return result

    def _keep(self, carrier: Carrier, grants: Sequence[Grant], result: PuschResult) -> None:
        self._slot_number = (carrier.slot_number + 1) % carrier.slots_per_frame
        self._num_slots += 1
        if not self._num_slots % _DIAGNOSIS_SPAN:
            self._diagnosed.clear()
        for grant, user in zip(grants, result.users, strict=True):
            self._buffers.keep(grant, user)

    def _follow(self, grants: Sequence[Grant], result: PuschResult, moved: int) -> None:
        """Only a CRC proves that a CFO and a delay are the user's. Diagnosis may have `moved` the start."""
        proven = {grant.rnti: user for grant, user in zip(grants, result.users, strict=True) if user.crc_ok}
        usual = {rnti: self._heard.pop(rnti).delay for rnti in proven if rnti in self._heard}
        lateness = [
            now + moved - then
            for rnti, then in usual.items()
            if then is not None and (now := proven[rnti].delay) is not None
        ]
        if lateness:
            self._drift = median(lateness)
        for rnti, user in proven.items():
            delay = usual.get(rnti)
            if delay is None and user.delay is not None:
                delay = user.delay + moved - self._drift
            self._heard[rnti] = Heard(user.cfo, delay)
        while len(self._heard) > MAX_USERS:
            del self._heard[next(iter(self._heard))]


def _passed(user: PuschUser) -> bool:
    return user.status == "ok" and user.crc_ok is not False


def _outcome(users: Sequence[PuschUser]) -> str:
    statuses = {user.status for user in users if not _passed(user)}
    return "passed" if not statuses else "silent" if statuses == {"not_detected"} else "failed"
