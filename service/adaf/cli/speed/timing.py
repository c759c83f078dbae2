"""Ways to time that hold up on a machine whose speed wanders."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from adaf.phy.numerics.arrays import Complex

# Takes the round's number. If it returns a number, that is its duration in seconds.
Task = Callable[[int], object]


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    median: float
    p99: float


def interleaved(tasks: Mapping[str, Task], rounds: int, tick: Callable[[], object]) -> dict[str, Timing]:
    """Run every task once a round, in a new order each time, so that all meet like conditions."""
    names, shuffler = list(tasks), np.random.default_rng(0)
    seen: dict[str, list[float]] = {name: [] for name in names}
    for index in range(rounds + 1):
        for name in shuffler.permutation(names):
            start = time.perf_counter()
            result = tasks[name](index)
            seen[name].append(result if isinstance(result, float) else time.perf_counter() - start)
        tick()
    # The first round only warms up.
    return {name: Timing(*map(float, np.percentile(times[1:], [50, 99]))) for name, times in seen.items()}


def two_thread_gain(task: Task, calls: int) -> float:
    """Return the throughput of two threads over that of one: the median of alternating trials."""

    def work(_: int) -> None:
        for index in range(calls):
            task(index)

    def seconds(pool: ThreadPoolExecutor, threads: int) -> float:
        start = time.perf_counter()
        list(pool.map(work, range(threads)))
        return time.perf_counter() - start

    with ThreadPoolExecutor(2) as pool:
        return float(np.median([2 * seconds(pool, 1) / seconds(pool, 2) for _ in range(7)]))


def matmul_rate(dtype: type) -> float:
    """Return the best rate, in real operations a second, of a large complex product on one thread."""
    matrix: Complex = np.ones((384, 384), dtype)
    best = np.inf
    for _ in range(10):
        start = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - start)
    return 8 * len(matrix) ** 3 / best
