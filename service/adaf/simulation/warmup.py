"""Compiles or loads every kernel, and takes a small frame through the receiver."""

from contextlib import suppress

from adaf.phy.numerics.entries import prepare
from adaf.phy.numerics.kernel_files import listed
from adaf.phy.numerics.precompiling import precompiling
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate


def warm_kernels() -> None:
    with precompiling():
        # Other processes work from the list's start.
        for entry in reversed(listed()):
            # A kernel that has changed since it was listed is compiled when it is called.
            with suppress(Exception):
                prepare(entry)
        scenario = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)
        simulation = simulate(scenario, snr_db=20, num_blocks=3)
        Receiver(simulation.cell).detect(simulation.frame, include_llrs=True)
