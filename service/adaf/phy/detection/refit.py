"""Refits the channels with detected data as further pilots."""

import numpy as np

from adaf.phy.detection.delays import spread
from adaf.phy.methods.joint.fit import JointFit
from adaf.phy.methods.joint.refinement import HINDRANCE, POWER
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.solver import conjugate_gradients

# The weight that earlier blocks keep at each update after the first, so that a fading channel is followed.
_MEMORY = 0.5


class ChannelRefit:
    """LMMSE taps from the blocks seen so far, under the priors of the training block's fit."""

    def __init__(self, fit: JointFit) -> None:
        self._model, self._noise = fit.roster.model, fit.noise
        self._directions, powers = fit.roster.directions, fit.roster.direction_powers
        self.pilots = np.stack([self._model.cell.users[user].pilot for user in fit.roster.users])[:, None]
        pilot_energy = self._model.cell.num_taps * np.linalg.norm(self.pilots, axis=2) ** 2
        variances = fit.table[:, POWER, None] * powers / pilot_energy
        self._damping = (fit.noise / np.maximum(variances, 1e-9 * fit.noise))[:, None]
        # The share of one block's noise along each user's channel that a fit to that block absorbs.
        own = fit.channels.shape[1] / len(self._model.cell.bins)
        self.leverage = 1 - (1 - own) / fit.table[:, HINDRANCE]
        self._gram: Complex | float = 0.0
        self._cross: Complex | float = 0.0

    def update(self, blocks: Complex, symbols: Complex, doubts: Real, cfos: Real, taps: Complex) -> Complex:
        """Return `taps` [K, L, M] refitted to `blocks` [B, N, M], which carried `symbols` [K, B, A].

        The symbols carry their block's phase. `doubts` [K] is the energy of what is uncertain in them.
        """
        model, (users, length, antennas) = self._model, taps.shape
        rotations = model.centred_rotation(cfos).astype(np.complex64)
        sent = spread(model.time_signal(symbols), rotations, model.cell.delays).reshape(users * length, -1)
        matched, own = sent.conj(), np.arange(users)
        gram = (matched @ sent.T).astype(np.complex128)
        responses = model.tap_responses
        gram.reshape(users, length, users, length)[own, :, own] += np.multiply.outer(
            doubts / responses.shape[1], responses.conj() @ responses.T
        )
        # Guard bands make the Gram matrix singular to within its rounding.
        gram[np.diag_indices_from(gram)] *= 1 + 1e-6
        self._gram = gram = gram + _MEMORY * self._gram
        self._cross = cross = matched @ blocks.reshape(-1, antennas) + _MEMORY * self._cross

        values, vectors = np.linalg.eigh(gram.reshape(users, length, users, length)[own, :, own])
        scaling = 1 / (values[..., None] + self._damping)

        def outward(x: Complex) -> Complex:
            return x.astype(np.complex64) @ self._directions

        def inward(rows: Complex) -> Complex:
            flipped = rows.reshape(taps.shape).conj().astype(np.complex64)
            return (flipped @ self._directions.transpose(0, 2, 1)).conj().astype(np.complex128)

        def normal(x: Complex) -> Complex:
            applied: Complex = inward(gram @ outward(x).reshape(-1, antennas)) + self._damping * x
            return applied

        def precondition(x: Complex) -> Complex:
            scaled: Complex = vectors @ (scaling * (vectors.conj().transpose(0, 2, 1) @ x))
            return scaled

        start = inward(taps)
        target = inward(cross) - normal(start)
        return outward(
            start + conjugate_gradients(normal, precondition, target, 0.03 * self._noise * start.size)
        )
