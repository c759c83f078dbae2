"""Measure a server's capacity, then offer it twice that, at a fixed rate, for five minutes.

A stream sends slots meanwhile, as fast as it is let.
"""

import json
import statistics
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

import click
import psutil

from adaf.api.launch import local_server
from adaf.api.settings import Settings
from adaf_client import Client, UnavailableError, encode_tensor
from benchmarks.drills.common import (
    connect,
    cpu_seconds,
    ok,
    report,
    scheduled_slot,
    wait_until_warm,
)

# Well past the server's queue, so that waiting for replies does not slow the offer.
_CONNECTIONS = Settings.max_queue + 64
_CALIBRATION_SECONDS = 15


class Sender:
    """Posts one body, on a connection for each thread. http.client leaves the cores to the server."""

    def __init__(self, url, body):
        self._address, self._body, self._own = urlsplit(url).netloc, body, threading.local()

    def send(self):
        if not hasattr(self._own, "connection"):
            self._own.connection = HTTPConnection(self._address, timeout=60)
        try:
            self._own.connection.request("POST", "/detect", self._body, {"Content-Type": "application/json"})
            response = self._own.connection.getresponse()
            response.read()
        except (OSError, HTTPException) as error:
            self._own.connection.close()
            return type(error).__name__
        if response.status == 503 and not response.getheader("Retry-After"):
            return "503 without Retry-After"
        return response.status


def capacity(sender, process):
    """Return the rate that would fill the server's cores. Other work on the machine cannot lower it."""
    deadline, before = time.monotonic() + _CALIBRATION_SECONDS, cpu_seconds(process)

    def keep_busy(_):
        count = 0
        while time.monotonic() < deadline:
            assert sender.send() == 200
            count += 1
        return count

    with ThreadPoolExecutor(16) as pool:
        served = sum(pool.map(keep_busy, range(16)))
    return Settings().compute_threads * served / (cpu_seconds(process) - before)


def offer(sender, rate, seconds):
    began, schedule = time.monotonic(), iter(range(int(rate * seconds)))

    def keep_schedule(_):
        statuses = Counter()
        for index in schedule:
            time.sleep(max(0, began + index / rate - time.monotonic()))
            if time.monotonic() < began + seconds + 1:
                statuses[sender.send()] += 1
        return statuses

    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        return sum(pool.map(keep_schedule, range(_CONNECTIONS)), Counter())


def stream_slots(client, seconds):
    outcomes, end = Counter(), time.monotonic() + seconds
    with client.pusch_stream() as stream:
        while time.monotonic() < end or stream.in_flight:
            while time.monotonic() < end and stream.in_flight < 4:
                stream.send(**scheduled_slot())
            try:
                outcomes["decoded" if stream.receive().users[0].crc_ok else "lost"] += 1
            except UnavailableError as error:
                outcomes[error.code] += 1
                time.sleep(0.05)
    return outcomes


@click.command(help=__doc__)
@click.option("--seconds", default=300, type=click.IntRange(10, 3600), show_default=True)
def main(seconds):
    with local_server() as server, Client(server.url) as client, connect(server.url) as http:
        wait_until_warm(server)
        simulation = client.simulate("fig4", num_blocks=4)
        client.put_cell("a", simulation.cell)
        body = json.dumps({"cell_id": "a", "frame": encode_tensor(simulation.frame)}).encode()
        sender, process = Sender(server.url, body), psutil.Process(server.process.pid)
        most = capacity(sender, process)
        health, memory = [], []
        with ThreadPoolExecutor(2) as pool:
            streamed = pool.submit(stream_slots, client, seconds)
            load = pool.submit(offer, sender, 2 * most, seconds)
            while not load.done():
                ok(response := http.get("/healthz"))
                health.append(1000 * response.elapsed.total_seconds())
                memory.append(process.memory_info().rss / 2**20)
                time.sleep(0.25)
        statuses = load.result()
        assert sender.send() == 200
    fifth = len(memory) // 5
    by_fifth = [round(statistics.median(memory[i * fifth : (i + 1) * fifth])) for i in range(5)]
    figures = {
        "capacity_per_s": round(most, 1),
        "offered_per_s": round(statuses.total() / seconds, 1),
        "served_per_s": round(statuses[200] / seconds, 1),
        "statuses": statuses,
        "stream": streamed.result(),
        "memory_mib_by_fifth": by_fifth,
        "healthz_median_ms": round(statistics.median(health), 1),
        "healthz_p99_ms": round(statistics.quantiles(health, n=100, method="inclusive")[-1], 1),
        "healthz_max_ms": round(max(health), 1),
    }
    report("overload", figures)
    assert set(statuses) == {200, 503}
    assert "decoded" in streamed.result()
    assert set(streamed.result()) <= {"decoded", "overloaded"}
    assert statuses.total() >= 1.9 * most * seconds, "the client could not offer twice the capacity"
    assert by_fifth[-1] <= 1.05 * by_fifth[1], "memory grew"
    assert max(health) < 1000


if __name__ == "__main__":
    main()
