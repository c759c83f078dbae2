"""MMSE equalisation of all users together, with the inter-carrier interference of their CFOs removed."""

import numpy as np
from scipy import fft

from adaf.phy.arrays import Complex, Real
from adaf.phy.detection.matched import batches, collect, matched_filter
from adaf.phy.detection.solver import conjugate_gradients
from adaf.phy.kernels.delays import spread
from adaf.phy.model import CellModel


class Equalizer:
    """For users with `taps` [K, L, M] and `cfos` [K], whose rotations are centred on the block.

    Differing CFOs couple all subcarriers, so the normal equations are solved by conjugate gradients.
    But for the first L samples, a CFO commutes with the channel. That leaves one K × K system per
    subcarrier, which is the preconditioner and gives the error variances.
    """

    def __init__(self, model: CellModel, cfos: Real, taps: Complex, noise: float) -> None:
        cell, users = model.cell, np.arange(len(cfos))
        size = cell.num_subcarriers
        self._model, self._taps, self._noise = model, taps.astype(np.complex64), max(noise, 1e-6)
        self._rotations = model.centred_rotation(cfos).astype(np.complex64)
        rows = self._taps.reshape(-1, taps.shape[2])
        self._factors = [rows.conj() @ rows.T] if len(rows) < 2 * rows.shape[1] else [rows.T, rows.conj()]

        padded = np.zeros((size, *taps.shape[::2]), np.complex128)
        shifts = np.exp(2j * np.pi * np.outer(cell.delays, cfos) / size)
        padded[cell.delays % size] = taps.transpose(1, 0, 2) * shifts[..., None]
        landing = (cell.bins + np.rint(cfos).astype(int)[:, None]) % size
        used = np.zeros(padded.shape[:2], bool)
        used[landing, users[:, None]] = True
        responses = fft.fft(padded, axis=0, overwrite_x=True)
        responses[~used] = 0
        grams = responses.conj() @ responses.transpose(0, 2, 1)
        # Guard bins carry only leakage; a typical gain there keeps it from being amplified.
        grams[:, users, users] += self._noise + ~used * grams[:, users, users].real.mean(axis=0)
        inverses = np.linalg.inv(grams)
        self._inverses = inverses.astype(np.complex64)
        biased = np.minimum(self._noise * inverses[landing, users[:, None], users[:, None]].real, 1 - 1e-6)
        self._unbias = (1 / (1 - biased))[:, None].astype(np.float32)
        self._variances = biased[:, None].astype(np.float32) * self._unbias

    def __call__(self, blocks: Complex) -> tuple[Complex, Real]:
        """Return unbiased symbols and their error variances, [K, B, A], each block still at its own phase."""
        targets = matched_filter(self._model, blocks, self._taps, self._rotations)
        # Stop when the solver's error is a few percent of what the noise causes.
        tolerance = 0.02 * self._noise * targets.size
        values = conjugate_gradients(self._normal, self._precondition, targets, tolerance) * self._unbias
        return np.ascontiguousarray(values), np.repeat(self._variances, len(blocks), axis=1)

    def _normal(self, symbols: Complex) -> Complex:
        users, taps, _ = self._taps.shape
        size = self._model.cell.num_subcarriers
        out = self._noise * symbols
        for part in batches(symbols.shape[1], users * taps * size):
            signals = self._model.time_signal(symbols[:, part])
            outputs = spread(signals, self._rotations, self._model.cell.delays).reshape(users * taps, -1)
            for factor in self._factors:
                outputs = factor @ outputs
            out[:, part] += collect(self._model, outputs.reshape(users, taps, -1, size), self._rotations)
        return out

    def _precondition(self, symbols: Complex) -> Complex:
        turn = self._rotations[:, None]
        shifted = fft.fft(self._model.time_signal(symbols) * turn, overwrite_x=True)
        solved = (self._inverses @ np.ascontiguousarray(shifted.transpose(2, 0, 1))).transpose(1, 2, 0)
        spectra: Complex = fft.fft(fft.ifft(solved) * turn.conj(), norm="ortho", overwrite_x=True)
        return spectra[..., self._model.cell.bins]
