"""Gives a request's samples their shape, and counts their blocks."""

import math

import numpy as np

from adaf.api.limits import check_limit
from adaf.api.settings import Settings
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout
from adaf.phy.numerics.arrays import Array
from adaf_client.models.receiver import SampleRequest
from adaf_client.tensors import Unshaped


def layout_of(request: SampleRequest) -> Layout | None:
    if (request.axes, request.start, request.num_blocks, request.prefix) == (None,) * 4:
        return None
    return Layout(
        axes=request.axes, start=request.start, num_blocks=request.num_blocks, prefix=request.prefix
    )


def count_blocks(settings: Settings, samples: Array, cell: Cell, field: str) -> int:
    """Return how many blocks' worth of samples there are, whatever their arrangement."""
    blocks = math.ceil(samples.size / (cell.num_subcarriers * cell.num_antennas))
    check_limit(settings, "max_blocks", f"the length of {field} in blocks", blocks)
    return max(blocks, 1)


def shaped(samples: Array, cell: Cell, request: SampleRequest, field: str, *, one_block: bool) -> Array:
    """Return a tensor as it is, and a bare base64 string's samples in the shape that the cell implies."""
    if not isinstance(samples, Unshaped):
        return samples
    rows = cell.num_subcarriers + (cell.cp_length if request.prefix else 0)
    # Blocks with unequal prefixes can only lie in a stream.
    if request.start is not None or (request.prefix and cell.prefixes is not None):
        rows, one_block = samples.size // cell.num_antennas, True
    sizes = {"B": 1, "N": max(rows, 1), "M": cell.num_antennas}
    axes = request.axes or ("NM" if one_block else "BNM")
    if "B" in axes and not one_block:
        sizes["B"] = max(samples.size // (sizes["N"] * sizes["M"]), 1)
    shape = [sizes[axis] for axis in axes]
    if math.prod(shape) != samples.size:
        block = f"{sizes['N']} × {sizes['M']} = {sizes['N'] * sizes['M']}"
        expected = block if one_block else f"a multiple of {block}"
        raise InputError(
            "wrong_length",
            f"{field} holds {samples.size} complex64 samples; expected {expected} "
            "(any other arrangement needs a tensor with dtype and shape)",
        )
    return np.asarray(samples).reshape(shape)
