"""How long a new user waits, with an empty kernel cache: `python -m benchmarks.startup [OTHER_CHECKOUT]`.

Another checkout, such as a release, is timed beside this one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from adaf.api.launch import local_server
from adaf_client import Client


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
    options = parser.parse_args()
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
