"""The API's cost model against measured time and memory: `python -m benchmarks.costs`.

The model sets the limits on requests. It knows only sizes, so each row takes the dearer of two frames: one
that fits its cell, and one with its antennas, or a slot's I and Q, swapped. This fails if the model is far
from that.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from adaf import Cell, Receiver, Scenario, simulate, simulate_pusch, train
from adaf.api import costs
from adaf.cli.speed.detection import QUICK, SLOW
from adaf.cli.speed.timing import matmul_rate
from adaf.nr import decode_pusch
from adaf.phy.methods import METHODS
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.warmup import warm_kernels
from adaf_client.models.pusch import Slot
from adaf_client.models.receiver import MethodRequest

# The model's operations run at about this share of the single-precision multiply rate.
SHARE = 0.35
TIME_RANGE, MEMORY_RANGE = (0.05, 2.0), (0.05, 1.25)  # Measured over modelled.
# It leaves out what every call costs.
FIXED_SECONDS, FIXED_BYTES = 0.1, 2e6

Job = tuple[str, costs.Cost, list[Callable[[], object]]]


def _receive(cell: Cell, frame: Complex, method: str) -> object:
    receiver = Receiver(replace(cell))
    return (receiver.detect if len(frame) > 1 else receiver.estimate)(frame.copy(), method=method)


def _reception(name: str, scenario: Scenario, blocks: int, method: str, known: str = "angles") -> Job:
    made = simulate(scenario, snr_db=15, num_blocks=blocks)
    cell = made.cell
    if known == "training":
        cell = train(cell, soundings=made.soundings).cell
    elif known == "nothing":
        cell = replace(cell, users=[replace(u, aoa_deg=None, angular_spread_deg=None) for u in cell.users])
    request = MethodRequest.model_validate({"cell_id": "-", "method": method})
    cost = costs.reception(costs.Size.of(cell, len(cell.users)), request, [blocks], detecting=blocks > 1)
    runs: list[Callable[[], object]] = [
        partial(_receive, cell, frame, method) for frame in (made.frame, made.frame[..., ::-1])
    ]
    return f"{name}, {method}, B = {blocks}", cost, runs


def _slot(preset: str, antennas: int) -> Job:
    made = simulate_pusch(preset, snr_db=15, num_antennas=antennas)
    size, request = costs.Size.of_slot(made.carrier, made.grants, antennas), Slot.model_construct()
    cost = costs.slot(size, made.carrier, made.grants, request, made.samples.shape[1])
    runs: list[Callable[[], object]] = [
        partial(decode_pusch, samples, made.carrier, made.grants)
        for samples in (made.samples, made.samples.conj())
    ]
    return f"{preset}, M = {antennas}", cost, runs


def jobs() -> Iterator[Job]:
    fig4, narrow, large = QUICK["fig4"].scenario, QUICK["8 antennas"].scenario, SLOW["5G size"].scenario
    for method in METHODS:
        yield _reception("fig4, N = 128", replace(fig4, num_subcarriers=128), 14, method)
    for method in ("adaf", "joint"):
        yield _reception("fig4, M = 512, trained", replace(fig4, num_antennas=512), 1, method, "training")
        yield _reception("fig4", fig4, 280, method)
        yield _reception("5G size", large, 14, method)
    yield _reception("fig4, no angles", fig4, 14, "joint", "nothing")
    yield _reception("8 antennas", narrow, 14, "joint")
    yield _reception("8 antennas, no taps", replace(narrow, num_taps=None, first_tap=0), 14, "joint")
    yield _reception("8 antennas, 120 km/h", replace(narrow, speed_kmh=120), 14, "joint")
    yield _reception("5G size, 120 km/h", SLOW["5G size, 120 km/h"].scenario, 14, "joint")
    yield _slot("nr-terrestrial", 8)
    yield _slot("nr-large-cfo", 64)


def _measure(run: Callable[[], object]) -> tuple[float, int]:
    """Return the CPU seconds and the peak allocation. Tracing slows a run, so each has its own."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    run()
    return time.process_time() - start, peak


def main() -> None:
    prepare_process()
    warm_kernels()
    rate, drifted = SHARE * matmul_rate(np.complex64), []
    print(f"{'':40}{'CPU s':>7}{'model':>8}{'ratio':>7}{'peak MB':>10}{'model':>8}{'ratio':>7}")
    for name, cost, runs in jobs():
        seconds, peak = np.max([_measure(run) for run in runs], axis=0)
        by_time, by_memory = seconds / (cost.work / rate + FIXED_SECONDS), peak / (cost.memory + FIXED_BYTES)
        print(
            f"{name:40}{seconds:7.2f}{cost.work / rate:8.2f}{by_time:7.2f}"
            f"{peak / 1e6:10.1f}{cost.memory / 1e6:8.1f}{by_memory:7.2f}",
            flush=True,
        )
        if not (TIME_RANGE[0] < by_time < TIME_RANGE[1] and MEMORY_RANGE[0] < by_memory < MEMORY_RANGE[1]):
            drifted.append(name)
    if drifted:
        sys.exit(f"the model in api/costs.py has drifted for: {'; '.join(drifted)}")


if __name__ == "__main__":
    main()
