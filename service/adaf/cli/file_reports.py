"""Results as a table for people, or as JSON in the form of the service's replies."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np

from adaf.captures.results import Results
from adaf.phy.numerics.arrays import Array
from adaf_client import encode_tensor

_COLUMNS = {
    "cfo": ("CFO", "+.5f"),
    "cfo_std": ("std", ".5f"),
    "cfo_hz": ("CFO Hz", "+.1f"),
    "sinr_db": ("SINR dB", ".1f"),
    "evm": ("EVM", ".1%"),
    "delay": ("delay", "+.2f"),
    "clock_ppm": ("clock ppm", "+.1f"),
    "doppler_spread_hz": ("Doppler Hz", ".1f"),
    "ser": ("SER", ".2e"),
    "ber": ("BER", ".2e"),
}
_RATES = {"ser": "symbol", "ber": "bit"}


def as_json(reply: Mapping[str, Any]) -> str:
    return json.dumps(reply, default=encode_tensor, allow_nan=False)


def any_found(reply: Mapping[str, Any]) -> bool:
    return any(user["cfo"] is not None for user in reply["users"])


def print_results(results: Results, first: Mapping[str, Any]) -> None:
    """Print one frame's results, or the means over many."""
    numbers, frames = results.numbers(), len(results)
    columns = {name: column for name, column in _COLUMNS.items() if name in numbers}
    # What no frame could measure takes no room.
    columns = {
        name: column for name, column in columns.items() if name == "cfo" or np.isfinite(numbers[name]).any()
    }
    masked = {name: np.ma.masked_invalid(numbers[name]) for name in columns}
    values = {name: column.mean(axis=0).tolist() for name, column in masked.items()}
    if frames > 1:
        values["cfo_std"] = masked["cfo"].std(axis=0).tolist()
    for name in columns.keys() & _RATES:
        errors, sent = (
            numbers[key].sum(axis=0) for key in (f"{_RATES[name]}_errors", f"{_RATES[name]}s_sent")
        )
        values[name] = np.ma.divide(errors, sent).tolist()
    rows = [["user", "status", *(title for title, _ in columns.values())]]
    for k, user_id in enumerate(results.user_ids):
        counts = Counter(row[k] for row in results.statuses).most_common()
        status = ", ".join(f"{count} {name}" if frames > 1 else name for name, count in counts)
        rows.append(
            [user_id, status, *(_shown(values[name][k], style) for name, (_, style) in columns.items())]
        )

    title = f"means over {frames} frames; std is the CFO's spread" if frames > 1 else "one frame"
    start = "" if results.starts[0] != results.starts[0] else f", from sample {results.starts[0]:.0f}"
    click.echo(f"Method {results.method}{start}: {title}. CFO is in subcarrier spacings, delay in samples.")
    _print_table(rows, left=2)
    if "ser" in columns:
        _print_errors(numbers)
    if (by_block := results.block_sinr_db()) is not None:
        click.echo("SINR in dB, by block:")
        means = enumerate(np.ma.masked_invalid(by_block).mean(axis=0).T.tolist())
        rows = [[str(block), *(_shown(value, ".1f") for value in row)] for block, row in means if any(row)]
        _print_table([["block", *results.user_ids], *rows], left=0)
    if frames == 1:
        _print_warnings(first["warnings"])
    for code, (detail, where) in results.warnings.items() if frames > 1 else ():
        click.echo(f"warning in {len(where)} frame(s), first in frame {where[0]}: {detail} [{code}]")


def print_training(reply: Mapping[str, Any]) -> None:
    rows = [["user", "angle", "spread"]]
    for user in reply["users"]:
        rows.append(
            [user["user_id"], _shown(user["aoa_deg"], ".1f"), _shown(user["angular_spread_deg"], ".1f")]
        )
    click.echo("Angles are degrees from the array axis, and spreads are half-widths.")
    _print_table(rows, left=1)
    _print_warnings(reply["warnings"])
    if "file" in reply:
        click.echo(f"Saved the trained cell. Use it with --cell {reply['file']}")
    else:
        click.echo(f"The stored cell {reply['cell_id']} is now at version {reply['version']}")


def _print_errors(numbers: Mapping[str, Array]) -> None:
    def rates(chosen: Array) -> str:
        parts = []
        for name, unit in _RATES.items():
            errors, sent = (int(numbers[key][chosen].sum()) for key in (f"{unit}_errors", f"{unit}s_sent"))
            parts.append(f"{name.upper()} {errors / sent:.2e} ({errors} of {sent})")
        return ", ".join(parts)

    sending = numbers["bits_sent"] > 0
    decoded = sending & np.isfinite(numbers["cfo"])
    click.echo(f"In all: {rates(sending)}")
    if withheld := int((sending & ~decoded).sum()):
        rest = f" Without them: {rates(decoded)}" if decoded.any() else ""
        click.echo(f"{withheld} of {sending.sum()} user-frames have no result, and count as all wrong.{rest}")


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _print_warnings(warnings: Sequence[Mapping[str, str]]) -> None:
    for warning in warnings:
        click.echo(f"warning: {warning['detail']} [{warning['code']}]")


def _print_table(rows: Sequence[Sequence[str]], left: int) -> None:
    """Align the first `left` columns to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        click.echo(
            "  ".join(text.ljust(width) if n < left else text.rjust(width) for n, (text, width) in cells)
        )
