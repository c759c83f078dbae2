"""Run deploy/compose.yaml in podman-compose, on the image that the `container` drill built.

Run it as root under `unshare --net`, so that its bridge and ports stay off the machine's own network.
"""

import os
import subprocess
from functools import partial

import click
import httpx

from benchmarks.drills import stand_ins
from benchmarks.drills.common import CHECKOUT, connect, ok, report, seconds_until, workload
from benchmarks.drills.container import IMAGE
from benchmarks.drills.podman import configured, podman


def is_ready(http):
    try:
        return http.get("/readyz", timeout=5).is_success
    except httpx.TransportError:
        return False


@click.command(help=__doc__)
@click.option("--stand-in", is_flag=True, help="Use the stand-in for PostgreSQL's image.")
def main(stand_in):
    if os.path.samefile("/proc/self/ns/net", f"/proc/{os.getppid()}/ns/net"):
        raise click.ClickException("this is the caller's own network; run the drill under `unshare --net`")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    settings = {"ADAF_IMAGE": IMAGE, "ADAF_API_KEYS": "drill", "POSTGRES_PASSWORD": "a p@ss/word"}
    settings |= {"POSTGRES_IMAGE": stand_ins.POSTGRES} if stand_in else {}
    project = ("--file", CHECKOUT / "deploy/compose.yaml", "--project-name", f"adaf-drill-{os.getpid()}")
    with configured(), connect("http://127.0.0.1:8000") as first, connect("http://127.0.0.1:8001") as second:
        compose = partial(podman, *project, program="podman-compose", env=os.environ | settings)

        def start():
            compose("up", "--detach", "--no-build")
            return seconds_until(lambda: is_ready(first) and is_ready(second), patience=120)

        try:
            report("both replicas ready in s", start())
            assert first.get("/cells").status_code == 401
            for http in (first, second):
                http.headers["Authorization"] = "Bearer drill"
            ok(first.put("/cells/a", json=workload().cell))
            ok(second.post("/train", json=workload().train("a")))
            before = ok(first.post("/estimate", json=workload().estimate("a")))
            compose("down")
            start()
            assert before["cell_version"] == 2
            assert ok(second.post("/estimate", json=workload().estimate("a"))) == before
        finally:
            compose("down", "--volumes")
    report("compose", "the replicas shared a cell, and kept it over `down` and `up`")


if __name__ == "__main__":
    main()
