"""Build the image in Podman, and run it with no network, no capabilities and a read-only root.

Where no image can be pulled, run the `stand_ins` drill first, and pass `--stand-in`.
"""

import json
import os
import time
from contextlib import contextmanager

import click

from benchmarks.drills import stand_ins
from benchmarks.drills.common import CHECKOUT, report, seconds_until
from benchmarks.drills.podman import configured, is_healthy, log_of, podman

IMAGE = "localhost/adaf-drill"
_LOCKED_DOWN = (
    *("--network=none", "--read-only", "--read-only-tmpfs=false", "--tmpfs=/tmp", "--cap-drop=ALL"),
    *("--security-opt=no-new-privileges", "--env=ADAF_API_KEYS=drill", "--env=ADAF_API_KEY=drill"),
)
# These run in the container, which nothing outside can reach.
_FIRST_RUN = """
import h5py, psycopg, sigmf
from adaf_client import Client

with Client() as client:
    made = client.simulate("fig4", snr_db=20, num_blocks=4)
    client.put_cell("a", made.cell)
    client.train("a", soundings=made.soundings)
    assert ([user.bits for user in client.detect("a", made.frame).users] == made.truth.bits).all()
    with h5py.File("/tmp/frame.h5", "w") as file:
        file["rx"] = made.frame
    assert {user.status for user in client.inspect("a", "/tmp/frame.h5").users} == {"ok"}
    slot = client.simulate_pusch("nr-large-cfo", snr_db=15).request
    with client.pusch_stream() as stream:
        results = [client.pusch(**dict(slot)), *stream.map([slot, slot])]
    assert all(user.crc_ok for result in results for user in result.users)
"""
_SECOND_RUN = """
from adaf_client import Client

cell = Client().get_cell("a")
assert cell.version == 2 and all(user.trained for user in cell.users)
"""


def build(stand_in):
    options = [f"--build-arg=BASE={stand_ins.PYTHON}", "--network=none", "--pull=never"] if stand_in else []
    began = time.monotonic()
    # The default format has no health check.
    podman("build", "--format=docker", "--layers=false", f"--tag={IMAGE}", *options, CHECKOUT)
    return round(time.monotonic() - began)


def added_megabytes():
    command = ("--rm", "--network=none", "--entrypoint=du", IMAGE, "--summarize", "--bytes", "/opt/adaf")
    return round(int(podman("run", *command).split()[0]) / 1e6)


@contextmanager
def running(volume):
    """Start the image's own command, and stop it as an orchestrator would."""
    name = podman("run", "--detach", f"--volume={volume}:/var/lib/adaf", *_LOCKED_DOWN, IMAGE)
    try:
        seconds = seconds_until(lambda: is_healthy(name), patience=300)
        yield name, seconds
        podman("stop", "--time=45", name)
        assert json.loads(podman("inspect", name))[0]["State"]["ExitCode"] == 0
    finally:
        podman("rm", "--force", "--volumes", name)


def kernel_counts(container):
    def entries():
        return [entry for entry in log_of(container) if entry["message"] == "kernels are warm"]

    seconds_until(entries, patience=600)
    return {"kernels_loaded": entries()[0]["loaded"], "kernels_compiled": entries()[0]["compiled"]}


@click.command(help=__doc__)
@click.option("--stand-in", is_flag=True, help="Build on the stand-in base, with no network.")
@click.option("--built", is_flag=True, help="Try the image of the last run again.")
def main(stand_in, built):
    with configured():
        if not built:
            report("built in s", build(stand_in))
        report("MB added to the base", added_megabytes())
        volume = podman("volume", "create", f"adaf-drill-{os.getpid()}")
        try:
            for program in (_FIRST_RUN, _SECOND_RUN):
                with running(volume) as (container, seconds):
                    counts = kernel_counts(container)
                    report("started", {"healthy_in_s": seconds, **counts})
                    assert counts["kernels_loaded"] > counts["kernels_compiled"] == 0
                    assert podman("exec", container, "id", "-u") == "10001"
                    podman("exec", container, "python", "-c", program)
                    assert [entry for entry in log_of(container) if entry["level"] != "info"] == []
        finally:
            podman("volume", "rm", volume)
    report("container", "it decoded, streamed, read an upload and kept its cell")


if __name__ == "__main__":
    main()
