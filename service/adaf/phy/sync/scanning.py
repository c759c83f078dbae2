"""Finds users by all their pilots at once, wherever in the frame those are."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Real, any_along, phasors, power
from adaf.phy.sync.overlaps import Overlaps, best_pair, peaks, within_blocks
from adaf.phy.sync.peaks import EDGE_MARGIN, Peak

_NEAR = 1.0  # A wider search first finds the CFO to within this.
# Evidence in standard deviations: what admits a user to the fit, and what it must show once that is done.
ADMITTED, PRESENT = 2.0, 5.0
CERTAIN = 2 * PRESENT  # No decision asks for more, so beyond this a lower bound will do.
_WEAKEST_MODE = 0.01  # Of the strongest's power. Weaker ones add more chance than evidence.
# Two users have found one source if its signals are this alike. A second fills this much of a direction.
_SAME_SOURCE, _SECOND_SOURCE = 0.6, 0.25
_HEARD = 0.2  # Of a whitened direction.

# The CFOs between which a peak may be chosen.
Bounds = tuple[float, float]
ANYWHERE = -np.inf, np.inf


class Source(NamedTuple):
    """What a user's pilots fit best: a `peak` with so much `evidence`; among others, a unit `signal` [S]."""

    peak: Peak
    evidence: float
    signal: Complex
    signals: Complex
    grid: Real


class PilotScan:
    """`rows` holds the directions [Q, M] in which some users are expected. The others may be anywhere."""

    def __init__(self, model: CellModel, rows: Mapping[int, Complex]) -> None:
        self._model, self._rows, self._size = model, rows, model.cell.num_subcarriers
        self._blocks = any_along(model.pilots, 2)
        self._places = np.count_nonzero(model.pilots, axis=(1, 2))

    def find(self, samples: Complex, users: Sequence[int], max_cfo: float) -> dict[int, Peak]:
        """Search the pilot blocks [S, M], nulling whoever else is in them, and return the users found."""
        keys = {user: (self._blocks[user].tobytes(), user if user in self._rows else -1) for user in users}
        examples = {key: user for user, key in keys.items()}
        whitened = {key: _whitened(self._own(samples, user)) for key, user in examples.items()}
        found = {user: self._best(whitened[keys[user]], user, max_cfo, alone=False) for user in users}
        # Related pilots can make one user pass for another at some CFO, or both fit a blend of the two.
        for pair in combinations(users, 2):
            if not set(pair) <= found.keys() or set(pair) <= self._rows.keys():
                continue
            one, other = (found[user] for user in pair)
            if abs(np.vdot(one.signal, other.signal)) < _SAME_SOURCE:
                continue
            if keys[pair[0]] == keys[pair[1]] and (parted := self._parted(pair, one, other)):
                found |= zip(pair, parted, strict=True)
            else:
                del found[min(pair, key=lambda user: (found[user].peak.status == "ok", found[user].evidence))]
        return {
            user: peak._replace(
                energy=float(power(self._turned(user, peak.cfo).conj() @ self._own(samples, user)).sum())
            )
            for user, (peak, *_) in found.items()
            if peak.score > ADMITTED
        }

    def check(self, alone: Complex, user: int, max_cfo: float, among: Bounds = ANYWHERE) -> Peak:
        """Search again, in pilot blocks [S, M] from which the other users have been taken."""
        return self._best(self._own(alone, user), user, max_cfo, among, alone=True).peak

    def _parted(self, pair: tuple[int, int], one: Source, other: Source) -> list[Source]:
        """Search for two users together. If both are there, return them with their peaks moved."""
        grid = one.grid
        if not np.array_equal(grid, other.grid):
            return []
        reach, signals = grid[-1] - grid[0], self._vectors(pair[1]).transpose(0, 2, 1)
        between = Overlaps(self._vectors(pair[0]), signals, self._times(pair[0]), -reach, reach)
        # Directions of noise alone would drown the slight differences between pairs.
        signals = one.signals @ _heard(
            one.signals, self._turned(pair[0], one.peak.cfo), self._turned(pair[1], other.peak.cfo)
        )
        pieces = signals.reshape(-1, self._size, signals.shape[1])
        own = [Overlaps(self._vectors(user), pieces, self._times(user), grid[0], grid[-1]) for user in pair]
        *cfos, added = best_pair(own[0], own[1], between)
        statuses = ["ok" if grid[0] < cfo < grid[-1] else "cfo_out_of_range" for cfo in cfos]
        return [
            source._replace(peak=source.peak._replace(cfo=cfo, status=status))
            for source, cfo, status in zip((one, other), cfos, statuses, strict=True)
            if added > _SECOND_SOURCE
        ]

    def _own(self, samples: Complex, user: int) -> Complex:
        """Return the blocks that hold the user's pilots, in its directions."""
        blocks = self._blocks[user]
        own = samples if blocks.all() else samples[np.repeat(blocks, self._size)]
        return own @ self._rows[user].T if user in self._rows else own

    def _vectors(self, user: int) -> Complex:
        """Return the user's main pilot vectors in its own blocks, [P, L, N]."""
        gains = self._model.pilot_bases[user].gains
        rank = np.count_nonzero(gains > _WEAKEST_MODE**0.5 * gains[0])
        vectors = self._model.single_vectors[user, :rank]
        pieces: Complex = vectors.reshape(len(vectors), -1, self._size).transpose(1, 0, 2)
        return pieces if self._blocks[user].all() else pieces[self._blocks[user]]

    def _times(self, user: int) -> Real:
        times: Real = self._model.times[user].reshape(-1, self._size).mean(axis=1)[self._blocks[user]]
        return times

    def _turned(self, user: int, cfo: float) -> Complex:
        """Return those vectors at a CFO, as [L, P·N]."""
        turns = phasors(cfo * self._model.times[user].reshape(-1, 1, self._size)[self._blocks[user]])
        turned: Complex = (self._vectors(user) * turns).transpose(1, 0, 2)
        return turned.reshape(len(turned), -1)

    def _best(
        self, signals: Complex, user: int, max_cfo: float, among: Bounds = ANYWHERE, *, alone: bool
    ) -> Source:
        checkpoint()
        vectors, limit = self._vectors(user), max_cfo + EDGE_MARGIN
        pieces, low, high = signals.reshape(len(vectors), self._size, -1), -limit, limit
        if limit > _NEAR:
            tried = np.linspace(-limit, limit, 2 * math.ceil(2 * limit) + 1)
            middle = tried[
                np.argmax([power(within_blocks(vectors, pieces, cfo)).sum() for cfo in tried[:, None]])
            ]
            low, high = max(middle - _NEAR, low), min(middle + _NEAR, high)
        overlaps = Overlaps(vectors, pieces, self._times(user), low, high)
        evidence, step = overlaps.energies if alone else overlaps.largest, overlaps.grid[1] - overlaps.grid[0]
        tops = peaks(overlaps.grid, evidence(overlaps.grid))
        heights = evidence(tops) * ((tops > among[0]) & (tops < among[1]))
        cfo = float(tops[heights.argmax()])

        turned = self._turned(user, cfo)
        overlap = turned.conj() @ signals
        signal = np.zeros(len(self._model.times[user]), np.complex64)
        if not alone:
            strongest = np.linalg.eigh(overlap @ overlap.conj().T)[1][:, -1]
            signal[np.repeat(self._blocks[user], self._size)] = strongest @ turned
        status = "ok" if abs(cfo) < limit - step / 4 else "cfo_out_of_range"
        energy = float(power(overlap).sum())
        score = self._least_score(signals, user, energy, len(turned))
        if score < CERTAIN:
            score = self._score(signals - turned.T @ overlap, user, cfo, energy, len(turned))
        return Source(
            Peak(status, cfo, step, score, False, energy),
            float(heights.max()),
            signal,
            signals,
            overlaps.grid,
        )

    def _least_score(self, signals: Complex, user: int, energy: float, rank: int) -> float:
        """Bound `_score` from below: as if all the rest lay in the pilots' places, and in one direction."""
        left = max(float(np.vdot(signals, signals).real) - energy, 1e-4 * energy) + 1e-30
        return _deviations(max(self._places[user] - rank, 1), rank, left / (left + energy))

    def _score(self, rest: Complex, user: int, cfo: float, energy: float, rank: int) -> float:
        """Hold the pilots' `energy` against the `rest` in their places, and return an F-test's deviations."""
        model = self._model
        places = model.pilots[user][self._blocks[user]] != 0
        rest = rest.reshape(len(places), self._size, -1).transpose(2, 0, 1)
        rest = model.subcarriers(rest * model.rotation(-cfo).astype(np.complex64))[:, places]
        gram, spare = rest @ rest.conj().T, max(rest.shape[1] - rank, 1)
        left = float(np.trace(gram).real) + 1e-30
        # The antennas count for as many as are independent.
        width = np.clip(1 / max(float(power(gram / left).sum()) - 1 / spare, 1e-9), 1, len(gram))
        return _deviations(spare * width, rank * width, left / (left + energy))


def _deviations(spare: float, fitted: float, share: float) -> float:
    """Return how unlikely noise is to leave so small a `share` in `spare` dimensions beside `fitted`."""
    return float(-special.ndtri(min(max(special.betainc(spare, fitted, share), 1e-300), 0.5)))


def _heard(signals: Complex, *vectors: Complex) -> Complex:
    """Return the directions [Q, *] in which some pilots' `vectors` find much of the whitened `signals`."""
    _, values, directions = np.linalg.svd(np.concatenate(vectors).conj() @ signals, full_matrices=False)
    heard: Complex = directions[: max(2, np.count_nonzero(values**2 > _HEARD))].conj().T
    return heard


def _whitened(signals: Complex) -> Complex:
    """Give the strong directions of `signals` [S, Q] unit energy, but not those that chance would fill."""
    powers, vectors = np.linalg.eigh((signals.conj().T @ signals).astype(np.complex128))
    loading = np.median(powers) * min(4 * signals.shape[1] / len(signals), 1) + 1e-6 * powers[-1] + 1e-30
    loading += powers.mean() * (signals.shape[1] > len(signals) / 2)
    whitened: Complex = signals @ (vectors / np.sqrt(np.maximum(powers, 0) + loading)).astype(np.complex64)
    return whitened
