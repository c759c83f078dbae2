"""Put every compute thread on a heavy request, time small calls meanwhile, then hang up and time the stop."""

import re
import socket
import time
from contextlib import ExitStack

import click

from adaf.api.launch import local_server
from adaf.api.settings import Settings
from adaf_client import Client
from adaf_client.bodies import BINARY, write_body
from benchmarks.drills.common import connect, ok, report, seconds_until, wait_until_warm, workload
from benchmarks.drills.heavy import HEAVY

_PATIENCE_S = 2


def jobs(http):
    counts = re.findall(r'adaf_jobs{pool="(?:compute|long)"} (\S+)', http.get("/metrics").text)
    return sum(map(float, counts))


def send_and_wait(stack, http, call, copies):
    body = write_body(call.body, binary=True)
    head = f"POST {call.path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {BINARY}\r\n"
    # More than the room for bodies would be refused.
    for _ in range(min(copies, 2 * Settings.max_body_bytes // len(body))):
        caller = stack.enter_context(socket.create_connection((http.base_url.host, http.base_url.port), 60))
        caller.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)


def hold_up(http, call, seconds):
    estimates, changes, body = [], [], workload().estimate("small")
    with ExitStack() as callers:
        # Enough for both lanes.
        send_and_wait(callers, http, call, 2 * Settings().compute_threads)
        end = time.monotonic() + seconds
        while not estimates or (time.monotonic() < end and jobs(http)):
            ok(estimate := http.post("/estimate", json=body))
            ok(change := http.put("/cells/changed", json=workload().cell))
            estimates.append(estimate.elapsed.total_seconds())
            changes.append(change.elapsed.total_seconds())
            time.sleep(0.2)
        abandoned = int(jobs(http))
    return {
        "slowest_estimate_s": round(max(estimates), 2),
        "slowest_change_s": round(max(changes), 2),
        "stopped_in_s": seconds_until(lambda: not jobs(http), patience=600),
    }, abandoned


@click.command(help=__doc__)
@click.argument("words", default="")
@click.option("--seconds", default=5.0, show_default=True, help="How long the heavy callers wait.")
def main(words, seconds):
    late = []
    with local_server() as server, Client(server.url) as client, connect(server.url) as http:
        wait_until_warm(server)
        ok(http.put("/cells/small", json=workload().cell))
        for name in (name for name in HEAVY if re.search(words, name)):
            figures, abandoned = hold_up(http, HEAVY[name](client), seconds)
            report(name, figures | {"abandoned": abandoned})
            if max(figures.values()) > _PATIENCE_S:
                late.append(name)
        assert '"status": 500' not in server.log.read_text()
    assert not late, f"over {_PATIENCE_S} s: {'; '.join(late)}"


if __name__ == "__main__":
    main()
