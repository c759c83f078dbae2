"""One folder a method, behind `protocol.Estimator`."""

from importlib import import_module

from adaf.phy.errors import InputError
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.protocol import Estimator

DEFAULT_METHOD = "joint"

# Method name: module and class, imported on first use.
METHODS = {
    "adaf": ("adaf.estimator", "Adaf"),
    "joint": ("joint.estimator", "Joint"),
    "jsfa": ("rivals.jsfa", "Jsfa"),
    "ug": ("rivals.ug", "UserGrouping"),
    "rmce-iic": ("rivals.rmce_iic", "RmceIic"),
}


def build_estimator(method: str, model: CellModel) -> Estimator:
    if method not in METHODS:
        raise InputError("invalid_value", f"method is {method!r}; expected one of {[*METHODS]}")
    module, name = METHODS[method]
    estimator: Estimator = getattr(import_module(f"{__name__}.{module}"), name)(model)
    return estimator
