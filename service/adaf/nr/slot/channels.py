"""Channel estimation for a group: its delays, the fit of each occasion, and the course between them."""

from collections.abc import Sequence

import numpy as np

from adaf.nr.slot import delays, spatial
from adaf.nr.slot.group import ALL_SYMBOLS, Group
from adaf.nr.slot.interpolation import interpolate
from adaf.nr.slot.measurement import mean_delay
from adaf.nr.slot.records import Belief, Reading, Sync, View
from adaf.phy.numerics.arrays import Real

_LEAST_TRUST = 0.1
_DOUBT = 0.5  # So much of the decisions' variance is taken to be error in the channels that they give.
_FAINT = 0.01  # A channel estimate with more error than this, for its power, is worth more work.


def assume(cfos: Real, view: View, like: Sync | None = None) -> Sync:
    """Return users with these CFOs, and the delays of `like` if any."""
    return Sync(
        cfos,
        cfos,
        cfos[:, None] * (2 * np.pi * view.times),
        *(like[3:] if like else np.zeros((3, len(cfos)))),
    )


def find_delays(group: Group, view: View, sync: Sync, depth: float = delays.ALL_ECHOES) -> Sync:
    layout, size = group.layout, group.timing.size
    known = group.hear(layout.dmrs, layout.dmrs_symbols, sync, view)
    heard = delays.fold(view.spectrum[:, layout.dmrs_symbols, group.band])
    found = size * delays.scan(heard, known, delays.NOT_FITTED, layout.streams, sync.centres / size, depth)
    return sync._replace(centres=found[0], radii=found[1])


def refine_delays(group: Group, reading: Reading, *, nulling: bool = True) -> Sync:
    """Look again, with the other users taken away, and an interferer too if `nulling`.

    Delays that cannot be resolved move to their mean.
    """
    layout, view, sync, size = group.layout, reading.view, reading.sync, group.timing.size
    streams, symbols = layout.streams, layout.dmrs_symbols
    known, rest = group.hear(layout.dmrs, symbols, sync, view), view.spectrum[:, symbols, group.band]
    channels = [group.channel(reading, stream, symbols) for stream in range(len(known))]
    for stream, channel in enumerate(channels):
        rest[..., group.span(stream)] -= channel * known[stream, :, : channel.shape[2]]
    rest *= streams.usable[symbols]
    mixer = spatial.whitener(rest) if _faint(reading) or (nulling and reading.fit.coloured.any()) else None
    rest = delays.fold(rest, mixer)
    fitted = np.zeros((len(known), *rest.shape[:2], known.shape[2]), np.complex64)
    for own, channel in zip(fitted, channels, strict=True):
        own[..., : channel.shape[2]] = delays.fold(channel, mixer)
    centres, radii, _ = size * delays.scan(
        rest, known, fitted, streams, sync.centres / size, delays.ALL_ECHOES
    )
    for user, place in enumerate(layout.places):
        if not delays.resolves(place.data.shape[1]):
            centres[user] = np.clip(mean_delay(reading, user), *np.multiply(delays.RANGE, size))
    return sync._replace(centres=centres, radii=radii)


def estimate(group: Group, view: View, sync: Sync, beliefs: Sequence[Belief] = ()) -> Reading:
    """Fit the channels to the DM-RS, and to the data too if there are `beliefs` about them."""
    symbols, values = group.layout.dmrs_symbols, group.layout.dmrs
    if beliefs:
        # Soft decisions are smaller than the symbols, and the channel must not grow to make up for it.
        gains = [1 / np.maximum(1 - belief.variances, _LEAST_TRUST) for belief in beliefs]
        symbols, values = ALL_SYMBOLS, group.grid([belief.means for belief in beliefs], gains)
    for again in (True, False):
        fit = group.fit(view, sync, symbols, group.hear(values, symbols, sync, view))
        if beliefs:
            powers = np.einsum("tuoo->uo", fit.moments).real
            doubts = np.zeros_like(powers)
            doubts[:, group.layout.streams.occasions] = [belief.variances for belief in beliefs]
            fit = fit._replace(errors=fit.errors + _DOUBT * doubts * powers)
        course = interpolate(fit, group.layout.streams, view.times, group.timing.size)
        if not (again and any(course.drifts.tolist())):
            break
        sync = sync._replace(drifts=sync.drifts + course.drifts)
    phases = sync.phases + course.turns[:, None] * (2 * np.pi * view.times)
    return Reading(view, Sync(sync.cfos, sync.turns + course.turns, phases, *sync[3:]), fit, course)


def sharpen(group: Group, reading: Reading) -> Reading:
    """Use the directions from which faint users come."""
    if not _faint(reading):
        return reading
    fit = spatial.shrink_beams(reading.fit, reading.course, group.layout.streams)
    return Reading(reading.view, reading.sync, fit, reading.course)


def _faint(reading: Reading) -> bool:
    course, present = reading.course, reading.fit.presence() > 0
    return bool(
        (present & (course.errors.max(axis=1) * len(reading.view.spectrum) > _FAINT * course.snrs)).any()
    )
