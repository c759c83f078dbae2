"""NR requests whose grants and samples are odd, but mostly possible. The schema alone leads to few such."""

from dataclasses import asdict

import numpy as np

from adaf import InputError, simulate_pusch
from adaf.nr import Carrier, Grant
from adaf_client import decode_tensor, encode_tensor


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
        uci = {
            "harq_ack_bits": pick(0, 1, 2, 7, 30),
            "csi1_bits": pick(0, 1, 11, 40),
            "csi2_bits": pick(0, 0, 3, 400),
            "beta_harq_ack": pick(None, 1, 126),
            "scaling": pick(1, 0.5, 0.05),
        }
        scheduled = {
            "uci": uci,
            "ul_sch": False,
            "pi2_bpsk": True,
            "dmrs_hopping": pick("group", "sequence"),
            "second_hop_prb": pick(0, first, prbs - fields["num_prb"]),
            "tb_size": pick(24, 3824, 25104),
            "x_overhead": pick(6, 18),
            "tbs_lbrm": pick(24, 3000, 2**31 - 1),
            "new_data": False,
            "cfo_hint": pick(0, 0.4, -60, 1e300),
            "base_graph": pick(1, 2),
        }
        fields |= {name: value for name, value in scheduled.items() if random.random() < 0.25}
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
    options |= {"include_soft_buffer": True}
    return [
        ("/simulate/pusch", slot | {"scenario": scenario, "snr_db": snr_db}),
        ("/pusch", slot | options | {"samples": encode_tensor(samples)}),
    ]


def retransmission(body, reply, seed):
    """Return a slot again, with the soft buffers of its reply, of which some are damaged."""
    random, users = np.random.default_rng(seed), []
    for grant, user in zip(body["users"], reply["users"], strict=True):
        grant = grant | {"new_data": False}
        if user["soft_buffer"] is not None:
            buffer = decode_tensor(user["soft_buffer"])
            places = random.integers(
                random.choice([min(32, buffer.size), buffer.size]), size=random.integers(3)
            )
            buffer.flat[places] = random.integers(256, size=len(places))
            forms = (buffer, buffer, buffer, buffer[:-1], buffer[:0], buffer[None], buffer.astype(np.float32))
            grant["soft_buffer"] = encode_tensor(forms[random.integers(len(forms))])
        users.append(grant)
    return body | {"users": users}
