"""Replay the Dockerfile without a container engine, and try what it builds.

Each instruction is read from the Dockerfile and carried out in a clean folder, which stands in for the
image's paths. PYTHON stands in for the base image. Started as root, all runs as the image's user.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import click

from benchmarks.drills.common import CHECKOUT, connect, ok, report, seconds_until, workload
from benchmarks.drills.postgres import free_port

_IMAGE_PATHS = re.compile(r"(?=/src\b|/opt/adaf|/var/lib/adaf|/tmp\b)")
_IMAGE_USER = 10001


class Replay:
    def __init__(self, root, python):
        self.root, self.settings, self._folder = root, {}, root
        self._user = (
            {"user": _IMAGE_USER, "group": _IMAGE_USER, "extra_groups": []} if os.geteuid() == 0 else {}
        )
        for name in ("base", "tmp"):
            (root / name).mkdir()
        (root / "base" / "python").symlink_to(python)
        self._own()
        self.environment = {"PATH": f"{root}/base:/usr/bin:/bin", "TMPDIR": f"{root}/tmp"}

    def build(self):
        text = (CHECKOUT / "Dockerfile").read_text().replace("\\\n", " ")
        for line in _IMAGE_PATHS.sub(str(self.root), text).splitlines():
            if line and not line.startswith("#"):
                self._step(*line.split(maxsplit=1))

    def start(self, command, environment=(), **options):
        settings = self.environment | dict(environment)
        return subprocess.Popen(command, env=settings, cwd=self._folder, **self._user, **options)

    def _step(self, instruction, rest):
        match instruction:
            case "FROM":
                self._new_stage()
            case "WORKDIR":
                self._folder = Path(rest)
                self._folder.mkdir(parents=True, exist_ok=True)
                self._own()
            case "COPY":
                self._copy(*shlex.split(rest))
            case "RUN":
                if not self._user:
                    rest = rest.replace(f"-o {_IMAGE_USER} -g {_IMAGE_USER}", "")
                # pip keeps this machine's way to the package index.
                theirs = {k: v for k, v in os.environ.items() if re.match(r"PIP_|\w+_PROXY$", k, re.I)}
                assert self.start(["/bin/sh", "-c", rest], theirs).wait() == 0, rest
            case "ENV":
                pairs = shlex.split(rest.replace("$PATH", self.environment["PATH"]))
                self.environment |= dict(pair.split("=", 1) for pair in pairs)
            case "ENTRYPOINT" | "CMD" | "HEALTHCHECK" | "VOLUME":
                self.settings[instruction] = json.loads(rest[rest.index("[") :])
            case "USER" | "EXPOSE":
                self.settings[instruction] = rest
            case _:
                raise NotImplementedError(instruction)

    def _new_stage(self):
        earlier = [self.root / name for name in ("src", "opt") if (self.root / name).exists()]
        for folder in earlier:
            shutil.move(folder, self.root / "build" / folder.name)
        (self.root / "build").mkdir(exist_ok=True)
        self._folder = self.root
        self._own()

    def _copy(self, *arguments):
        *sources, target = arguments
        if sources[0] == "--from=build":
            paths = [self.root / "build" / Path(source).relative_to(self.root) for source in sources[1:]]
        else:
            admitted = (CHECKOUT / ".dockerignore").read_text().split()
            assert all(f"!{source}" in admitted for source in sources), (
                f".dockerignore hides one of {sources}"
            )
            paths = [CHECKOUT / source for source in sources]
        # Plain copies change the files' times, as image layers may.
        for path in paths:
            if path.is_dir():
                ignore = shutil.ignore_patterns("__pycache__") if path.is_relative_to(CHECKOUT) else None
                shutil.copytree(path, self._folder / target, True, ignore, shutil.copy)
            else:
                shutil.copy(path, self._folder / target)
        self._own()

    def _own(self):
        if self._user:
            subprocess.run(["chown", "-hR", f"{_IMAGE_USER}:{_IMAGE_USER}", self.root], check=True)


@contextmanager
def running(replay, **environment):
    """Start the image's command, and yield once its health check passes."""
    port, log = free_port(), replay.root / "server.log"
    # The image listens on every address; a drill stays on loopback.
    environment |= {"ADAF_HOST": "127.0.0.1", "ADAF_PORT": str(port), "ADAF_API_KEYS": "drill"}
    with log.open("w") as output:
        command = replay.settings["ENTRYPOINT"] + replay.settings["CMD"]
        server = replay.start(command, environment, stdout=output, stderr=output)

    def healthy():
        assert server.poll() is None, log.read_text()
        return (
            replay.start(replay.settings["HEALTHCHECK"], environment, stderr=subprocess.DEVNULL).wait() == 0
        )

    try:
        assert not healthy(), "the health check passed before the server was up"
        seconds_until(
            lambda: server.poll() is not None or "kernels are warm" in log.read_text(), patience=1200
        )
        assert healthy()
        with connect(f"http://127.0.0.1:{port}") as http:
            http.headers["Authorization"] = "Bearer drill"
            yield http, log
    finally:
        server.terminate()
        status = server.wait(60)
    assert status == 0


def kernel_counts(log):
    (entry,) = (json.loads(line) for line in log.read_text().splitlines() if "kernels are warm" in line)
    return {"kernels_loaded": entry["loaded"], "kernels_compiled": entry["compiled"]}


@click.command(help=__doc__)
@click.argument("python", type=click.Path(exists=True, resolve_path=True))
def main(python):
    with tempfile.TemporaryDirectory(prefix="adaf-image-") as folder:
        replay = Replay(Path(folder), python)
        replay.build()
        assert replay.settings["USER"] == f"{_IMAGE_USER}:{_IMAGE_USER}"
        shutil.rmtree(replay.root / "build")
        subprocess.run(["chmod", "-R", "a-w", replay.root / "opt"], check=True)
        with running(replay) as (http, log):
            ok(http.put("/cells/a", json=workload().cell))
            ok(http.post("/train", json=workload().train("a")))
            first = ok(http.post("/estimate", json=workload().estimate("a")))
            report("as built", counts := kernel_counts(log))
            assert counts["kernels_loaded"] > counts["kernels_compiled"] == 0
        with running(replay, NUMBA_CPU_NAME="generic") as (http, log):
            second = ok(http.post("/estimate", json=workload().estimate("a")))
            report("restarted as another processor", counts := kernel_counts(log))
            assert counts["kernels_compiled"] > 0
        assert first["cell_version"] == second["cell_version"] == 2
        assert all(
            abs(a["cfo"] - b["cfo"]) < 1e-4 for a, b in zip(first["users"], second["users"], strict=True)
        )


if __name__ == "__main__":
    main()
