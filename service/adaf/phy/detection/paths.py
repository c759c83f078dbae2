"""How the users' delays and CFOs carry their symbols to the bins of a band."""

from functools import cached_property

import numpy as np
from scipy import fft

from adaf.phy.detection.band import Band
from adaf.phy.numerics.arrays import Complex, Integer, Real, phasors, power

_SAME_LEAKAGE = 0.005  # A change of CFO that moves under 1% of any power to another bin.
_STALE = 0.01  # Rotations are worked out again once a change of CFO has put this share of the noise in them.


class Paths:
    """Each user's channel as a mixture of its first `ranks` [K] delay `modes` [K, R, L].

    The CFO's rotation wraps at each user's mean delay, `centres` [K], which leaves the least to correct.
    A tap at another delay, its `lags` [K, L] later, is turned by the CFO in between.
    """

    def __init__(self, band: Band, modes: Complex, ranks: Integer, taps: Complex) -> None:
        """`taps` [K, L, M] are the channels as the pilots showed them."""
        self.band, self.ranks, self.modes = band, ranks, modes
        self.used = np.arange(modes.shape[1]) < ranks[:, None]
        profiles, delays = power(taps).sum(axis=2), band.model.delays
        self.centres = np.rint(profiles @ delays / (profiles.sum(axis=1) + 1e-30)).astype(int)
        self.lags = delays - self.centres[:, None]
        self._energies, self._inertia = profiles.sum(axis=1), np.vecdot(profiles, self.lags**2)
        self._rotation: Rotation | None = None
        self._leakage: Leakage | None = None
        self._turned: tuple[Real, Complex, Complex] | None = None

    def rotation(self, cfos: Real, noise: float) -> "Rotation":
        """Return what CFOs of about `cfos` [K] do. One that is out by δ leaks π²δ²/3 of a user's power."""
        last = self._rotation
        if last is None or ((cfos - last.cfos) ** 2 * self._energies).max() * np.pi**2 / 3 > _STALE * noise:
            self._rotation = last = Rotation(self.band, cfos, self.centres)
        return last

    def turned(self, rates: Real, noise: float) -> tuple[Complex, Complex]:
        """Return the modes, and their responses [K, R, n], for CFOs of `rates` [K] radians a sample."""
        if self._turned is None or ((rates - self._turned[0]) ** 2 * self._inertia).max() > _STALE * noise:
            modes, responses = (
                self.modes * phasors(rates[:, None] * self.lags)[:, None],
                self.band.tap_responses,
            )
            self._turned = rates, modes, np.zeros((*modes.shape[:2], responses.shape[1]), np.complex64)
            self._turned[2][self.used] = modes[self.used] @ responses
        return self._turned[1:]

    def leakage(self, offsets: Real) -> "Leakage":
        """Return how CFOs of about `offsets` [K] spread power over the bins."""
        if self._leakage is None or np.abs(offsets - self._leakage.offsets).max() > _SAME_LEAKAGE:
            self._leakage = Leakage(self.band, offsets)
        return self._leakage


class Rotation:
    """What the users' `cfos` [K] do to their symbols, beyond the band's. It wraps at their `centres` [K]."""

    def __init__(self, band: Band, cfos: Real, centres: Integer) -> None:
        self._band, self.cfos, self.offsets, size = band, cfos, cfos - band.common_cfo, band.size
        times = (np.arange(size) + centres[:, None]) % size - (size - 1) / 2
        self._factors = phasors(2 * np.pi / size * self.offsets[:, None] * times)[:, None]
        self._conjugates = self._factors.conj()
        self._last: tuple[Complex, Complex, Complex] | None = None

    def apply(self, symbols: Complex) -> tuple[Complex, Complex]:
        """Return the signals [K, S, N] of `symbols` [K, S, A], and their z [S, K, n], both only to be read.

        A pass often starts from the decisions with which the one before ended.
        """
        if self._last is None or not np.array_equal(symbols, self._last[0]):
            self._last, signals = None, self._band.model.time_signal(symbols)
            signals *= self._factors
            self._last = symbols, signals, self._band.gather(fft.fft(signals, norm="ortho"))
        return self._last[1:]

    def signals(self, values: Complex) -> Complex:
        """Turn `values` [S, K, n] in the bins into signals [K, S, N]."""
        signals: Complex = fft.ifft(self._band.scatter(values), norm="ortho", overwrite_x=True)
        return signals

    def undo(self, signals: Complex) -> Complex:
        """Return the symbols [K, S, A] of `signals`, which are used up."""
        signals *= self._conjugates
        return self._band.model.subcarriers(signals, overwrite=True)

    @cached_property
    def leaks(self) -> Complex:
        """What a symbol puts into each bin from its own on, [K, N]."""
        leaks: Complex = fft.fft(self._factors[:, 0], norm="forward")
        return leaks


class Leakage:
    """How the users' CFOs, at `offsets` [K] from the band's, share each subcarrier's power among the bins."""

    def __init__(self, band: Band, offsets: Real) -> None:
        self._band, self.offsets = band, offsets
        leaks = fft.fft(
            phasors(2 * np.pi / band.size * np.outer(offsets, np.arange(band.size))), norm="forward"
        )
        self._shares = fft.rfft(power(leaks).astype(np.float64))[:, None]
        self._last: tuple[Real, Real] | None = None

    def spread(self, powers: Real) -> Real:
        """Turn `powers` [K, S, A] into [S, K, n]."""
        if self._last is None or not np.array_equal(powers, self._last[0]):
            self._last = (
                powers,
                self._band.gather(self._convolve(self._band.model.place(powers), self._shares)),
            )
        return self._last[1]

    def collect(self, powers: Real) -> Real:
        """The adjoint of `spread`."""
        return self._convolve(self._band.scatter(powers), self._shares.conj()).take(
            self._band.model.cell.bins, axis=-1
        )

    def _convolve(self, powers: Real, shares: Complex) -> Real:
        leaked: Real = fft.irfft(fft.rfft(powers.astype(np.float64)) * shares, self._band.size)
        return np.maximum(leaked, 0, dtype=np.float32)
