"""Block error rate against SNR and CFO: python bler.py [SLOTS]"""

import sys

import numpy as np

from adaf import simulate_pusch
from adaf.nr import Carrier, Grant, decode_pusch

CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=256, num_prb=12, carrier_frequency_hz=3.5e9)
GRANT = Grant(user_id="ue", rnti=0x4601, num_prb=12, mcs_index=14)
SNRS_DB, CFOS = (-2, 0, 2, 4, 6, 10), (0.0, 0.1, 0.4)  # CFOs are in subcarrier spacings.


def is_lost(snr_db, cfo, seed):
    made = simulate_pusch(CARRIER, [GRANT], num_antennas=4, snr_db=snr_db, cfo=[cfo], seed=seed)
    (user,) = decode_pusch(made.samples, CARRIER, [GRANT], diagnose=False).users
    return not np.array_equal(user.transport_block, made.truth.users[0].transport_block)


slots = int(sys.argv[1]) if len(sys.argv) > 1 else 100
print("SNR dB", *(f"CFO {cfo:.1f}" for cfo in CFOS), sep="\t")
for snr_db in SNRS_DB:
    # The same seeds at each point give the same channels, which makes the curves comparable.
    rates = (np.mean([is_lost(snr_db, cfo, seed) for seed in range(slots)]) for cfo in CFOS)
    print(snr_db, *(f"{rate:.2f}" for rate in rates), sep="\t")
