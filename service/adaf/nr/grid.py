"""Where a grant puts its DM-RS and its data on the carrier's grid: TS 38.211 sections 6.3.1 and 6.4.1.1."""

import numpy as np

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from adaf.nr.grant import Grant
from adaf.nr.low_papr import NUM_GROUPS, low_papr_sequence
from adaf.phy.errors import InputError
from adaf.phy.frame.pilots import gold_sequence
from adaf.phy.frame.qam import modulate
from adaf.phy.numerics.arrays import Complex, Integer, Mask


def check_fit(carrier: Carrier, grant: Grant) -> None:
    if grant.first_prb + grant.num_prb > carrier.num_prb:
        raise InputError(
            "conflicting_fields",
            f"first_prb and num_prb of user {grant.user_id!r} are {grant.first_prb} and {grant.num_prb}; "
            f"expected them to end within the carrier's {carrier.num_prb} PRBs",
        )


def scrambling_bits(grant: Grant) -> Integer:
    """Return the sequence that scrambles the coded bits: section 6.3.1.1."""
    return gold_sequence(grant.num_coded_bits, (grant.rnti << 15) + grant.data_scrambling_id)


def data_mask(carrier: Carrier, grant: Grant) -> Mask:
    """Return where every layer has data, [14, subcarriers]: section 6.3.1.6."""
    mask = np.zeros((SYMBOLS_PER_SLOT, carrier.num_subcarriers), bool)
    mask[grant.first_symbol : grant.first_symbol + grant.num_symbols, grant.subcarriers] = True
    mask[grant.dmrs_symbols, grant.subcarriers] = _cdm_groups(grant) >= grant.dmrs_cdm_groups_without_data
    return mask


def dmrs_grid(carrier: Carrier, grant: Grant) -> Complex:
    """Return the DM-RS as sent, and 0 elsewhere, [layers, 14, subcarriers]: section 6.4.1.1.3."""
    grid = np.zeros((grant.num_layers, SYMBOLS_PER_SLOT, carrier.num_subcarriers), np.complex64)
    allocation, groups = grid[..., grant.subcarriers], _cdm_groups(grant)
    # TS 38.214 table 6.2.2-1: the DM-RS takes the power of the groups that hold no data.
    boost = np.sqrt(grant.dmrs_cdm_groups_without_data)
    for index, symbol in enumerate(grant.dmrs_symbols):
        sequence = boost * _sequence(carrier, grant, symbol)
        for layer, port in enumerate(grant.dmrs_ports):
            # Tables 6.4.1.1.3-1 and -2: odd ports alternate in frequency, and the upper half in time.
            flips = port * np.arange(len(sequence))
            flips += port // (2 * grant.num_cdm_groups) * (index % grant.dmrs_length)
            allocation[layer, symbol, groups == grant.cdm_group(port)] = sequence * (1 - 2 * (flips % 2))
    return grid


def _cdm_groups(grant: Grant) -> Integer:
    """Return the CDM group of each allocated subcarrier. Section 6.4.1.1.3 deals them singly or in pairs."""
    return np.arange(SUBCARRIERS_PER_PRB * grant.num_prb) // grant.dmrs_type % grant.num_cdm_groups


def _sequence(carrier: Carrier, grant: Grant, symbol: int) -> Complex:
    per_prb, identity = SUBCARRIERS_PER_PRB // grant.num_cdm_groups, grant.dmrs_scrambling_id
    if grant.transform_precoding:
        # Section 6.4.1.1.1.2, with no group or sequence hopping. It starts at the allocation.
        return low_papr_sequence(per_prb * grant.num_prb, identity % NUM_GROUPS)
    # Section 6.4.1.1.1.1. It starts at common resource block 0.
    count = SYMBOLS_PER_SLOT * carrier.slot_number + symbol + 1
    seed = ((count * (2 * identity + 1) << 17) + 2 * identity + grant.dmrs_n_scid) % 2**31
    first = carrier.first_common_resource_block + grant.first_prb
    return modulate(gold_sequence(2 * per_prb * (first + grant.num_prb), seed)[2 * per_prb * first :], "qpsk")
