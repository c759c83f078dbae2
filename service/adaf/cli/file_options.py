"""Options that the file commands share. Importing this loads no numerical library."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import click

from adaf.captures.formats import READABLE
from adaf.phy.methods import DEFAULT_METHOD, method_names

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)


def read_start(context: click.Context, option: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value == "auto":
        return value
    if not re.fullmatch(r"[-+]?\d{1,18}", value):
        raise click.BadParameter(f"{value!r} is neither a sample, counted from 0, nor 'auto'")
    return int(value)


def read_hertz(context: click.Context, option: click.Parameter, value: str | None) -> float | None:
    """Read 30.72e6, or 30.72M as radio tools take it."""
    if value is None:
        return None
    match = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?) ?([kmg]?)(?:hz|s/s|sps)?", value.lower()
    )
    hertz = float(Decimal(match[1]) * 1000 ** " kmg".index(match[2] or " ")) if match else math.nan
    if not abs(hertz) <= 1e12 or (option.name == "rate" and hertz < 1):
        raise click.BadParameter(
            f"{value!r} is not a {'rate' if option.name == 'rate' else 'frequency'} in Hz, as in 25e6 or 25M"
        )
    return hertz


def check_live_options(array: str | None, axes: str | None, jobs: int | None, dask: str | None) -> None:
    if array or (axes or "NM").upper() != "NM":
        raise click.UsageError(
            "a live source is raw samples whose antennas take turns; leave out --array and --axes"
        )
    if dask or (jobs or 1) > 1:
        raise click.UsageError("workers cannot read a live source; leave out --jobs and --dask")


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

tuning_options = _together(
    click.option(
        "--rate",
        callback=read_hertz,
        metavar="HZ",
        help="The recording's sample rate.  [default: its own, or the FFT's]",
    ),
    click.option(
        "--center",
        callback=read_hertz,
        metavar="HZ",
        help="The frequency that it is tuned to, or how far that is above the carrier's.  [default: its own]",
    ),
)

stream_options = _together(
    tuning_options,
    click.option(
        "--consecutive", is_flag=True, help="The files follow each other in time, each with all antennas."
    ),
    click.option(
        "--timeout",
        type=click.FloatRange(0, min_open=True),
        metavar="SECONDS",
        help="End a live run after so long without samples.  [default: wait]",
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
    stream_options,
    click.option(
        "--carrier",
        callback=read_hertz,
        metavar="HZ",
        help="The frequency of subcarrier 0, where the recording is tuned elsewhere.",
    ),
    click.option(
        "--start",
        callback=read_start,
        metavar="SAMPLE|auto",
        help="Where a stream's first prefix begins, counted from 0, and negative if before the file; "
        "auto finds it from the pilots.",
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
