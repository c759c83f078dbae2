"""Make stand-ins for the Python and PostgreSQL images, for a machine that cannot pull any. Run it as root.

Both are a Debian system from debootstrap. The first also holds the wheels, so that a build needs no network.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click

CHECKOUT = Path(__file__).resolve().parents[2]
PYTHON, POSTGRES = "localhost/adaf-stand-in-python", "localhost/adaf-stand-in-postgres"
_DEBIAN, _ITS_PYTHON, _ITS_POSTGRES = "bookworm", "3.11", "/usr/lib/postgresql/15/bin"
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# As much of the official image's behaviour as deploy/compose.yaml uses.
_START_POSTGRES = """\
set -eu
install -d -m 700 -o postgres "$PGDATA"
as_postgres="setpriv --reuid=postgres --regid=postgres --clear-groups"
if [ ! -e "$PGDATA/PG_VERSION" ]; then
    echo "$POSTGRES_PASSWORD" > /tmp/password
    $as_postgres initdb --username="$POSTGRES_USER" --pwfile=/tmp/password --encoding=UTF8
    echo "host all all all scram-sha-256" >> "$PGDATA/pg_hba.conf"
    echo "CREATE DATABASE $POSTGRES_USER" | $as_postgres postgres --single postgres
fi
exec $as_postgres postgres -c listen_addresses='*'
"""


def _run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _import(root, name, *changes):
    with subprocess.Popen(["tar", "--create", "--directory", root, "."], stdout=subprocess.PIPE) as tar:
        options = [f"--change={change}" for change in changes]
        subprocess.run(["podman", "import", "--quiet", *options, "-", name], stdin=tar.stdout, check=True)


@click.command(help=__doc__)
def main():
    with tempfile.TemporaryDirectory(prefix="adaf-stand-in-") as folder:
        root = Path(folder, "root")
        _run("debootstrap", "--variant=minbase", "--include=python3-venv,postgresql-15", _DEBIAN, root)
        shutil.rmtree(root / "var/cache/apt")
        (root / "start-postgres").write_text(_START_POSTGRES)
        _import(
            root,
            POSTGRES,
            f"ENV PATH={_ITS_POSTGRES}:{_PATH}",
            "ENV PGDATA=/var/lib/postgresql/data",
            "STOPSIGNAL SIGINT",
            'CMD ["/bin/sh", "/start-postgres"]',
        )
        (root / "usr/local/bin/python").symlink_to("/usr/bin/python3")
        _run(
            *(sys.executable, "-m", "pip", "download", "--dest", root / "wheels", "--only-binary=:all:"),
            *("--python-version", _ITS_PYTHON, "--constraint", CHECKOUT / "constraints.txt"),
            *("hatchling", f"{CHECKOUT}[captures,postgres]"),
        )
        _import(root, PYTHON, f"ENV PATH={_PATH}", "ENV PIP_NO_INDEX=1", "ENV PIP_FIND_LINKS=/wheels")


if __name__ == "__main__":
    main()
