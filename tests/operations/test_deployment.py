"""The deployment files agree with the service that they deploy."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from adaf import __version__
from adaf.api.settings import Settings, variable
from benchmarks.drills.lowest import lowest_pins
from benchmarks.drills.wheels import declared_pythons

ROOT = Path(__file__).parents[2]
VARIABLES = {variable(setting.name) for setting in fields(Settings)}


def documents(name):
    return list(yaml.safe_load_all((ROOT / "deploy" / name).read_text()))


def test_every_variable_that_is_set_exists():
    (compose,) = documents("compose.yaml")
    (container,) = documents("kubernetes/adaf.yaml")[0]["spec"]["template"]["spec"]["containers"]
    names = {*compose["x-replica"]["environment"], *(entry["name"] for entry in container["env"])}
    names |= set(re.findall(r"(ADAF_\w+)=", (ROOT / "Dockerfile").read_text()))
    assert names - VARIABLES == {"PGPASSWORD", "ADAF_KERNEL_CACHE"}


def test_a_drain_ends_before_the_kill():
    (compose,) = documents("compose.yaml")
    pod = documents("kubernetes/adaf.yaml")[0]["spec"]["template"]["spec"]
    pause = int(pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1])
    assert int(compose["x-replica"]["stop_grace_period"].removesuffix("s")) > Settings.drain_seconds
    assert pod["terminationGracePeriodSeconds"] > pause + Settings.drain_seconds


def test_a_stateful_set_has_a_headless_service():
    stateful, service = documents("kubernetes/postgres.yaml")
    assert stateful["spec"]["serviceName"] == service["metadata"]["name"]
    assert service["spec"]["clusterIP"] == "None"


def test_the_image_tag_is_this_version():
    assert documents("kubernetes/kustomization.yaml")[0]["images"][0]["newTag"] == __version__


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            if requirement.name != "adaf":
                assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_lower_bounds_leave_out_versions_that_are_known_to_fail():
    lowest = dict(pin.split("==") for pin in lowest_pins(ROOT))
    for name, first_good in (("scipy", "1.15"), ("psycopg", "3.2.13"), ("sqlalchemy", "2.0.20")):
        assert Version(lowest[name]) >= Version(first_good)


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize("minor", range(10, 17))
def test_make_takes_only_a_python_that_the_pins_have_wheels_for(tmp_path, minor):
    (tmp_path / "python3").write_text(f"#!/bin/sh\necho Python 3.{minor}.1\n")
    (tmp_path / "python3").chmod(0o755)
    (tmp_path / "grep").symlink_to(shutil.which("grep"))
    command = [shutil.which("make"), "--dry-run", f"--file={ROOT}/Makefile", ".venv/.made"]
    plan = subprocess.run(command, cwd=tmp_path, env={"PATH": str(tmp_path)}, capture_output=True, check=True)
    assert (b"python3 -m venv" in plan.stdout) == (f"3.{minor}" in declared_pythons())


def test_the_image_and_the_manuals_promise_only_those_pythons():
    versions = declared_pythons()
    assert re.search(r"BASE=python:([\d.]+)", (ROOT / "Dockerfile").read_text())[1] in versions
    text = "".join((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/operations.md"))
    assert set(re.findall(r"Python (3\.\d+) to (3\.\d+)", text)) == {(versions[0], versions[-1])}


@pytest.mark.skipif(
    sys.platform != "linux" or not (ROOT / ".git").exists(), reason="it needs Linux and a clone"
)
def test_a_checkout_as_on_windows_keeps_scripts_and_frozen_files(tmp_path):
    names = ["deploy/portable-kernels", ".ci/run", "Makefile", "tests/cells/format_1/postgresql.sql"]
    git = ["git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}{os.sep}"]
    subprocess.run([*git, *names], cwd=ROOT, check=True)
    assert [name for name in names if b"\r" in (tmp_path / name).read_bytes()] == []
    assert subprocess.check_output(["sh", tmp_path / names[0], "echo", "ran"]) == b"ran\n"


def test_the_manual_gives_every_setting_with_its_default():
    rows = dict(
        re.findall(r"^\| `(ADAF_\w+)` \| ([^|]*) \|", (ROOT / "docs/operations.md").read_text("utf-8"), re.M)
    )
    assert set(rows) >= VARIABLES
    for setting in fields(Settings):
        if type(setting.default) is int:
            number, _, unit = rows[variable(setting.name)].replace(",", "").partition(" ")
            assert int(number) * (2**20 if unit == "MiB" else 1) == setting.default, setting.name
