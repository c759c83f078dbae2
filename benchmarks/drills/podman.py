"""Podman, set up for a machine with no systemd and low limits."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

_SETTINGS = """\
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
"""


@contextmanager
def configured():
    with tempfile.TemporaryDirectory(prefix="adaf-podman-") as folder:
        (settings := Path(folder, "containers.conf")).write_text(_SETTINGS)
        with mock.patch.dict(os.environ, CONTAINERS_CONF=str(settings)):
            yield


def podman(*arguments, program="podman", **options):
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{program} {arguments[0]}: {done.stdout[-2000:]}{done.stderr[-2000:]}"
    return done.stdout.strip()


def is_healthy(container):
    return subprocess.run(["podman", "healthcheck", "run", container], capture_output=True).returncode == 0


def log_of(container):
    lines = subprocess.run(["podman", "logs", container], capture_output=True, text=True).stderr.splitlines()
    return [json.loads(line) for line in lines if line.startswith("{")]
