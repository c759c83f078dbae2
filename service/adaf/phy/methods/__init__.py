"""One folder a method, behind `protocol.Method`."""

from importlib import import_module

from adaf.phy.errors import InputError
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.protocol import Method

DEFAULT_METHOD = "joint"

# Method name: module and class, imported on first use.
METHODS = {
    "adaf": ("adaf.estimator", "Adaf"),
    "joint": ("joint.estimator", "Joint"),
    "jsfa": ("rivals.jsfa", "Jsfa"),
    "ug": ("rivals.ug", "UserGrouping"),
    "rmce-iic": ("rivals.rmce_iic", "RmceIic"),
}


def build_method(name: str, model: CellModel) -> Method:
    """Build a method. One that knows only the paper's frame is run on the grid's training blocks."""
    if name not in METHODS:
        raise InputError("invalid_value", f"method is {name!r}; expected one of {[*METHODS]}")
    module, attribute = METHODS[name]
    kind = getattr(import_module(f"{__name__}.{module}"), attribute)
    if getattr(kind, "any_grid", False) or (
        model.cell.num_blocks is None and model.cell.num_taps is not None
    ):
        method: Method = kind(model)
        return method
    from adaf.phy.methods.blockwise import Blockwise  # It needs the joint method, which is slow to import.

    return Blockwise(kind, model)
