"""Kill the server with SIGKILL during writes, again and again, and look for a lost write.

Then kill it during an upload and a stream, and look for files left behind, and for a caller left waiting.
"""

import itertools
import os
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import click
import httpx
import numpy as np
import psutil

from adaf.api.launch import local_server
from adaf.store.cells import CellStore
from adaf_client import Client, TransportError
from benchmarks.drills.common import (
    connect,
    database,
    ok,
    report,
    scheduled_slot,
    seconds_until,
    store_option,
    workload,
)

# Every so many rounds, PostgreSQL crashes along with the service.
_CRASH_EVERY = 5
_MAX_WRITES_A_ROUND = 2000


class Trainer:
    """Trains one cell. After a kill it sends the unanswered call again, with the same key."""

    def __init__(self):
        self.acknowledged = 0
        self._body = workload().train("trained")

    def write(self, http):
        reply = ok(http.post("/train", json=self._body, headers={"Idempotency-Key": str(self.acknowledged)}))
        assert reply["version"] == self.acknowledged + 2, "an update was lost, or counted twice"
        self.acknowledged += 1

    def verify(self, store):
        stored = store.get("trained")
        updates = stored.version - 1
        assert updates - self.acknowledged in (0, 1), "an acknowledged update was lost"
        assert [user.training.weight for user in stored.cell.users] == [updates] * 2, "a write was torn"
        return updates - self.acknowledged


class Replacer:
    """Replaces one cell, with the write's number in its subcarrier spacing."""

    def __init__(self):
        self.acknowledged = 0

    def write(self, http):
        ok(
            http.put(
                "/cells/replaced", json=workload().cell | {"subcarrier_spacing_hz": self.acknowledged + 1}
            )
        )
        self.acknowledged += 1

    def verify(self, store):
        cell = store.get("replaced").cell
        ahead = int(cell.subcarrier_spacing_hz) - self.acknowledged
        assert ahead in (0, 1), "an acknowledged replacement was lost"
        assert len(cell.users) == 2, "a write was torn"
        return ahead


class Churner:
    """Creates a cell, deletes it, and goes on to the next."""

    def __init__(self):
        self.acknowledged = 0
        self._step = 0

    def write(self, http):
        path = f"/cells/churn-{self._step // 2}"
        ok(http.delete(path) if self._step % 2 else http.put(path, json=workload().cell))
        self._step += 1
        self.acknowledged += 1

    def verify(self, store):
        found = [cell.cell_id for cell in store.page().cells if cell.cell_id.startswith("churn-")]
        assert found in ([], [f"churn-{self._step // 2}"]), "an acknowledged delete was lost"
        # Existence alone cannot tell a lost creation from an unanswered delete, so the other writers do that.
        ahead = int(len(found) != self._step % 2)
        self._step += ahead
        return ahead


def kill_rounds(url, rounds, postgres=None):
    chance, writers, unanswered = random.Random(0), [Trainer(), Replacer(), Churner()], 0
    for index in range(rounds):
        with local_server(url, wait_until_ready=False) as server, connect(server.url) as http:
            if index == 0:
                ok(http.put("/cells/trained", json=workload().cell))
            _write_until_killed(writers, http, server.process, chance.uniform(0, 0.3))
        if postgres and index % _CRASH_EVERY == 0:
            postgres.stop()
            postgres.start()
        with CellStore(url) as store:
            # Waits for any transaction that the dead server left in PostgreSQL.
            store.restore([])
            unanswered += sum(writer.verify(store) for writer in writers)
    acknowledged = sum(writer.acknowledged for writer in writers)
    return {"rounds": rounds, "acknowledged_and_kept": acknowledged, "committed_but_unanswered": unanswered}


def _write_until_killed(writers, http, process, delay):
    def keep_writing(writer):
        with suppress(httpx.TransportError):
            for _ in range(_MAX_WRITES_A_ROUND):
                writer.write(http)

    goals = [(writer, writer.acknowledged + 2) for writer in writers]
    with ThreadPoolExecutor(len(writers)) as pool:
        running = [pool.submit(keep_writing, writer) for writer in writers]
        try:
            seconds_until(
                lambda: (
                    any(task.done() for task in running) or all(w.acknowledged >= goal for w, goal in goals)
                ),
                patience=300,
            )
            time.sleep(delay)
            stopped_early = any(task.done() for task in running)
        finally:
            process.kill()
    for task in running:
        task.result()
    assert not stopped_early, "a writer stopped before the kill"


def kill_during_upload_and_stream(*, reader_too):
    with tempfile.TemporaryDirectory() as folder, tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, np.ones((2, 32, 16), np.complex64))
        env, results = {"TMPDIR": folder}, []
        with local_server(env=env) as server, Client(server.url, retries=0) as client:
            process = psutil.Process(server.process.pid)
            with client.pusch_stream() as stream, ThreadPoolExecutor(2) as pool:
                slots = stream.map(itertools.repeat(scheduled_slot(), 100_000))
                calls = [pool.submit(lambda: [results.append(each) for each in slots])]
                seconds_until(lambda: results)
                calls.append(pool.submit(client.inspect, workload().cell, file.name))
                seconds_until(process.children)
                for victim in [process, *process.children() * reader_too]:
                    victim.kill()
                assert all(isinstance(call.exception(10), TransportError) for call in calls)
        if reader_too:
            assert os.listdir(folder), "the upload was not caught in time"
            with local_server(env=env):
                pass
        seconds_until(lambda: not os.listdir(folder))
    assert all(result.users[0].crc_ok for result in results)
    return {"reader_killed_too": reader_too, "slots_before_the_kill": len(results), "files_left": 0}


@click.command(help=__doc__)
@click.option("--rounds", default=50, type=click.IntRange(1, 1000), show_default=True)
@store_option
def main(rounds, stores):
    for kind in stores:
        with database(kind) as (url, postgres):
            report(kind, kill_rounds(url, rounds, postgres))
    for reader_too in (False, True):
        report("upload and stream", kill_during_upload_and_stream(reader_too=reader_too))


if __name__ == "__main__":
    main()
