"""Compiles or loads every kernel, and takes a small frame through the receiver."""

import logging
from contextlib import suppress

from adaf.phy.numerics.entries import listed, prepare
from adaf.phy.numerics.precompiling import precompiling
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate


def warm_kernels() -> None:
    with precompiling(_log):
        # Other processes work from the list's start.
        for entry in reversed(listed()):
            # A kernel that has changed since it was listed is compiled when it is called.
            with suppress(Exception):
                prepare(entry)
        scenario = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)
        simulation = simulate(scenario, snr_db=20, num_blocks=3)
        Receiver(simulation.cell).detect(simulation.frame, include_llrs=True)


def _log(done: int, total: int) -> None:
    logging.getLogger("adaf").info("compiling kernels", extra={"fields": {"done": done, "of": total}})
