"""What the drills share."""

import json
import socket
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import click
import httpx
import uvicorn

from adaf.nr import Carrier, Grant
from adaf.simulation.pusch import simulate_pusch
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.wire import cell_to_wire
from adaf_client import encode_tensor
from benchmarks.drills.postgres import Postgres

CHECKOUT = Path(__file__).resolve().parents[2]
STORES = ("sqlite", "postgresql")

store_option = click.option("--store", "stores", type=click.Choice(STORES), multiple=True, default=STORES)


class Workload:
    """A small simulated cell, and request bodies for it."""

    def __init__(self, num_antennas):
        scenario = Scenario(aoa_deg=(60, 120), num_antennas=num_antennas, num_subcarriers=32, num_taps=3)
        self._simulation = simulate(scenario, snr_db=20)
        self.cell = cell_to_wire(self._simulation.cell).model_dump(mode="json", exclude_unset=True)
        self._soundings = dict(zip(("u0", "u1"), self._simulation.soundings, strict=True))

    def train(self, cell_id):
        """With nothing forgotten, a user's weight counts the updates that were blended in."""
        soundings = [
            {"user_id": user, "block": encode_tensor(block)} for user, block in self._soundings.items()
        ]
        return {"cell_id": cell_id, "soundings": soundings, "forgetting": 1}

    def estimate(self, cell_id):
        return {"cell_id": cell_id, "training_block": encode_tensor(self._simulation.frame[0])}


@cache
def workload(num_antennas=16):
    return Workload(num_antennas)


@cache
def scheduled_slot():
    """A small slot with UCI and hopping, as the arguments of `pusch`."""
    carrier, uci = Carrier(subcarrier_spacing_hz=30e3, fft_size=512, num_prb=24), {"harq_ack_bits": 2}
    grants = [Grant(user_id="ue", rnti=17, num_prb=12, mcs_index=9, second_hop_prb=12, uci=uci)]
    made = simulate_pusch(carrier, grants, num_antennas=4, snr_db=20)
    return {"samples": made.samples, "carrier": carrier, "users": grants, "include_soft_buffer": True}


@contextmanager
def database(kind):
    """Yield an empty database's URL, and its server if it has one."""
    if kind == "postgresql":
        with Postgres() as server:
            yield server.url, server
    else:
        with tempfile.TemporaryDirectory(prefix="adaf-drill-") as folder:
            yield f"sqlite:///{folder}/cells.db", None


@contextmanager
def serving(app):
    """Yield the address of a server in this process, where it starts quickly and can be patched."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws_max_size=2**27))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()


def connect(url):
    """A plain client: the SDK's retries would hide what a drill looks for."""
    return httpx.Client(base_url=url, timeout=120, trust_env=False, limits=httpx.Limits(max_connections=None))


def ok(response):
    assert response.is_success, f"{response.request.url}: {response.status_code} {response.text[:400]}"
    return response.json() if response.content else None


def seconds_until(condition, patience=60):
    began = time.monotonic()
    while not condition():
        assert time.monotonic() - began < patience, f"still waiting after {patience} s"
        time.sleep(0.05)
    return round(time.monotonic() - began, 2)


def wait_until_warm(server):
    seconds_until(lambda: "kernels are warm" in server.log.read_text(), patience=1200)


def cpu_seconds(process):
    times = process.cpu_times()
    return times.user + times.system


def report(name, figures):
    click.echo(f"{name}: {json.dumps(figures)}")
