"""Decides the symbols of users who are nearly alike, by a search that keeps the best few sequences.

A linear equaliser leaves such users a large error along one mixture of them. Few points of the constellations
lie along it, so at a high SNR the likeliest combination is nearly always right. CFOs couple neighbouring
subcarriers, so a window of them is searched at once, surest symbol first.
"""

import numpy as np
from scipy import ndimage

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.channel import Residual
from adaf.phy.equalization.linear import Equalizer, Prior
from adaf.phy.numerics.arrays import Array, Complex, Real
from adaf.phy.numerics.sequences import best_sequences

_UNKNOWNS = 48  # In one window.
_MARGIN = 3  # Subcarriers on each side of it, whose symbols are left free but not decided.
_DOUBTFUL = 0.1  # The linear equaliser's error variance, in squared half gaps, from which a search pays.


def search_trees(
    linear: Equalizer, part: Allocation, residual: Residual, factors: Complex, variances: Real
) -> Prior:
    """Return the symbols' posteriors as a prior, given the `residual` of the present decisions.

    Those have the posterior `variances`, and `factors` [K, S, A] carry a point to the channel. The `linear`
    equaliser's prior must be the same in all blocks.
    """
    shapes = np.column_stack([part.alphabets.sizes, np.sqrt(part.gaps)]).astype(np.float32)
    channel, sent = linear.channel, residual.symbols
    matched = channel.adjoint(residual.left)
    spreads, means = linear.prior.variances[:, 0], sent.copy()
    variances = variances * spreads[:, None]
    order = np.argsort(np.fft.fftfreq(channel.band.size)[channel.band.model.cell.bins])
    errors = linear.errors[:, 0] * (spreads > 0) / (spreads * shapes[:, 1:] ** 2 + 1e-30)
    runs = ndimage.find_objects(ndimage.label(errors.max(axis=0)[order] > _DOUBTFUL)[0])
    width = max(_UNKNOWNS // len(sent), 2)
    for (run,) in runs:
        for first in range(run.start, run.stop, width):
            inner = order[first : min(first + width, run.stop)]
            outer = order[max(first - _MARGIN, 0) : min(first + width, run.stop) + _MARGIN]
            users, places = np.nonzero(spreads[:, outer])
            unknown, columns = users * len(outer) + places, outer[places]
            damping = linear.damping / spreads[users, columns].astype(np.float64)
            covariance = np.linalg.inv(
                channel.symbol_gram(outer)[np.ix_(unknown, unknown)] + np.diag(damping)
            )
            guess = sent[users, :, columns].T
            centres = guess + (matched[users, :, columns].T - damping * guess) @ covariance
            kept = np.isin(columns, inner)
            users, columns = users[kept], columns[kept]
            found, doubts = np.ascontiguousarray(centres[:, kept]), np.empty((len(part.blocks), len(users)))
            own = np.ascontiguousarray(factors[users, :, columns].T)
            among: Array = linear.damping * covariance[np.ix_(kept, kept)]
            best_sequences(among, own, shapes[users], found, doubts)
            means[users, :, columns], variances[users, :, columns] = found.T, doubts.T
    return Prior(means, variances, part.occupied)
