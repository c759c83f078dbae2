"""The API's cost model against the heaviest requests: `python -m benchmarks.costs [WORDS]`.

Each request goes through its route in this process, up to a deadline. This fails if one allocates more than
the model allowed it, or runs for too long between two checkpoints, where nothing can stop it.
"""

import re
import statistics
import sys
import tempfile
import threading
import time
import traceback
import tracemalloc
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import click

from adaf.api.app import create_app
from adaf.api.jobs import Job
from adaf.api.service import Service
from adaf.api.settings import Settings
from adaf.phy.errors import InputError
from adaf.phy.interruption import watched
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.warmup import warm_kernels
from adaf_client import ApiError, Client
from benchmarks.drills.common import serving
from benchmarks.drills.heavy import HEAVY

LONGEST_GAP_S = 1.0
# What every call costs, which the model leaves out.
FIXED_BYTES = 2e6


@dataclass
class Measured:
    seconds: float = 0
    gap: float = 0
    gap_in: str = ""
    peak: float = 0
    modelled: float = 0
    stopped: bool = False


def whereabouts(thread):
    """Name the innermost three of our functions that a thread is in."""
    stack = traceback.walk_stack(sys._current_frames()[thread])
    ours = [frame.f_code for frame, _ in stack if "/service/adaf/" in frame.f_code.co_filename]
    return " < ".join(f"{Path(code.co_filename).stem}.{code.co_name}" for code in ours[:3])


def measuring(found, most_seconds, spend=Job.spend):
    """Return a `Job.spend` that writes what the work inside it took into `found`."""

    @contextmanager
    def measured_spend(job, cost, what):
        seen, ended, thread = [], threading.Event(), threading.get_ident()

        def sample():
            while not ended.wait(0.1):
                seen.append(whereabouts(thread))

        def look():
            nonlocal last
            if (gap := time.thread_time() - last) > found.gap:
                found.gap, found.gap_in = gap, statistics.mode(seen or [""])
            last += gap
            seen.clear()
            if last - began > most_seconds and not ended.is_set():
                found.stopped = True
                raise InputError("enough", "measured")

        with spend(job, cost, what):
            threading.Thread(target=sample).start()
            began = last = time.thread_time()
            tracemalloc.start()
            try:
                with watched(look):
                    yield
            finally:
                ended.set()
                look()
                found.peak, found.modelled = tracemalloc.get_traced_memory()[1], cost.memory
                found.seconds = last - began
                tracemalloc.stop()

    return measured_spend


@click.command(help=__doc__)
@click.argument("words", default="")
@click.option("--seconds", default=60.0, show_default=True, help="CPU time after which a request is stopped.")
def main(words, seconds):
    prepare_process()
    warm_kernels()
    faults = []
    print(f"{'':30}{'CPU s':>7}{'peak MB':>9}{'model':>7}{'ratio':>7}{'gap s':>7}")
    with tempfile.TemporaryDirectory() as folder:
        app = create_app(Settings(database=f"sqlite:///{folder}/cells.db"))
        with mock.patch.object(Service, "start"), serving(app) as url, Client(url, timeout=None) as client:
            for name in (name for name in HEAVY if re.search(words, name)):
                found = Measured()
                try:
                    call = HEAVY[name](client)
                    with mock.patch.object(Job, "spend", measuring(found, seconds)):
                        client._send(call)
                except ApiError as error:
                    if not found.seconds or error.status >= 500:
                        print(f"{name:30} {error}")
                        faults.append(name)
                        continue
                ratio = found.peak / (found.modelled + FIXED_BYTES)
                print(
                    f"{name:30}{found.seconds:6.1f}{'+' if found.stopped else ' '}{found.peak / 1e6:9.0f}"
                    f"{found.modelled / 1e6:7.0f}{ratio:7.2f}{found.gap:7.2f}  {found.gap_in}",
                    flush=True,
                )
                if ratio > 1 or found.gap > LONGEST_GAP_S:
                    faults.append(name)
    if faults:
        sys.exit(f"refused, over the model's memory, or too long without a checkpoint: {'; '.join(faults)}")


if __name__ == "__main__":
    main()
