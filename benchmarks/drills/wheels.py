"""Check that every version in constraints.txt has a wheel for each Python that the project declares."""

import re
import subprocess
import sys
import tempfile

import click

from benchmarks.drills.common import CHECKOUT, report


def declared_pythons():
    return re.findall(
        r"Programming Language :: Python :: (3\.\d+)", (CHECKOUT / "pyproject.toml").read_text()
    )


@click.command(help=__doc__)
@click.option("--platform", "platforms", multiple=True, help="pip's tags for another machine. Repeatable.")
def main(platforms):
    for version in declared_pythons():
        with tempfile.TemporaryDirectory(prefix="adaf-wheels-") as folder:
            options = ["--quiet", "--dry-run", "--ignore-installed", "--no-deps", "--only-binary=:all:"]
            options += [f"--python-version={version}", f"--target={folder}"]
            options += [f"--platform={platform}" for platform in platforms]
            pip = [sys.executable, "-m", "pip", "install", *options]
            subprocess.run([*pip, "--requirement", CHECKOUT / "constraints.txt"], check=True)
        report(f"Python {version}", "every pin has a wheel")


if __name__ == "__main__":
    main()
