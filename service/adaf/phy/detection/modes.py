"""The few unknowns in which the users' channels are kept: mixtures of delays, by directions."""

from functools import cached_property

import numpy as np

from adaf.phy.detection.alignment import GAIN, PHASE, TIMING
from adaf.phy.detection.links import ChannelPrior, Link
from adaf.phy.numerics.arrays import Complex, Mask, Real, power, stack_padded

_WEAKEST_MODE = 1e-6


class Modes:
    """Coefficients are [K, R, D]. They are independent, of `variances` [K, R, D]; the pilots gave `start`.

    A channel that has moved forgets what the pilots showed, and its variances tend to the `usual` ones.
    Each mode's response has unit mean power over the user's band, and is orthogonal there to the others'.
    """

    def __init__(self, link: Link, prior: ChannelPrior, bands: Mask, frequencies: Real) -> None:
        """`bands` [K, A] marks each user's subcarriers, which lie at `frequencies` [K, A] for its timing."""
        model, modes, powers, starts = link.model, [], [], []
        self._model, self._weights, self._frequencies = model, bands / bands.sum(axis=1)[:, None], frequencies
        for user, weights, taps in zip(link.users, self._weights, link.taps, strict=True):
            profile = model.profiles[user]
            values, rows = model.delay_modes(weights, profile)
            kept = values > _WEAKEST_MODE * values[0]
            basis = rows[kept].conj() * np.sqrt(profile) / np.sqrt(values[kept, None])
            fitted = (basis.conj() @ model.tap_gram(weights)) @ taps
            # The pilots have shown which mixtures of delays matter, but not those hidden in their noise.
            hidden = link.noise[0] * prior.directions.shape[1] / power(model.pilots[user]).sum()
            shares = values[kept] / values.sum() * power(fitted).sum()
            floor = 0.5 * hidden * shares / (hidden + shares)
            strengths, mixtures = np.linalg.eigh(fitted @ fitted.conj().T + np.diag(floor))
            modes.append(mixtures[:, ::-1].T @ basis)
            powers.append(np.stack([np.maximum(strengths, 0), shares @ power(mixtures)], axis=1)[::-1])
            starts.append(mixtures[:, ::-1].conj().T @ fitted)
        self._modes, self._directions = stack_padded(modes, np.complex64), prior.directions
        self._adjoint_directions = prior.directions.conj().transpose(0, 2, 1)
        both = stack_padded(powers, np.float64).transpose(2, 0, 1)[..., None] * prior.powers[:, None]
        self.variances, self.usual = both.astype(np.float32)
        self.start = stack_padded(starts, np.complex64) @ self._adjoint_directions

    def taps(self, coefficients: Complex) -> Complex:
        """Return the taps [K, L, M]."""
        return self._modes.transpose(0, 2, 1) @ (coefficients @ self._directions)

    def correlate(self, sums: Complex) -> Complex:
        """The adjoint of `taps`."""
        return self._modes.conj() @ sums @ self._adjoint_directions

    def posed(self, coefficients: Complex, poses: Real) -> Complex:
        """Return the channels turned, delayed and scaled by `poses` [3, K]."""
        values, vectors = self._delaying
        factors = np.exp(
            poses[GAIN, :, None] + 1j * (poses[PHASE, :, None] - poses[TIMING, :, None] * values)
        )
        return (
            (vectors * factors.astype(np.complex64)[:, None])
            @ vectors.conj().transpose(0, 2, 1)
            @ coefficients
        )

    @cached_property
    def _delaying(self) -> tuple[Real, Complex]:
        """The eigenvalues and vectors of multiplying by frequency, among the modes."""
        grams = np.stack([self._model.tap_gram(each) for each in self._weights * self._frequencies])
        values, vectors = np.linalg.eigh(self._modes.conj() @ grams @ self._modes.transpose(0, 2, 1))
        return values, vectors.astype(np.complex64)
