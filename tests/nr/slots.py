"""Carriers and grants for the tests: plain ones, random ones, and the reference slots'."""

import json

import numpy as np

from adaf import InputError
from adaf.nr import Carrier, Grant

CASES = "abcdefghij"


def carrier_with(**fields):
    return Carrier(**{"subcarrier_spacing_hz": 30e3, "fft_size": 256, "num_prb": 12, **fields})


def grant_with(**fields):
    return Grant(**{"user_id": "ue", "rnti": 17, "num_prb": 12, "mcs_index": 10, **fields})


def random_block(grant, seed=0):
    return np.random.default_rng(seed).integers(0, 2, grant.transport_block_size, dtype=np.uint8)


def random_slot(seed):
    """Any valid carrier and grant of up to 10 PRBs, in redundancy version 0."""
    rng = np.random.default_rng(seed)
    spacing, precoded = 15000 << rng.integers(4), bool(rng.random() < 0.25)
    carrier = Carrier(
        subcarrier_spacing_hz=spacing,
        fft_size=128 * rng.integers(1, 4),
        num_prb=10,
        first_common_resource_block=rng.integers(50),
        slot_number=rng.integers(spacing // 1500),
        carrier_frequency_hz=5e3 * rng.integers(10**5, 10**7),
    )
    mapping, layers = "AB"[rng.integers(2)], 1 if precoded else rng.integers(1, 5)
    while True:
        count, kind, length = rng.integers(1, 11), rng.integers(1, 3), rng.integers(1, 3)
        try:
            return carrier, Grant(
                user_id="ue",
                rnti=rng.integers(65536),
                data_scrambling_id=rng.integers(1024),
                first_prb=rng.integers(11 - count),
                num_prb=count,
                mapping_type=mapping,
                first_symbol=rng.integers(14) if mapping == "B" else 0,
                num_symbols=rng.integers(1, 15),
                transform_precoding=precoded,
                mcs_table=["qam64", "qam256", "qam64LowSE"][rng.integers(3)],
                mcs_index=rng.integers(29),
                dmrs_type=kind,
                dmrs_length=length,
                dmrs_type_a_position=rng.integers(2, 4),
                dmrs_additional_position=rng.integers(4),
                dmrs_cdm_groups_without_data=rng.integers(1, 4),
                dmrs_n_scid=rng.integers(2),
                dmrs_scrambling_id=rng.integers(65536),
                dmrs_ports=rng.choice(2 * (kind + 1) * length, layers, replace=False),
            )
        except InputError:
            continue


def reference_slot(reference_data, letter):
    """Return a reference case's folder, carrier and grants."""
    (folder,) = (reference_data / "nr").glob(f"{letter}_*")
    request = json.loads((folder / "request.json").read_text())
    return folder, Carrier(**request["carrier"]), [Grant(**user) for user in request["users"]]


def noise(rng, shape, variance):
    return np.sqrt(variance / 2) * (rng.normal(size=(*shape, 2)) @ [1, 1j])
