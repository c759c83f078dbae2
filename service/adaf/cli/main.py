"""The `adaf` command."""

from importlib import import_module
from typing import Any

import click

from adaf import __version__
from adaf.phy.errors import InputError
from adaf.phy.numerics.progress import printing_progress


class _Commands(click.Group):
    """Reports a refusal in one line, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with printing_progress():
                return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(f"{error.detail} [{error.code}]") from None
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:
            # Imported late, because the SDK loads NumPy.
            from adaf_client.errors import AdafError

            if isinstance(error, AdafError):
                raise click.ClickException(str(error)) from None
            raise


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="adaf")
def main() -> None:
    """Synchronise and decode a massive-MIMO OFDM uplink. Start with `adaf demo`."""


for _module, _names in {
    "serve": {"serve": "serve"},
    "demo": {"demo": "demo"},
    "files": {name: name for name in ("simulate", "train", "estimate", "detect")},
    "pusch": {"pusch": "pusch"},
    "reproduce": {"reproduce": "reproduce"},
    "bench": {"bench": "bench"},
    "store": {"export": "export_cells", "import": "import_cells"},
}.items():
    for _name, _function in _names.items():
        main.add_command(getattr(import_module(f"adaf.cli.{_module}"), _function), _name)
