"""Database URLs, as SQLAlchemy and libpq write them."""

import re
from pathlib import Path
from urllib.parse import unquote

import platformdirs
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from adaf.phy.errors import InputError

EXPECTED = "expected sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE"

_AROUND_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^:/]*(?::[^@]*)?@)?)([^/?]*)(.*)")
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::(\d*))?")


def parse_url(url: str | None) -> URL:
    """Check a database URL. None gives the SQLite file in the user's data folder."""
    if not url:
        return URL.create("sqlite", database=str(platformdirs.user_data_path("adaf", False) / "cells.db"))
    try:
        parsed = _parse(url)
    except (ArgumentError, ValueError):
        # The text is not quoted, because it may hold a password.
        raise InputError("invalid_database", f"the database is not a URL; {EXPECTED}") from None
    if parsed.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        return parsed.set(drivername="postgresql")
    if parsed.drivername != "sqlite":
        raise InputError("invalid_database", f"the database URL has scheme {parsed.drivername!r}; {EXPECTED}")
    if parsed.host or parsed.username or parsed.port or parsed.database in (None, "", ":memory:"):
        raise InputError(
            "invalid_database",
            "the SQLite URL names no file; expected sqlite:///relative/file or sqlite:////absolute/file",
        )
    return URL.create("sqlite", database=str(Path(parsed.database or "").expanduser().absolute()))


def describe_url(url: URL) -> str:
    """Return the URL with no password, and no options but those that say where the server is."""
    place = {name: url.query[name] for name in ("host", "port") if name in url.query}
    address, mark, options = url.set(query=place).render_as_string(hide_password=True).partition("?")
    return address + mark + unquote(options)


def _parse(url: str) -> URL:
    """SQLAlchemy takes libpq's lists of hosts, and its escaped socket folders, only as options."""
    parts = _AROUND_HOSTS.fullmatch(url)
    if not parts or not {",", "%"} & set(parts[2]):
        return make_url(url)
    hosts, ports = [], []
    for entry in parts[2].split(","):
        if not (found := _HOST_AND_PORT.fullmatch(entry)):
            raise ValueError
        hosts.append(unquote(found[1] or found[2]))
        ports.append(found[3] or "")
    rest = make_url(parts[1] + parts[3])
    place = {"host": ",".join(hosts)} | ({"port": ",".join(ports)} if any(ports) else {})
    return rest.set(query={**place, **rest.query})
