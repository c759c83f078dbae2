"""Finds each user alone, in a subspace of its own, by ADAF's cost; and judges what was found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from scipy import fft, special

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf import cost as kernels
from adaf.phy.methods.adaf.beams import Subspace, most_branches
from adaf.phy.numerics.arrays import Complex

# The search runs this far past `max_cfo`, so that noise does not push a CFO near the edge out of range.
EDGE_MARGIN = 0.05

# Evidence, in standard deviations of what white noise gives by chance. Other users' pilots give more: at
# DETECTED, about one silent user in a thousand passes among them, and at DETECTED_IN_NOISE among noise.
DETECTED, DETECTED_IN_NOISE = 8.5, 5.5
_CONVINCING = 12.0
_AMBIGUOUS = 3.0
_SLIP_REACH = 4.0
# Up to this many antennas, products inside the kernel cost less than a call to an FFT outside it.
_LARGEST_WITHOUT_FFT = 128


@dataclass(slots=True, eq=False)
class Peak:
    """One user's best CFO. `score` is the evidence for it, in standard deviations above chance.

    `weak` marks a peak that could be a side lobe or a chance fit. `energy` is a rough guess at its energy.
    `sinr`, `weights` [M, Q] and `delay` are there only if weights were asked for.
    """

    status: str
    cfo: float
    cfo_std: float
    score: float
    weak: bool
    energy: float
    sinr: float | None = None
    weights: Complex | None = None
    delay: float | None = None


class Acquisition:
    """The search for the users that `subspaces` lists, by their index in the cell."""

    def __init__(self, model: CellModel, subspaces: Mapping[int, Subspace]) -> None:
        cell, users = model.cell, range(len(model.cell.users))
        self._model = model
        counts = [len(subspaces[user].rows) if user in subspaces else 0 for user in users]
        self._starts = np.cumsum([0, *counts])
        self._ranks = np.array([len(basis.gains) for basis in model.pilot_bases])
        self._branches = np.array([min(counts[user], most_branches(model, user)) for user in users])
        self.reduced = [user for user in users if self._branches[user] < counts[user]]

        ordered = [subspaces[user] for user in sorted(subspaces)]
        beams = [subspace.beams for subspace in ordered if subspace.beams is not None]
        size = cell.num_antennas
        # For an odd M the paper's beams lie between an FFT's, and a missing antenna leaves a gap.
        self._by_fft = len(beams) == len(ordered) > 0 and len(model.antennas) == size > _LARGEST_WITHOUT_FFT
        self._by_fft &= size % 2 == 0
        self._rows, self._columns = np.empty((0, len(model.antennas)), np.complex64), np.empty(0, np.int64)
        if self._by_fft:
            self._columns = (np.concatenate(beams) - size // 2) % size
        else:
            self._rows = np.concatenate([self._rows, *(each.rows for each in ordered)], dtype=np.complex64)

        self._slippery = {user for user in subspaces if _trades_cfo_for_delay(model, user)}
        # Noise fills all N dimensions, interference only the active ones.
        self._samples = math.sqrt(cell.num_subcarriers * len(cell.bins))
        chance = [_chance(len(cell.bins), *pair) for pair in zip(self._ranks, self._branches, strict=True)]
        self._convincing = np.array([mean + _CONVINCING * spread for mean, spread in chance])
        self._convincing[list(self._slippery)] = np.inf
        self._facts = [
            (int(rank), int(branches), *stats, float(np.sum(basis.gains**2)) / float(np.sum(basis.scale**2)))
            for rank, branches, stats, basis in zip(
                self._ranks, self._branches, chance, model.pilot_bases, strict=True
            )
        ]

    def find(
        self,
        block: Complex,
        users: Sequence[int],
        max_cfo: float,
        *,
        weights: bool,
        gain: float = 1.0,
        tolerance: float = 1e-2,
        threshold: float = DETECTED,
    ) -> list[Peak]:
        """Search `block` [N, M] for each of `users`. Weights are multiplied by `gain`.

        Newton's steps end when one, over the peak's width, has a square under `tolerance`.
        """
        signals = fft.ifft(block, norm="ortho") if self._by_fft else block
        peaks = self._search(signals, users, max_cfo, gain if weights else None, tolerance)
        # A wider search gives chance more tries.
        threshold += 0.5 * math.log(max(2 * max_cfo, 1))
        for index, user in enumerate(users):
            if not peaks[index].score > threshold:
                peaks[index].status = "not_detected"
            if user in self._slippery and peaks[index].status == "ok":
                # Such a pilot fits almost as well a whole subcarrier from the truth, so look further out.
                (far,) = self._search(signals, [user], max_cfo + _SLIP_REACH, None, tolerance)
                if abs(far.cfo) > max_cfo + EDGE_MARGIN and far.score > peaks[index].score + _AMBIGUOUS:
                    peaks[index] = replace(far, status="cfo_out_of_range")
        return peaks

    def _search(
        self,
        signals: Complex,
        users: Sequence[int],
        max_cfo: float,
        gain: float | None,
        tolerance: float,
    ) -> list[Peak]:
        limit, weights = max_cfo + EDGE_MARGIN, gain is not None
        # A wide search can hold several good peaks, so it tries them all.
        convincing = self._convincing if limit < 0.75 else self._convincing + np.inf
        antennas = self._rows.shape[1]
        sizes = [antennas * self._facts[user][1] for user in users]
        flat = np.empty(sum(sizes) if weights else 0, np.complex64)
        table = kernels.solve(
            signals,
            self._columns,
            self._rows,
            self._starts,
            self._branches,
            self._model.pilot_vectors,
            self._ranks,
            self._model.pilot_responses,
            self._model.delay_forms,
            convincing,
            np.array(users, np.int64),
            limit,
            tolerance,
            gain or 1.0,
            flat,
        )
        peaks = [
            self._judge(user, row, limit, weights) for user, row in zip(users, table.tolist(), strict=True)
        ]
        if weights:
            for peak, size, end in zip(peaks, sizes, accumulate(sizes), strict=True):
                peak.weights = flat[end - size : end].reshape(antennas, -1)
                if self._by_fft:
                    peak.weights = fft.ifft(peak.weights, axis=0, norm="ortho", overwrite_x=True)
        return peaks

    def _judge(self, user: int, row: list[float], limit: float, with_sinr: bool) -> Peak:
        rank, branches, mean, spread, pilot_energy = self._facts[user]
        cfo, evidence, rival, curvature, offset, energy, branch_gain, fading, delay = row
        excess, spare = evidence - mean, max(self._samples - rank - branches, 1.0)
        # G's peak errs as the likelihood's does, and by the distance between the two.
        variance = 1 / (spare * max(curvature, 1e-9)) + 0.6 * offset * offset
        # The share of the evidence that is chance also sharpens the peak, without making it truer.
        variance *= 1 + mean / max(excess, spread)
        if abs(cfo) >= limit:
            status = "cfo_out_of_range"
        elif evidence - rival < _AMBIGUOUS * spread or not curvature > 0:
            status = "ambiguous_cfo"
        else:
            status = "ok"
        # The pilot's first side lobe holds 5% of each branch's energy.
        weak = excess < max(_CONVINCING * spread, 0.07 * min(rank, branches), 2 * (rival - mean))
        peak = Peak(status, cfo, math.sqrt(variance), excess / spread, weak, energy)
        if with_sinr:
            # The weights were fitted to this block, so it flatters them; data will not.
            best = max(spare * branch_gain - branches * rank, 1e-9) / pilot_energy
            adapted = best * (spare + 1) / (spare + branches)
            peak.delay = delay
            peak.sinr = adapted / (max(fading, 1) * (1 + rank / pilot_energy * (1 + branches / adapted)))
        return peak


def _trades_cfo_for_delay(model: CellModel, user: int) -> bool:
    """Say whether the pilot, a subcarrier off, lies in its own span far more than by chance."""
    vectors = model.pilot_bases[user].vectors
    kept = np.linalg.norm((vectors * model.rotation(1.0)) @ vectors.conj().T) ** 2 / len(vectors)
    return bool(kept > 0.35 + len(vectors) / len(model.cell.bins))


def _chance(samples: int, rank: int, branches: int) -> tuple[float, float]:
    """Return the mean and deviation of the evidence when the user is silent (Wilks' lambda).

    The deviation is floored, because with few degrees of freedom the tail is exponential.
    """
    total = samples - np.arange(rank)
    left = np.maximum(total - branches, 1)
    mean = float(np.sum(special.digamma(total) - special.digamma(left)))
    spread = math.sqrt(np.sum(special.polygamma(1, left) - special.polygamma(1, total)))
    return mean, spread * (1 + 1 / math.sqrt(rank * max(branches, 1)))
