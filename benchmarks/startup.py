"""How long a new user waits, with an empty kernel cache: `python -m benchmarks.startup [OTHER_CHECKOUT]`.

Another checkout, such as a release, is timed beside this one. `--write` renews the list of kernels instead.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from adaf import Receiver, Scenario, simulate, simulate_pusch, train
from adaf.api.launch import local_server
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.phy.methods import METHODS
from adaf.phy.numerics import kernel_cache, kernel_files
from adaf.simulation.warmup import ordinary_work
from adaf_client import Client


def varied_work() -> None:
    """Reach every kernel, by every kind of cell, frame and array."""
    small = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)
    made = simulate(small, snr_db=20, num_blocks=3)
    for method in METHODS:
        Receiver(made.cell).estimate(np.asfortranarray(made.frame[0], complex), method=method, max_cfo=2)
        Receiver(made.cell).detect(made.frame, method=method, include_llrs=True, ignore_antennas=[3])
    users = [replace(user, aoa_deg=None, angular_spread_deg=None) for user in made.cell.users]
    untrained = replace(made.cell, users=users)
    for cell in (untrained, train(untrained, soundings=made.soundings).cell):
        Receiver(cell).detect(made.frame, user_ids=["u1"], include_equalized=True)
    for scenario, blocks in (
        (replace(small, aoa_deg=(50, 75, 100, 125), num_antennas=4, num_subcarriers=64), 6),
        (replace(small, aoa_deg=(90,), num_antennas=1, num_taps=1, modulation="qpsk"), 2),
        (replace(small, num_antennas=256, speed_kmh=120), 6),
        (replace(small, num_taps=None, active_subcarriers=range(-12, 12), phase_noise_deg=3), 50),
    ):
        made = simulate(scenario, snr_db=25, num_blocks=blocks)
        Receiver(made.cell).detect(made.frame, include_llrs=True)
    carrier = Carrier(subcarrier_spacing_hz=30e3, fft_size=128, num_prb=4)
    for precoded in (False, True):
        grant = Grant(user_id="a", rnti=1, num_prb=4, mcs_index=9, transform_precoding=precoded)
        grants = [grant, replace(grant, user_id="b", dmrs_ports=[1])]
        slot = simulate_pusch(carrier, grants, num_antennas=4, snr_db=15)
        decode_pusch(slot.samples, carrier, grants, start="auto", include_llrs=True)


def _write() -> None:
    ordinary_work()
    used = [*kernel_cache.used]
    varied_work()
    # A first estimate compiles what comes before the joint fit itself, so other processes start from there.
    first = next(index for index, entry in enumerate(used) if ':refine"' in entry)
    lines = [*used[first:], *used[:first], "", *kernel_cache.used[len(used) :]]
    kernel_files.LIST.write_text("".join(f"{entry}\n" for entry in dict.fromkeys(lines)))


def _adaf(environment: dict[str, str], *arguments: str) -> None:
    command = [sys.executable, "-P", "-m", "adaf", *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)


def _children_cpu() -> float:
    return sum(os.times()[2:4])


def _waits(checkout: Path, folder: Path) -> dict[str, float]:
    """Return seconds by the clock, from each launch, and the CPU time of all its processes."""

    def environment(cache: str) -> dict[str, str]:
        path = os.pathsep.join(str(checkout.resolve() / part) for part in ("service", "client"))
        return {"PYTHONPATH": path, "ADAF_KERNEL_CACHE": str(folder / cache)}

    waits = {}
    _adaf(environment("simulate"), "simulate", f"{folder}/f.npy")
    for turn in ("first", "second"):
        start, before = time.perf_counter(), _children_cpu()
        _adaf(environment("estimate"), "estimate", f"{folder}/f.npy", "--cell", f"{folder}/f.cell.json")
        waits[f"{turn} estimate"] = time.perf_counter() - start
        waits[f"{turn} estimate: CPU"] = _children_cpu() - before
        start, before = time.perf_counter(), _children_cpu()
        with local_server(env=environment("serve")) as server, Client(server.url) as client:
            waits[f"{turn} serve: ready"] = time.perf_counter() - start
            made = client.simulate("fig4", num_blocks=14)
            client.put_cell("lab", made.cell)
            client.detect("lab", made.frame)
            waits[f"{turn} serve: frame detected"] = time.perf_counter() - start
            while server.process.poll() is None and "kernels are warm" not in server.log.read_text():
                time.sleep(0.1)
            waits[f"{turn} serve: all compiled"] = time.perf_counter() - start
        waits[f"{turn} serve: CPU"] = _children_cpu() - before
    return waits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if options.write:
        return _write()
    waits = []
    for checkout in filter(None, (Path(__file__).parents[1], options.other)):
        with tempfile.TemporaryDirectory() as folder:
            waits.append(_waits(checkout, Path(folder)))
    for name, own in waits[0].items():
        beside = "".join(
            f"; the other {other[name]:5.1f} s; ratio {own / other[name]:.2f}" for other in waits[1:]
        )
        print(f"{name:30}{own:5.1f} s{beside}")


if __name__ == "__main__":
    main()
