"""Sets a recording's own rate and frequency against the carrier's. Where they disagree, the CRCs decide."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from statistics import fmean
from typing import NamedTuple

from adaf.captures.streams import Tuning, megahertz
from adaf.cli.pusch_decoding import Decoder, PlaceReceiver
from adaf.cli.pusch_start import Lock
from adaf.cli.pusch_walk import Walk
from adaf.nr import Carrier
from adaf.phy.errors import InputError, Notice

_TRIAL_SLOTS, _TRIAL_BLOCKS = 40, 4
_ALIKE = 2  # CFO deviations within this factor speak for neither frequency.
_FIELD = "carrier_frequency_hz"


class Radio(NamedTuple):
    """A recording's rate and tuned frequency, and whether the user stated each, which leaves no doubt."""

    rate_hz: float | None
    center_hz: float | None
    rate_stated: bool
    center_stated: bool


class View(NamedTuple):
    """One way to read a recording, with the `carrier_frequency_hz` that goes with it."""

    tuning: Tuning
    frequency_hz: float | None
    warnings: tuple[Notice, ...] = ()

    def applied(self, decoder: Decoder) -> Decoder:
        carrier = replace(decoder.schedule.carrier, carrier_frequency_hz=self.frequency_hz)
        schedule = replace(decoder.schedule, carrier=carrier)
        return replace(decoder, stream=self.tuning.apply(decoder.stream), schedule=schedule)


def views_of(radio: Radio, carrier: Carrier, name: str) -> list[View]:
    """Return the ways to read a recording, beginning with the one that trusts both it and the slot file."""
    wanted, stated, tuned = carrier.sample_rate_hz, carrier.carrier_frequency_hz, radio.center_hz
    plain = Tuning(wanted, 0, carrier.num_subcarriers * carrier.subcarrier_spacing_hz, wanted)
    own = plain._replace(rate_hz=radio.rate_hz or wanted)
    views = [View(own, stated)]
    if tuned is not None and abs(tuned) < own.rate_hz / 2 and (stated or 0) > own.rate_hz:
        # Many tools write 0 for a frequency that they do not know. Stated, it counts from the carrier.
        views = [View(own._replace(offset_hz=-tuned * radio.center_stated), stated)]
    elif tuned is not None and stated is None and abs(tuned) < own.rate_hz / 2:
        views = [View(own._replace(offset_hz=-tuned), None), *views * (not radio.center_stated)]
    elif tuned is not None and tuned > 0 and tuned != stated:
        says = "leaves out" if stated is None else f"has {megahertz(stated)} MHz as"
        facts = f"{name} is tuned to {megahertz(tuned)} MHz, and the slot file {says} {_FIELD}"
        corrected = View(own, tuned, (_doubt(f"{facts}. The recording's frequency was used for it", tuned),))
        if stated is None:
            views.append(corrected)
        else:
            unshifted = View(own, stated, (_doubt(f"{facts}. It was read as if tuned to the carrier"),))
            views = [View(own._replace(offset_hz=stated - tuned), stated), corrected, unshifted]
            if radio.center_stated:
                del views[1:]
    if own.ratio != 1 and not radio.rate_stated:
        detail = (
            f"{name} says that it was sampled at {megahertz(own.rate_hz)} MS/s, but was read at "
            f"{megahertz(wanted)}, which is fft_size × subcarrier_spacing_hz"
        )
        doubt = Notice("sample_rate_mismatch", detail, ("fft_size",))
        views += [
            View(view.tuning._replace(rate_hz=wanted), view.frequency_hz, (doubt, *view.warnings))
            for view in views
        ]
    return [view for view in dict.fromkeys(views) if not view.tuning.fault(name)] or views[:1]


def choose(
    views: Sequence[View], decoder: Decoder, lock_on: Callable[[Decoder], Lock], stopped: Callable[[], bool]
) -> tuple[View, Lock]:
    """Return the first tuning in which blocks pass, with the frequency that fits it best."""
    if len(views) == 1 or decoder.stream.live:
        return views[0], lock_on(views[0].applied(decoder))
    tried: list[tuple[_Fit, View, Lock]] = []
    refusals = []
    for view in views:
        if any(fit.passed and other.tuning != view.tuning for fit, other, _ in tried):
            break
        try:
            lock = lock_on(viewed := view.applied(decoder))
        except InputError as error:
            if error.code not in ("pilots_not_found", "wrong_shape"):
                raise
            refusals.append(error)
            continue
        tried.append((_fit(viewed, lock, stopped), view, lock))
    if not tried:
        raise refusals[0]
    # A wrong frequency may pass the CRC, but the CFO within symbols then contradicts the turn between them.
    best = min(fit.cfo_std for fit, _, _ in tried)
    _, view, lock = max(
        tried,
        key=lambda each: (each[0].passed, each[0].passed and each[0].cfo_std <= _ALIKE * best, each[0].heard),
    )
    return view, lock


class _Fit(NamedTuple):
    passed: bool
    heard: bool
    cfo_std: float


def _fit(decoder: Decoder, lock: Lock, stopped: Callable[[], bool]) -> _Fit:
    receiver, deviations, heard = PlaceReceiver(decoder), list[float](), False
    for place in islice(Walk(decoder, lock, stopped), _TRIAL_SLOTS):
        users = receiver.take(place)[1].users
        heard |= any(user.status == "ok" for user in users)
        deviations += [user.cfo_std or decoder.max_cfo for user in users if user.crc_ok]
        if len(deviations) >= _TRIAL_BLOCKS:
            break
    return _Fit(bool(deviations), heard, fmean(deviations or [math.inf]))


def _doubt(detail: str, value: float | None = None) -> Notice:
    return Notice("tuning_mismatch", detail, (_FIELD,), {} if value is None else {_FIELD: value})
