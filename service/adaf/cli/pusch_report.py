"""A run's block error rates, counted as the slots come."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import click

from adaf.cli.file_reports import first_details
from adaf.cli.pusch_decoding import SLOT_FAULTS
from adaf.nr import Grant
from adaf.nr.results import PuschUser
from adaf.phy.errors import Notice

_MEANS = {
    "cfo": ("CFO", "+.5f"),
    "cfo_hz": ("CFO Hz", "+.1f"),
    "delay": ("delay", ".1f"),
    "sinr_db": ("SINR dB", ".1f"),
}
# For each code and its users: the first detail and slot, and a count.
_Warnings = dict[tuple[str, ...], tuple[str, int, int]]


class _User:
    """A block counts once, however often it is sent. `lost` counts why the last try of each failed."""

    def __init__(self) -> None:
        self.blocks = self.at_once = self.resent = 0
        self.lost = Counter[str]()
        self.sums, self.counts = dict.fromkeys(_MEANS, 0.0), dict.fromkeys(_MEANS, 0)
        # Each process's last block: its size, and why it is not yet decoded, if it is not.
        self._open: dict[tuple[int, int], tuple[int, str | None]] = {}

    def add(self, grant: Grant, user: PuschUser) -> bool:
        """Return whether this transmission gave a block that was not had before."""
        for name in _MEANS:
            if (value := getattr(user, name)) is not None:
                self.sums[name] += value
                self.counts[name] += 1
        if not grant.ul_sch:
            return False
        process, size = (grant.rnti, grant.harq_process), grant.transport_block_size
        cause = None if user.crc_ok else "crc_failed" if user.status == "ok" else user.status
        earlier_size, earlier = self._open.get(process, (0, None))
        if grant.new_data or earlier_size != size:
            self.blocks, self.at_once = self.blocks + 1, self.at_once + (cause is None)
        else:
            self.resent += 1
            if earlier is None:
                return False
            self.lost[earlier] -= 1
        if cause:
            self.lost[cause] += 1
        self._open[process] = size, cause
        return cause is None

    def forget_blocks(self) -> None:
        self._open.clear()

    @property
    def decoded(self) -> int:
        return self.blocks - self.lost.total()


class Tally:
    """Where no schedule says who sends when, a slot in which nobody is heard is `idle`, and no error."""

    def __init__(self, scheduled: bool) -> None:
        self._scheduled = scheduled
        self.slots = self.idle = self.with_uci = 0
        self.diagnosed = False  # Whether a warning has named a cause.
        self._users = defaultdict[str, _User](_User)
        # The warnings of idle slots are kept apart, and matter only if nothing is decoded.
        self._warnings: tuple[_Warnings, _Warnings] = ({}, {})

    def add(
        self, slot: int, grants: Sequence[Grant], users: Sequence[PuschUser], warnings: Sequence[Notice]
    ) -> list[tuple[Grant, PuschUser]]:
        """Return the slot's blocks that are new."""
        idle = not self._scheduled and all(user.status == "not_detected" for user in users)
        self.slots, self.idle = self.slots + 1, self.idle + idle
        if warnings:
            self._note(slot, users, warnings, self._warnings[idle])
        if idle:
            return []
        self.with_uci += any(user.harq_ack is not None or user.csi1 is not None for user in users)
        return [pair for pair in zip(grants, users, strict=True) if self._users[pair[0].user_id].add(*pair)]

    def _note(
        self, slot: int, users: Sequence[PuschUser], warnings: Sequence[Notice], kept: _Warnings
    ) -> None:
        causes = {user.status for user in users} - {*SLOT_FAULTS}
        self.diagnosed |= any(each.values or each.code in causes for each in warnings)
        for key, detail in first_details(
            ((each.code, *each.user_ids), each.detail) for each in warnings
        ).items():
            detail, first, count = kept.get(key, (detail, slot, 0))
            kept[key] = detail, first, count + 1

    def forget_blocks(self) -> None:
        for user in self._users.values():
            user.forget_blocks()

    @property
    def any_decoded(self) -> bool:
        return bool(self.with_uci) or any(user.decoded for user in self._users.values())

    def causes(self) -> str:
        lost = sum((user.lost for user in self._users.values()), Counter[str]())
        return _listed(lost or Counter(not_detected=self.idle))

    def report(self) -> None:
        width, harq = max(map(len, ["user", *self._users])), any(user.resent for user in self._users.values())

        def row(name: str, *cells: str, last: str) -> None:
            click.echo((name.ljust(width) + "".join(f" {cell:>10}" for cell in cells) + f"  {last}").rstrip())

        titles = (
            "decoded",
            "BLER",
            *("first BLER", "resent") * harq,
            *(title for title, _ in _MEANS.values()),
        )
        if self._users:
            row("user", *titles, last="lost")
        for name, user in self._users.items():
            rates = [
                f"{1 - count / user.blocks:.3g}" if user.blocks else "-"
                for count in (user.decoded, user.at_once)
            ]
            means = [
                format(user.sums[key] / user.counts[key], style) if user.counts[key] else "-"
                for key, (_, style) in _MEANS.items()
            ]
            cells = (f"{user.decoded}/{user.blocks}", rates[0], *(rates[1], str(user.resent)) * harq, *means)
            row(name, *cells, last=_listed(+user.lost))
        warnings = self._warnings[0] if self.any_decoded else self._warnings[1] | self._warnings[0]
        for (code, *_), (detail, first, count) in warnings.items():
            click.echo(f"warning in {count} slot(s), first in slot {first}: {detail} [{code}]")
        if self.diagnosed and self.slots > 3:
            click.echo("Only a few slots are diagnosed, so a cause may hold for more than are counted.")


def _listed(causes: Counter[str]) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in causes.most_common())
