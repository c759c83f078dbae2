"""Single-user detection behind a beamformer: channel estimation, CFO compensation and MRC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaf.phy.detection.matched import matched_filter
from adaf.phy.detection.tracking import start_tracks, track
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.protocol import SoftSymbols
from adaf.phy.numerics.arrays import Complex, Real, stack_padded


class Branches(NamedTuple):
    """A user's CFO, and beamformers [M, Q] whose outputs have equal noise."""

    user: int
    cfo: float
    cfo_std: float
    weights: Complex


def detect_branches(
    model: CellModel, frame: Complex, user: int, cfo: float, cfo_std: float, weights: Complex
) -> SoftSymbols:
    """Detect one user's data from the branches `frame @ weights`."""
    return detect_users(model, frame, [Branches(user, cfo, cfo_std, weights)])[0]


def detect_users(model: CellModel, frame: Complex, users: Sequence[Branches]) -> list[SoftSymbols]:
    """Detect each user on its own. Beamformer and MRC fold into one filter, so all share one product."""
    if not users:
        return []
    cell, indices = model.cell, [branches.user for branches in users]
    bases = [model.pilot_bases[index] for index in indices]
    cfos = np.array([branches.cfo for branches in users])
    rotations = model.rotation(cfos).astype(np.complex64)
    # Rows from here on: a user's branches [Q, M], padded with zeros to the most that any has.
    weights = stack_padded([branches.weights.T for branches in users], np.complex64)
    counts = np.array([branches.weights.shape[1] for branches in users])
    ranks = np.array([len(basis.gains) for basis in bases])

    training = (weights.reshape(-1, frame.shape[2]) @ frame[0].T).reshape(len(users), -1, frame.shape[1])
    vectors = model.pilot_vectors[indices, : ranks.max()]
    coefficients = (training * rotations[:, None].conj()) @ vectors.conj().transpose(0, 2, 1)
    explained = _energies(coefficients)
    left = np.maximum(_energies(training) - explained, 1e-7 * explained)
    noise = left / ((cell.num_subcarriers - ranks) * counts)
    taps = (coefficients @ stack_padded([basis.to_taps.T for basis in bases], np.complex128)).astype(
        np.complex64
    )
    filters = taps.transpose(0, 2, 1) @ weights.conj()
    responses = taps.reshape(-1, cell.num_taps) @ model.tap_responses.astype(np.complex64)
    gains = (responses.real**2 + responses.imag**2).reshape(len(users), -1, len(cell.bins)).sum(axis=1)
    # The estimate's own noise adds to its power, but not to what it collects from the data.
    gains *= np.maximum(1 - noise * ranks * counts / explained, 0.25)[:, None]
    gains += 1e-12 * gains.max(axis=1, keepdims=True)

    values = matched_filter(model, frame[1:], filters, rotations)
    values *= 1 / gains[:, None]
    variances = np.empty(values.shape, np.float32)
    variances[:] = (1.5 * noise[:, None] / gains)[:, None]
    track(
        model,
        values,
        variances,
        start_tracks(model, cfos, np.array([branches.cfo_std for branches in users])),
    )
    return [SoftSymbols(*pair) for pair in zip(values, variances, strict=True)]


def _energies(values: Complex) -> Real:
    """Return the squared norm of each values[k]."""
    parts = values.reshape(len(values), -1).view(values.real.dtype)
    energies: Real = np.einsum("ki,ki->k", parts, parts, dtype=np.float64)
    return energies
