"""Causes in time: a slot that is not where it is said to be, other prefixes, and lost samples."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from adaf.nr.carrier import SYMBOLS_PER_SLOT, Carrier
from adaf.nr.diagnosis.records import Cure
from adaf.nr.diagnosis.scene import Scene, cleaned, padded
from adaf.nr.grant import Grant
from adaf.nr.samples import Matcher, search_cfos
from adaf.phy.errors import Notice
from adaf.phy.monitor.causes import loss_notice
from adaf.phy.numerics.arrays import Complex, Integer, Real, power
from adaf.phy.sync.losses import Loss, Repeats, find_loss
from adaf.phy.sync.pilot_search import strongest_directions

_DEVIATIONS = 6.0  # Of a match over the others. It is the best of some 100,000, and a trial follows.
_BETTER = 1.15  # Other prefixes must repeat so many times as well as the stated ones.
_LOUD = 0.8  # Of the loudest slot's power.


def arrivals(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Find the DM-RS anywhere within a slot of its place, though the samples begin or end there."""
    reading, length = scene.reading, scene.carrier.num_samples
    match = _matches(scene, grant).sum(axis=0)[: 2 * length]
    late = int(match.argmax()) - length
    if _stands_out(match) and abs(late) > scene.prefix // 4:
        # Another port's DM-RS is this one's at a delay, and a neighbouring cell's may be.
        gain_db = None if scene.is_shared(grant) else 10.0
        yield Cure(replace(reading, start=reading.start + late), _off_time(scene, late), gain_db, mends=True)


def _off_time(scene: Scene, late: int) -> Notice:
    reading = scene.reading
    start = reading.origin + reading.start + late
    missing = reading.start + late + scene.carrier.num_samples - len(reading.stream)
    if start < -scene.prefix:
        return Notice("slot_cut_off", f"the slot starts about {-start} samples before the first that came")
    detail = (
        f"the signal arrives about {abs(late)} samples {'later' if late > 0 else 'earlier'} than start says"
    )
    detail += f", so that its last {missing} are missing" * (missing > scene.prefix)
    return Notice(
        "timing_offset", detail, ("start",), {"start": start} if start >= 0 and missing <= 0 else {}
    )


def losses(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Find lost samples by the prefixes, and by the distances at which the DM-RS symbols came."""
    heard = scene.outcome[grant.user_id]
    if not heard.found and not scene.match(grant).shares.max() > 0.5:
        return
    reading, length = scene.reading, scene.carrier.num_samples
    places = [int(each[: 2 * length].argmax()) for each in _matches(scene, grant) if _stands_out(each)]
    counts = {one - other + off for one, other in pairwise(places) for off in (-1, 0, 1)}
    sending = np.flatnonzero(np.any([scene.occupied(each).any(axis=1) for each in reading.grants], axis=0))
    prefixes = np.array(scene.carrier.prefixes)[sending]
    scene.budget.spend(40 * scene.components.size)
    loss = find_loss(scene.repeats, scene.bodies[sending], prefixes, scene.prefix // 2, counts)
    # Prefixes that are all out of place show only that the slot is.
    tried = [replace(loss, block=int(sending[loss.block]))] if loss and (loss.block or loss.exact) else []
    # A narrow signal's prefixes still repeat after the loss of a sample or two, but its errors show where.
    if not tried and len(spoilt := heard.spoilt_symbols) and heard.found and not scene.moves(grant):
        middle = int(scene.bodies[spoilt[0]]) + scene.size // 2
        tried = [Loss(int(spoilt[0]), middle, count, False) for count in (1, 2, -1, -2)]
    for each in tried:
        stream = replace(each, sample=max(each.sample + reading.start - scene.size, 0)).mend(reading.stream)
        # The symbol that was torn stays so, and may keep the SINR almost as low as it was.
        yield Cure(replace(reading, stream=stream), loss_notice(each, "symbol"), 1.0 if loss else 3.0)


def prefixes(scene: Scene, _: Grant) -> Iterator[Cure]:
    """Try symbols that all have one prefix, of any length, or that have LTE's."""
    size, stated = scene.size, np.array(scene.carrier.prefixes)
    samples = cleaned(scene.reading.stream, scene.reading.start - size, 20 * size)
    repeats = Repeats(strongest_directions(samples, len(scene.spectrum)), size, scene.prefix)
    lte = size // 128 * (9 + (np.arange(SYMBOLS_PER_SLOT) % 7 == 0))
    even = np.arange(size // 32, size // 4 + 1)[:, None] + np.zeros_like(stated)
    patterns = np.vstack([stated, lte, even])
    scene.budget.spend(4 * repeats.samples.size)
    # Each pattern has its best start nearby, since a start that was searched for suits the stated one.
    offsets = np.arange(-size // 2, size // 2, max(size // 512, 1))[:, None, None]
    bodies = np.cumsum(patterns + size, axis=1)
    fits = repeats.before(bodies + offsets, patterns).sum(axis=2) / np.sqrt(patterns.sum(axis=1))
    offset, best = np.unravel_index(fits.argmax(), fits.shape)
    if fits.max() > max(_DEVIATIONS, _BETTER * fits[:, 0].max()):
        lengths = sorted({*patterns[best].tolist()}, reverse=True)
        detail = (
            f"the symbols have prefixes of {' and '.join(map(str, lengths))} samples, where TS 38.211 gives "
            f"this slot {' and '.join(map(str, sorted({*stated.tolist()}, reverse=True)))}"
        )
        stream = _recut(scene, samples, bodies[best] + int(offsets[offset, 0, 0]), repeats.cfo)
        yield Cure(replace(scene.reading, stream=stream, start=0), Notice("wrong_prefixes", detail))


def _recut(scene: Scene, samples: Complex, bodies: Integer, cfo: float) -> Complex:
    """Return the slot with the standard's prefixes, and with the turn that the `cfo` would then have made."""
    pieces, size = [], scene.size
    for body, prefix, place in zip(bodies, scene.carrier.prefixes, scene.carrier.symbol_starts, strict=True):
        turn = np.exp(2j * np.pi * cfo * (place - body) / size)
        pieces.append(padded(samples, body - prefix, prefix + size) * np.complex64(turn))
    return np.concatenate(pieces)


def blind_starts(stream: Complex, carrier: Carrier) -> list[int]:
    """Return the starts at which prefixes repeat, the likeliest first, or else where the power rises."""
    length, size, prefix = carrier.num_samples, carrier.fft_size, min(carrier.prefixes)
    levels = power(cleaned(stream[:, :4], 0, len(stream))).sum(axis=1)
    levels = ndimage.uniform_filter1d(levels, length, mode="constant", origin=-(length // 2))
    onset = min(int(np.argmax(levels >= _LOUD * levels.max())), len(stream) - length)
    first = max(onset - length // 2, 0)
    repeats = Repeats(strongest_directions(cleaned(stream, first, 3 * length), 4), size, prefix)
    starts = np.arange(-prefix, min(len(stream) - first - length + prefix, 2 * length))
    fits = repeats.before(starts[:, None] + carrier.symbol_starts, np.array(carrier.prefixes)).sum(axis=1)
    peaks = np.flatnonzero(
        (fits == ndimage.maximum_filter1d(fits, size)) & (fits >= min(fits.max() / 2, fits.max()))
    )
    found = first + starts[peaks[np.argsort(-fits[peaks])][: 2 * SYMBOLS_PER_SLOT]]
    if fits.max() < _DEVIATIONS * np.sqrt(sum(carrier.prefixes)):
        return [onset]
    return [*map(int, np.clip(found, 0, len(stream) - length))]


def _matches(scene: Scene, grant: Grant) -> Real:
    """Return how well each DM-RS symbol matches, [D, T], for a slot that starts a slot early or later."""
    if grant not in scene.arrivals:
        length, cfos = scene.carrier.num_samples, search_cfos(min(scene.reading.max_cfo, 0.5))
        samples = strongest_directions(
            cleaned(scene.reading.stream, scene.reading.start - length, 3 * length), 4
        )
        scene.budget.spend(2 * samples.size * len(cfos) * len(grant.dmrs_symbols) * grant.num_layers)
        scene.arrivals[grant] = Matcher(np.ascontiguousarray(samples.T), scene.carrier).shares(grant, cfos)
    return scene.arrivals[grant]


def _stands_out(match: Real) -> bool:
    usual = match[match > 1e-3 * match.max()]
    return bool(len(usual) and match.max() > usual.mean() + _DEVIATIONS * usual.std())
