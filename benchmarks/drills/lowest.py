"""Run the tests in a new environment that has each dependency at its lowest declared version.

Further arguments go to pytest. Use the oldest supported Python: old releases have no wheels for later ones.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import click
from packaging.requirements import Requirement

from adaf.api.launch import local_server
from benchmarks.drills.common import CHECKOUT, report
from benchmarks.drills.installs import CLIENT_CHECK, install


def lowest_pins(folder):
    """Return `name==version` for what the project in `folder` needs at run time, extras included."""
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    pins = []
    for requirement in (Requirement(text) for group in (project["dependencies"], *extras) for text in group):
        bounds = [bound.version for bound in requirement.specifier if bound.operator in (">=", "==")]
        assert bounds, f"{requirement} has no lower bound"
        pins.append(f"{requirement.name}=={bounds[0]}")
    return pins


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the environments here, and reuse them.")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def main(keep, arguments):
    with tempfile.TemporaryDirectory(prefix="adaf-lowest-") as name:
        folder = (keep or Path(name)).absolute()
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ADAF_KERNEL_CACHE": str(folder / "kernels")}

        pins = lowest_pins(CHECKOUT / "client")
        programs = install(folder / "client", "--editable", CHECKOUT / "client", *pins)
        with local_server() as server:
            subprocess.run([programs / "python", "-I", "-c", CLIENT_CHECK, server.url], check=True)
        report("client alone", pins)

        pins = lowest_pins(CHECKOUT)
        programs = install(folder / "service", "--editable", f"{CHECKOUT}[dev]", *pins)
        report("service", pins)
        environment["PATH"] = f"{programs}{os.pathsep}{environment['PATH']}"
        python = programs / "python"
        # Compiled once here, or every test worker would compile them.
        warm = "from adaf.simulation.warmup import warm_kernels; warm_kernels()"
        subprocess.run([python, "-c", warm], env=environment, check=True)
        tests = [python, "-m", "pytest", *(arguments or ["--numprocesses=auto", "--dist=worksteal"])]
        sys.exit(subprocess.run(tests, cwd=CHECKOUT, env=environment).returncode)


if __name__ == "__main__":
    main()
