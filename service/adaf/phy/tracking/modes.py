"""The few unknowns in which the users' channels are kept: mixtures of delays, by directions."""

import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Mask, Real, power, stack_padded
from adaf.phy.records import ChannelEstimate, ChannelPrior
from adaf.phy.tracking.alignment import GAIN, PHASE, TIMING

_WEAKEST_MODE = 1e-6  # Of the strongest's power.
_HIDDEN = 6  # The fit shrinks a weak mode, so one of this many times its noise may not show.
_STRONGEST = 96  # The coefficients from which movement is learned.
_STEP, _LINEAR = 0.2, 0.02  # In radians, at the edge of the band.


class _DelayBasis(NamedTuple):
    """Mixtures of taps, `rows` [R, L], that are orthonormal over a band, with their prior `shares` [R].

    `dual` [R, L] gives a channel's coefficients from its taps.
    """

    rows: Complex
    dual: Complex
    shares: Real


_bases: WeakKeyDictionary[CellModel, dict[bytes, _DelayBasis]] = WeakKeyDictionary()


def _delay_basis(model: CellModel, profile: Real, band: Mask) -> _DelayBasis:
    known, key = _bases.setdefault(model, {}), profile.tobytes() + band.tobytes()
    if key not in known:
        weights = band / band.sum()
        values, rows = model.delay_modes(weights, profile)
        kept = values > _WEAKEST_MODE * values[0]
        rows = rows[kept].conj() * np.sqrt(profile) / np.sqrt(values[kept, None])
        known[key] = _DelayBasis(rows, rows.conj() @ model.tap_gram(weights), values[kept] / values.sum())
    return known[key]


class Modes:
    """Coefficients are [K, R, D]. They are independent, of `variances` [K, R, D]; the pilots gave `start`.

    A channel that has moved forgets what the pilots showed, and its variances tend to the `loose` ones,
    [K, R·D], of which the largest are at the places `strongest`.

    A user has `ranks` [K] of the delay modes, `taps` [K, R, L]. Each has unit mean power over the user's
    band, and is orthogonal there to the others. `powers` [K] are the users' at an antenna.
    """

    def __init__(self, link: ChannelEstimate, prior: ChannelPrior, bands: Mask, frequencies: Real) -> None:
        """`bands` [K, A] marks each user's subcarriers, which lie at `frequencies` [K, A] for its timing."""
        self._model, self._bands, self._frequencies = model, _, _ = link.model, bands, frequencies
        bases = [
            _delay_basis(model, model.profiles[k], own) for k, own in zip(link.users, bands, strict=True)
        ]
        rows, duals, shares = (stack_padded(each, each[0].dtype.type) for each in zip(*bases, strict=True))
        self.ranks = np.array([len(basis.rows) for basis in bases])
        fitted = duals @ link.taps
        # The pilots have shown which mixtures of delays matter, but not those hidden in their noise.
        sounded = power(model.pilots[link.users]).sum(axis=(1, 2))[:, None]
        hidden = _HIDDEN * link.noise[0] * prior.directions.shape[1] / sounded
        shares *= power(fitted).sum(axis=(1, 2))[:, None]
        floors = np.where(rows.any(axis=2), hidden * shares / (hidden + shares), -1)
        strengths, mixtures = np.linalg.eigh(
            fitted @ fitted.conj().mT + floors[:, None] * np.eye(rows.shape[1])
        )
        strengths, mixtures = np.maximum(strengths[:, ::-1], 0), mixtures[..., ::-1].mT

        self.taps: Complex = (mixtures @ rows).astype(np.complex64)
        self._directions, self._adjoint_directions = prior.directions, prior.directions.conj().mT
        self.start = self.project((mixtures.conj() @ fitted).astype(np.complex64))
        self.variances: Real = (strengths[..., None] * prior.powers[:, None]).astype(np.float32)
        usual = (power(mixtures) @ shares[..., None] * prior.powers[:, None]).astype(np.float32)
        self.loose: Real = np.maximum(self.variances, usual).reshape(len(usual), -1)
        self.strongest = np.argsort(-self.loose, axis=1)[:, :_STRONGEST]
        self.powers: Real = self.variances.sum(axis=(1, 2), dtype=np.float64) / link.taps.shape[2]

    def gains(self, coefficients: Complex) -> Complex:
        """Return each mode's gains at the antennas, [K, R, M]."""
        return coefficients @ self._directions

    def project(self, gains: Complex) -> Complex:
        """The adjoint of `gains`."""
        return gains @ self._adjoint_directions

    def realigned(self, coefficients: Complex, changes: Real) -> Complex:
        """Return the channels turned, delayed and scaled by `changes` [3, K] of alignment."""
        # The exponential's series, in steps over which three terms, or one, are right to about -80 dB.
        angle = np.pi * np.abs(changes[TIMING]).max()
        steps = math.ceil(angle / _STEP)
        for _ in range(steps):
            turns, moved = (
                (-1j / steps * changes[TIMING]).astype(np.complex64)[:, None, None] * self._tilting,
                coefficients,
            )
            for order in (3, 2, 1) if angle > _LINEAR else (1,):
                moved = coefficients + turns @ moved * np.float32(1 / order)
            coefficients = moved
        turned: Complex = (
            np.exp(changes[GAIN] + 1j * changes[PHASE]).astype(np.complex64)[:, None, None] * coefficients
        )
        return turned

    @cached_property
    def _tilting(self) -> Complex:
        """Multiplying by frequency, among the modes, [K, R, R]."""
        weights = self._bands * self._frequencies / self._bands.sum(axis=1)[:, None]
        grams = np.stack([self._model.tap_gram(each) for each in weights]).astype(np.complex64)
        return self.taps.conj() @ grams @ self.taps.mT
