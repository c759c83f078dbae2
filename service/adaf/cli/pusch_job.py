"""The work of `adaf pusch`: from files, slot by slot, to a report."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal

import click
import numpy as np
from tqdm import tqdm

from adaf.analysis.slot_inspection import inspect_slot
from adaf.captures import formats, plots, results
from adaf.captures.documents import load_document
from adaf.captures.gaps import describe_gaps
from adaf.captures.outputs import check_output, writing
from adaf.captures.reading import open_capture
from adaf.captures.samples import Samples
from adaf.captures.spellings import respell
from adaf.cli.endpoints import Remote, Reply, load_cell
from adaf.cli.file_reports import as_json
from adaf.cli.parallel import run_length, spread_runs
from adaf.cli.pusch_report import SlotResults
from adaf.cli.pusch_walk import Decode, Place, find_first, walk
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.resources import check_grants
from adaf.nr.results import PuschUser
from adaf.nr.samples import check_length
from adaf.phy.errors import InputError, Notice, check_integer, check_number
from adaf.phy.numerics.arrays import Array
from adaf.phy.numerics.runtime import prepare_process
from adaf.store.grid_language import naming
from adaf_client import Client, InvalidRequestError
from adaf_client.models.pusch import Slot
from adaf_client.validation import parse

# Refusals that concern one slot, and need not end a long recording.
_SLOT_FAULTS = ("non_finite", "all_zeros")


def load_slot(path: Path) -> tuple[Carrier, list[Grant], Slot]:
    """Read a slot file. Returns the whole document too, for its options."""
    document = respell(load_document(path))
    with naming(str(path)), _as_input_error():
        slot = parse(Slot, document)
        carrier, grants = Carrier(**dict(slot.carrier)), [Grant(**dict(user)) for user in slot.users]
        check_grants(carrier, grants)
    return carrier, grants, slot


class Decoder:
    """An open recording [T, M], and the receiver or the service that decodes its slots."""

    def __init__(self, job: "PuschJob", stack: ExitStack) -> None:
        self.carrier, self.grants, slot = load_slot(job.slot)
        self.start = slot.start if job.start is None else job.start
        self.max_cfo = slot.max_cfo if job.max_cfo is None else job.max_cfo
        check_number("max_cfo (subcarrier spacings)", self.max_cfo, 1e-6, self.carrier.fft_size / 2)
        self._options: dict[str, Any] = {
            "max_cfo": self.max_cfo,
            "include_llrs": job.llrs or slot.include_llrs,
            "include_equalized": job.equalized or slot.include_equalized,
        }
        self._client = stack.enter_context(Client(job.url)) if job.url else None
        cell = None
        if (name := job.cell or slot.cell_id) and self._client:
            remote = Remote(self._client, name)
            cell, self._options["cell_id"] = remote.cell, remote.cell_id
        elif name:
            cell = self._options["cell"] = load_cell(Path(name))[1]
        self._cell = cell
        self.stream = job.open_stream(stack, job.antennas or (cell.num_antennas if cell else None))

    def begin(self) -> Decode:
        return self

    def __call__(self, place: Place) -> Reply:
        carrier = self.carrier.after(place.slot)
        try:
            reply = self._decode(carrier, place)
        except InputError as error:
            if place.search or error.code not in _SLOT_FAULTS:
                raise
            users = [asdict(PuschUser(grant.user_id, error.code)) for grant in self.grants]
            reply = {"start": 0, "users": users, "warnings": [{"code": error.code, "detail": error.detail}]}
        doubts = (*self._doubts(), *describe_gaps(self.stream, place.start, place.stop))
        return {
            "slot": place.slot,
            "slot_number": carrier.slot_number,
            "start": place.start + reply["start"],
            "users": reply["users"],
            "warnings": [*map(asdict, doubts), *reply["warnings"]],
        }

    def draw(self, path: Path, gathered: SlotResults, slots: Sequence[int]) -> None:
        """Inspect the slot that is most worth a look."""
        index, seen = plots.frame_to_draw(gathered), None
        carrier, start = self.carrier.after(slots[index]), int(gathered.starts[index])
        if gathered.statuses[index][0] not in _SLOT_FAULTS:
            seen = self._inspect(carrier, np.asarray(self.stream[start : start + carrier.num_samples]))
        clock = plots.Clock(carrier.sample_rate_hz, carrier.subcarrier_spacing_hz)
        shown = {"frame": slots[index], "users": []}
        plots.plot_results(path, gathered, shown, seen=seen, clock=clock, noun="slot")

    def _inspect(self, carrier: Carrier, samples: Array) -> Any:
        if self._client is None:
            return inspect_slot(samples, carrier, self.grants, cell=self._cell, max_cfo=self.max_cfo)
        slot = {"carrier": asdict(carrier), "users": [*map(asdict, self.grants)]}
        with _as_input_error():
            return self._client.inspect(
                slot | {"cell_id": self._options.get("cell_id")}, samples, max_cfo=self.max_cfo
            )

    def _decode(self, carrier: Carrier, place: Place) -> Reply:
        samples = np.asarray(self.stream[place.start : place.stop])
        options: dict[str, Any] = self._options | {"start": "auto" if place.search else None}
        result: Any
        if self._client is None:
            result = decode_pusch(samples, carrier, self.grants, **options)
        else:
            with _as_input_error():
                result = self._client.pusch(samples, asdict(carrier), [*map(asdict, self.grants)], **options)
        return {
            "start": result.start,
            "users": [{f.name: getattr(user, f.name) for f in fields(PuschUser)} for user in result.users],
            "warnings": [{"code": warning.code, "detail": warning.detail} for warning in result.warnings],
        }

    def _doubts(self) -> tuple[Notice, ...]:
        stated, implied = self.stream.sample_rate, self.carrier.sample_rate_hz
        if not stated or math.isclose(stated, implied, rel_tol=1e-4):
            return self.stream.warnings
        detail = (
            f"the file was sampled at {stated:g} Hz, but fft_size × subcarrier_spacing_hz is {implied:g} Hz"
        )
        return (*self.stream.warnings, Notice("sample_rate_mismatch", detail))


@dataclass(frozen=True, kw_only=True)
class PuschJob:
    """The command's options."""

    files: tuple[Path, ...]
    slot: Path
    cell: str | None
    url: str | None
    file_format: str | None
    array: str | None
    antennas: int | None
    axes: str | None
    start: int | Literal["auto"] | None
    every: int
    max_slots: int | None
    max_cfo: float | None
    llrs: bool
    equalized: bool
    as_json: bool
    out: Path | None
    plot: Path | None
    force: bool
    jobs: int | None
    dask: str | None

    def run(self) -> None:
        prepare_process()
        with ExitStack() as stack:
            spool = None
            if self.out:
                if self.out.exists() and any(
                    file.exists() and self.out.samefile(file) for file in self.files
                ):
                    raise InputError("file_exists", f"{self.out} is the capture itself; choose another name")
                check_output(self.out, results.SUFFIXES, self.force)
                with writing(self.out):
                    spool = stack.enter_context(TemporaryFile(dir=self.out.parent))
            if self.plot:
                check_output(self.plot, plots.SUFFIXES, self.force)
                plots.check_plotting()
            gathered, slots = SlotResults(spool), []
            try:
                for reply in self._replies(decoder := Decoder(self, stack)):
                    gathered.add(reply)
                    slots.append(reply["slot"])
                    if self.as_json:
                        tqdm.write(as_json(reply), sys.stdout)
            except InputError as error:
                misfit = error.code in ("wrong_shape", "pilots_not_found")
                raise InputError(error.code, error.detail + self._hint() * misfit) from None
            if self.out:
                gathered.save(self.out)
            if self.plot:
                decoder.draw(self.plot, gathered, slots)
        if not self.as_json:
            gathered.report()
        if not gathered.numbers()["crc_ok"].any():
            raise click.ClickException(f"no transport block was decoded{self._hint()} [{gathered.causes()}]")

    def open_stream(self, stack: ExitStack, antennas: int | None) -> Samples:
        options: dict[str, Any] = {"file_format": self.file_format, "array": self.array}
        opened = open_capture(self.files, num_antennas=antennas or 1, axes=self.axes or "", **options)
        whole = stack.enter_context(opened)
        samples, shape = whole.squeeze(), f"{whole.name} has shape {list(whole.shape)}"
        if len(samples.shape) not in (1, 2):
            raise InputError(
                "wrong_shape",
                f"{shape}; expected antennas and time. Index the array, as in --array 'NAME[0]'",
            )
        stream = samples.widened() if len(samples.shape) == 1 else samples
        stream = stream.transpose((1, 0)) if stream.shape[1] > len(stream) else stream
        if antennas not in (None, stream.shape[1]):
            raise InputError("wrong_shape", f"{shape}; expected {antennas} antennas")
        return stream

    def _replies(self, decoder: Decoder) -> Iterator[Reply]:
        stream, carrier, start = decoder.stream, decoder.carrier, decoder.start
        check_length(stream, carrier, 0, stream.name)
        if start == "auto":
            start = find_first(stream, carrier, decoder.grants, decoder.max_cfo, decoder)
        start = stream.described_from() if start is None else start
        check_integer('start (a sample, or "auto")', start, 0)
        check_length(stream, carrier, start, stream.name)
        places = islice(walk(stream, carrier, start, self.every, decoder), self.max_slots)
        total = min((len(stream) - start) // (self.every * carrier.num_samples), self.max_slots or math.inf)
        length = 1 if self.url else run_length(carrier.num_samples * stream.shape[1])
        replies = spread_runs(
            decoder.begin, places, partial(_reopened, self), length, jobs=self.jobs, dask=self.dask
        )
        yield from tqdm(replies, total=total, unit="slot", delay=1, disable=None, leave=False)

    def _hint(self) -> str:
        """Nothing in a raw file tells how it holds the antennas, nor in several files how they join."""
        path, *others = self.files
        raw = (self.file_format or formats.suffix_of(path.name)[0]) in formats.RAW
        if raw == bool(others) or not path.is_file():
            return ""
        if not (self.antennas or self.cell):
            return f". If {path} holds several antennas, give their total as --antennas"
        return f". If {path} holds one antenna after another, give --axes MN" * (raw and not self.axes)


@contextmanager
def _reopened(job: PuschJob) -> Iterator[Callable[[], Decode]]:
    with ExitStack() as stack:
        yield Decoder(job, stack).begin


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except InvalidRequestError as error:
        raise InputError(error.code, error.detail) from None
