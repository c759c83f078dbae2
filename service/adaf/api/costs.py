"""What a request implies, from its sizes alone.

Memory is an upper bound: each term is an array that the work holds, times the bytes of all its copies.
`benchmarks/costs.py` checks it. Work is only the leading term, which tells large requests from small ones
and refuses the hopeless. The deadline is what bounds time.

M antennas, N subcarriers, L taps, K users, B blocks, of which P hold pilots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Protocol, get_args

from adaf.analysis import cost_curves, inspection
from adaf.nr import Carrier, Grant
from adaf.nr.carrier import SYMBOLS_PER_SLOT
from adaf.phy.frame.cell import Cell
from adaf.phy.methods import Workload, listing
from adaf.simulation.channels import SPREAD_PATHS
from adaf.simulation.link import SPAN_RADIANS, TAYLOR_TERMS
from adaf.simulation.scenario import Scenario
from adaf_client.models.pusch import Slot
from adaf_client.models.receiver import MethodRequest, TrainRequest

# The most channel taps that the slot receiver fits at once.
_TILE_UNKNOWNS = 400
# The most values in which a slot's start is sought.
_MOST_SEARCHED = 2**24


class Numerology(Protocol):
    @property
    def num_antennas(self) -> int: ...
    @property
    def num_subcarriers(self) -> int: ...
    @property
    def num_taps(self) -> int | None: ...


class Size(NamedTuple):
    """`taps` counts those stated, or all the delays that are searched, since samples can fill them.

    `places` is the B·A of a stated grid.
    """

    antennas: int
    subcarriers: int
    taps: int
    users: int
    pilot_blocks: int = 1
    places: int = 0

    @classmethod
    def of(cls, cell: Cell, users: int) -> "Size":
        places = (cell.num_blocks or 0) * len(cell.bins)
        return cls(
            cell.num_antennas, cell.num_subcarriers, len(cell.delays), users, len(cell.pilot_blocks), places
        )

    @classmethod
    def stated(cls, cell: Numerology, users: int, places: int = 0) -> "Size":
        """The least that a cell can be which has not been built."""
        # Sizes below 1 are refused later, by name; here they must not cancel a large one.
        m, n, taps = (
            max(value, 1) for value in (cell.num_antennas, cell.num_subcarriers, cell.num_taps or 1)
        )
        return cls(m, n, taps, users, 1, max(places, 0))

    @classmethod
    def of_slot(cls, carrier: Carrier, grants: Sequence[Grant], antennas: int) -> "Size":
        """An NR slot, in which each layer is a user."""
        layers = sum(grant.num_layers for grant in grants)
        return cls(antennas, carrier.fft_size, 7 * min(carrier.prefixes) // 4, layers)

    def __str__(self) -> str:
        grid = (
            f", on a grid of {self.places} places with {self.pilot_blocks} pilot blocks"
            if self.places
            else ""
        )
        return f"M = {self.antennas}, N = {self.subcarriers}, L = {self.taps} and K = {self.users}{grid}"


@dataclass(frozen=True, slots=True)
class Cost:
    """`work` in floating-point operations, and peak `memory` in bytes."""

    work: float
    memory: float

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.work + other.work, self.memory + other.memory)


def building(size: Size) -> Cost:
    """Laying out a cell's grid, checking it, and writing it out."""
    _, n, _, k, _, places = size
    return Cost(100 * k * k * places, k * (32 * n + 64 * places))


def cell(size: Size) -> Cost:
    """A cell, and what is derived from it once: pilot bases, delay modes and covariances."""
    m, n, taps, k, p, _ = size
    return building(size) + Cost(40 * k * m**3, k * (14 * p * n * taps + 80 * taps**2 + 64 * m * m))


def reception(size: Size, request: MethodRequest, blocks: Sequence[int], *, detecting: bool) -> Cost:
    """Estimating from, or detecting, items of so many `blocks` each."""
    m, n, _, k, _, _ = size
    fit = _fit(size, listing(request.method).workload, request.max_cfo)
    if detecting:
        symbols, channels = sum(blocks) * n * k, n * k * (m + k)
        held, stage = Cost(symbols * (40 * m + 20_000), 96 * symbols), 32 * channels
    else:
        weights = getattr(request, "include_weights", True) * len(blocks) * k * m * min(m, n / 2)
        held, stage = Cost(0, 30 * weights), 0
    # The stages take turns, and the first checks the samples for faults.
    most = max(24 * max(blocks) * n * m, fit.memory, stage)
    return cell(size) + _samples(size, blocks) + held + Cost(len(blocks) * fit.work, most)


def training(size: Size, request: TrainRequest, blocks: Sequence[int]) -> Cost:
    if request.soundings is None:
        fit = _fit(size, "directions", request.max_cfo)
    else:
        fit = _fit(size._replace(users=1, pilot_blocks=1), "beams", request.max_cfo)
    return cell(size) + _samples(size, blocks) + fit


def slot(size: Size, grants: Sequence[Grant], request: Slot, length: int) -> Cost:
    """Decoding an NR slot from `length` samples an antenna."""
    m, n, _, _, _, _ = size
    widest = 12 * max(grant.num_prb for grant in grants)
    streams = sum(grant.num_layers * len(grant.hops) for grant in grants)
    places = SYMBOLS_PER_SLOT * sum(12 * grant.num_prb * grant.num_layers for grant in grants)
    bits = sum(grant.num_coded_bits + 5 * grant.transport_block_size for grant in grants)
    searched = request.start == "auto" and min(length, max(_MOST_SEARCHED // max(m, 4), 32 * n))
    stream = 16 * length * m + searched * (32 * m + 160)
    spectra, symbols = n * (64 * m + 32 * streams), 128 * streams * widest
    depth = _most_overlapping(grants)
    tile = 16 * (2 * min(80 * depth, max(_TILE_UNKNOWNS, 6 * depth)) + m) ** 2
    memory = stream + SYMBOLS_PER_SLOT * (spectra + symbols + tile) + 3 * places * m + 8 * bits
    return Cost(m * places * (400 + 50 * _points(size, request.max_cfo)) + 500 * bits, memory)


def _most_overlapping(grants: Sequence[Grant]) -> int:
    """Return the most layers on any subcarrier."""
    edges = sorted(
        edge
        for grant in grants
        for first, _, _ in grant.hops
        for edge in ((first, grant.num_layers), (first + 12 * grant.num_prb, -grant.num_layers))
    )
    return max(accumulate(step for _, step in edges))


def curves(size: Size, max_cfo: float, blocks: int) -> Cost:
    """What `/inspect` adds: products of `terms` samples, and scans over angles."""
    m, n, taps, k, _, _ = size
    terms = 25 + 4.2 * (max_cfo if 0 < max_cfo < cost_curves.WIDEST else cost_curves.WIDEST)
    memory = 32 * terms * taps * m + 64 * inspection.MOST_ANGLES * m + 16 * blocks * n * m
    return Cost(8 * k * terms * n * taps * m + 8 * m * m * blocks * n, memory)


def slot_simulation(size: Size, scenario: Scenario) -> Cost:
    size = size._replace(taps=1, places=SYMBOLS_PER_SLOT * size.subcarriers)
    return simulation(size, SYMBOLS_PER_SLOT, scenario, stream=True)


def simulation(size: Size, blocks: int, scenario: Scenario, *, stream: bool = False) -> Cost:
    m, n, _, k, _, _ = size
    taps = max(scenario.num_taps or 0, len(scenario.delay_profile or ()), SPREAD_PATHS)
    rays = taps * scenario.num_paths * (1 if scenario.side_cluster_aoa_deg is None else 2)
    doppler = float(scenario.max_dopplers.max())
    terms = TAYLOR_TERMS if doppler else 1
    # A block with its prefix is at most 2N long, and a centred shift at most twice the largest.
    spans = 2 + blocks * 8 * math.pi * doppler / SPAN_RADIANS
    work = k * terms * m * (24 * blocks * n * taps + 16 * spans * rays)
    memory = 40 * (blocks + k) * n * m + blocks * n * (96 * k + 8 * taps + 128)
    # Most of that is the reply's, so a stream that is returned costs as much again.
    prefix = min(max(scenario.cp_length, 0), n)
    memory += blocks * m * (40 * (n + prefix) if stream else 8 * prefix)
    memory += 32 * taps * m * (k + terms) + 16 * (terms + 3) * rays * (math.isqrt(m) + 4)
    return cell(size) + Cost(work, memory)


def prediction(size: Size) -> Cost:
    m, n, taps, k, _, _ = size
    return cell(size) + Cost(20 * k * k * m**3, cell(size).memory + 48 * n * k * taps)


def _fit(size: Size, workload: Workload | None, max_cfo: float) -> Cost:
    """Finding the CFOs from one frame's pilots, or diagnosing a frame that does not fit."""
    if workload is None:
        costs = [_fit(size, each, max_cfo) for each in get_args(Workload)]
        return Cost(max(cost.work for cost in costs), max(cost.memory for cost in costs))
    m, n, taps, k, p, _ = size
    rows, points, unknowns = p * n, _points(size, max_cfo), min(k * taps, 0.75 * n)
    search = Cost(24 * k * points * rows * taps * m, 4 * k * points * rows + 64 * rows * m)
    if workload == "directions":
        fit = unknowns * (16 * unknowns + 22 * rows + 8 * k * m)
        return search + Cost(0, fit + 32 * k * m * m + 64 * k * k * rows)
    if workload == "dense":
        return search + Cost(4 * search.work, 36 * n * k * taps + 100 * n * (min(k * taps, n) + k * m))
    return search + Cost(0, 36 * n * k * taps)


def _points(size: Size, max_cfo: float) -> float:
    """The CFOs that a search tries. A range past N/2 is refused by name."""
    return 8 + 16 * max_cfo if 0 < max_cfo <= size.subcarriers / 2 else 8


def _samples(size: Size, blocks: Sequence[int]) -> Cost:
    """All the samples, and the copies made of one item's."""
    block = size.subcarriers * size.antennas
    return Cost(200 * sum(blocks) * block, (8 * sum(blocks) + 24 * max(blocks)) * block)
