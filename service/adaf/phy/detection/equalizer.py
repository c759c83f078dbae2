"""MMSE equalisation of all users together, with the inter-carrier interference of their CFOs removed."""

import numpy as np
from scipy import fft

from adaf.phy.detection.delays import gather, spread
from adaf.phy.detection.matched import matched_filter
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.solver import conjugate_gradients


class Equalizer:
    """For users with `taps` [K, L, M] and `cfos` [K], whose rotations are centred on the block.

    Differing CFOs couple all subcarriers, so the normal equations are solved by conjugate gradients.
    A CFO commutes with the channel, except in the first L - 1 samples, where delayed copies wrap around.
    So once each user's signal is rotated, the problem is one K × K system per subcarrier, plus a
    correction over those samples. The systems alone are the preconditioner, and give the error variances.
    """

    def __init__(self, model: CellModel, cfos: Real, taps: Complex, noise: float) -> None:
        cell, users = model.cell, np.arange(len(cfos))
        size, length = cell.num_subcarriers, cell.num_taps
        self._model, self._taps, self._noise = model, taps.astype(np.complex64), max(noise, 1e-6)
        self._rotations = model.centred_rotation(cfos).astype(np.complex64)
        # The first tap's delay is moved onto the symbols, so that the taps lie at 0 to L - 1.
        self._delay = model.tap_responses[0].astype(np.complex64)
        shifted = (taps * model.rotation(cfos)[:, :length, None]).astype(np.complex64)
        self._rows = shifted.reshape(-1, taps.shape[2])
        # In sample n, the taps after the nth carry a signal that was rotated a whole block later.
        wrapped = np.arange(length)[:, None] > np.arange(length - 1)
        self._unwrap = np.where(wrapped, np.exp(-2j * np.pi * cfos)[:, None, None], 1).astype(np.complex64)[
            :, :, None
        ]

        responses = fft.fft(shifted.transpose(1, 0, 2), size, axis=0)
        self._grams = responses.conj() @ responses.transpose(0, 2, 1)
        landing = (cell.bins + np.rint(cfos).astype(int)[:, None]) % size
        used = np.zeros((size, len(users)), bool)
        used[landing, users[:, None]] = True
        grams = (self._grams * (used[:, None] & used[..., None])).astype(np.complex128)
        gains = grams[:, users, users].real
        # Guard bins carry only leakage; a typical gain there keeps it from being amplified.
        grams[:, users, users] += self._noise + 1e-6 * gains + ~used * gains.mean(axis=0)
        inverses = np.linalg.inv(grams)
        self._inverses = inverses.astype(np.complex64)
        biased = np.minimum(self._noise * inverses[landing, users[:, None], users[:, None]].real, 1 - 1e-6)
        self._unbias = (1 / (1 - biased))[:, None].astype(np.float32)
        self._variances = biased[:, None].astype(np.float32) * self._unbias

    def __call__(self, blocks: Complex) -> tuple[Complex, Real]:
        """Return unbiased symbols and their error variances, [K, B, A], each block still at its own phase."""
        targets = matched_filter(self._model, blocks, self._taps, self._rotations) * self._delay
        # Stop when the solver's error is a few percent of what the noise causes.
        solved = conjugate_gradients(
            self._normal, self._precondition, targets, 0.04 * self._noise * targets.size
        )
        values = solved * (self._unbias * self._delay.conj())
        return np.ascontiguousarray(values), np.repeat(self._variances, len(blocks), axis=1)

    def _normal(self, symbols: Complex) -> Complex:
        signals = self._rotated(symbols)
        outputs = _per_subcarrier(self._grams, signals)
        users, length, _ = self._taps.shape
        if length > 1:
            # The samples that the first L - 1 outputs depend on. Over these the cyclic delays do not wrap.
            window = np.arange(1 - length, length - 1) % signals.shape[2]
            still, lags = np.ones((users, len(window)), np.complex64), np.arange(length)
            delayed = spread(np.ascontiguousarray(signals[..., window]), still, lags)
            edge = delayed[..., length - 1 :]
            exact = self._unwrap.conj() * self._through_array(self._unwrap * edge)
            delayed[..., length - 1 :] = exact - self._through_array(edge)
            delayed[..., : length - 1] = 0
            correction = gather(delayed, still, lags)
            outputs[..., 1 - length :] += correction[..., : length - 1]
            outputs[..., : length - 1] += correction[..., length - 1 :]
        return self._derotated(outputs) + self._noise * symbols

    def _through_array(self, delayed: Complex) -> Complex:
        """Send tap signals [K, L, ...] to the antennas, and correlate them with the taps again."""
        back: Complex = self._rows.conj() @ (self._rows.T @ delayed.reshape(len(self._rows), -1))
        return back.reshape(delayed.shape)

    def _precondition(self, symbols: Complex) -> Complex:
        return self._derotated(_per_subcarrier(self._inverses, self._rotated(symbols)))

    def _rotated(self, symbols: Complex) -> Complex:
        return self._model.time_signal(symbols) * self._rotations[:, None]

    def _derotated(self, signals: Complex) -> Complex:
        return self._model.subcarriers(signals * self._rotations[:, None].conj())


def _per_subcarrier(matrices: Complex, signals: Complex) -> Complex:
    """Apply `matrices` [N, K, K] across the users of time `signals` [K, B, N]."""
    spectra = np.ascontiguousarray(fft.fft(signals).transpose(2, 0, 1))
    mixed: Complex = fft.ifft(np.ascontiguousarray((matrices @ spectra).transpose(1, 2, 0)), overwrite_x=True)
    return mixed
