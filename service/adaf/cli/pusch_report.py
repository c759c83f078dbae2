"""Many slots' results: block error rates for people, and arrays for `--out`."""

from collections import Counter
from collections.abc import Mapping
from typing import IO, Any

import click
import numpy as np

from adaf.captures.results import Results
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.numerics.arrays import Array

_MEANS = {
    "cfo": ("CFO", "+.5f"),
    "cfo_hz": ("CFO Hz", "+.1f"),
    "delay": ("delay", ".1f"),
    "sinr_db": ("SINR dB", ".1f"),
}


class SlotResults(Results):
    """A slot is saved as a frame is, with the transport blocks as its `bits`."""

    def __init__(self, spool: IO[bytes] | None) -> None:
        super().__init__(spool, flat=True)
        self._more: dict[str, list[Any]] = {"slot_number": [], "crc_ok": []}

    def add(self, reply: Mapping[str, Any]) -> None:
        users = [user | {"bits": user["transport_block"], "symbols": None} for user in reply["users"]]
        super().add({**reply, "method": DEFAULT_METHOD, "users": users})
        self._more["slot_number"].append(reply["slot_number"])
        self._more["crc_ok"].append([user["crc_ok"] for user in users])

    def numbers(self) -> dict[str, Array]:
        numbers = {name: rows for name, rows in super().numbers().items() if name != "num_symbols"}
        return numbers | {name: np.array(rows) for name, rows in self._more.items()}

    def causes(self, user: int | slice = slice(None)) -> str:
        """Count why blocks were lost."""
        lost = np.array(self.statuses)[:, user][~np.array(self._more["crc_ok"])[:, user]]
        counts = Counter("crc_failed" if status == "ok" else status for status in lost.tolist())
        return ", ".join(f"{count} {cause}" for cause, count in counts.most_common())

    def report(self) -> None:
        numbers, width = self.numbers(), max(map(len, ["user", *self.user_ids]))
        means = {name: np.ma.masked_invalid(numbers[name]).mean(axis=0).tolist() for name in _MEANS}

        def row(name: str, *cells: str, last: str) -> None:
            click.echo((name.ljust(width) + "".join(f" {cell:>9}" for cell in cells) + f"  {last}").rstrip())

        click.echo(
            f"{len(self)} slot(s) from sample {self.starts[0]:.0f}. Figures are means: CFO in subcarrier "
            "spacings, and delay in samples."
        )
        row("user", "decoded", "BLER", *(title for title, _ in _MEANS.values()), last="lost")
        for k, (user_id, passed) in enumerate(zip(self.user_ids, numbers["crc_ok"].sum(axis=0), strict=True)):
            shown = ["-" if means[n][k] is None else format(means[n][k], s) for n, (_, s) in _MEANS.items()]
            row(
                user_id, f"{passed}/{len(self)}", f"{1 - passed / len(self):.3g}", *shown, last=self.causes(k)
            )
        for code, (detail, where) in self.warnings.items():
            click.echo(f"warning in {len(where)} slot(s), first in slot {where[0]}: {detail} [{code}]")
