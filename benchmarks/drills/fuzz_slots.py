"""NR requests whose grants and samples are odd, but mostly possible. The schema alone leads to few such."""

from dataclasses import asdict

import numpy as np

from adaf import InputError, simulate_pusch
from adaf.nr import Carrier, Grant
from adaf_client import encode_tensor


def odd_slot(seed):
    """Return requests as (path, body): a simulation, and a slot of the same grants to decode."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    prbs = pick(1, 2, 4, 10)
    carrier = Carrier(
        subcarrier_spacing_hz=pick(15e3, 120e3), fft_size=128, num_prb=prbs, slot_number=pick(0, 9)
    )
    grants, count = [], pick(1, 1, 2, 3)
    while len(grants) < count:
        first, mapping = int(random.integers(prbs)), pick("A", "B")
        fields = {
            "first_prb": first,
            "num_prb": pick(1, prbs - first),
            "mapping_type": mapping,
            "first_symbol": pick(0, 5, 12) * (mapping == "B"),
            "num_symbols": pick(1, 2, 4, 9, 14),
            "transform_precoding": pick(False, False, True),
            "mcs_table": pick("qam64", "qam256", "qam64LowSE"),
            "mcs_index": pick(0, 10, 27),
            "redundancy_version": pick(0, 0, 2),
            "dmrs_type": pick(1, 2),
            "dmrs_length": pick(1, 2),
            "dmrs_additional_position": pick(0, 1, 3),
            "dmrs_cdm_groups_without_data": pick(1, 2, 3),
            "dmrs_scrambling_id": pick(0, len(grants)),
            "dmrs_ports": pick([0], [1], [2], [5], [0, 1], [0, 1, 2, 3]),
        }
        try:
            grants.append(Grant(user_id=f"u{len(grants)}", rnti=pick(0, 65535), **fields))
        except InputError:
            continue
    scenario = {
        "num_antennas": pick(1, 2, 4, 16),
        "max_cfo": pick(0, 0.5, 3),
        "arrival": pick(0, 0, -20, 60),
        "speed_kmh": pick(0, 0, 2000),
        "power_db": [pick(0, 0, -60, 60) for _ in grants],
    }
    snr_db = pick(None, 30, 0, -100)
    samples = simulate_pusch(carrier, grants, snr_db=snr_db, **scenario).samples.astype(complex)
    part = pick(np.s_[:], np.s_[0], np.s_[:, :900], np.s_[-1, 300])
    samples[part] = pick(*[samples[part]] * 8, 0, 1, np.nan, samples[part].real, 1e25 * samples[part])
    samples = np.pad(samples * pick(*[1] * 10, 1e-25, 1e-38, 1e200), ((0, 0), (0, pick(0, 100, 500))))
    slot = {"carrier": asdict(carrier), "users": [*map(asdict, grants)]}
    options = {"start": pick(None, None, "auto", 100), "max_cfo": pick(0.5, 0.5, 1e-6, 4)}
    options |= {"include_llrs": pick(False, True), "include_equalized": pick(False, True)}
    return [
        ("/simulate/pusch", slot | {"scenario": scenario, "snr_db": snr_db}),
        ("/pusch", slot | options | {"samples": encode_tensor(samples)}),
    ]
