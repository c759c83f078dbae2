"""From a least-squares fit to channels, beamformers and the SINR that data will have."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.rivals.least_squares import Solution, energy
from adaf.phy.numerics.arrays import Complex, Real

# With no pilots to spare the noise cannot be measured, and is taken to be this share of the power.
_ASSUMED_NOISE = 1e-2
# Of the power: the least noise and the least prior, which keep a noiseless block's matrices invertible.
_LEAST_NOISE, _LEAST_PRIOR = 1e-8, 1e-12
_PRIOR_ROUNDS = 3  # Of MacKay's update of each user's power.
_SAMPLED_SUBCARRIERS = 64


@dataclass(frozen=True, eq=False)
class Channels:
    """`taps` [K, L, Q], the noise per sample, and what the taps' errors add to it on data."""

    taps: Complex
    noise_variance: float
    error_variance: float


def estimate_channels(solution: Solution) -> Channels:
    """Shrink the taps by each user's measured power (LMMSE), because noisy taps bias QAM decisions."""
    model, (size, width) = solution.model, solution.signals.shape
    bases = [model.pilot_bases[k] for k in solution.users]
    spare, power = size - len(solution.gram), energy(solution.signals) / solution.signals.size
    noise = (
        max(solution.cost / (spare * width), _LEAST_NOISE * power) if spare > 0 else _ASSUMED_NOISE * power
    )
    gains = np.concatenate([basis.gains for basis in bases])
    prior = np.empty(len(gains))
    for span in solution.spans:
        prior[span] = energy(solution.matched[span]) / (width * np.sum(gains[span] ** 2))
    for _ in range(_PRIOR_ROUNDS):
        prior = prior.clip(_LEAST_PRIOR * power)
        posterior = np.linalg.inv(solution.gram * np.outer(gains, gains) / noise + np.diag(1 / prior))
        mixed = posterior @ (gains[:, None] * solution.matched) / noise
        learned = 1 - posterior.diagonal().real / prior
        for span in solution.spans:
            prior[span] = energy(mixed[span]) / (width * max(learned[span].sum(), 1e-9))
    taps, error = [], 0.0
    for basis, span in zip(bases, solution.spans, strict=True):
        responses = model.tap_responses.T @ basis.mixing.conj().T
        taps.append(basis.mixing.conj().T @ mixed[span])
        error += np.vdot(responses, responses @ posterior[span, span]).real / len(responses)
    return Channels(np.stack(taps), noise, float(error))


def mean_delay(model: CellModel, taps: Complex) -> float:
    """Return the mean group delay of `taps` [L, Q] over the active subcarriers."""
    weighted = model.tap_gram(np.ones(len(model.cell.bins))) @ taps
    return float(
        np.vdot(model.delays[:, None] * taps, weighted).real / (np.vdot(taps, weighted).real + 1e-300)
    )


def data_sinr_db(model: CellModel, channels: Channels, colour: Complex) -> Real:
    """Return each user's SINR after joint detection; `colour` [Q, Q] is the disturbance's covariance."""
    responses = model.tap_responses[:, :: math.ceil(len(model.cell.bins) / _SAMPLED_SUBCARRIERS)]
    rows = np.einsum("la,klq->akq", responses, channels.taps, optimize=True)
    gram = rows @ rows.conj().transpose(0, 2, 1)
    noise = channels.noise_variance + channels.error_variance
    filters = np.linalg.solve(gram + noise * np.eye(len(channels.taps)), rows)
    passed = np.abs(filters @ rows.conj().transpose(0, 2, 1)) ** 2
    wanted = passed.diagonal(axis1=1, axis2=2)
    disturbed = ((filters @ colour) * filters.conj()).sum(2).real * noise / channels.noise_variance
    sinr_db: Real = -10 * np.log10(((passed.sum(2) - wanted + disturbed) / wanted).mean(0))
    return sinr_db


def nulling_weights(model: CellModel, channels: Channels, index: int) -> Complex:
    """Return a user's beamformers [Q, ≤ L] of greatest SINR, each with unit noise and interference."""
    gram = model.tap_responses.conj() @ model.tap_responses.T / model.cell.num_subcarriers
    powers, vectors = np.linalg.eigh(gram)
    sent = (vectors * np.sqrt(powers.clip(0))).conj().T @ channels.taps
    others = np.delete(sent, index, axis=0).reshape(-1, sent.shape[2])
    noise = channels.noise_variance + channels.error_variance
    lower = np.linalg.cholesky(others.conj().T @ others + noise * np.eye(sent.shape[2]))
    directions = np.linalg.svd(linalg.solve_triangular(lower, sent[index].conj().T, lower=True), False)[0]
    weights: Complex = linalg.solve_triangular(lower.conj().T, directions)
    return weights
