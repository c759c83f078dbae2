"""The channel behind each user's beamformers, H ω of Eq. (21), which the detector combines by MRC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, power, stack_padded
from adaf.phy.records import ChannelEstimate

_ROUNDING = 1e-7  # Of the explained energy: what single precision leaves of a noiseless block.
_LEAST_SHRINKAGE = 0.25  # A weak user's taps are shrunk no further, since the noise in them is only a guess.


class Branches(NamedTuple):
    """A user's CFO, and beamformers [M, Q] whose outputs have equal noise.

    They are the strongest of so many that were `adapted` to the block, if any were.
    """

    user: int
    cfo: float
    cfo_std: float
    weights: Complex
    adapted: int = 0


def branch_link(model: CellModel, block: Complex, found: Sequence[Branches]) -> ChannelEstimate:
    """Estimate the branches' taps from the training block [N, M], by least squares after compensation."""
    users, cfos, stds, weights, adapted = zip(*found, strict=True)
    bases = [model.pilot_bases[user] for user in users]
    # Rows from here on: a user's branches [Q, M], padded with zeros to the most that any has.
    rows = stack_padded([each.T for each in weights], np.complex64)
    counts, ranks = (
        np.array([each.shape[1] for each in weights]),
        np.array([len(basis.gains) for basis in bases]),
    )
    signals = (rows.reshape(-1, block.shape[1]) @ block.T).reshape(len(users), -1, len(block))
    signals *= model.centred_rotation(-np.array(cfos)).astype(np.complex64)[:, None]
    coefficients = model.single_vectors[list(users), : ranks.max()].conj() @ signals.transpose(0, 2, 1)
    explained = power(coefficients).sum(axis=(1, 2), dtype=np.float64)
    left = np.maximum(power(signals).sum(axis=(1, 2), dtype=np.float64) - explained, _ROUNDING * explained)
    noise = left / ((len(block) - ranks) * counts)
    # The estimate's own noise adds to its power, but not to what it collects from the data. Adapting gathers
    # that of all branches in the strongest, and leaves less in the residual than there is.
    chance = left / counts * ranks * np.maximum(counts, adapted) / (len(block) - ranks - np.array(adapted))
    coefficients *= np.maximum(1 - chance / explained, _LEAST_SHRINKAGE).astype(np.float32)[:, None, None]
    to_taps = stack_padded([basis.to_taps.T for basis in bases], np.complex64).transpose(0, 2, 1)
    return ChannelEstimate(
        model=model,
        users=list(users),
        blocks=np.zeros(1, int),
        origins=np.zeros(len(users)),
        cfos=np.array(cfos),
        within_cfos=np.array(cfos),
        within_stds=np.array(stds),
        taps=to_taps @ coefficients,
        noise=noise,
        combiner=rows.transpose(0, 2, 1),
    )
