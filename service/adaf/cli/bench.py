"""`adaf bench`."""

import math
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from adaf.cli.speed.suite import Report


@click.command()
@click.option(
    "--rounds",
    type=click.IntRange(1, 10_000),
    default=200,
    show_default=True,
    help="Calls of each quick task.",
)
@click.option("--http/--no-http", default=True, show_default=True, help="Also time a server on loopback.")
@click.option("--large", is_flag=True, help="Also detect 5G-sized frames, which takes minutes.")
@click.option("--detection-only", is_flag=True, help="Only compare detection with the equaliser.")
@click.option("--nr-only", is_flag=True, help="Only compare NR slots with the plain receiver.")
def bench(rounds: int, http: bool, large: bool, detection_only: bool, nr_only: bool) -> None:
    """Time the receiver against a plain ADAF, equaliser and NR receiver, interleaved in one run."""
    from tqdm import tqdm

    from adaf.cli.speed.suite import measure
    from adaf.phy.numerics.runtime import prepare_process

    prepare_process()
    everything = not (detection_only or nr_only)
    if everything:
        with tqdm(total=rounds + 1, unit="round", leave=False, disable=None) as progress:
            report = measure(rounds, http, progress.update)
        _print(report, rounds)
    if everything or detection_only:
        _detection(rounds, large)
    if everything or nr_only:
        _slots(math.ceil(rounds / 4))


def _slots(rounds: int) -> None:
    from adaf.cli.speed.slots import compare_slots

    click.echo(
        f"{'NR, antennas x users':26}{'CPU ms':>10}{'against':>11}{'its ms':>9}{'ratio':>7}{'decoded':>9}"
    )
    for row in compare_slots(rounds):
        decoded = "-" if row.decoded is None else f"{row.decoded:.0%}"
        click.echo(
            f"{row.name:26}{row.seconds * 1e3:10.2f}{row.reference:>11}{row.reference_seconds * 1e3:9.2f}"
            f"{row.seconds / row.reference_seconds:7.2f}{decoded:>9}"
        )


def _detection(rounds: int, large: bool) -> None:
    from tqdm import tqdm

    from adaf.cli.speed.detection import QUICK, SLOW, compare

    click.echo(
        f"{'joint detection':26}{'median ms':>10}{'against':>11}{'its ms':>9}{'ratio':>7}"
        f"{'multiply rate':>15}{'over air time':>15}{'SER':>9}"
    )
    for name, case in (QUICK | SLOW if large else QUICK).items():
        own = math.ceil(rounds / case.stride)
        with tqdm(desc=name, total=own + 1, unit="round", leave=False, disable=None) as progress:
            rows = compare(name, case, own, progress.update)
        for row in rows:
            click.echo(
                f"{row.name:26}{row.seconds * 1e3:10.1f}{row.reference:>11}{row.reference_seconds * 1e3:9.2f}"
                f"{row.seconds / row.reference_seconds:7.1f}{row.share:15.2%}{row.seconds / row.on_air:15.0f}"
                f"{row.symbol_error_rate:9.1e}"
            )
    click.echo()


def _print(report: "Report", rounds: int) -> None:
    from adaf.cli.speed.detection import BLOCKS
    from adaf.cli.speed.suite import METHODS

    click.echo(f"Fig. 4 layout, 128 antennas, 10 dB; {rounds} rounds, one BLAS thread, with weights.\n")
    click.echo(f"{'':26}{'median ms':>10}{'p99 ms':>10}{'baseline / this':>17}")
    baseline = report.timings["baseline"].median
    for name, timing in report.timings.items():
        click.echo(
            f"{name:26}{timing.median * 1e3:10.2f}{timing.p99 * 1e3:10.2f}{baseline / timing.median:17.1f}"
        )
    rates = ", ".join(f"{rate / 1e9:.0f} GFLOP/s in {name}" for name, rate in report.matmul_rates.items())
    click.echo(
        f"\nMatrix multiply: {rates} precision. "
        f"A {BLOCKS}-block frame lasts {report.frame_on_air * 1e3:.2f} ms."
    )
    click.echo(f"Two threads give a bare matrix product {report.thread_gains['product']:.2f} times one.")
    for method in METHODS:
        lag = report.timings[f"{method} detect"].median / report.frame_on_air
        click.echo(
            f"{method}: {report.shares[method]:.0%} of the multiply rate; two threads give "
            f"{report.thread_gains[method]:.2f} times one; detection takes {lag:.1f} times the frame, "
            f"and {report.timings[f'{method} detect'].median / baseline:.2f} times the baseline's estimate"
        )
    click.echo()
