"""`adaf pusch`: NR slots in files."""

from typing import Any

import click

from adaf.captures.formats import READABLE
from adaf.cli.file_options import FILE, force_option, worker_options


def _start(context: click.Context, option: click.Parameter, value: str | None) -> int | str | None:
    return value if value in (None, "auto") else click.IntRange(0)(value, option, context)


@click.command()
@click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE...")
@click.option(
    "--slot",
    required=True,
    type=FILE,
    metavar="FILE",
    help="The first slot's carrier and users (JSON, YAML, TOML), as in the body of POST /pusch.",
)
@click.option("--cell", metavar="CELL", help="Angles and training: a cell file, or with --url a stored id.")
@click.option("--url", help="Use the service at this address. Its key is read from ADAF_API_KEY.")
@click.option("--format", "file_format", type=click.Choice([*READABLE]), help="[default: by the suffix]")
@click.option("--array", metavar="NAME", help="The variable or data set; it may end in an index: rx[0,:].")
@click.option(
    "--antennas",
    type=click.IntRange(1, 65536),
    help="How many a raw file holds.  [default: the cell's, or 1]",
)
@click.option(
    "--axes",
    type=click.Choice(["NM", "MN"]),
    help="MN is a raw file of one antenna after another. In arrays, time is the longer axis.",
)
@click.option(
    "--start",
    callback=_start,
    metavar="SAMPLE|auto",
    help="Where the first slot begins, counted from 0; auto finds the slot of that number from its DM-RS.",
)
@click.option(
    "--every", type=click.IntRange(1), default=1, metavar="N", help="Users send in every Nth slot, as in TDD."
)
@click.option("--max-slots", type=click.IntRange(1), help="Stop after this many slots.")
@click.option("--max-cfo", type=float, help="How far to search, in subcarrier spacings.  [default: 0.5]")
@click.option("--llrs", is_flag=True, help="Include LLRs (positive means bit 0) in --json and --out.")
@click.option("--equalized", is_flag=True, help="Include the symbols before the decision, likewise.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each slot.")
@click.option("--out", "-o", type=FILE, metavar="FILE", help="Save the results to a .npz or .mat file.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the results to a .png, .pdf or .svg file.")
@force_option
@worker_options
def pusch(**options: Any) -> None:
    """Decode 5G NR uplink slots to transport blocks, and report each user's block error rate.

    FILE is .npy, .npz, .mat, HDF5, SigMF, WAV, text, a GNU Radio metadata file or raw samples. Several
    files share the antennas. The grants hold in every slot of it.
    """
    from adaf.cli.pusch_job import PuschJob

    PuschJob(**options).run()
