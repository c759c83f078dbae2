"""Fill the store's disk, or stop or freeze PostgreSQL, under a running server, and watch it recover.

The disk is a small tmpfs, so run this as root, in a mount namespace of its own:

    unshare --mount python -m benchmarks.drills.outage
"""

import errno
import subprocess
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from adaf.api.launch import local_server
from benchmarks.drills.common import connect, ok, report, seconds_until, workload
from benchmarks.drills.postgres import Postgres

_MAX_WRITES = 200


def ride_out(url, outage):
    """Write during `outage` until a write fails; then end it, and check that nothing was lost."""
    load = workload(128)
    with local_server(url) as server, connect(server.url) as http:
        ok(http.put("/cells/a", json=load.cell))
        version = ok(http.post("/train", json=load.train("a")))["version"]
        with outage():
            for _ in range(_MAX_WRITES):
                refusal = http.post("/train", json=load.train("a"))
                if not refusal.is_success:
                    break
                version = refusal.json()["version"]
            assert (refusal.status_code, refusal.json().get("code")) == (503, "store_unavailable"), (
                refusal.text
            )
            assert "retry-after" in refusal.headers
            for _ in range(3):
                assert http.get("/readyz").status_code == 503
                ok(http.get("/healthz"))
                time.sleep(0.4)
            reading = http.post("/estimate", json=load.estimate("a")).status_code
            assert reading in (200, 503)
        recovery = seconds_until(lambda: http.get("/readyz").status_code == 200)
        assert ok(http.post("/train", json=load.train("a")))["version"] == version + 1
        ok(http.post("/estimate", json=load.estimate("a")))
    return {
        "detail": refusal.json()["detail"],
        "refused_in_s": round(refusal.elapsed.total_seconds(), 2),
        "estimate_meanwhile": reading,
        "ready_again_in_s": recovery,
    }


@contextmanager
def stopped(postgres):
    postgres.stop()
    yield
    postgres.start()


@contextmanager
def small_disk():
    with tempfile.TemporaryDirectory(prefix="adaf-disk-") as folder:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128m", "tmpfs", folder], check=True)
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", folder], check=True)


@contextmanager
def filled(disk):
    ballast = disk / "ballast"
    try:
        with ballast.open("wb", buffering=0) as file:
            for _ in range(129):
                file.write(bytes(2**20))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    yield
    ballast.unlink()


@click.command(help=__doc__)
def main():
    with Postgres() as postgres:
        report("postgresql stopped", ride_out(postgres.url, partial(stopped, postgres)))
        report("postgresql frozen", ride_out(postgres.url, postgres.frozen))
    with small_disk() as disk:
        report("sqlite disk full", ride_out(f"sqlite:///{disk}/cells.db", partial(filled, disk)))
    with small_disk() as disk, Postgres(disk) as postgres:
        report("postgresql disk full", ride_out(postgres.url, partial(filled, disk)))


if __name__ == "__main__":
    main()
