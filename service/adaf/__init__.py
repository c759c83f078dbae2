"""Synchronise and decode a massive-MIMO OFDM uplink, with no server.

The names in ``__all__`` are the public Python interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adaf.phy.errors import InputError
    from adaf.phy.frame.cell import Cell
    from adaf.phy.frame.pilots import qpsk_pilot, zadoff_chu_pilot
    from adaf.phy.frame.users import User
    from adaf.phy.intake.framing import Layout
    from adaf.phy.receiver import Receiver
    from adaf.phy.results import Detection, Estimate
    from adaf.phy.training.covariances import train
    from adaf.simulation.pusch import simulate_pusch
    from adaf.simulation.scenario import Scenario
    from adaf.simulation.simulator import simulate

__version__ = "0.1.0"

__all__ = [
    "Cell",
    "Detection",
    "Estimate",
    "InputError",
    "Layout",
    "Receiver",
    "Scenario",
    "User",
    "qpsk_pilot",
    "simulate",
    "simulate_pusch",
    "train",
    "zadoff_chu_pilot",
]

# Loaded on first use, so that `adaf --help` imports no numerical library.
_HOMES = {
    "Cell": "phy.frame.cell",
    "Detection": "phy.results",
    "Estimate": "phy.results",
    "InputError": "phy.errors",
    "Layout": "phy.intake.framing",
    "Receiver": "phy.receiver",
    "Scenario": "simulation.scenario",
    "User": "phy.frame.users",
    "qpsk_pilot": "phy.frame.pilots",
    "simulate": "simulation.simulator",
    "simulate_pusch": "simulation.pusch",
    "train": "phy.training.covariances",
    "zadoff_chu_pilot": "phy.frame.pilots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'adaf' has no attribute {name!r}")
    return getattr(import_module(f"adaf.{_HOMES[name]}"), name)
