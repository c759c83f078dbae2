"""Looks for the slip that explains why a block does not fit its cell."""

from adaf.phy.arrays import Complex
from adaf.phy.estimators.protocol import Fit, Search
from adaf.phy.model import CellModel


def diagnose(model: CellModel, block: Complex, search: Search, fit: Fit) -> None:
    """Add a warning to `fit` for a slip that is found, and withdraw the results that it makes wrong."""
