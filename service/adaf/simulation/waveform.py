"""One user's OFDM signal in continuous time, read at the receiver's sampling instants."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from adaf.phy.numerics.arrays import Complex, Integer


class Waveform:
    """Blocks of `symbols` [B, A] on FFT `bins`, each behind its prefix, from a clock `rate` times as fast.

    Within a block that starts at s, x(t) = Σₐ symbols[a]·exp(j2π·fₐ·(t - s) / N) / √N, with fₐ from -N/2.
    Time is in samples, and is 0 where the first prefix ends.
    """

    def __init__(self, symbols: Complex, bins: Integer, size: int, prefixes: Integer, rate: float) -> None:
        self._symbols, self._size, self._rate = symbols, size, rate
        self._frequencies = (bins + size // 2) % size - size // 2
        self._starts = np.cumsum(prefixes + size) - prefixes[0] - size
        self._edges = np.append(self._starts - prefixes, self._starts[-1] + size) - 0.5
        self._steps = np.arange(math.ceil((size + prefixes.max()) / rate) + 1)
        self._transform = _tone_sums(size, len(self._steps), rate)

    def sampled(self, delay: float, cyclic: float, first: int, count: int) -> Complex:
        """Return x(rate·(n - delay)) for `count` samples from n = `first`, each block turned by `cyclic`."""
        size = self._size
        bounds = np.ceil(self._edges / self._rate + delay).astype(np.int64)
        offsets = self._rate * (bounds[:-1] - delay) - self._starts - cyclic
        distinct, which = np.unique(offsets.round(9), return_inverse=True)
        ramps = np.exp(2j * np.pi / size * np.outer(distinct, self._frequencies)) / math.sqrt(size)
        spectra = np.zeros((len(offsets), size), np.complex64)
        spectra[:, self._frequencies + size // 2] = self._symbols * ramps.astype(np.complex64)[which]
        # The spectrum stands N/2 too high, so that its frequencies ascend.
        lowered = np.exp(-2j * np.pi * (size // 2) / size * self._rate * self._steps).astype(np.complex64)
        sent = (self._transform(spectra) * lowered)[self._steps < np.diff(bounds)[:, None]]
        samples = np.zeros(count, np.complex64)
        kept = sent[max(first - bounds[0], 0) : max(first + count - bounds[0], 0)]
        samples[max(bounds[0] - first, 0) :][: len(kept)] = kept
        return samples


def _tone_sums(size: int, count: int, rate: float) -> Callable[[Complex], Complex]:
    """Return the map from X [..., N] to Σₖ Xₖ·exp(j2π·k·rate·n / N), for n below `count`."""
    if rate == 1:
        return partial(_periodic, count)
    from scipy.signal import CZT  # Slow to import, and only a clock offset needs it.

    transform: Callable[[Complex], Complex] = CZT(size, count, np.exp(2j * np.pi * rate / size))
    return transform


def _periodic(count: int, spectra: Complex) -> Complex:
    samples: Complex = fft.ifft(spectra, norm="forward").take(np.arange(count), axis=-1, mode="wrap")
    return samples
