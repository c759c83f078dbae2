"""One folder a method, behind `protocol.Method`. Importing this loads no numerical library.

The API, the commands, the console, the figures and the cost model all follow `METHODS`.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Literal, NamedTuple

from adaf.phy.errors import InputError

if TYPE_CHECKING:
    from adaf.phy.frame.model import CellModel
    from adaf.phy.methods.protocol import Method

# How a method's work grows: it searches each user's beams, fits all users' taps within their directions,
# or solves for all taps at every antenna.
Workload = Literal["beams", "directions", "dense"]


class Listing(NamedTuple):
    """`home` is the class, under this package. With no `workload`, the limits assume the heaviest."""

    home: str
    workload: Workload | None = None


DEFAULT_METHOD = "joint"

METHODS = {
    "adaf": Listing("adaf.estimator:Adaf", "beams"),
    "joint": Listing("joint.estimator:Joint", "directions"),
    "jsfa": Listing("rivals.jsfa:Jsfa", "beams"),
    "ug": Listing("rivals.ug:UserGrouping", "dense"),
    "rmce-iic": Listing("rivals.rmce_iic:RmceIic", "dense"),
}


def method_names() -> list[str]:
    """Return the names as a menu shows them, with the default first."""
    return sorted(METHODS, key=lambda name: name != DEFAULT_METHOD)


def listing(name: str) -> Listing:
    if name not in METHODS:
        *others, last = map(repr, METHODS)
        raise InputError("invalid_value", f"method is {name!r:.60}; expected {', '.join(others)} or {last}")
    return METHODS[name]


def build_method(name: str, model: "CellModel") -> "Method":
    """Build a method. One that knows only the paper's frame is run on the grid's training blocks."""
    kind = resolve_name(f"{__name__}.{listing(name).home}")
    if getattr(kind, "any_grid", False) or (
        model.cell.num_blocks is None and model.cell.num_taps is not None
    ):
        method: Method = kind(model)
        return method
    from adaf.phy.methods.blockwise import Blockwise  # It needs the joint method, which is slow to import.

    return Blockwise(kind, model)
