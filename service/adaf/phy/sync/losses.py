"""Finds where a stream has lost or gained samples, by the prefixes that no longer repeat in their places.

A prefix's sample recurs N samples later. After a loss of d samples such pairs come d early, and a pair that
straddles the loss lies only N - d apart, which gives the block and the exact count.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from adaf.phy.numerics.arrays import Complex, Integer, Real, power
from adaf.phy.sync.pilot_search import strongest_directions

_DIRECTIONS = 12
_FLOOR = 0.02  # No pair counts as more alike than an SNR of 17 dB makes it.
_DEVIATIONS = 5.0  # Chance reaches this once in 3 million, and some thousands of losses are tried.
_REACH = 3  # Samples by which echoes can blur a step of the prefixes.


@dataclass(frozen=True, slots=True)
class Loss:
    """`count` samples are missing before `sample`, in `block`, or have been added there if it is negative.

    Unless it is `exact`, the count may be out by a sample or two, or by whole blocks.
    """

    block: int
    sample: int
    count: int
    exact: bool

    def mend(self, stream: Complex) -> Complex:
        """Return the stream with zeros for what was lost, or without what was added."""
        gap = np.zeros((max(self.count, 0), stream.shape[1]), stream.dtype)
        return np.concatenate([stream[: self.sample], gap, stream[self.sample + max(-self.count, 0) :]])


class Repeats:
    """How well the samples of a stream [T, M] recur. Zeros stand for samples that were not recorded."""

    def __init__(self, stream: Complex, size: int, prefix: int) -> None:
        self.size, self.prefix = size, prefix
        self.samples = strongest_directions(stream, _DIRECTIONS)
        self._levels = power(self.samples).sum(axis=1)
        products = self.samples[size:] * self.samples[:-size].conj()
        runs = ndimage.uniform_filter1d(products, prefix, axis=0).astype(np.complex128)
        turns = (runs * power(runs)).sum(axis=0)
        self.cfo = float(np.angle(turns.sum()) / (2 * np.pi))
        self._turns = np.exp(1j * np.angle(turns)).astype(np.complex64)
        # Nothing recurs at this lag, so it shows what chance gives. Neighbouring samples are not independent.
        likeness, heard = self._likeness(size - 3 * size // 13)
        self._mean = likeness.sum() / max(heard.sum(), 1)
        sums = prefix * ndimage.uniform_filter1d((likeness - self._mean) * heard, prefix, mode="constant")
        self._spread = np.sqrt(sums @ sums / (prefix * max(heard.sum(), 1))) + 1e-9

    def at(self, lag: int, expected: float = 0.0) -> Real:
        """Return how well each sample recurs `lag` later, [T], in standard deviations of chance.

        Less half what is `expected` of a prefix, sums of these go as log-likelihood ratios.
        """
        likeness, heard = self._likeness(lag)
        scores: Real = ((likeness - self._mean) / self._spread - expected / 2) * heard
        return scores

    def before(self, places: Integer, lengths: Integer | int) -> Real:
        """Return how well the prefixes of these `lengths` before the `places` recur, summed over samples."""
        running = np.cumsum(np.pad(self.at(self.size), (1, 0)))
        sums: Real = running.take(places, mode="clip") - running.take(places - lengths, mode="clip")
        return sums

    def _likeness(self, lag: int) -> tuple[Real, Real]:
        likeness, heard = np.zeros((2, len(self.samples)))
        if 0 < lag < len(likeness):
            first, second = self._levels[:-lag], self._levels[lag:]
            along = np.vecdot(self.samples[:-lag] * self._turns, self.samples[lag:]).real
            likeness[:-lag] = -np.log1p(-np.maximum(2 * along / (first + second + 1e-30) - _FLOOR, 0))
            heard[:-lag] = (first > 0) & (second > 0)
        return likeness, heard


def find_loss(
    repeats: Repeats, bodies: Integer, prefixes: Integer, slack: int, counts: Iterable[int] = ()
) -> Loss | None:
    """Return the one loss that brings back the most prefixes, if chance would not bring back as many.

    The blocks should begin within `slack` of the `bodies`, after their `prefixes`. `counts` are tried besides
    those that show here.
    """
    size, period = repeats.size, repeats.size + repeats.prefix
    offsets = np.arange(period) - period // 2
    scores = repeats.before(bodies[:, None] + offsets, prefixes[:, None])
    earlier = np.cumsum(scores, axis=0)
    near = np.where(np.abs(offsets) <= slack, earlier - 1e-6 * np.abs(offsets), -np.inf)
    both = near.max(axis=1) + (earlier[-1] - earlier).max(axis=1)
    last = int(both.argmax())
    usual = int(near[last].argmax())
    step = usual - int(np.argmax(earlier[-1] - earlier[last]))
    tried = {step + blocks * period + off for blocks in (-1, 0, 1) for off in range(-_REACH, _REACH + 1)}
    bodies, expected = bodies + offsets[usual], both[last] / prefixes.sum()
    tried |= {*counts, _shortened(repeats, int(bodies[np.argmin(scores[:, usual] - expected * prefixes)]))}

    pairs = np.concatenate(
        [np.arange(body - each, body) for body, each in zip(bodies, prefixes, strict=True)]
    )
    whole = repeats.at(size, expected)
    found = {n: _best_place(whole, repeats.at(size - n, expected), pairs, size, n) for n in tried - {0}}
    # Counts that differ by whole blocks may fit alike, and then the least loss is taken.
    margin = _DEVIATIONS * np.sqrt(repeats.prefix) / period
    count = max(found, key=lambda n: found[n][0] - margin * (n if n > 0 else -3 * n))
    sample = found[count][1]
    end = sample + max(count, 0)
    torn, moved = pairs[(pairs < sample) & (pairs + size >= end)], pairs[pairs >= end]
    whole, straddling = repeats.at(size), _taken(repeats.at(size - count), torn).sum()
    restored = _taken(whole, moved - count).sum() + straddling
    gain = restored + _taken(whole, pairs[pairs + size < sample]).sum() - near[-1].max()
    changed = len(moved) * min(abs(count) / repeats.prefix, 1) + len(torn) + 1
    if gain < _DEVIATIONS * np.sqrt(changed) or restored < _DEVIATIONS * np.sqrt(len(moved) + len(torn) + 1):
        return None
    exact = bool(straddling > _DEVIATIONS * np.sqrt(len(torn) + 1))
    # With no pair torn, a place at a block's very end is the start of the next, which echoes have blurred.
    block = np.searchsorted(bodies - prefixes, sample + (not exact) * repeats.prefix // 2, "right") - 1
    return Loss(max(int(block), 0), sample, count, exact)


def _shortened(repeats: Repeats, body: int) -> int:
    """Return by how many samples the end of the block at `body` comes early, if it comes."""
    head = repeats.samples[max(body - repeats.prefix, 0) : max(body, 0)]
    rest = repeats.samples[max(body, 0) :][: 2 * repeats.size]
    if not 0 < len(head) <= len(rest):
        return 0
    match = power(signal.fftconvolve(rest, head[::-1].conj(), "valid", axes=0)).sum(axis=1)
    return repeats.size - len(head) - int(match.argmax())


def _best_place(whole: Real, short: Real, pairs: Integer, size: int, count: int) -> tuple[float, int]:
    """Return how well the `pairs` recur with this loss at its best place, and that place."""
    gap, first = max(count, 0), int(pairs[0])
    kept, torn, moved = _taken(whole, pairs), _taken(short, pairs), _taken(whole, pairs - count)
    changes = np.zeros(pairs[-1] + size + 2 - first)
    # As the loss moves later, a pair is first moved by it, then straddles it, and at last precedes it.
    for place, change in ((-gap, -moved), (0, torn), (size - gap, -torn), (size, kept)):
        np.add.at(changes, np.maximum(pairs + place + 1 - first, 0), change)
    gains = moved.sum() + np.cumsum(changes)
    # Inside a block all places fit alike, and the middle one is wrong by the least.
    best = np.flatnonzero(gains >= gains.max() - _DEVIATIONS)
    return float(gains.max()), max(first + int(best[len(best) // 2]), 0)


def _taken(values: Real, places: Integer) -> Real:
    return np.where((places >= 0) & (places < len(values)), values.take(places, mode="clip"), 0)
