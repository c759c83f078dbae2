"""Causes that touch the whole block: its sign, order or domain, the pilots' order, and its timing."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from adaf.phy.monitor.suspect import DIRECTIONS, Cause, Suspect
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.pilot_search import STRONG_EVIDENCE, Scan, best_delays, strongest_directions

# Of the block's energy. Pilots that explain this share as stated are read rightly. Another reading must
# explain so many times as much as they do, and as the best delay or a likelier reading does.
_READ_RIGHTLY, _OVER_STATED, _OVER_LIKELIER = 0.5, 2, 1.15
# A delay is named if it gains this share, and so many standard deviations of chance (3 in 100,000). It spoils
# the results if the stated taps hold under the last share of what it does.
_LEAST_GAIN, _DEVIATIONS, _SPOILING = 0.06, 4, 0.6

_PILOTS = ("pilot", "active_subcarriers")
_INVERTED = Cause(
    "spectrum_inverted",
    "the block fits the pilots only when conjugated: the spectrum is inverted, or I and Q are swapped. "
    "Send the complex conjugate (in MATLAB, transpose with .' and not with ')",
)
_FFT_ORDER = Cause(
    "pilot_order",
    "the pilots fit only in the other FFT order, with their halves exchanged. Apply fftshift to them, or "
    "list active_subcarriers in the pilots' order, with 0 for DC and negative bins below it",
    _PILOTS,
)
_FROM_THE_EDGE = (
    "the pilots fit only in the other FFT order and one subcarrier off. List active_subcarriers as FFT bins, "
    "with 0 for DC: here, subtract {} from each entry"
)
_BACKWARDS = Cause(
    "pilot_order", "the pilots fit only when read backwards; reverse them, or active_subcarriers", _PILOTS
)
_CONJUGATED = Cause(
    "pilots_conjugated", "the pilots fit only when conjugated; give the symbols as they are sent", ("pilot",)
)
_SUBCARRIERS = (
    "the block fits the pilots only after an inverse FFT{}, so it holds subcarriers; send time samples"
)
_TRANSPOSED = Cause(
    "axes_swapped", 'the block fits the pilots only when transposed; state axes ("MN" or "BMN")', ("axes",)
)


def misreading(suspect: Suspect) -> Cause | None:
    """Try the block and the pilots in the other ways in which they are commonly written."""
    stated = np.maximum(suspect.gains, 0).sum()
    if stated > _READ_RIGHTLY and suspect.stated.joint_evidence(0) > STRONG_EVIDENCE:
        return None
    # A timing offset is the plainer cause, so another must fit better than that does.
    least, found = max(_OVER_STATED * stated, _OVER_LIKELIER * _best_delay(suspect.stated)[1]), None
    for cause, block, grids in _readings(suspect):
        tried = suspect.scan(block, grids)
        delays, gain = _best_delay(tried)
        if gain > least and _beyond_chance(tried, delays):
            least, found = _OVER_LIKELIER * gain, cause._replace(spoiled=suspect.results)
    return found


def timing_offset(suspect: Suspect) -> Cause | None:
    """Look for one delay, common to all users, at which the taps hold clearly more of the pilots."""
    found, cell = suspect.stated, suspect.cell
    delays, gain = _best_delay(found)
    delay = delays[len(delays) // 2]
    stated = np.maximum(suspect.gains, 0).sum()
    moved = min(abs(delay) / (found.chance * cell.num_subcarriers), 1)
    spread = math.sqrt(2 * moved * len(suspect.gains) * found.chance / (1 - found.chance) / found.freedom)
    if gain - stated <= max(_LEAST_GAIN * gain, _DEVIATIONS * spread) or not _beyond_chance(found, delays):
        return None
    way, first_tap = "later" if delay > 0 else "earlier", suspect.first_tap + delay
    detail = f"the pilots arrive {arrival(delay, suspect)}" + ", which is one prefix" * (
        cell.cp_length in delays
    )
    detail += f'; start the block that much {way} (start="auto" finds it), or set first_tap to {first_tap}'
    if cell.num_subcarriers // 2 in map(abs, delays):
        detail += ". Zadoff-Chu pilots in the other FFT order look the same"
    spoiled = suspect.results if stated < _SPOILING * gain else ()
    return Cause("timing_offset", detail, ("start", "first_tap"), {"first_tap": first_tap}, spoiled)


def arrival(delay: int, suspect: Suspect) -> str:
    taps, way = suspect.cell.delays, "later" if delay > 0 else "earlier"
    return f"about {abs(delay)} sample(s) {way} than the taps at {taps[0]} to {taps[-1]} allow"


def _readings(suspect: Suspect) -> Iterator[tuple[Cause, Complex, Complex]]:
    """Yield each cause with the block and the pilots that undo it, the likeliest first."""
    block, grids, bins = suspect.strongest, suspect.grids, suspect.cell.bins

    def listed(pilots: Complex) -> Complex:
        placed = np.zeros_like(grids)
        placed[:, bins] = pilots
        return placed

    yield _INVERTED, block.conj(), grids
    yield _FFT_ORDER, block, fft.fftshift(grids, axes=1)
    for off in (1, -1):
        shift = len(block) // 2 + off
        cause = Cause("pilot_order", _FROM_THE_EDGE.format(shift), ("active_subcarriers",))
        yield cause, block, np.roll(grids, -shift, axis=1)
    if len(bins) < len(block) or len(bins) % 2:
        # With guard bands the two sides may differ in length, and either may be listed first.
        below = int((bins >= (len(block) + 1) // 2).sum())
        for turn in sorted({below, len(bins) - below, len(bins) // 2, (len(bins) + 1) // 2} - {0, len(bins)}):
            yield _FFT_ORDER, block, listed(np.roll(grids[:, bins], turn, axis=1))
    for how, spectrum in (("", block), (" and ifftshift", fft.ifftshift(block, axes=0))):
        yield Cause("frequency_domain", _SUBCARRIERS.format(how)), fft.ifft(spectrum, axis=0), grids
    yield _CONJUGATED, block, grids.conj()
    yield _BACKWARDS, block, listed(grids[:, bins[::-1]])
    if suspect.cell.num_antennas == len(block):
        square = np.zeros((len(block), len(block)), np.complex64)
        square[suspect.model.antennas] = suspect.block.T
        yield _TRANSPOSED, strongest_directions(square, DIRECTIONS), grids


def _best_delay(found: Scan) -> tuple[range, float]:
    """Return the delays at which the pilots explain the most, and that part."""
    gains = np.maximum(found.gains(), 0).sum(axis=0)
    return best_delays(gains), float(gains.max())


def _beyond_chance(found: Scan, delays: range) -> bool:
    size = found.shares.shape[-1]
    return found.joint_evidence(delays[len(delays) // 2] % size) > STRONG_EVIDENCE + math.log(size)
