"""Install the last commit as users would, into new environments, and run it outside the checkout."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from adaf.api.launch import local_server
from benchmarks.drills.common import CHECKOUT, report

CLIENT_CHECK = """
import importlib.util, sys
from adaf_client import Client

assert not any(importlib.util.find_spec(name) for name in ("adaf", "fastapi", "numba", "scipy"))
with Client(sys.argv[1]) as client:
    simulation = client.simulate("fig4")
    client.put_cell("a", simulation.cell)
    users = client.estimate("a", simulation.frame[0]).users
assert max(abs(user.cfo - truth) for user, truth in zip(users, simulation.truth.cfo)) < 0.02
"""


def install(folder, *arguments):
    """Without the constraints, as `pip install` would be typed."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "pip", "install", "--quiet", "--no-compile", *arguments], check=True)
    return folder / "bin"


@click.command(help=__doc__)
def main():
    with tempfile.TemporaryDirectory(prefix="adaf-installs-") as name:
        folder = Path(name)
        os.chdir(folder)
        subprocess.run(["git", "clone", "--quiet", CHECKOUT, "clone"], check=True)
        # `build` makes the wheel from the source archive, so both are tried.
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir=dist", "clone"], check=True, stdout=subprocess.DEVNULL
        )
        with local_server() as server:
            programs = install(folder / "client", folder / "clone" / "client")
            subprocess.run([programs / "python", "-c", CLIENT_CHECK, server.url], check=True)
        report("client alone", "estimated through a live server")
        (wheel,) = folder.glob("dist/*.whl")
        for way, requirement in (("wheel", wheel), ("git", f"git+{CHECKOUT.as_uri()}")):
            programs = install(folder / way, requirement)
            began = time.monotonic()
            subprocess.run(
                [programs / "adaf", "demo"],
                check=True,
                timeout=1200,
                env=os.environ | {"ADAF_KERNEL_CACHE": str(folder / "kernels")},
            )
            report(way, {"first_demo_s": round(time.monotonic() - began)})


if __name__ == "__main__":
    main()
