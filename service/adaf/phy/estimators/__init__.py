"""One file a method, behind `protocol.Estimator`."""

from importlib import import_module

from adaf.phy.errors import InputError
from adaf.phy.estimators.protocol import Estimator
from adaf.phy.model import CellModel

DEFAULT_METHOD = "joint"

# Method name: module and class, imported on first use.
METHODS = {
    "adaf": ("adaf", "Adaf"),
    "joint": ("joint", "Joint"),
    "jsfa": ("jsfa", "Jsfa"),
    "ug": ("ug", "UserGrouping"),
    "rmce-iic": ("rmce_iic", "RmceIic"),
}


def build_estimator(method: str, model: CellModel) -> Estimator:
    if method not in METHODS:
        raise InputError("invalid_value", f"method is {method!r}; expected one of {[*METHODS]}")
    module, name = METHODS[method]
    estimator: Estimator = getattr(import_module(f"{__name__}.{module}"), name)(model)
    return estimator
