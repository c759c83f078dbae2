"""`adaf demo`."""

import signal
import sys
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from adaf_client import Client, Notice

_PRESET, _SNR_DB, _BLOCKS = "fig4", 10, 14


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Draws another frame.")
def demo(seed: int) -> None:
    """Synchronise and decode nine overlapping users, and then a 5G NR slot, through a temporary server."""
    from adaf.api.launch import local_server
    from adaf_client import Client

    # By default SIGTERM would skip the clean-up, and leave the server running.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    click.echo("Starting a temporary server. The first start takes a minute or two to compile.")
    with local_server() as server, Client(server.url) as client:
        click.echo(f"It is ready at {server.url}.\n")
        _run(client, seed)
        _run_nr(client, seed)
    click.echo("\nTo open the console, run `adaf serve` (or `make serve`) and visit http://127.0.0.1:8000/")


def _run(client: "Client", seed: int) -> None:
    import numpy as np

    made = client.simulate(_PRESET, snr_db=_SNR_DB, num_blocks=_BLOCKS, seed=seed)
    cell, truth = made.cell, made.truth
    click.echo(
        f"simulate  {len(cell.users)} users, {cell.num_antennas} antennas, "
        f"{cell.num_subcarriers} subcarriers, {_BLOCKS} blocks of {cell.modulation} at {_SNR_DB} dB"
    )
    # The server is told the pilots and nothing else.
    for user in cell.users:
        user.aoa_deg = user.angular_spread_deg = None
    client.put_cell("demo", cell)
    trained = client.train("demo", soundings=made.soundings)
    click.echo("train     angles from one sounding per user")
    estimate = client.estimate("demo", made.frame[0])
    click.echo(f"estimate  CFOs from the training block, in subcarrier spacings, by method {estimate.method}")
    detection = client.detect("demo", made.frame)
    click.echo(f"detect    {truth.symbols[0].size} symbols per user\n")

    _row("user", "true angle", "trained", "true CFO", "estimated", "error", "SER")
    for k, (angles, found, decoded) in enumerate(
        zip(trained.users, estimate.users, detection.users, strict=True)
    ):
        error = None if found.cfo is None else found.cfo - truth.cfo[k]
        ser = None if decoded.symbols is None else np.mean(np.abs(decoded.symbols - truth.symbols[k]) > 1e-3)
        _row(
            found.user_id,
            f"{truth.aoa_deg[k]:.1f}",
            _shown(angles.aoa_deg, ".1f", "untrained"),
            f"{truth.cfo[k]:+.4f}",
            _shown(found.cfo, "+.4f", found.status),
            _shown(error, "+.4f", "-"),
            _shown(ser, ".4f", decoded.status),
        )
    _warn(*trained.warnings, *estimate.warnings, *detection.warnings)


def _run_nr(client: "Client", seed: int) -> None:
    import numpy as np

    made = client.simulate_pusch("nr-large-cfo", snr_db=_SNR_DB, seed=seed)
    slot, spacing = made.request, made.request.carrier.subcarrier_spacing_hz
    click.echo(
        f"\nsimulate  a 5G NR slot at {spacing / 1e3:g} kHz: {len(slot.users)} users on the same "
        f"{slot.carrier.num_prb} PRBs, {len(slot.samples)} antennas, {_SNR_DB} dB"
    )
    result = client.pusch(slot.samples, slot.carrier, slot.users)
    click.echo("pusch     transport blocks, from the samples and the grants alone\n")

    _row("user", "true CFO", "estimated", "in Hz", "block bits", "CRC", "bit errors")
    for found, sent in zip(result.users, made.truth.users, strict=True):
        block = found.transport_block
        _row(
            found.user_id,
            f"{sent.cfo:+.4f}",
            _shown(found.cfo, "+.4f", found.status),
            _shown(found.cfo_hz, "+.0f", "-"),
            str(sent.transport_block.size),
            "passed" if found.crc_ok else "failed",
            "-" if block is None else str(np.sum(block != sent.transport_block)),
        )
    _warn(*result.warnings)


def _warn(*warnings: "Notice") -> None:
    for warning in warnings:
        click.echo(f"warning: {warning.detail} [{warning.code}]")


def _shown(value: object, style: str, otherwise: str) -> str:
    return otherwise if value is None else format(value, style)


def _row(name: str, *cells: str) -> None:
    click.echo(f"{name:<5}" + "".join(f"{cell:>12}" for cell in cells))
