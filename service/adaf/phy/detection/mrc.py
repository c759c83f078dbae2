"""Single-user detection behind a beamformer: channel estimation, CFO compensation and MRC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaf.phy.arrays import Complex
from adaf.phy.detection.matched import matched_filter
from adaf.phy.detection.tracking import start_tracks, track
from adaf.phy.estimators.protocol import SoftSymbols
from adaf.phy.model import CellModel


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
    cell = model.cell
    cfos = np.array([branches.cfo for branches in users])
    rotations = model.rotation(cfos)
    filters = np.empty((len(users), cell.num_taps, frame.shape[2]), np.complex64)
    gains, noise = np.empty((len(users), len(cell.bins))), np.empty(len(users))
    for k, (user, _, _, weights) in enumerate(users):
        basis = model.pilot_bases[user]
        training = frame[0] @ weights
        coefficients = (basis.vectors * rotations[k]).conj() @ training
        explained = np.vdot(coefficients, coefficients).real
        left = max(np.vdot(training, training).real - explained, 1e-7 * explained)
        noise[k] = left / ((cell.num_subcarriers - len(coefficients)) * weights.shape[1])
        taps = basis.to_taps @ coefficients
        filters[k] = taps @ weights.conj().T
        # The estimate's own noise adds to its power, but not to what it collects from the data.
        unbiased = max(1 - noise[k] * coefficients.size / explained, 0.25)
        gains[k] = unbiased * np.square((model.tap_responses.T @ taps).view(np.float64)).sum(axis=1)
    gains += 1e-12 * gains.max(axis=1, keepdims=True)

    values = matched_filter(model, frame[1:], filters, rotations.astype(np.complex64))
    values *= (1 / gains[:, None]).astype(np.float32)
    variances = np.empty(values.shape, np.float32)
    variances[:] = (1.5 * noise[:, None] / gains)[:, None]
    track(
        model,
        values,
        variances,
        start_tracks(model, cfos, np.array([branches.cfo_std for branches in users])),
    )
    return [SoftSymbols(*pair) for pair in zip(values, variances, strict=True)]
