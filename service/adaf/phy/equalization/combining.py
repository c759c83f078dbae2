"""The paper's detector: each user behind beamformers of its own."""

import numpy as np

from adaf.phy.equalization.linear import STATED_SHARE, Equalized
from adaf.phy.numerics.arrays import Complex, power
from adaf.phy.records import ChannelEstimate


def combine(link: ChannelEstimate, frame: Complex) -> Equalized:
    """Compensate each user's CFO on its own branches of `frame` [S, N, M], as in Eq. (21), and use MRC."""
    assert link.combiner is not None
    model, (blocks, size, antennas), (users, _, branches) = link.model, frame.shape, link.taps.shape
    filters = link.combiner.transpose(0, 2, 1).reshape(-1, antennas)
    signals = (filters @ frame.reshape(-1, antennas).T).reshape(users, branches, blocks, size)
    signals *= model.centred_rotation(-link.cfos).astype(np.complex64)[:, None, None]
    spectra = model.subcarriers(signals, overwrite=True)
    responses = link.taps.transpose(0, 2, 1) @ model.tap_responses.astype(np.complex64)
    gains = power(responses).sum(axis=1)[:, None]
    gains += 1e-12 * gains.max(axis=2, keepdims=True)
    matched = np.einsum("kqba,kqa->kba", spectra, responses.conj())
    # What the channel cannot explain across the branches shows the noise, with no help from decisions.
    parts = spectra.view(np.float32)
    unexplained = np.einsum("kqba,kqba->kb", parts, parts) - (power(matched) / gains).sum(axis=2)
    spare = np.count_nonzero(link.taps.any(axis=1), axis=1)[:, None] - 1
    noise = (np.maximum(unexplained, 0) / len(model.cell.bins) + STATED_SHARE * link.noise[:, None]) / (
        spare + STATED_SHARE
    )
    return Equalized(matched / gains, (noise[..., None] / gains).astype(np.float32), noise.mean(axis=0))
