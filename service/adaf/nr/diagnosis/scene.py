"""What the searches for a cause share: a reading's samples and spectrum, and how well DM-RS match them."""

import math
from collections.abc import Iterator
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy import fft

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from adaf.nr.diagnosis.records import Outcome, Reading
from adaf.nr.grant import Grant
from adaf.nr.resources import resource_map
from adaf.phy.monitor.budget import Budget
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power
from adaf.phy.sync.losses import Repeats
from adaf.phy.sync.pilot_search import strongest_directions

_DIRECTIONS = 8  # The principal components that stand for the array.
_DEVIATIONS = 4.0  # Chance passes this 3 times in 100,000, and then costs one trial.
AFTER_SEARCH = 6.0  # The best of many must reach this, which chance does once in 1e9.
_SURE_SHARE = 0.75  # On a PRB or two even a perfect match is short of those deviations.
_MOVING = 0.004  # A Doppler spread, in subcarrier spacings, that turns a path by 20° in a slot.
_CALL = 1 << 14  # The work that a small match is counted as.


class Match(NamedTuple):
    """The `shares` of its comb's energy that a DM-RS gathers above chance in each of its symbols, 1 at best.

    By chance their mean strays by `std`.
    """

    shares: Real
    std: float

    @property
    def share(self) -> float:
        return float(self.shares.mean())

    @property
    def significant(self) -> bool:
        return self.exceeds(_DEVIATIONS)

    def exceeds(self, deviations: float) -> bool:
        return self.share > min(deviations * self.std, _SURE_SHARE)


class Scene:
    """A `reading`, and its `outcome`."""

    def __init__(self, reading: Reading, outcome: Outcome, budget: Budget) -> None:
        self.reading, self.outcome, self.budget = reading, outcome, budget
        self.carrier, self.size, self.prefix = (
            reading.carrier,
            reading.carrier.fft_size,
            min(reading.carrier.prefixes),
        )
        self.found = [grant for grant in reading.grants if outcome[grant.user_id].found]
        self.arrivals: dict[Grant, Real] = {}  # Kept for `timing`.

    @cached_property
    def samples(self) -> Complex:
        """The slot and a symbol on either side, [T, M], at about unit power and without DC."""
        return cleaned(
            self.reading.stream, self.reading.start - self.size, self.carrier.num_samples + 2 * self.size
        )

    @cached_property
    def bodies(self) -> Integer:
        """Each symbol's first sample after its prefix, in `samples`."""
        return self.size + self.carrier.symbol_starts

    @cached_property
    def components(self) -> Complex:
        return strongest_directions(self.samples, _DIRECTIONS)

    @cached_property
    def repeats(self) -> Repeats:
        return Repeats(self.components, self.size, self.prefix)

    @cached_property
    def cfo(self) -> float:
        """The CFO that the prefixes show, with the whole subcarriers of the users who were clearly found."""
        heads = self.bodies[:, None] + np.arange(-self.prefix, 0)
        part = float(
            np.angle(np.vdot(self.components[heads], self.components[heads + self.size])) / (2 * np.pi)
        )
        known = [
            heard.user.cfo
            for heard in self.outcome.values()
            if heard.user.cfo and (heard.user.sinr_db or 0) > 0
        ]
        return part + (round(fmean(known) - part) if known and self.reading.max_cfo > 0.5 else 0)

    @cached_property
    def spectrum(self) -> Complex:
        """The symbols [R, 14, N] without that CFO or the stated phase term. Subcarrier k is at index k."""
        return self.spectrum_of(self.components)

    @cached_property
    def levels(self) -> Real:
        """The power of each resource element, [14, N]."""
        levels: Real = power(self.spectrum).mean(axis=0)
        return levels

    def spectrum_of(self, samples: Complex) -> Complex:
        advance, middle = self.prefix // 4, self.carrier.num_subcarriers // 2
        firsts, steps = self.bodies - advance, np.arange(self.size)
        within = np.exp(2j * np.pi * (middle - self.cfo) * (steps - advance) / self.size)
        between = np.exp(-2j * np.pi * self.cfo * self.bodies / self.size) * self.carrier.symbol_phases.conj()
        blocks = samples.T[:, firsts[:, None] + steps] * np.outer(between, within).astype(np.complex64)
        spectrum: Complex = fft.fft(blocks, norm="ortho", overwrite_x=True)
        return spectrum * np.exp(2j * np.pi * advance * steps / self.size).astype(np.complex64)

    def dmrs(self, grant: Grant, carrier: Carrier | None = None) -> tuple[Integer, Complex]:
        """Return the subcarriers [D, W] of the D DM-RS symbols, and what is sent there [layers, D, W]."""
        resources = resource_map(carrier or self.carrier, grant)
        firsts = [hop.first_subcarrier for hop in resources.hops for _ in hop.dmrs_symbols]
        return np.add.outer(firsts, np.arange(resources.dmrs.shape[2])), resources.dmrs

    def delays(self, width: int, length: int) -> Integer:
        """Return where a channel on time lies in the inverse FFT, of `length`, of `width` subcarriers."""
        reach = (self.prefix / self.size + 1 / width) * length
        return np.arange(-math.ceil(reach / 2), math.ceil(reach) + 1)

    def match(self, grant: Grant, carrier: Carrier | None = None, shift: int = 0) -> Match:
        """Match the grant's DM-RS to what came `shift` subcarriers higher."""
        places, sent = self.dmrs(grant, carrier)
        received = self.spectrum[:, np.array(grant.dmrs_symbols)[:, None], (places + shift) % self.size]
        self.budget.spend(_CALL + 2 * received.size * len(sent))
        width, comb = sent.shape[2], (sent[:, 0] != 0).any(axis=0)
        length, pilots = fft.next_fast_len(2 * width), np.count_nonzero(sent[0, 0])
        delays = self.delays(width, length)
        taps = fft.ifft(received * (sent.conj() / np.abs(sent).max())[:, None], length)[..., delays]
        shares = power(taps).sum(axis=(0, 1, 3)) * length * width / pilots
        chance = min(len(sent) * len(delays) * width / (length * comb.sum()), 0.9)
        # Antennas count for as many as are independent on neighbouring subcarriers.
        on_comb = received[..., comb]
        levels = power(on_comb).sum(axis=0)
        alike = power((on_comb[..., 2:] * on_comb[..., :-2].conj()).sum(axis=0)).sum()
        alike /= (levels[:, 2:] * levels[:, :-2]).sum() + 1e-30
        std = math.sqrt(max(alike, 1 / len(received)) * chance / (1 - chance) / levels.size)
        return Match((shares / (levels.sum(axis=1) + 1e-30) - chance) / (1 - chance), std)

    def occupied(self, grant: Grant) -> Mask:
        """Mark the grant's resource elements, [14, N]."""
        marks = np.zeros((SYMBOLS_PER_SLOT, self.size), bool)
        for first, symbols, _ in grant.hops:
            marks[symbols.start : symbols.stop, first : first + SUBCARRIERS_PER_PRB * grant.num_prb] = True
        return marks

    def moves(self, grant: Grant) -> bool:
        """Say whether the user's channel changes enough within the slot to spoil symbols by itself."""
        spread = self.outcome[grant.user_id].user.doppler_spread_hz or 0
        return spread > _MOVING * self.carrier.subcarrier_spacing_hz

    def is_shared(self, grant: Grant) -> bool:
        """Say whether another grant has some of its resource elements."""
        own = self.occupied(grant)
        return any(
            self.occupied(each)[own].any() for each in self.reading.grants if each.user_id != grant.user_id
        )

    def beside(self, grant: Grant) -> Iterator[Grant]:
        """Yield the other users who were found, and share some of the grant's resource elements."""
        own = self.occupied(grant)
        return (
            each for each in self.found if each.user_id != grant.user_id and self.occupied(each)[own].any()
        )


def padded(stream: Complex, first: int, count: int) -> Complex:
    """Return `count` samples from the `first`, with zeros for those that the stream [T, M] lacks."""
    if 0 <= first <= len(stream) - count:
        return stream[first : first + count]
    piece, own = (
        np.zeros((count, stream.shape[1]), stream.dtype),
        stream[max(first, 0) : max(first + count, 0)],
    )
    piece[max(-first, 0) :][: len(own)] = own
    return piece


def cleaned(stream: Complex, first: int, count: int) -> Complex:
    """Return those samples without DC or values that are not finite, in single precision near unit power."""
    own = stream[max(first, 0) : max(first + count, 0)]
    own = own if np.isfinite(own).all() else np.nan_to_num(own, nan=0, posinf=0, neginf=0)
    if own.any():
        own = own / np.abs(own).max()
        own = own - own.mean(axis=0) * (own != 0)
        own /= np.sqrt(power(own).mean()) + 1e-30
    return padded(np.ascontiguousarray(own, np.complex64), min(first, 0), count)
