"""`adaf train`, `estimate`, `detect` and `simulate`: the receiver on files."""

from pathlib import Path
from typing import Any

import click

from adaf.captures.formats import SUFFIXES
from adaf.cli.file_options import (
    FILE,
    capture_options,
    force_option,
    method_options,
    tuning_options,
    worker_options,
)


@click.command()
@capture_options
@click.option(
    "--together", is_flag=True, help="FILE holds ordinary frames.  [default: if the cell has a grid]"
)
@click.option("--in-turn", is_flag=True, help="FILE holds each user's sounding in turn.")
@click.option("--forgetting", type=float, help="The weight, from 0 to 1, that earlier training keeps.")
@click.option(
    "--out", "-o", type=FILE, metavar="FILE", help="Where to keep the trained cell.  [default: CELL.adaf]"
)
def train(together: bool, in_turn: bool, forgetting: float | None, **options: Any) -> None:
    """Learn the users' angles and covariances.

    FILE holds ordinary frames, or each user's sounding in turn, in the order of the cell or of --user. The
    trained cell goes to a .adaf file, which --cell accepts. With --url the service keeps it.
    """
    from adaf.cli import file_jobs, file_training

    file_training.train(file_jobs.Job(**options), together, in_turn, forgetting)


@click.command()
@capture_options
@method_options
@worker_options
@click.option("--weights", is_flag=True, help="Include the beamformers in --json and --out.")
def estimate(weights: bool, **options: Any) -> None:
    """Find each user's CFO from the pilots of each frame.

    FILE is .npy, .npz, .mat, HDF5, SigMF, WAV, text, a GNU Radio metadata file or raw samples. Several
    files share the antennas.
    """
    _receive("estimate", {"include_weights": weights}, options)


@click.command()
@capture_options
@method_options
@worker_options
@click.option("--llrs", is_flag=True, help="Include LLRs (positive means bit 0) in --json and --out.")
@click.option("--equalized", is_flag=True, help="Include the symbols before the decision, likewise.")
@click.option("--block-sinr", is_flag=True, help="Give each block's SINR too.")
@click.option("--sent", type=FILE, metavar="FILE", help="Count errors against these symbols or bits.")
@click.option("--sent-array", metavar="NAME", help="Their name in that file.  [default: symbols, or bits]")
def detect(llrs: bool, equalized: bool, block_sinr: bool, **options: Any) -> None:
    """Synchronise on each frame, and decode its data.

    FILE is .npy, .npz, .mat, HDF5, SigMF, WAV, text, a GNU Radio metadata file or raw samples. Several
    files share the antennas. Raw samples may also come live: from - (standard input), a FIFO, or
    zmq+tcp://HOST:PORT.
    """
    includes = {"include_llrs": llrs, "include_equalized": equalized, "include_block_sinr": block_sinr}
    _receive("detect", includes, options)


def _receive(operation: Any, includes: dict[str, bool], options: dict[str, Any]) -> None:
    from adaf.cli.file_reception import Reception

    Reception(operation=operation, includes=includes, **options).run()


@click.command()
@click.argument("file", type=FILE)
@click.option("--preset", help="fig3, fig4, fig5, fig7, nr-terrestrial or nr-large-cfo.  [default: fig4]")
@click.option("--scenario", type=FILE, metavar="FILE", help="A scenario file (JSON, YAML, TOML).")
@click.option("--cell", type=FILE, metavar="FILE", help="A cell or .adaf file; --scenario may add to it.")
@click.option("--snr-db", default=10.0, show_default=True, help="Per antenna and user; inf adds no noise.")
@click.option(
    "--num-blocks", type=click.IntRange(1), help="With the training block.  [default: the grid's, or 14]"
)
@click.option("--slot", type=FILE, metavar="FILE", help="Send NR slots, as this slot file describes them.")
@click.option("--schedule", type=FILE, metavar="FILE", help="Send these grants: JSON Lines, or srsRAN's log.")
@click.option(
    "--vary", is_flag=True, help="Draw a schedule, with changing grants, idle slots and retransmissions."
)
@click.option(
    "--num-slots", type=click.IntRange(1), help="The recording's length.  [default: the schedule's, or 20]"
)
@click.option(
    "--antennas", type=click.IntRange(1, 4096), help="Of an NR recording.  [default: 4, or a preset's 32]"
)
@tuning_options
@click.option(
    "--clock-ppm", type=click.FloatRange(-1000, 1000), help="How fast an NR recording's clock runs."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option(
    "--format", "file_format", type=click.Choice([*SUFFIXES, "mat73"]), help="[default: by the suffix]"
)
@click.option(
    "--per-antenna", is_flag=True, help="Write raw samples as UHD does: NAME.00.sc16, NAME.01.sc16, ..."
)
@force_option
def simulate(file: Path, **options: Any) -> None:
    """Write a frame, or NR slots, with known answers to FILE, in any capture format.

    Beside a frame go NAME.cell.json, NAME.truth.npz, and NAME.soundings in the same format. Beside NR slots
    go NAME.slot.json, NAME.schedule.jsonl and NAME.truth.npz.
    """
    from adaf.cli.file_simulation import simulate_to

    simulate_to(file, **options)
