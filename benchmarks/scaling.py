"""A 5G-sized frame, and how time and memory grow with each dimension: `python -m benchmarks.scaling`."""

import re
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from adaf import Cell, Receiver, Scenario, simulate
from adaf.cli.speed.detection import SLOW
from adaf.cli.speed.timing import interleaved
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.runtime import prepare_process

METHODS = ("adaf", "joint")
LARGE = Scenario(
    aoa_deg=np.degrees(np.arccos(np.linspace(0.9, -0.9, 16))).tolist(),
    num_antennas=64,
    num_subcarriers=2048,
    num_taps=64,
    cp_length=144,
    active_subcarriers=[*range(-600, 0), *range(1, 601)],
)


def cost(cases: list[tuple[Scenario, int]], method: str, repeats: int) -> list[tuple[float, float, float]]:
    """Return the median time, peak allocation and SER of each scenario and number of blocks, interleaved.

    One block means an estimate.
    """
    runs, rest = {}, []
    for scenario, blocks in cases:
        made = simulate(scenario, num_blocks=blocks)
        receiver = Receiver(made.cell)
        run = partial(receiver.detect if blocks > 1 else receiver.estimate, made.frame, method=method)
        symbols = np.array([getattr(user, "symbols", np.nan) for user in run().users])
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rest.append((peak, np.mean(np.abs(symbols - made.truth.symbols) > 1e-3) if blocks > 1 else np.nan))
        runs[str(len(runs))] = lambda _, run=run: run()
    timings = interleaved(runs, repeats, lambda: None).values()
    return [(timing.median, *own) for timing, own in zip(timings, rest, strict=True)]


def peak_mb(cell: Cell, frame: Complex) -> float:
    """Detect a frame, and return all that this process has held, with its libraries. It needs Linux."""
    prepare_process()
    Receiver(cell).detect(frame, include_llrs=True)
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def main() -> None:
    prepare_process()
    # At ±3° the sectors are apart. At ±10° each overlaps two or more others, which no beamformer can null.
    for spread in (3, 10):
        for method in METHODS:
            ((seconds, peak, ser),) = cost([(replace(LARGE, angular_spread_deg=spread), 14)], method, 1)
            print(f"5G size, ±{spread}°, {method}: {seconds:.2f} s, {peak / 1e6:.0f} MB, SER {ser:.1e}")
    for name, case in SLOW.items():
        made = simulate(case.scenario, snr_db=case.snr_db, num_blocks=14)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            peak = fresh.submit(peak_mb, made.cell, made.frame).result()
        print(f"{name}: a new process peaks at {peak:.0f} MB")

    growths = [("num_subcarriers", 64), ("num_antennas", 64), ("num_antennas", 128)]
    cases = [(name, start, blocks) for name, start in growths for blocks in (1, 14)] + [("blocks", 14, 0)]
    for name, start, blocks in cases:
        sizes = [
            (Scenario.preset("fig4", **({name: size} if blocks else {})), blocks or size)
            for size in (start, 10 * start)
        ]
        ratios = []
        for method in METHODS:
            small, large = cost(sizes, method, 15)
            ratios.append(f"{method} {large[0] / small[0]:.1f}x time, {large[1] / small[1]:.1f}x memory")
        print(
            f"{name} {start} to {10 * start}, {'estimate' if blocks == 1 else 'detect'}: {'; '.join(ratios)}"
        )


if __name__ == "__main__":
    main()
