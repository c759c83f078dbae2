"""Results as a table for people, or as JSON in the form of the service's replies."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, TypeVar

import click
import numpy as np

from adaf.phy.numerics.arrays import Array
from adaf_client import encode_tensor

Key = TypeVar("Key")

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
_SCORES = ("symbol_errors", "symbols_sent", "bit_errors", "bits_sent")


def as_json(reply: Mapping[str, Any]) -> str:
    """Base64 needs no escaping, and to scan it costs a tenth of a slot's decoding. So it goes in last."""
    data = []

    def hollow(array: Array) -> dict[str, Any]:
        tensor = encode_tensor(array)
        data.append(f'"data": "{tensor["data"]}"')
        return tensor | {"data": "\0"}

    pieces = json.dumps(reply, default=hollow, allow_nan=False).split('"data": "\\u0000"')
    return "".join(chain.from_iterable(zip(pieces, [*data, ""], strict=True)))


def first_details(warnings: Iterable[tuple[Key, str]]) -> dict[Key, str]:
    """Return each code once, with the first of its details."""
    details: dict[Key, str] = {}
    for code, detail in warnings:
        details.setdefault(code, detail)
    return details


def any_found(reply: Mapping[str, Any]) -> bool:
    return any(user["cfo"] is not None for user in reply["users"])


class Summary:
    """Sums over the frames, for each user, so that a live run of any length takes no more memory."""

    def __init__(self) -> None:
        self.frames = 0
        self.statuses: dict[str, Counter[str]] = defaultdict(Counter)
        # The frame that stands for all: the first with a result.
        self.shown: Mapping[str, Any] = {}
        self._start: int | None = None
        # Counts, sums and sums of squares [3, K] of each quantity, and of each block's SINR.
        self._moments: dict[str | int, Array] = {}
        # Errors and totals of symbols and bits, and user-frames: of all who sent, and of those with a result.
        self._scores = np.zeros((2, 5), int)
        # Each code's first detail and frame, and its count.
        self._warnings: dict[str, tuple[str, int, int]] = {}

    def add(self, reply: Mapping[str, Any]) -> None:
        users = reply["users"]
        self._start = self._start if self.frames else reply["start"]
        self.shown = self.shown if self.shown and any_found(self.shown) else reply
        columns: dict[str | int, list[Any]] = {
            name: [user[name] for user in users] for name in (*_COLUMNS, *_SCORES) if name in users[0]
        }
        columns |= dict(
            enumerate(map(list, zip_longest(*(user.get("block_sinr_db") or () for user in users))))
        )
        values = np.array([*columns.values()], float)
        known = np.isfinite(values)
        values[~known] = 0
        for name, moments in zip(columns, np.stack([known, values, values**2], axis=1), strict=True):
            self._moments[name] = self._moments.get(name, 0) + moments
        for user in users:
            self.statuses[user["user_id"]][user["status"]] += 1
            if user.get("bits_sent"):
                self._scores[: 1 + (user["cfo"] is not None)] += [*(user[name] for name in _SCORES), 1]
        for code, detail in first_details(
            (each["code"], each["detail"]) for each in reply["warnings"]
        ).items():
            detail, first, count = self._warnings.get(code, (detail, self.frames, 0))
            self._warnings[code] = detail, first, count + 1
        self.frames += 1

    def report(self, how: str) -> None:
        """Print one frame's results, or the means over many."""
        frames, moments = self.frames, self._moments
        # What no frame could measure takes no room.
        columns = {n: c for n, c in _COLUMNS.items() if n == "cfo" or (n in moments and moments[n][0].any())}
        values = {name: np.ma.divide(each[1], each[0]) for name, each in moments.items()}
        if frames > 1:
            squares = np.ma.divide(moments["cfo"][2], moments["cfo"][0])
            values["cfo_std"] = np.ma.sqrt(abs(squares - values["cfo"] ** 2))
        for name in columns.keys() & _RATES:
            values[name] = np.ma.divide(
                *(moments[f"{_RATES[name]}{end}"][1] for end in ("_errors", "s_sent"))
            )
        means = {name: each.tolist() for name, each in values.items()}
        rows = [["user", "status", *(title for title, _ in columns.values())]]
        for k, (user_id, counts) in enumerate(self.statuses.items()):
            status = ", ".join(
                f"{count} {name}" if frames > 1 else name for name, count in counts.most_common()
            )
            rows.append(
                [user_id, status, *(_shown(means[name][k], style) for name, (_, style) in columns.items())]
            )

        title = f"means over {frames} frames; std is the CFO's spread" if frames > 1 else "one frame"
        start = "" if self._start is None else f", from sample {self._start}"
        click.echo(
            f"Method {self.shown['method']}{start}: {title}. {how}"
            "CFO is in subcarrier spacings, delay in samples."
        )
        _print_table(rows, left=2)
        if "ser" in columns:
            self._print_errors()
        if blocks := [block for block in means if isinstance(block, int) and any(means[block])]:
            click.echo("SINR in dB, by block:")
            rows = [[str(block), *(_shown(value, ".1f") for value in means[block])] for block in blocks]
            _print_table([["block", *self.statuses], *rows], left=0)
        if frames == 1:
            _print_warnings(self.shown["warnings"])
        for code, (detail, first, count) in self._warnings.items() if frames > 1 else ():
            click.echo(f"warning in {count} frame(s), first in frame {first}: {detail} [{code}]")

    def _print_errors(self) -> None:
        def rates(scores: Array) -> str:
            pairs = zip(_RATES, scores[:4].reshape(2, 2), strict=True)
            return ", ".join(
                f"{name.upper()} {errors / sent:.2e} ({errors} of {sent})" for name, (errors, sent) in pairs
            )

        sending, decoded = self._scores
        click.echo(f"In all: {rates(sending)}")
        if withheld := sending[-1] - decoded[-1]:
            rest = f" Without them: {rates(decoded)}" if decoded.any() else ""
            click.echo(
                f"{withheld} of {sending[-1]} user-frames have no result, and count as all wrong.{rest}"
            )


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
