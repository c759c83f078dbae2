"""What a request implies, from its sizes alone: rough upper estimates, for the limits.

M antennas, N subcarriers, L taps, K users, B blocks. The factors come from measured times and peak
memory; a core does about 30 of these GFLOP a second.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from adaf_client.models.receiver import MethodRequest, SampleRequest, TrainRequest


class Numerology(Protocol):
    @property
    def num_antennas(self) -> int: ...
    @property
    def num_subcarriers(self) -> int: ...
    @property
    def num_taps(self) -> int: ...


class Size(NamedTuple):
    antennas: int
    subcarriers: int
    taps: int
    users: int

    @classmethod
    def of(cls, cell: Numerology, users: int) -> "Size":
        # Sizes below 1 are refused later, by name; here they must not cancel a large one.
        return cls(max(cell.num_antennas, 1), max(cell.num_subcarriers, 1), max(cell.num_taps, 1), users)

    def __str__(self) -> str:
        return f"M = {self.antennas}, N = {self.subcarriers}, L = {self.taps} and K = {self.users}"


class Cost(NamedTuple):
    """`work` in floating-point operations, and peak `memory` in bytes."""

    work: float
    memory: float


def cell(size: Size) -> Cost:
    """Checking a cell, and what is derived from it once: pilot bases, covariances and their eigenvectors."""
    m, n, taps, k = size
    work = 10 * k * k * n * math.log2(n + 1) + 40 * k * (n * taps**2 + m**3)
    return Cost(work, 48 * k * n * taps + 64 * k * m * m)


def reception(size: Size, request: MethodRequest, blocks: Sequence[int], *, detecting: bool) -> Cost:
    """Estimating from, or detecting, items of so many `blocks` each."""
    m, n, _, k = size
    fit, base = _fit(size, request.method, request.max_cfo), cell(size)
    work = base.work + len(blocks) * fit.work + sum(blocks) * _framing(size, request)
    memory = base.memory + fit.memory + _samples(size, blocks)
    if detecting:
        work += sum(blocks) * n * m * k * (40 if request.method in ("adaf", "jsfa") else 400)
        memory += 32 * n * m * k + 96 * sum(blocks) * n * k
    elif getattr(request, "include_weights", True):
        memory += 30 * len(blocks) * k * m * min(m, n / 2)
    return Cost(work, memory)


def training(size: Size, request: TrainRequest, blocks: Sequence[int]) -> Cost:
    if request.soundings is None:
        fit = _fit(size, "joint", request.max_cfo)
    else:
        fit = _fit(size._replace(users=1), "adaf", request.max_cfo)
    work = cell(size).work + sum(blocks) * (fit.work + _framing(size, request))
    return Cost(work, cell(size).memory + fit.memory + _samples(size, blocks))


def simulation(size: Size, blocks: int, paths: int) -> Cost:
    m, n, taps, k = size
    work = (blocks + 1) * k * n * taps * (16 * m + 200) + 2000 * k * taps * paths * m
    memory = 40 * (blocks + k) * n * m + 96 * blocks * n * k + 64 * taps * m * (paths + k)
    return Cost(cell(size).work + work, cell(size).memory + memory)


def prediction(size: Size) -> Cost:
    m, n, taps, k = size
    return Cost(cell(size).work + 20 * k * k * (m**3 + n * taps**2), 2 * cell(size).memory)


def _fit(size: Size, method: str, max_cfo: float) -> Cost:
    """Finding the CFOs in one block, or diagnosing one that does not fit."""
    m, n, taps, k = size
    # A range past N/2 is refused by name.
    points = 8 + 16 * max_cfo if 0 < max_cfo <= n / 2 else 8
    search = 24 * k * points * n * taps * m
    memory = 4 * k * points * n + 64 * n * m
    if method in ("ug", "rmce-iic"):
        columns = min(k * taps, n)
        return Cost(5 * search + 500 * n * columns * (columns + k * m), memory + 100 * n * (columns + k * m))
    work = search + 100 * k * n * m * min(m, n)
    if method == "joint":
        work += 2000 * k * taps * m * (n + m)
        memory += 64 * k * k * n + 32 * k * m * m
    return Cost(work, memory)


def _samples(size: Size, blocks: Sequence[int]) -> float:
    """The memory of all the samples, and of the copies made of one item's."""
    return (8 * sum(blocks) + 24 * max(blocks)) * size.subcarriers * size.antennas


def _framing(size: Size, request: SampleRequest) -> float:
    """Checking one block's worth of samples, and searching it for the frame's start."""
    m, n, _, k = size
    searched = k * (3 + 4 * min(abs(request.max_cfo), n)) * min(m, 12) if request.start == "auto" else 0
    return n * (200 * m + 1000 * searched)
