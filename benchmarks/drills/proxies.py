"""Private PgBouncer and nginx servers on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.drills.postgres import free_port


def program(name):
    """Return a server program's path, or None. Debian keeps them off an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


@contextmanager
def pgbouncer(postgres):
    """Pool `postgres` in transaction mode, and yield the URL. Transactions take its connections in turn."""
    port = free_port()
    settings = f"""
[databases]
postgres = host=127.0.0.1 port={postgres.port} user=adaf
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
"""
    with _running(["pgbouncer", "settings"], settings, port):
        yield f"postgresql://adaf@127.0.0.1:{port}/postgres"


@contextmanager
def nginx(site):
    """Serve `site`, the text of an `http` block in which PORT stands for a free port, and yield the URL."""
    port = free_port()
    folders = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    settings = f"""
daemon off; master_process off; pid pid; error_log stderr;
events {{}}
http {{ access_log off; {folders}
{site.replace("PORT", str(port))}
}}
"""
    with _running(["nginx", "-p", ".", "-e", "stderr", "-c", "settings"], settings, port):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def _running(command, settings, port):
    # PgBouncer refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="adaf-proxy-") as name:
        folder = Path(name)
        (folder / "settings").write_text(settings)
        if user:
            for path in (folder, folder / "settings"):
                shutil.chown(path, user)
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(
                [program(command[0]), *command[1:]], cwd=folder, user=user, stderr=log
            ) as process,
        ):
            try:
                deadline = time.monotonic() + 60
                while not _listens(port):
                    assert process.poll() is None, (folder / "log").read_text()
                    assert time.monotonic() < deadline, f"{command[0]} did not start"
                    time.sleep(0.02)
                yield
            finally:
                process.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
