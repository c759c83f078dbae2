"""`adaf reproduce`: the paper's figures, or a sweep of your own scenario."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING

import click

from adaf.phy.errors import InputError, check_number
from adaf.phy.methods import method_names

if TYPE_CHECKING:
    from adaf.analysis.figures.catalogue import Sweep
    from adaf.analysis.figures.runner import Point

FIGURES = ("fig3", "fig4", "fig5", "fig7", "users", "table2")
METHODS = method_names()


@click.command()
@click.argument("figures", nargs=-1, type=click.Choice(FIGURES), metavar="[FIGURE]...")
@click.option(
    "--scenario",
    type=click.Path(path_type=Path),
    help="Sweep this scenario file (JSON, YAML or TOML), and only the FIGUREs that are named.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="figures",
    show_default=True,
    help="The folder for the PNG and CSV files.",
)
@click.option("--quick", is_flag=True, help="Few frames a point: about two minutes on two cores.")
@click.option("--trials", type=click.IntRange(min=2), help="Frames a point, in place of each figure's own.")
@click.option(
    "--method", "methods", multiple=True, type=click.Choice(METHODS), help="Run this method; repeatable."
)
@click.option("--snr-db", "snrs_db", multiple=True, type=float, help="Run this SNR; repeatable.")
@click.option("--blocks", type=click.IntRange(min=1), help="Blocks a frame of --scenario.  [default: 2]")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="One seed, one result."
)
@click.option("--workers", type=click.IntRange(min=1), help="Processes to run.  [default: one per core]")
@click.option(
    "--dask", metavar="ADDRESS", help="Run on the Dask scheduler at ADDRESS, or on a 'local' cluster."
)
@click.option("--plots/--no-plots", default=True, help="Without plots, only CSV files are written.")
def reproduce(
    figures: Sequence[str],
    scenario: Path | None,
    out: Path,
    quick: bool,
    trials: int | None,
    methods: Sequence[str],
    snrs_db: Sequence[float],
    blocks: int | None,
    seed: int,
    workers: int | None,
    dask: str | None,
    plots: bool,
) -> None:
    """Redraw the paper's figures, as PNG and CSV.

    FIGURE is fig3, fig4, fig5, fig7, users or table2; the default is all of them.
    """
    from tqdm import tqdm

    from adaf.analysis.figures.runner import count_tasks, dask_cluster, run_sweep
    from adaf.captures.outputs import writing
    from adaf.simulation.warmup import warm_kernels

    if plots and not find_spec("matplotlib"):
        raise InputError(
            "missing_extra", 'plots need matplotlib; run pip install ".[plot]", or pass --no-plots'
        )
    names = figures or (() if scenario else FIGURES)
    sweeps = [_adjusted(sweep, quick, trials, methods, snrs_db) for sweep in _sweeps(names, scenario, blocks)]
    with writing(out):
        _prepare_folder(out)
        if "table2" in names:
            _write_table(out, plots)
    if not sweeps:
        return
    # Compiled here once, the kernels reach the workers through their cache.
    warm_kernels()
    with dask_cluster(dask, workers or -1) if dask else nullcontext():
        for sweep in sweeps:
            with tqdm(total=count_tasks(sweep), desc=sweep.name, unit="frame", mininterval=1) as progress:
                points = run_sweep(sweep, seed, -1 if dask else workers or -1, progress.update)
            with writing(out):
                _write_figures(out, sweep, points, seed, plots)


def _sweeps(names: Sequence[str], scenario: Path | None, blocks: int | None) -> list["Sweep"]:
    from adaf.analysis.figures.catalogue import SWEEPS, scenario_sweep
    from adaf.cli.scenario_files import load_scenario

    sweeps = [sweep for sweep in SWEEPS if sweep.name in names]
    if scenario is None:
        if blocks is not None:
            raise click.UsageError("--blocks applies to --scenario only; the paper's frames have 2 blocks")
        return sweeps
    own = scenario_sweep(scenario.stem, load_scenario(scenario), blocks or 2)
    # The prefix keeps a file called fig4.yaml from overwriting the paper's figure.
    return [replace(own, figures=[replace(own.figures[0], name=f"scenario-{scenario.stem}")]), *sweeps]


def _adjusted(
    sweep: "Sweep", quick: bool, trials: int | None, methods: Sequence[str], snrs_db: Sequence[float]
) -> "Sweep":
    for snr_db in snrs_db:
        check_number("--snr-db", snr_db, -100, 100)
    snrs_db = sorted(set(snrs_db))
    if sweep.name == "users" and len(sweep.cases) > 1 and len(snrs_db) > 1:
        raise click.UsageError(
            "the figure 'users' takes one --snr-db; name the other figures to sweep several"
        )
    return replace(
        sweep,
        trials=trials or (sweep.quick_trials if quick else sweep.trials),
        methods=[method for method in METHODS if method in methods] or sweep.methods,
        snrs_db=snrs_db or sweep.snrs_db,
    )


def _prepare_folder(out: Path) -> None:
    """Fail before the work, and not after it."""
    out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=out).close()


def _write_table(out: Path, plots: bool) -> None:
    from adaf.analysis.complexity import COUNTED_METHODS, operation_counts
    from adaf.analysis.figures.tables import write_counts

    counts = {method: operation_counts(method) for method in COUNTED_METHODS}
    write_counts(out / "table2.csv", counts)
    click.echo(out / "table2.csv")
    if plots:
        from adaf.analysis.figures.plots import draw_counts

        draw_counts(out / "table2.png", counts)
        click.echo(out / "table2.png")


def _write_figures(out: Path, sweep: "Sweep", points: Sequence["Point"], seed: int, plots: bool) -> None:
    from adaf.analysis.figures.tables import write_points

    for figure in sweep.figures:
        shown = [point for point in points if point.metric in figure.metrics]
        write_points(out / f"{figure.name}.csv", shown, seed)
        click.echo(out / f"{figure.name}.csv")
        if plots:
            from adaf.analysis.figures.plots import draw_points

            draw_points(out / f"{figure.name}.png", sweep, figure, shown)
            click.echo(out / f"{figure.name}.png")
