"""Measure the server's CPU time for each kind of request, and the store's share of it.

CPU time, unlike throughput, changes little when the machine has other work.
"""

import statistics
import time
from functools import partial

import click
import psutil

from adaf.api.launch import local_server
from adaf.store.cache import footprint
from adaf.store.cells import CellStore
from adaf_client import Client
from benchmarks.drills.common import cpu_seconds, database, report, store_option, wait_until_warm

LARGE = {
    "num_antennas": 64,
    "num_subcarriers": 2048,
    "num_taps": 64,
    "cp_length": 144,
    "active_subcarriers": [*range(-600, 0), *range(1, 601)],
    "aoa_deg": [30 + 8 * index for index in range(16)],
}


def cpu_ms(process, call, seconds):
    call()
    count, before, deadline = 0, cpu_seconds(process), time.monotonic() + seconds
    while count < 3 or time.monotonic() < deadline:
        call()
        count += 1
    return round(1000 * (cpu_seconds(process) - before) / count, 1)


def request_costs(client, process, cell_id, scenario, seconds):
    simulation = client.simulate("fig4", scenario=scenario, num_blocks=14)
    client.put_cell(cell_id, simulation.cell)
    calls = {"train": partial(client.train, cell_id, soundings=simulation.soundings)}
    for method in ("adaf", "joint"):
        calls[f"estimate {method}"] = partial(client.estimate, cell_id, simulation.frame[0], method=method)
        calls[f"detect {method}"] = partial(client.detect, cell_id, simulation.frame, method=method)
    return {name: cpu_ms(process, call, seconds) for name, call in calls.items()}


def freshness_check_us(store, cell_id):
    store.get(cell_id)
    times = []
    for _ in range(3000):
        began = time.perf_counter()
        store.get(cell_id)
        times.append(time.perf_counter() - began)
    return round(1e6 * statistics.median(times))


@click.command(help=__doc__)
@click.option("--seconds", default=2, type=click.IntRange(1, 60), help="For each kind of request.")
@store_option
def main(seconds, stores):
    for kind in stores:
        with database(kind) as (url, _), local_server(url) as server, Client(server.url) as client:
            wait_until_warm(server)
            process = psutil.Process(server.process.pid)
            report(f"{kind} idle MiB", process.memory_info().rss // 2**20)
            for name, scenario in (("fig4", {}), ("large", LARGE)):
                report(f"{kind} {name} CPU ms", request_costs(client, process, name, scenario, seconds))
                with CellStore(url) as store:
                    figures = {
                        "server_mib": process.memory_info().rss // 2**20,
                        "cache_entry_mib": round(footprint(store.get(name).cell) / 2**20, 1),
                        "freshness_check_us": freshness_check_us(store, name),
                    }
                report(f"{kind} {name}", figures)


if __name__ == "__main__":
    main()
