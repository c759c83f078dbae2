"""`adaf pusch`: NR slots in files, or as they come."""

from typing import Any

import click

from adaf.captures.formats import READABLE
from adaf.cli.file_options import FILE, force_option, read_start, stream_options, worker_options


@click.command()
@click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE...")
@click.option(
    "--slot",
    required=True,
    type=FILE,
    metavar="FILE",
    help="The first slot's carrier and users (JSON, YAML, TOML), as in the body of POST /pusch.",
)
@click.option(
    "--schedule",
    type=FILE,
    metavar="FILE",
    help='Each slot\'s own grants: JSON Lines of {"slot": n, "users": [...]}, or the log of an srsRAN gNB.',
)
@click.option("--cell", metavar="CELL", help="Angles and training: a cell file, or with --url a stored id.")
@click.option("--url", help="Use the service at this address. Its key is read from ADAF_API_KEY.")
@click.option(
    "--format", "file_format", type=click.Choice([*READABLE]), help="[default: by the suffix; live, fc32]"
)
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
@stream_options
@click.option(
    "--start",
    callback=read_start,
    metavar="SAMPLE|auto",
    help="Where the first slot begins, counted from 0, and negative if before the file; auto finds it from "
    "the DM-RS.  [default: 0; with a log, auto]",
)
@click.option(
    "--every", type=click.IntRange(1), default=1, metavar="N", help="Users send in every Nth slot, as in TDD."
)
@click.option("--max-slots", type=click.IntRange(1), help="Stop after this many slots with grants.")
@click.option("--max-cfo", type=float, help="How far to search, in subcarrier spacings.  [default: 0.5]")
@click.option("--llrs", is_flag=True, help="Include LLRs (positive means bit 0) in --json and --out.")
@click.option("--equalized", is_flag=True, help="Include the symbols before the decision, likewise.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each slot.")
@click.option("--hex", "as_hex", is_flag=True, help="Print each transport block in hexadecimal.")
@click.option("--pcap", type=FILE, metavar="FILE", help="Save the transport blocks as MAC-NR, for Wireshark.")
@click.option("--out", "-o", type=FILE, metavar="FILE", help="Save the results to a .npz or .mat file.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the results to a .png, .pdf or .svg file.")
@force_option
@worker_options
def pusch(**options: Any) -> None:
    """Decode 5G NR uplink slots to transport blocks, and report each user's block error rate.

    FILE is .npy, .npz, .mat, HDF5, SigMF, WAV, text, a GNU Radio metadata file or raw samples. Several
    files share the antennas. Raw samples may also come live: from - (standard input), a FIFO, or
    zmq+tcp://HOST:PORT. Without --schedule, the slot file's grants hold in every slot.
    """
    from adaf.cli.pusch_job import PuschJob

    PuschJob(**options).run()
