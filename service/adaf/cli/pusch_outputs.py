"""Where each slot's result goes: JSON, hex, pcap, the saved arrays, the picture and the summary."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, fields
from operator import attrgetter
from pathlib import Path
from typing import Any

import click
import numpy as np

from adaf.analysis.slot_inspection import inspect_slot
from adaf.captures import plots
from adaf.captures.pcap import Block, PcapWriter
from adaf.captures.results import Results, spooling
from adaf.cli.file_reports import as_json
from adaf.cli.interrupts import print_line
from adaf.cli.pusch_decoding import Decoder, Place, as_input_error
from adaf.cli.pusch_report import Tally
from adaf.nr import Grant, PuschResult
from adaf.nr.results import PuschUser
from adaf.phy.errors import Notice
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.numerics.arrays import Complex

_USER_FIELDS = [field.name for field in fields(PuschUser)]
_user_values = attrgetter(*_USER_FIELDS)


class Outputs:
    """`doubts` concern the whole run, and go with each slot's JSON."""

    def __init__(
        self,
        stack: ExitStack,
        decoder: Decoder,
        doubts: Sequence[Notice],
        *,
        as_json: bool,
        as_hex: bool,
        pcap: Path | None,
        out: Path | None,
        plot: Path | None,
    ) -> None:
        self._decoder, self._doubts, self._out, self._plot = decoder, doubts, out, plot
        self._as_json, self._as_hex = as_json, as_hex
        self._pcap = stack.enter_context(closing(PcapWriter(pcap))) if pcap else None
        self._spool = stack.enter_context(spooling(out, flat=True)) if out or plot else None
        self.tally = Tally(not decoder.schedule.is_regular)
        self._first: Place | None = None
        self._last_slot = 0
        # The slot that is most worth a look: the first that fails, or else the first that is heard.
        self._shown: tuple[int, Place | None] = (0, None)

    def add(self, place: Place, result: PuschResult) -> None:
        decoder, grants = self._decoder, self._decoder.schedule.grants_of(place.slot)
        self._first, self._last_slot = self._first or place, place.slot
        if place.after_loss:
            self.tally.forget_blocks()
        warnings = (*place.warnings, *result.warnings)
        for grant, user in self.tally.add(place.slot, grants, result.users, warnings):
            if self._pcap or (self._as_hex and not self._as_json):
                self._deliver(place, grant, user)
        if self._pcap and decoder.stream.live:
            self._pcap.flush()
        if self._spool or self._as_json:
            reply = self._reply(place, grants, result, warnings)
            if self._spool:
                users = [user | {"bits": user["transport_block"]} for user in reply["users"]]
                self._spool.add(reply | {"method": DEFAULT_METHOD, "users": users})
            if self._as_json:
                self._print(as_json(reply))
        if self._plot and any(user.status == "ok" for user in result.users):
            worth = 1 + any(user.crc_ok is False for user in result.users)
            self._shown = max(self._shown, (worth, place), key=lambda each: each[0])

    def save(self) -> None:
        if self._spool and self._first:
            results = self._spool.results()
            if self._out:
                results.save(self._out)
            if self._plot:
                self._draw(self._plot, results)

    def report(self, how: str, unheard: int, notes: Sequence[Notice]) -> None:
        """With JSON, only what no line has said goes to standard error."""
        stream, tally = self._decoder.stream, self.tally
        if not self._as_json and self._first:
            idle, origin = (
                f", {tally.idle} of them idle" * bool(tally.idle),
                stream.recorded_at(self._first.start),
            )
            if not self._decoder.schedule.is_regular:
                idle = (
                    f" with grants and {self._last_slot - self._first.slot + 1 - tally.slots - unheard} idle"
                )
            lost = f", and {unheard} {'dropped' if stream.live else 'not recorded'}" * bool(unheard)
            click.echo(
                f"{tally.slots} slot(s){idle}{lost}{',' * bool(idle or lost)} from sample {origin}. {how}"
                "Figures are means: CFO in subcarrier spacings, and delay in samples."
            )
            tally.report()
        elif unheard and stream.live:
            click.echo(f"{unheard} slot(s) were dropped in all.", err=True)
        said = self._as_json and self._first
        late = stream.warnings if stream.live or not said else ()
        for note in dict.fromkeys((*late, *(() if said else self._doubts), *notes)):
            click.echo(f"warning: {note.detail} [{note.code}]", err=self._as_json)

    def _deliver(self, place: Place, grant: Grant, user: PuschUser) -> None:
        schedule, number = self._decoder.schedule, self._decoder.timeline.number(place.slot)
        data, frame = _packed(user), schedule.frame_of(place.slot)
        if self._pcap:
            seconds = place.start / schedule.carrier.sample_rate_hz
            self._pcap.add(Block(seconds, frame, number, grant.rnti, grant.harq_process, data))
        if self._as_hex and not self._as_json:
            self._print(
                f"slot {place.slot} {grant.user_id} rnti=0x{grant.rnti:04x} harq={grant.harq_process} "
                f"{data.hex()}"
            )

    def _reply(
        self, place: Place, grants: Sequence[Grant], result: PuschResult, warnings: Sequence[Notice]
    ) -> dict[str, Any]:
        decoder, users = self._decoder, []
        for grant, user in zip(grants, result.users, strict=True):
            users.append(dict(zip(_USER_FIELDS, _user_values(user), strict=True)))
            users[-1] |= {"rnti": grant.rnti, "harq_process": grant.harq_process}
            if self._as_hex:
                users[-1]["hex"] = _packed(user).hex() if user.crc_ok else None
        return {
            "slot": place.slot,
            "slot_number": decoder.timeline.number(place.slot),
            "start": decoder.stream.recorded_at(place.start + result.start),
            "users": users,
            "warnings": [*map(asdict, (*self._doubts, *warnings))],
        }

    def _print(self, line: str) -> None:
        print_line(line, self._decoder.stream.live)

    def _draw(self, path: Path, results: Results) -> None:
        decoder, place, seen = self._decoder, self._shown[1], None
        carrier = decoder.schedule.carrier
        if place:
            samples = place.samples
            if samples is None:
                samples = decoder.read(place.start, decoder.timeline.length(place.slot))
            seen = None if samples is None else self._inspect(place.slot, samples)
        clock = plots.Clock(
            float(carrier.sample_rate_hz / decoder.stream.ratio), carrier.subcarrier_spacing_hz
        )
        shown = {"frame": place.slot if place else 0, "users": []}
        plots.plot_results(path, results, shown, seen=seen, clock=clock, noun="slot")

    def _inspect(self, slot: int, samples: Complex) -> Any:
        decoder = self._decoder
        carrier, grants = decoder.timeline.carrier(slot), decoder.schedule.grants_of(slot)
        if decoder.client is None:
            return inspect_slot(samples, carrier, grants, cell=decoder.cell, max_cfo=decoder.max_cfo)
        described = {"carrier": carrier, "users": [*grants], "cell_id": decoder.cell_id}
        with as_input_error():
            return decoder.client.inspect(described, samples, max_cfo=decoder.max_cfo)


def _packed(user: PuschUser) -> bytes:
    return b"" if user.transport_block is None else np.packbits(user.transport_block).tobytes()
