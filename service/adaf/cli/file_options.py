"""Options that the file commands share. Importing this loads no numerical library."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from adaf.captures.formats import READABLE
from adaf.phy.methods import DEFAULT_METHOD, method_names

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)


def _start(context: click.Context, option: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value == "auto":
        return value
    if not value.isdecimal():
        raise click.BadParameter(f"{value!r} is neither a sample, counted from 0, nor 'auto'")
    return int(value)


def _antennas(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[int]:
    antennas: list[int] = []
    for entry in filter(None, re.split(r"[,\s]+", ",".join(values))):
        match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", entry)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise click.BadParameter(f"{entry!r} is not an antenna or a rising range, as in 3,8-15")
        antennas += range(int(match[1]), int(match[2] or match[1]) + 1)
    return antennas


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


force_option = click.option("--force", is_flag=True, help="Replace output files that exist.")

worker_options = _together(
    click.option(
        "--jobs",
        "-j",
        type=click.IntRange(1),
        help="Processes for a long recording.  [default: one per core]",
    ),
    click.option(
        "--dask", metavar="ADDRESS", help="Use the Dask scheduler at ADDRESS, whose workers must see FILE."
    ),
)

capture_options = _together(
    click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE..."),
    click.option(
        "--cell",
        metavar="CELL",
        help="A cell file (JSON, YAML, TOML), a trained .adaf file, or with --url a stored cell's id. "
        "An Agora or RENEW trace needs none.",
    ),
    click.option("--url", help="Use the service at this address. Its key is read from ADAF_API_KEY."),
    click.option("--format", "file_format", type=click.Choice([*READABLE]), help="[default: by the suffix]"),
    click.option(
        "--array", metavar="NAME", help="The variable or data set; it may end in an index, as in rx[0,:]."
    ),
    click.option(
        "--axes",
        metavar="LETTERS",
        help="The order of B (blocks), N (time samples) and M (antennas), as in MN, which in a raw file "
        "is one antenna after another. A leading F counts separate recordings.  [default: by the shape]",
    ),
    click.option(
        "--start",
        callback=_start,
        metavar="SAMPLE|auto",
        help="Where a stream's first prefix begins, counted from 0; auto finds it from the pilots.",
    ),
    click.option("--prefix/--no-prefix", default=None, help="Whether blocks still have their cyclic prefix."),
    click.option(
        "--num-blocks",
        type=click.IntRange(1),
        help="Blocks in each frame.  [default: the grid's, or one frame]",
    ),
    click.option(
        "--period",
        type=click.IntRange(1),
        help="Samples from frame to frame, or from one user's sounding to the next.  [default: no gap]",
    ),
    click.option("--max-frames", type=click.IntRange(1), help="Stop after this many frames."),
    click.option(
        "--max-cfo", default=0.5, show_default=True, help="How far to search, in subcarrier spacings."
    ),
    click.option(
        "--ignore-antennas", multiple=True, callback=_antennas, metavar="LIST", help="As in 3,8-15."
    ),
    click.option("--user", "user_ids", multiple=True, metavar="ID", help="Only this user. Repeatable."),
    click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each frame."),
    click.option("--plot", type=FILE, metavar="FILE", help="Draw the results to a .png, .pdf or .svg file."),
    force_option,
)

method_options = _together(
    click.option("--method", help=f"One of {', '.join(method_names())}.  [default: {DEFAULT_METHOD}]"),
    click.option("--out", "-o", type=FILE, metavar="FILE", help="Save the results to a .npz or .mat file."),
)
