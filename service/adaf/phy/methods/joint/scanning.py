"""Finds a user by all its pilots at once, wherever in the frame they are.

The phase between pilot blocks repeats every turn, so the evidence for a CFO is a comb of peaks. The rotation
within blocks weighs them, and picks one. This is ADAF's C(φ), summed over the blocks.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.search import EDGE_MARGIN, Peak
from adaf.phy.numerics.arrays import Complex, Real, power

# C is computed this far apart, and is smooth enough in between to be interpolated to -60 dB.
_NODE_STEP = 0.35
_POINTS_PER_TURN = 12
_NEAR = 1.0  # A wider search first finds the nearest whole subcarrier.
# Evidence in standard deviations: what admits a user to the fit, and what it must show once that is done.
ADMITTED, PRESENT = 2.0, 5.0
_WEAKEST_MODE = 0.01  # Of the strongest's power. Weaker ones add more chance than evidence.
_SAME_SOURCE = 0.6


class PilotScan:
    """`rows` holds the directions [Q, M] in which some users are expected. The others may be anywhere."""

    def __init__(self, model: CellModel, rows: Mapping[int, Complex]) -> None:
        self._model, self._rows, self._size = model, rows, model.cell.num_subcarriers
        self._ramp = 2 * np.pi * (np.arange(self._size) - (self._size - 1) / 2) / self._size

    def find(self, samples: Complex, users: Sequence[int], max_cfo: float) -> dict[int, Peak]:
        """Search the pilot blocks [S, M], nulling whoever else is in them, and return the users found.

        Related pilots can make one user pass for another at some CFO. Then only the likelier is returned.
        """
        found, whitened = [], dict[bytes, Complex]()
        for user in users:
            own = self._own(samples, user)
            key = self._model.pilots[user].any(axis=1).tobytes() + (b"%d" % user) * (user in self._rows)
            if key not in whitened:
                whitened[key] = _whitened(own)
            peak, evidence, signal = self._best(whitened[key], user, max_cfo, sharp=True)
            if peak.score > ADMITTED:
                peak.energy = float(power(self._vectors(user, peak.cfo).conj() @ own).sum())
                found.append(((peak.status == "ok", evidence), user, peak, signal))
        kept: dict[int, tuple[Peak, Complex]] = {}
        for _, user, peak, signal in sorted(found, key=lambda each: each[0], reverse=True):
            rivals = [other for k, (_, other) in kept.items() if not {k, user} <= self._rows.keys()]
            if all(abs(np.vdot(signal, other)) < _SAME_SOURCE for other in rivals):
                kept[user] = peak, signal
        return {user: peak for user, (peak, _) in kept.items()}

    def check(self, alone: Complex, user: int, max_cfo: float) -> Peak:
        """Search again, in pilot blocks [S, M] from which the other users have been taken."""
        return self._best(self._own(alone, user), user, max_cfo, sharp=False)[0]

    def _own(self, samples: Complex, user: int) -> Complex:
        """Return the blocks that hold the user's pilots, in its directions."""
        blocks = self._model.pilots[user].any(axis=1)
        own = samples if blocks.all() else samples[np.repeat(blocks, self._size)]
        return own @ self._rows[user].T if user in self._rows else own

    def _vectors(self, user: int, cfo: float) -> Complex:
        model = self._model
        rows = np.repeat(model.pilots[user].any(axis=1), self._size)
        gains = model.pilot_bases[user].gains
        vectors = model.single_vectors[user, : np.count_nonzero(gains**2 > _WEAKEST_MODE * gains[0] ** 2)]
        vectors = vectors if rows.all() else vectors[:, rows]
        return vectors * np.exp(1j * cfo * model.times[user, rows]).astype(np.complex64) if cfo else vectors

    def _best(
        self, signals: Complex, user: int, max_cfo: float, *, sharp: bool
    ) -> tuple[Peak, float, Complex]:
        """Return the user's best peak, the evidence for it, and the unit signal [S] that it stands for."""
        model, limit = self._model, max_cfo + EDGE_MARGIN
        blocks = model.pilots[user].any(axis=1)
        centres = model.times[user].reshape(-1, self._size).mean(axis=1)[blocks]
        vectors = self._vectors(user, 0).conj().reshape(-1, len(centres), self._size).transpose(1, 0, 2)
        pieces = signals.reshape(len(centres), self._size, -1)

        def within(cfo: float) -> Complex:
            overlaps: Complex = (vectors * np.exp(-1j * cfo * self._ramp).astype(np.complex64)) @ pieces
            return overlaps

        low, high = -limit, limit
        if limit > _NEAR:
            tried = np.linspace(-limit, limit, 2 * math.ceil(2 * limit) + 1)
            middle = tried[np.argmax([power(within(cfo)).sum() for cfo in tried])]
            low, high = max(middle - _NEAR, low), min(middle + _NEAR, high)
        nodes = np.linspace(low - 0.15, high + 0.15, math.ceil((high - low + 0.3) / _NODE_STEP) + 1)
        overlaps = np.stack([within(node) for node in nodes], axis=1)
        flat, ramp = overlaps.reshape(-1, overlaps[0, 0].size), np.linspace(-np.pi, np.pi, 32)
        interpolator = np.linalg.pinv(np.exp(-1j * np.outer(nodes, ramp)))

        def weights(cfos: Real) -> Complex:
            shares = np.exp(-1j * np.outer(cfos, ramp)) @ interpolator
            mixed = np.exp(-1j * np.outer(cfos, centres))[..., None] * shares[:, None]
            return mixed.reshape(len(cfos), -1)

        gram = flat.astype(np.complex128) @ flat.conj().T

        def evidence(cfos: Real) -> Real:
            mixed = weights(cfos)
            if not sharp:
                energies: Real = np.vecdot(mixed, mixed @ gram).real
                return energies
            each = (mixed.astype(np.complex64) @ flat).reshape(len(cfos), *overlaps.shape[2:])
            each = each if each.shape[1] < each.shape[2] else each.transpose(0, 2, 1)
            # Near the largest singular value: one source that fits whole beats several that fit in part.
            grams = each @ each.conj().transpose(0, 2, 1)
            for _ in range(2):
                grams = grams @ grams
            largest: Real = power(grams).sum(axis=(1, 2), dtype=np.float64) ** (1 / 8)
            return largest

        step = 1 / (_POINTS_PER_TURN * (1 + np.ptp(centres) / (2 * np.pi)))
        cfos = np.linspace(low, high, math.ceil((high - low) / step) + 3)
        tops = _vertices(cfos, evidence(cfos))
        heights = evidence(tops)
        # The envelope rises to the edge if the CFO lies beyond, and the last tooth of the comb then wins.
        cfo = float(tops[heights.argmax()])

        turned = self._vectors(user, cfo)
        overlap = turned.conj() @ signals
        signal = np.zeros(len(model.times[user]), np.complex64)
        signal[np.repeat(blocks, self._size)] = np.linalg.svd(overlap, full_matrices=False)[0][:, 0] @ turned
        score = self._score(signals, user, cfo, turned, overlap)
        status = "ok" if abs(cfo) < limit - step / 4 else "cfo_out_of_range"
        return (
            Peak(status, cfo, step, score, False, float(power(overlap).sum())),
            float(heights.max()),
            signal,
        )

    def _score(self, signals: Complex, user: int, cfo: float, vectors: Complex, overlap: Complex) -> float:
        """Hold the pilots' energy against what else is in their places, and return an F-test's deviations."""
        model = self._model
        places = model.pilots[user][model.pilots[user].any(axis=1)] != 0
        rest = (signals - vectors.T @ overlap).reshape(len(places), self._size, -1).transpose(2, 0, 1)
        rest = model.subcarriers(rest * model.rotation(-cfo).astype(np.complex64))[:, places]
        gram, rank, spare = rest @ rest.conj().T, len(vectors), max(rest.shape[1] - len(vectors), 1)
        left, energy = float(np.trace(gram).real) + 1e-30, float(power(overlap).sum())
        # The antennas count for as many as are independent.
        width = np.clip(1 / max(float(power(gram / left).sum()) - 1 / spare, 1e-9), 1, len(gram))
        chance = special.betainc(spare * width, rank * width, left / (left + energy))
        return float(-special.ndtri(np.clip(chance, 1e-300, 0.5)))


def _whitened(signals: Complex) -> Complex:
    """Give the strong directions of `signals` [S, Q] unit energy, but not those that chance would fill."""
    powers, vectors = np.linalg.eigh((signals.conj().T @ signals).astype(np.complex128))
    loading = np.median(powers) * min(4 * signals.shape[1] / len(signals), 1) + 1e-6 * powers[-1] + 1e-30
    loading += powers.mean() * (signals.shape[1] > len(signals) / 2)
    return signals @ (vectors / np.sqrt(np.maximum(powers, 0) + loading)).astype(np.complex64)


def _vertices(points: Real, heights: Real) -> Real:
    """Return the local maxima of a sampled curve, by parabolas, and its ends if it rises to them."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    middle = np.clip(peaks, 1, len(points) - 2)
    bends = np.minimum(heights[middle - 1] - 2 * heights[middle] + heights[middle + 1], -1e-30)
    shifts = np.where(peaks == middle, (heights[middle - 1] - heights[middle + 1]) / (2 * bends), 0)
    return points[peaks] + shifts * (points[1] - points[0])
