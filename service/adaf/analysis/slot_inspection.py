"""An NR slot, inspected as the grid that it is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from adaf.analysis.inspection import Inspection, inspect
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.cell import layer_ids, slot_cell
from adaf.nr.samples import as_stream, cut_slot, window_advance
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Framed
from adaf.phy.receiver import Receiver


def inspect_slot(
    samples: ArrayLike,
    carrier: Carrier,
    grants: Sequence[Grant],
    *,
    start: int | Literal["auto"] | None = None,
    cell: Cell | None = None,
    max_cfo: float = 0.5,
) -> Inspection:
    """Take what `decode_pusch` takes, and describe each layer as a user.

    The CRCs and warnings are that function's. The rest is the slot as first detected, before it cancels
    the users that passed to help those that did not.
    """
    decoded = decode_pusch(samples, carrier, grants, start=start, cell=cell, max_cfo=max_cfo)
    stream = as_stream(samples, cell.num_antennas if cell else None)
    found = inspect(
        Receiver(slot_cell(carrier, grants, stream.shape[1], cell)),
        Framed(cut_slot(stream, carrier, decoded.start), advance=window_advance(carrier)),
        max_cfo=max_cfo,
    )
    owners = [user for grant, user in zip(grants, decoded.users, strict=True) for _ in layer_ids(grant)]
    layers = (
        replace(layer, grant_id=owner.user_id, crc_ok=owner.crc_ok)
        for layer, owner in zip(found.users, owners, strict=True)
    )
    return replace(found, users=tuple(layers), warnings=decoded.warnings)
