"""`adaf serve`."""

import os
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import click

from adaf.api.settings import Settings, variable


def _options() -> Iterator[click.Option]:
    for setting in fields(Settings):
        if not setting.metadata:
            continue
        kind: dict[str, Any] = {}
        if setting.type is bool:
            kind = {"is_flag": True}
        elif setting.type is int:
            kind = {"type": click.IntRange(setting.metadata["low"], setting.metadata["high"]), "metavar": "N"}
        elif setting.name == "log_level":
            kind = {"type": click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)}
        yield click.Option(
            ["--" + setting.name.replace("_", "-")],
            default=setting.default,
            show_default=bool(setting.default),
            envvar=variable(setting.name),
            show_envvar=True,
            help=setting.metadata["help"],
            **kind,
        )


@click.command(params=[*_options()])
def serve(**options: Any) -> None:
    """Run the HTTP service, with its console at /.

    ADAF_API_KEYS is a comma-separated list of keys, which callers send as "Authorization: Bearer KEY".
    """
    from adaf.api.server import run_server

    listed = os.environ.get(variable("api_keys"), "")
    keys = tuple(key.strip() for key in listed.split(",") if key.strip())
    if (listed and not keys) or not all(key.isascii() and key.isprintable() for key in keys):
        raise click.ClickException(
            "ADAF_API_KEYS is not usable; expected keys of printable ASCII, with commas"
        )
    run_server(Settings(**options, api_keys=keys))
