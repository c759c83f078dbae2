"""How far to trust a maximum of G: what chance gives, the CFO's error, and the SINR to expect of data."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.newton import Maximum
from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

CONVINCING = 12.0  # A score that no silent user reaches, even among other users' pilots.
_SIDE_LOBE = 0.07  # The evidence of a branch at the pilot's first side lobe, which holds 5% of its energy.
_OFFSET_SHARE = 0.6  # Of the squared distance between the peaks of G and of the evidence; empirical.
_ALIASED = 0.35  # A Zadoff-Chu pilot keeps up to all of its span a subcarrier off, and a random one L / N.
_LEAST = 1e-9


class Statistics(NamedTuple):
    """For each user: L and Q, the residual's degrees of freedom `spare`, and the energy of its pilot.

    `chance` and `spread` are the mean and the standard deviation of the evidence when the user is silent.
    """

    ranks: Integer
    branches: Integer
    spare: Real
    pilot_energies: Real
    chance: Real
    spread: Real


class Assessment(NamedTuple):
    """`score` is a peak's evidence over chance, and `lead` over the next peak's, in units of `spread`.

    `weak` is 1 if the peak could be chance or a side lobe, or has a rival of half its height.
    """

    cfo: float
    cfo_std: float
    score: float
    lead: float
    weak: float
    energy: float


def statistics_of(model: CellModel, branches: Sequence[int]) -> Statistics:
    bases, active = model.pilot_bases, len(model.cell.bins)
    ranks = [len(basis.gains) for basis in bases]
    energies = np.array([basis.gains @ basis.gains / (basis.scale @ basis.scale) for basis in bases], float)
    # Noise fills all N dimensions, interference only the active ones.
    spare = np.maximum(math.sqrt(model.cell.num_subcarriers * active) - np.add(ranks, branches), 1.0)
    chance, spread = zip(*(_chance(active, *pair) for pair in zip(ranks, branches, strict=True)), strict=True)
    return Statistics(
        np.array(ranks), np.array(branches), spare, energies, np.array(chance), np.array(spread)
    )


@kernel
def assess(statistics: Statistics, user: int, peak: Maximum) -> Assessment:
    chance, spread = statistics.chance[user], statistics.spread[user]
    excess = peak.evidence - chance
    # G's peak errs as the likelihood's does, and by the distance between the two.
    variance = 1 / (statistics.spare[user] * max(peak.curvature, _LEAST)) + _OFFSET_SHARE * peak.offset**2
    # The share of the evidence that is chance also sharpens the peak, without making it truer.
    variance *= 1 + chance / max(excess, spread)
    side_lobe = _SIDE_LOBE * min(statistics.ranks[user], statistics.branches[user])
    weak = excess < max(max(CONVINCING * spread, side_lobe), 2 * (peak.rival - chance))
    lead = (peak.evidence - peak.rival) / spread if peak.curvature > 0 else 0.0
    return Assessment(peak.cfo, np.sqrt(variance), excess / spread, lead, 1.0 * weak, peak.energy)


@kernel
def data_sinr(statistics: Statistics, user: int, gain: float, fading: float) -> float:
    """Return the SINR of data, from `beamformers.Gains`. A block flatters weights that were fitted to it."""
    rank, branches = statistics.ranks[user], statistics.branches[user]
    spare, energy = statistics.spare[user], statistics.pilot_energies[user]
    best = max(spare * gain - branches * rank, _LEAST) / energy
    adapted = best * (spare + 1) / (spare + branches)
    return float(adapted / (max(fading, 1.0) * (1 + rank / energy * (1 + branches / adapted))))


def trades_cfo_for_delay(model: CellModel, user: int) -> bool:
    """Say whether the pilot, a subcarrier off, lies in its own span far more than by chance.

    Bᴴ E(1) B is Toeplitz but for a phase a tap, so one FFT gives it.
    """
    basis, size, delays = model.pilot_bases[user], model.cell.num_subcarriers, model.delays
    lags = model.shifted_lags[user]
    shifted = lags[np.subtract.outer(delays, delays) % size] * np.exp(2j * np.pi * delays / size)
    modes = basis.mixing * basis.scale / basis.gains[:, None]
    kept = np.linalg.norm(modes @ shifted @ modes.conj().T) ** 2 / len(modes)
    return bool(kept > _ALIASED + len(modes) / len(model.cell.bins))


@lru_cache(maxsize=1024)
def _chance(samples: int, rank: int, branches: int) -> tuple[float, float]:
    """Return the mean and deviation of the evidence when the user is silent (Wilks' lambda).

    The deviation is floored, because with few degrees of freedom the tail is exponential.
    """
    total = samples - np.arange(rank)
    left = np.maximum(total - branches, 1)
    mean = float(np.sum(special.digamma(total) - special.digamma(left)))
    spread = math.sqrt(np.sum(special.polygamma(1, left) - special.polygamma(1, total)))
    return mean, spread * (1 + 1 / math.sqrt(rank * max(branches, 1)))
