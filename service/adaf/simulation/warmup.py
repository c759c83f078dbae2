"""Compiles or loads every kernel, by decoding a small frame."""

import numpy as np

from adaf.nr import Grant
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate


def warm_kernels() -> None:
    scenario = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)
    simulation = simulate(scenario, snr_db=20, num_blocks=3)
    receiver = Receiver(simulation.cell)
    # Long frames are screened by another entry point.
    receiver.detect(simulate(scenario, snr_db=20, num_blocks=50).frame, method="adaf")
    for method in ("adaf", "joint"):
        receiver.estimate(simulation.frame[0], method=method)
        receiver.detect(simulation.frame, method=method, include_llrs=True)
    coding = Grant(user_id="u", rnti=1, num_prb=1, mcs_index=0).coding
    coding.decode(9 * (1 - 2.0 * coding.encode(np.ones(coding.size, np.uint8))))
