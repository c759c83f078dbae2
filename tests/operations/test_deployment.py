"""The deployment files agree with the service that they deploy."""

import re
import tomllib
from dataclasses import fields
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from adaf import __version__
from adaf.api.settings import Settings, variable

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


def test_the_manual_gives_every_setting_with_its_default():
    rows = dict(
        re.findall(r"^\| `(ADAF_\w+)` \| ([^|]*) \|", (ROOT / "docs/operations.md").read_text("utf-8"), re.M)
    )
    assert set(rows) >= VARIABLES
    for setting in fields(Settings):
        if type(setting.default) is int:
            number, _, unit = rows[variable(setting.name)].replace(",", "").partition(" ")
            assert int(number) * (2**20 if unit == "MiB" else 1) == setting.default, setting.name
