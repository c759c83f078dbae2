"""Compiles or loads every kernel, and takes a small frame through the receiver."""

from collections.abc import Callable
from contextlib import suppress

from adaf.phy.numerics.entries import prepare
from adaf.phy.numerics.kernel_files import listed
from adaf.phy.numerics.precompiling import await_kernels, precompiling
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate


def warm_kernels(ready: Callable[[], object] | None = None) -> None:
    """`ready` is called once the default method can estimate and detect an ordinary frame.

    Other processes then compile the rest, if there are any, so that this one is free to work.
    """
    with precompiling():
        _prepare(listed(first=True))
        ordinary_work()
        if ready:
            ready()
            await_kernels()
        _prepare(listed())


def ordinary_work() -> None:
    scenario = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)
    simulation = simulate(scenario, snr_db=20, num_blocks=3)
    receiver = Receiver(simulation.cell)
    receiver.estimate(simulation.frame[0])
    receiver.detect(simulation.frame, include_llrs=True)


def _prepare(entries: list[str]) -> None:
    # Other processes work from the list's start.
    for entry in reversed(entries):
        # A kernel that has changed since it was listed is compiled when it is called.
        with suppress(Exception):
            prepare(entry)
