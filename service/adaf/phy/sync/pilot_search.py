"""Where in delay and frequency a block holds each pilot, found without the users' angles.

A pilot's *share* is the part of the block's energy that its matched filter gathers in the cell's taps.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import NO_PILOT
from adaf.phy.numerics.arrays import Complex, Real

# In nats: chance reaches it about once in 1e9 tries.
STRONG_EVIDENCE = 21.0
# The quiet between bursts must not be raised to their level, so no block counts as over 20 dB weaker.
_QUIET = 0.01
_FULLEST_SHARE = 1 - 1e-4  # Keeps the evidence of a noiseless pilot finite.
_ABOUT_BEST = 0.98  # Of the best gain.
# Guard bands blur each tap into its neighbours: by so many taps at most, once 5% of the band is empty.
_MOST_BLUR, _GUARDED = 3, 1.05
_SAMPLED_DISTANCES = 6
# Complex values in one batch of transforms, which bounds the memory in use.
_BATCH = 1 << 20
_MOST_SHARES = 1 << 20


@dataclass(frozen=True, eq=False)
class Scan:
    """`shares` [K, Φ, N] of each pilot at each of the `cfos` [Φ], with the taps moved by each delay.

    The wrong pilot gets a share of `chance` on average, and strays from it as a mean of `freedom` draws.
    The taps are widened by `blur` on each side.
    """

    shares: Real
    cfos: Real
    chance: float
    freedom: float
    blur: int

    def evidence(self, shares: Real | float) -> Real:
        """Return about -ln of the probability that the wrong pilot gets such shares."""
        seen, chance = np.clip(shares, self.chance, _FULLEST_SHARE), self.chance
        divergence = chance * np.log(chance / seen) + (1 - chance) * np.log((1 - chance) / (1 - seen))
        evidence: Real = self.freedom * divergence
        return evidence

    def gains(self) -> Real:
        """Return each pilot's share above chance at its best CFO, [K, N], scaled so that all is 1."""
        gains: Real = (self.shares.max(axis=1) - self.chance) / (1 - self.chance)
        return gains

    def joint_evidence(self, delay: int) -> float:
        """Return the evidence that some of the pilots are there, less what choosing their CFOs gives."""
        each = self.evidence(self.shares[..., delay].max(axis=1))
        return float(np.maximum(each - math.log(len(self.cfos) * len(each)), 0).sum())


def best_delays(gains: Real) -> range:
    """Return the run of delays nearest 0 at which `gains` [N], by cyclic delay, are about at their best."""
    size, level = len(gains), gains >= _ABOUT_BEST * gains.max()
    first = last = min(
        ((int(d) + size // 2) % size - size // 2 for d in np.flatnonzero(level)), key=abs, default=0
    )
    while last - first < size and level[(first - 1) % size]:
        first -= 1
    while last - first < size and level[(last + 1) % size]:
        last += 1
    return range(first, last + 1)


def cfo_grid(max_cfo: float, step: float = 0.25) -> Real:
    """Return CFOs that cover ±`max_cfo`, about `step` apart, with 0 among them."""
    return np.linspace(-max_cfo, max_cfo, 2 * max(round(max_cfo / step), 1) + 1)


def search_grid(cell: Cell, max_cfo: float, step: float = 0.25) -> Real:
    """Return CFOs at which to scan all the cell's pilots: as far as `max_cfo`, or as the work allows."""
    step *= 1 if max_cfo < 2 else 2
    affordable = _MOST_SHARES / (max(len(cell.users), 1) * cell.num_subcarriers) * step / 2
    return cfo_grid(min(max_cfo, max(affordable, 0.5)), step)


def pilot_grids(cell: Cell, block: int = 0) -> Complex:
    """Return a block's pilots on the whole FFT grid, [K, N]."""
    grids = np.zeros((len(cell.users), cell.num_subcarriers), np.complex64)
    grids[:, cell.bins] = cell.grid.pilots[:, block]
    return grids


def normalised(samples: Complex) -> Complex:
    """Give each antenna of [T, M] zero mean and unit power, so that a faulty one cannot hide the pilots."""
    values = np.nan_to_num(np.asarray(samples, np.complex128), nan=0, posinf=0, neginf=0)
    values /= np.maximum(np.abs(values.real), np.abs(values.imag)).max(axis=0) + 1e-300
    values -= values.mean(axis=0)
    values /= np.sqrt(np.mean(np.abs(values) ** 2, axis=0)) + 1e-12
    return values.astype(np.complex64)


def block_energies(powers: Real, size: int) -> Real:
    """Return the energy in the `size` samples from each of `powers` [T] on, by which to divide a match."""
    running = np.cumsum(np.concatenate([[0], powers]), dtype=np.float64)
    energies = running[size:] - running[:-size]
    floored: Real = energies + (_QUIET * energies.max() + 1e-30)
    return floored


def strongest_directions(samples: Complex, count: int) -> Complex:
    """Reduce samples [T, M] to their `count` principal components, [T, count]."""
    columns = samples.shape[1]
    if columns <= count:
        return samples
    # Two steps of subspace iteration from evenly spaced antennas come near enough.
    basis = samples[:, np.linspace(0, columns - 1, count).round().astype(int)]
    for _ in range(2):
        weights = linalg.qr(samples.conj().T @ basis, mode="economic", check_finite=False)[0]
        basis = samples @ weights
    return basis


def scan(block: Complex, grids: Complex, cell: Cell, cfos: Real) -> Scan:
    """Match a block [N, R] against pilots [K, N] at every cyclic delay and each of the `cfos`."""
    size = len(block)
    # Phase alone keeps the filter unitary on the pilot's subcarriers, so that shares sum to 1.
    used = np.abs(grids) > NO_PILOT * np.abs(grids).max(axis=1, keepdims=True)
    filters = (np.exp(-1j * np.angle(grids)) * used).astype(np.complex64)
    rows = np.ascontiguousarray(block.T, np.complex64)
    profiles = np.empty((len(grids), len(cfos), size), np.float32)
    step = max(_BATCH // rows.size, 1)
    for first in range(0, len(cfos), step):
        turns = np.exp(-2j * np.pi * np.outer(cfos[first : first + step], np.arange(size)) / size)
        spectra = fft.fft(turns.astype(np.complex64)[:, None] * rows, overwrite_x=True)
        for user, matched in enumerate(filters):
            taps = fft.ifft(spectra * matched, overwrite_x=True)
            profiles[user, first : first + step] = _energy(taps)
    profiles /= float(np.vdot(rows, rows).real) + 1e-30

    span = size / used.sum(axis=1).min()
    blur = min(math.ceil(span), _MOST_BLUR, (size - len(cell.delays)) // 4) if span > _GUARDED else 0
    width = len(cell.delays) + 2 * blur
    rolled = np.roll(profiles, blur - cell.first_tap, axis=2)
    running = np.cumsum(np.concatenate([rolled, rolled[..., :width]], axis=2), axis=2, dtype=np.float64)
    shares = running[..., width - 1 : width - 1 + size] - running[..., :size] + rolled
    return Scan(shares, cfos, width / size, _freedom(fft.fft(rows), width), blur)


def _energy(taps: Complex) -> Real:
    """Sum the power of [..., R, T] over R."""
    parts = taps.view(np.float32)
    squares = np.einsum("...rt,...rt->...t", parts, parts)
    energy: Real = squares[..., 0::2] + squares[..., 1::2]
    return energy


def _freedom(spectra: Complex, width: int) -> float:
    """Find how far the share of a pilot with random phases strays, for a block's spectra [R, N].

    Its variance sums, over pairs of subcarriers, their squared inner product times the squared transform
    of the window. That transform is narrow, so a few distances between subcarriers stand for all.
    """
    size = spectra.shape[1]
    reach = min(size // 2, 2 * size // width)
    distances = np.unique(np.linspace(1, reach, _SAMPLED_DISTANCES).round().astype(int))
    conjugate = spectra.conj() / (np.vdot(spectra, spectra).real + 1e-30)
    products = [np.einsum("rn,rn->n", np.roll(spectra, gap, axis=1), conjugate) for gap in distances]
    gaps = np.arange(1, size // 2 + 1)
    likeness = np.interp(gaps, distances, [np.vdot(each, each).real for each in products])
    window = np.sin(np.pi * gaps * width / size) / (size * np.sin(np.pi * gaps / size))
    chance = width / size
    return min(float(chance * (1 - chance) / (2 * likeness @ window**2 + 1e-12)), spectra.size)


def linear_shares(stream: Complex, grids: Complex, cell: Cell, cfos: Real) -> Real:
    """Return the pilots' summed shares, each at its best CFO, in the block at each sample of [T, R]."""
    size, taps = cell.num_subcarriers, len(cell.delays)
    before = max(-cell.first_tap, 0)
    padded = np.pad(stream.T.astype(np.complex64), ((0, 0), (before, max(cell.first_tap + taps, 0))))
    length, lags = fft.next_fast_len(padded.shape[1]), padded.shape[1] - size + 1
    spectra = fft.fft(padded, length)
    energy = block_energies(_energy(np.ascontiguousarray(padded)), size)
    signals = fft.ifft(grids / np.linalg.norm(grids, axis=1, keepdims=True), norm="ortho")
    turns = np.exp(2j * np.pi * np.outer(cfos, np.arange(size)) / size)
    count, first = len(stream) - size + 1, before + cell.first_tap
    total = np.zeros(count)
    for signal in signals:
        best = np.zeros(count)
        for turn in turns:
            matched = fft.fft((signal * turn).astype(np.complex64), length).conj()
            profile = _energy(fft.ifft(spectra * matched, overwrite_x=True))[:lags] / energy
            gathered = np.cumsum(np.concatenate([[0], profile]))[first:]
            np.maximum(best, gathered[taps : taps + count] - gathered[:count], out=best)
        total += best
    return total
