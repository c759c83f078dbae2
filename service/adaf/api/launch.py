"""A real server in a child process, on a free loopback port: for the demo, benchmarks and tests."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields
from http.client import HTTPConnection
from pathlib import Path

from adaf.api.settings import Settings, variable
from adaf_client import TransportError

# The first start compiles the kernels.
_START_SECONDS = 900
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class LocalServer:
    url: str
    process: "subprocess.Popen[bytes]"
    log: Path


@contextmanager
def local_server(
    database: str | None = None,
    *,
    env: Mapping[str, str] | None = None,
    args: Sequence[str] = (),
    wait_until_ready: bool = True,
) -> Iterator[LocalServer]:
    """Run `adaf serve` for the block, by default on a temporary store. It inherits no `ADAF_*` setting."""
    settings = {variable(setting.name) for setting in fields(Settings)}
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    with tempfile.TemporaryDirectory(prefix="adaf-") as folder:
        environment |= {
            "ADAF_PORT": "0",
            "ADAF_DATABASE": database or f"sqlite:///{Path(folder, 'cells.db')}",
        }
        log = Path(folder, "server.log")
        with log.open("wb") as output:
            process = subprocess.Popen(
                # -P: a file in the working folder must not shadow a module.
                [sys.executable, "-P", "-m", "adaf", "serve", *args],
                env=environment | dict(env or {}),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            yield LocalServer(_wait(process, log, wait_until_ready), process, log)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(Settings.drain_seconds + 5)
            process.kill()
            process.wait()


def _wait(process: "subprocess.Popen[bytes]", log: Path, until_ready: bool) -> str:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        text = log.read_text(errors="replace")
        if '"exception"' in text:
            break
        for line in text.split("\n")[:-1]:
            if '"message": "listening"' in line:
                url: str = json.loads(line)["url"]
                if not until_ready or _is_ready(url):
                    return url
        time.sleep(_POLL_SECONDS)
    raise TransportError(f"the server did not start:\n{log.read_text(errors='replace')[-3000:].strip()}")


def _is_ready(url: str) -> bool:
    # Not the SDK: a new client loads certificates, which would take a core from the compiling server.
    with closing(HTTPConnection(url.removeprefix("http://"), timeout=30)) as connection, suppress(OSError):
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    return False
