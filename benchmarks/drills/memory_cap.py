"""Under a 2 GB memory cap, send input past each default limit, then the largest input that is admitted.

The cap is on address space (Linux only), which is stricter than a container's cap on resident memory.
"""

import json
import re
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import click
import numpy as np

from adaf.api.launch import local_server
from adaf.api.settings import Settings
from adaf_client import ApiError, Client, encode_tensor
from benchmarks.drills.common import connect, ok, report, wait_until_warm, workload
from benchmarks.drills.heavy import HEAVY

_CAP_BYTES = 2 * 10**9
_MAX_CELLS = 3
_JSON = {"Content-Type": "application/json"}


def cell(users=1, **sizes):
    listed = [{"user_id": f"u{k}", "pilot": {"kind": "qpsk", "seed": k}} for k in range(users)]
    return {"num_antennas": 8, "num_subcarriers": 32, "num_taps": 2, "cp_length": 2, "users": listed} | sizes


def excesses():
    """Yield a name, the setting that the refusal must name, and the request."""
    limits = Settings()

    def put(body):
        return "PUT", "/cells/big", json.dumps(body), {}

    def post(path, **body):
        return "POST", path, json.dumps(body), {}

    def simulate(num_blocks=2, **scenario):
        return post("/simulate", preset="fig4", num_blocks=num_blocks, scenario=scenario)

    def flood():
        return (b" " * 2**20 for _ in range(limits.max_body_bytes // 2**20 + 1))

    declared = {"Content-Length": str(limits.max_body_bytes + 2**20)}
    yield "declared body", "BODY_BYTES", ("POST", "/estimate", flood(), declared)
    yield "chunked body", "BODY_BYTES", ("POST", "/estimate", flood(), {})
    yield "nesting", "NESTING", ("POST", "/estimate", "[" * 90 + "]" * 90, {})
    yield "values", "JSON_VALUES", ("POST", "/estimate", "[" + "[]," * 10**7 + "0]", {})
    yield "antennas", "ANTENNAS", put(cell(num_antennas=10**9))
    yield "subcarriers", "SUBCARRIERS", put(cell(num_subcarriers=10**12))
    yield "taps", "TAPS", put(cell(num_subcarriers=8192, num_taps=limits.max_taps + 1))
    yield "users", "USERS", put(cell(limits.max_users + 1))
    yield "cell memory", "MEMORY_BYTES", put(cell(limits.max_users, num_antennas=limits.max_antennas))
    yield "simulated antennas", "ANTENNAS", simulate(num_antennas=10**9)
    yield "simulated blocks", "BLOCKS", simulate(10**9)
    yield (
        "simulated memory",
        "MEMORY_BYTES",
        simulate(limits.max_blocks, num_antennas=1024, num_subcarriers=4096),
    )
    yield "simulated paths", "", simulate(num_paths=10**9)
    frame = encode_tensor(np.ones((limits.max_blocks + 1, 32, 16), np.complex64))
    yield "blocks", "BLOCKS", post("/detect", cell_id="a", frame=frame)
    blocks = [workload().estimate("a")["training_block"]] * (limits.max_batch + 1)
    yield "batch", "BATCH", post("/estimate/batch", cell_id="a", training_blocks=blocks)
    blocks = [encode_tensor(np.ones((512, 8), np.complex64))] * limits.max_batch
    yield (
        "work",
        "WORK_GFLOP",
        post("/estimate/batch", cell_id="crowded", training_blocks=blocks, max_cfo=32),
    )
    carrier = {"subcarrier_spacing_hz": 30e3, "fft_size": 4096, "num_prb": 273}
    grant = {"rnti": 1, "num_prb": 273, "mcs_index": 0, "dmrs_ports": [0, 1, 2, 3]}
    slot = {"carrier": carrier, "users": [grant | {"user_id": f"u{k}"} for k in range(60)]}
    samples = encode_tensor(np.ones(61440, np.complex64))
    yield "slot memory", "MEMORY_BYTES", post("/pusch", **slot, samples=samples)
    again = {"num_prb": 60, "mcs_index": 28, "tb_size": 1_277_992, "new_data": False, "dmrs_ports": [0]}
    retransmitted = slot | {"users": [grant | again | {"user_id": f"u{k}"} for k in range(64)]}
    yield "retransmitted blocks", "MEMORY_BYTES", post("/pusch", **retransmitted, samples=samples)
    yield "simulated slot", "ANTENNAS", post("/simulate/pusch", **slot, scenario={"num_antennas": 10**9})
    yield "cells", "CELLS", put(cell())


def refuse_excesses(http):
    ok(http.put("/cells/crowded", json=cell(64, num_subcarriers=512, num_taps=4)))
    for cell_id in ("a", "admitted"):
        ok(http.put(f"/cells/{cell_id}", json=workload().cell))
    seconds = {}
    for name, setting, (method, path, content, headers) in excesses():
        # httpx is slow to send a large body, which would count against the server.
        with closing(HTTPConnection(http.base_url.host, http.base_url.port, timeout=60)) as connection:
            began = time.monotonic()
            connection.request(method, path, content, _JSON | headers)
            response = connection.getresponse()
            text = response.read().decode()
            seconds[name] = round(time.monotonic() - began, 3)
        assert 400 <= response.status < 500, f"{name}: {response.status} {text[:300]}"
        assert not setting or f"ADAF_MAX_{setting}" in text, f"{name}: {text}"
        ok(http.post("/estimate", json=workload().estimate("a")))
    return seconds


def run_largest(client, scenario, size):
    """Halve a request until it is admitted, and send three of those at once. All must succeed."""
    while True:
        try:
            simulation = client.simulate("fig4", **scenario(size))
            client.put_cell("admitted", simulation.cell)
            client.train("admitted", soundings=simulation.soundings)
            with ThreadPoolExecutor(3) as pool:
                sent = [
                    pool.submit(client.detect, "admitted", simulation.frame, include_llrs=True)
                    for _ in range(3)
                ]
            assert all(user.status == "ok" for task in sent for user in task.result().users)
            return size
        except ApiError as error:
            if error.status != 413:
                raise
            size //= 2


def run_largest_slot(client):
    """Send 273 PRBs on 64 antennas, with 16 layers: down two streams and as a request, all at once."""
    slot = HEAVY["slot, 16 layers, noise"](client).body

    def streamed():
        with client.pusch_stream() as stream:
            return [*stream.map([slot, slot])]

    with ThreadPoolExecutor(3) as pool:
        sent = [pool.submit(streamed), pool.submit(streamed), pool.submit(client.pusch, **dict(slot))]
    return sum(len(task.result()) for task in sent[:2]) + bool(sent[2].result())


def peak_mib(server):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) // 1024
    )


@click.command(help=__doc__)
def main():
    with local_server(env={"ADAF_MAX_CELLS": str(_MAX_CELLS)}) as server, connect(server.url) as http:
        wait_until_warm(server)
        resource.prlimit(server.process.pid, resource.RLIMIT_AS, (_CAP_BYTES, _CAP_BYTES))
        report("refused in s", seconds := refuse_excesses(http))
        shapes = {
            "blocks": (lambda size: {"num_blocks": size}, 8192),
            "antennas": (lambda size: {"scenario": {"num_antennas": size}}, 1024),
            "subcarriers": (lambda size: {"scenario": {"num_subcarriers": size}}, 32768),
        }
        with Client(server.url, timeout=900, retries=0) as client:
            for name, (scenario, size) in shapes.items():
                began = time.monotonic()
                size = run_largest(client, scenario, size)
                spent = round(time.monotonic() - began)
                report("admitted", {name: size, "s": spent, "peak_mib": peak_mib(server)})
            report("admitted", {"slots": run_largest_slot(client), "peak_mib": peak_mib(server)})
    assert max(seconds.values()) < 1


if __name__ == "__main__":
    main()
