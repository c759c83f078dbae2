"""A grant's resource map, laid on the carrier's whole grid."""

import numpy as np

from adaf.nr.carrier import SYMBOLS_PER_SLOT, Carrier
from adaf.nr.grant import Grant
from adaf.nr.resources import resource_map
from adaf.phy.numerics.arrays import Complex, Mask


def data_mask(carrier: Carrier, grant: Grant) -> Mask:
    """Return where every layer has data, [14, subcarriers]: section 6.3.1.6."""
    resources = resource_map(carrier, grant)
    mask = np.zeros((SYMBOLS_PER_SLOT, carrier.num_subcarriers), bool)
    for first, symbols, _ in resources.hops:
        mask[symbols, first : first + resources.data.shape[1]] = resources.data[symbols]
    return mask


def dmrs_grid(carrier: Carrier, grant: Grant) -> Complex:
    """Return the DM-RS as sent, and 0 elsewhere, [layers, 14, subcarriers]: section 6.4.1.1.3."""
    resources = resource_map(carrier, grant)
    grid = np.zeros((grant.num_layers, SYMBOLS_PER_SLOT, carrier.num_subcarriers), np.complex64)
    rows = iter(resources.dmrs.swapaxes(0, 1))
    for first, _, symbols in resources.hops:
        for symbol in symbols:
            grid[:, symbol, first : first + resources.data.shape[1]] = next(rows)
    return grid
