"""Expands the short forms of a cell's document: ranges, repeats, regions and named sequences.

Lists are measured before they are expanded, so that a few bytes of text cannot ask for gigabytes.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.pilots import gold_sequence, qpsk_pilot, zadoff_chu_pilot
from adaf.phy.numerics.arrays import Array, Complex, Integer, Mask
from adaf_client.models.grids import GeneratedPilot, PilotRegion, Region
from adaf_client.tensors import describe

Entries = Sequence[int | str]

_ENTRY = re.compile(
    r"([-+]?\d{1,15})(?:\s*\.\.\s*([-+]?\d{1,15})(?:\s*step\s*(\d{1,15}))?|\s*[x×]\s*(\d{1,15}))?"
)
# IEEE 802.11's L, on subcarriers -26 to 26.
_LONG_TRAINING = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
# As in the grid itself, a value this far below the largest is rounding error and no pilot.
_ROUNDING = 1e-3


class _Run(NamedTuple):
    first: int
    step: int
    length: int


def count(field: str, entries: Entries) -> int:
    """Return how many integers the entries stand for."""
    return sum(run.length for run in _runs(field, entries))


def expand(field: str, entries: Entries, most: int) -> Integer:
    runs = list(_runs(field, entries))
    if (length := sum(run.length for run in runs)) > most:
        raise InputError("wrong_length", f"{field} lists {length} values; expected at most {most}")
    return np.concatenate([np.arange(0), *(run.first + run.step * np.arange(run.length) for run in runs)])


def blocks_reached(field: str, regions: Sequence[Region]) -> int:
    """Return the length of the shortest frame that holds the regions."""
    reached = 1
    for index, region in enumerate(regions):
        with naming(f"region {index} of {field}"):
            for run in _runs("blocks", region.blocks):
                reached = max(reached, run.first + 1, run.first + run.step * (run.length - 1) + 1)
    return reached


def pilot_grid(field: str, regions: Sequence[PilotRegion], cell: Cell, blocks: int) -> Complex:
    """Return the pilots [blocks, A] that the regions describe on the cell's subcarriers."""
    grid = np.zeros((blocks, len(cell.bins)), np.complex64)
    taken = np.zeros(grid.shape, bool)
    for index, region in enumerate(regions):
        with naming(f"region {index} of {field}"):
            rows, columns = _claim(region, cell, taken)
            if isinstance(region.values, GeneratedPilot):
                values = sequence(region.values, cell.bins[columns], cell.num_subcarriers)
            elif len(values := _tones(region.values)) not in (1, len(columns)):
                raise InputError(
                    "wrong_length",
                    f"values lists {len(values)}; expected 1, or one for each of {len(columns)} subcarriers",
                )
        along = np.resize(_tones(region.block_cover or [1]), len(rows))
        across = np.resize(_tones(region.subcarrier_cover or [1]), len(columns))
        # What overflows is refused by name when the user is built.
        with np.errstate(over="ignore", invalid="ignore"):
            grid[np.ix_(rows, columns)] = np.outer(along, values * across)
    return grid


def data_mask(field: str, regions: Sequence[Region], cell: Cell, blocks: int, pilots: Array) -> Mask:
    """Return the regions [blocks, A], less the places of the user's own `pilots` [*, A]."""
    mask = np.zeros((blocks, len(cell.bins)), bool)
    for index, region in enumerate(regions):
        with naming(f"region {index} of {field}"):
            _claim(region, cell, mask)
    # Pilots of a wrong shape are refused by name when the cell is built.
    if pilots.shape == mask[: len(pilots)].shape:
        mask[: len(pilots)] &= np.abs(pilots) <= _ROUNDING * np.abs(pilots).max(initial=0)
    return mask


def sequence(pilot: GeneratedPilot, bins: Integer, size: int) -> Complex:
    """Return a named sequence's values on FFT `bins`, of `size` in all."""
    if pilot.kind == "zadoff-chu":
        return zadoff_chu_pilot(len(bins), pilot.root or 0)
    if pilot.kind == "qpsk":
        return qpsk_pilot(len(bins), pilot.seed or 0)
    if pilot.kind == "gold":
        levels = (1 - 2.0 * gold_sequence(2 * len(bins), pilot.seed or 0)) / math.sqrt(2)
        return levels.astype(np.float32).view(np.complex64)
    signed = (bins + size // 2) % size - size // 2
    if len(outside := signed[(signed == 0) | (np.abs(signed) > 26)]):
        raise InputError(
            "invalid_pilot", f"802.11-ltf has no value on subcarrier {outside[0]}; expected -26..-1 or 1..26"
        )
    return np.array([1 if _LONG_TRAINING[index + 26] == "+" else -1 for index in signed], np.complex64)


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where a refusal arose."""
    try:
        yield
    except InputError as error:
        raise InputError(error.code, f"{place}: {error.detail}") from None


def _runs(field: str, entries: Entries) -> Iterator[_Run]:
    for entry in entries:
        if isinstance(entry, int):
            yield _Run(entry, 0, 1)
        else:
            yield from (_parse(field, text.strip()) for text in entry.split(","))


def _parse(field: str, text: str) -> _Run:
    match = _ENTRY.fullmatch(text.lower())
    if match and int(match[3] or 1) and int(match[4] or 1):
        first, step = int(match[1]), int(match[3] or 1)
        if match[2] is None:
            return _Run(first, 0, int(match[4] or 1))
        span = int(match[2]) - first
        return _Run(first, step if span >= 0 else -step, abs(span) // step + 1)
    raise InputError(
        "invalid_value",
        f"{field} has the entry {describe(text)}; expected an integer, a range such as '1..26' or "
        "'0..62 step 2', or a repeat such as '16 x 42'",
    )


def _claim(region: Region, cell: Cell, taken: Mask) -> tuple[Integer, Integer]:
    """Mark a region in `taken` [B, A], and return its blocks and its positions among the subcarriers."""
    rows, columns = expand("blocks", region.blocks, len(taken)), np.arange(len(cell.bins))
    if len(absent := rows[(rows < 0) | (rows >= len(taken))]):
        raise InputError(
            "invalid_value", f"blocks names {absent[0]}; expected the frame's 0..{len(taken) - 1}"
        )
    if region.subcarriers is not None:
        positions = np.full(cell.num_subcarriers, -1)
        positions[cell.bins] = columns
        named = expand("subcarriers", region.subcarriers, cell.num_subcarriers)
        columns = positions[named % cell.num_subcarriers]
        if len(idle := named[columns < 0]):
            raise InputError(
                "invalid_value", f"subcarriers names {idle[0]}; expected only active_subcarriers"
            )
    check_integer("comb_offset", region.comb_offset, 0, region.comb - 1)
    columns = columns[region.comb_offset :: region.comb]
    for field, chosen in (("blocks", rows), ("subcarriers", columns)):
        if not 0 < len(chosen) == len(np.unique(chosen)):
            fault = "one twice" if len(chosen) else "none"
            raise InputError("invalid_value", f"{field} names {fault}; expected one or more, each once")
    places = np.ix_(rows, columns)
    if (shared := taken[places]).any():
        row, column = np.unravel_index(shared.argmax(), shared.shape)
        raise InputError(
            "conflicting_fields",
            f"an earlier region has block {rows[row]}, FFT bin {cell.bins[columns[column]]}; "
            "expected regions that do not overlap",
        )
    taken[places] = True
    return rows, columns


def _tones(values: Sequence[float | list[float]]) -> Complex:
    return np.array([complex(*value) if isinstance(value, list) else value for value in values], complex)
