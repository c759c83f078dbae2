"""The yardstick for NR: the least that decodes an easy slot, at about srsRAN's speed.

It takes single-layer users on the whole carrier, on DM-RS ports 0 to 3 of two symbols, with no phase term.
A channel holds for four subcarriers, a CFO is a phase a symbol, and nothing is measured or tried again.
The blocks go to the receiver's own quick decoder.
"""

from collections.abc import Sequence

import numpy as np
from numba import float32
from numba import uint64 as u
from scipy import fft

from adaf.nr import Carrier, Grant, codeword
from adaf.nr.carrier import SYMBOLS_PER_SLOT
from adaf.nr.resources import resource_map
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

_GROUP = 4  # The subcarriers of one cover code.


class PlainReceiver:
    """What depends only on the carrier and the grants is prepared here, and is not timed."""

    def __init__(self, carrier: Carrier, grants: Sequence[Grant]) -> None:
        self._grants, self._prefix = grants, carrier.prefixes[-1]
        self._skipped = carrier.prefixes[0] - self._prefix
        self._pilots = np.array(grants[0].dmrs_symbols)
        self._data = np.setdiff1d(np.arange(SYMBOLS_PER_SLOT), self._pilots)
        dmrs = np.concatenate([resource_map(carrier, grant).dmrs for grant in grants])
        self._combs = np.array([grant.cdm_group(grant.dmrs_ports[0]) for grant in grants])
        self._inverses = np.array(
            [0.5 / own[:, comb::2] for own, comb in zip(dmrs, self._combs, strict=True)]
        )

    def decode(self, samples: Complex) -> list[Integer | None]:
        """Return each user's transport block, or None, from complex64 samples [M, T]."""
        symbols = samples[:, self._skipped :].reshape(len(samples), SYMBOLS_PER_SLOT, -1)
        spectra = fft.fft(symbols[..., self._prefix :])
        channels, turns, noise = _estimate(spectra, self._pilots, self._combs, self._inverses)
        weights, sinrs = _mmse(channels, noise)
        slopes = turns / (self._pilots[1] - self._pilots[0])
        values, precisions = _equalise(spectra, self._data, weights, sinrs, slopes, self._pilots[0])
        readings = zip(self._grants, values, precisions, strict=True)
        return [codeword.decode(*reading).transport_block for reading in readings]


@kernel
def _estimate(
    spectra: Complex, pilots: Integer, combs: Integer, inverses: Complex
) -> tuple[Complex, Real, float]:
    """Return the channels [G, K, M] on the first DM-RS, each user's turn by the second, and the noise."""
    antennas, users, groups = len(spectra), len(combs), inverses.shape[2] // 2
    channels, turns = np.empty((groups, users, antennas), np.complex64), np.empty(users)
    raw, noise = np.empty((2, antennas, groups), np.complex64), 0.0
    for k in range(users):
        for s in range(2):
            for m in range(antennas):
                row, inverse = spectra[m, pilots[s]], inverses[k, s]
                for g in range(groups):
                    at = _GROUP * g + combs[k] - _GROUP * groups // 2
                    raw[s, m, g] = row[at] * inverse[u(2 * g)] + row[at + 2] * inverse[u(2 * g + 1)]
        turns[k] = np.angle(np.vdot(raw[0].reshape(-1), raw[1].reshape(-1)))
        back = np.complex64(np.exp(-1j * turns[k]))
        for m in range(antennas):
            both = raw[0, m]
            for g in range(u(groups)):
                late = raw[1, m, g] * back
                noise += (both[g] - late).real ** 2 + (both[g] - late).imag ** 2
                both[g] += late
            for g in range(groups):
                around = both[u(max(g - 1, 0))] + both[u(g)] + both[u(min(g + 1, groups - 1))]
                channels[u(g), k, m] = around * float32(1 / 6)
    return channels, turns, 2 * noise / channels.size


@kernel
def _mmse(channels: Complex, noise: float) -> tuple[Real, Real]:
    """Return the unbiased weights [M, K, 2, A], in real and imaginary parts, and the SINRs [K, A]."""
    groups, users, antennas = channels.shape
    weights = np.empty((antennas, users, 2, _GROUP * groups), np.float32)
    sinrs, inverse = np.empty((users, _GROUP * groups), np.float32), np.empty((users, users), np.complex64)
    for g in range(u(groups)):
        for k in range(u(users)):
            for j in range(u(users)):
                total = np.complex64(noise * (j == k))
                for m in range(u(antennas)):
                    total += channels[g, k, m].conjugate() * channels[g, j, m]
                inverse[k, j] = total
        for k in range(u(users)):  # Gauss and Jordan's elimination, in place.
            pivot, inverse[k, k] = float32(1) / inverse[k, k].real, 1
            for j in range(u(users)):
                inverse[k, j] *= pivot
            for other in range(u(users)):
                if other != k:
                    factor, inverse[other, k] = inverse[other, k], 0
                    for j in range(u(users)):
                        inverse[other, j] -= factor * inverse[k, j]
        for k in range(u(users)):
            error = float32(noise) * inverse[k, k].real
            for a in range(u(_GROUP)):
                sinrs[k, u(_GROUP) * g + a] = (1 - error) / error
            for m in range(u(antennas)):
                weight = np.complex64(0)
                for j in range(u(users)):
                    weight += inverse[k, j] * channels[g, j, m].conjugate()
                weight *= float32(1) / (float32(1) - error)
                for a in range(u(_GROUP) * g, u(_GROUP) * (g + u(1))):
                    weights[m, k, 0, a], weights[m, k, 1, a] = weight.real, weight.imag
    return weights, sinrs


@kernel
def _equalise(
    spectra: Complex, data: Integer, weights: Real, sinrs: Real, slopes: Real, origin: int
) -> tuple[Real, Real]:
    """Return each user's symbols [K, 2, D] and their precision [K, D]."""
    users, width = len(sinrs), u(sinrs.shape[1])
    values = np.zeros((users, 2, len(data) * sinrs.shape[1]), np.float32)
    precisions, heard = np.empty((users, values.shape[2]), np.float32), np.empty((2, width), np.float32)
    for m in range(len(spectra)):
        for s in range(len(data)):
            row, first = spectra[m, data[s]].view(np.float32), u(s) * width
            for to, at in ((u(0), u(len(row)) - width), (width >> u(1), u(0))):
                for a in range(width >> u(1)):
                    heard[0, to + a], heard[1, to + a] = row[at + u(2) * a], row[at + u(2) * a + u(1)]
            for k in range(users):
                for a in range(width):
                    real, imaginary, x, y = weights[m, k, 0, a], weights[m, k, 1, a], heard[0, a], heard[1, a]
                    values[k, 0, first + a] += real * x - imaginary * y
                    values[k, 1, first + a] += real * y + imaginary * x
    for k in range(users):
        for s in range(len(data)):
            angle, first = float32(slopes[k] * (data[s] - origin)), u(s) * width
            cosine, sine = np.cos(angle), np.sin(angle)
            for a in range(width):
                x, y = values[k, 0, first + a], values[k, 1, first + a]
                values[k, 0, first + a], values[k, 1, first + a] = (
                    cosine * x + sine * y,
                    cosine * y - sine * x,
                )
                precisions[k, first + a] = sinrs[k, a]
    return values, precisions
