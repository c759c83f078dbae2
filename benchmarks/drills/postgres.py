"""A private PostgreSQL server on loopback, which a drill may stop, freeze or fill."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


def postgres_programs():
    """Return the folder of `initdb` and `pg_ctl`, or None. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Postgres:
    def __init__(self, parent=None, **settings):
        self._settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": ""} | settings
        self.folder = Path(tempfile.mkdtemp(prefix="adaf-postgres-", dir=parent))
        self.port = free_port()
        self.url = f"postgresql://adaf@127.0.0.1:{self.port}/postgres"
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None

    def __enter__(self):
        self.own(self.folder)
        self._run("initdb", "--username=adaf", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C")
        self.start()
        return self

    def __exit__(self, *_):
        with suppress(subprocess.CalledProcessError):
            self.stop()
        shutil.rmtree(self.folder)

    def own(self, folder):
        if self._user:
            shutil.chown(folder, self._user)

    def start(self):
        options = f"-p {self.port} " + " ".join(
            f"-c {name}='{value}'" for name, value in self._settings.items()
        )
        self._run("pg_ctl", "start", "--wait", f"--log={self.folder / 'log'}", f"--options={options}")

    def stop(self):
        """Stop at once, with no checkpoint, as in a crash."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    @contextmanager
    def frozen(self):
        """Pause the server: connections stay open, and nothing answers."""
        leader = psutil.Process(int((self.folder / "data" / "postmaster.pid").read_text().split()[0]))
        leader.suspend()
        processes = [leader, *leader.children()]
        _signal(processes, signal.SIGSTOP)
        try:
            yield
        finally:
            _signal(processes, signal.SIGCONT)

    def _run(self, program, *arguments):
        command = [postgres_programs() / program, f"--pgdata={self.folder / 'data'}", *arguments]
        subprocess.run(command, user=self._user, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)
