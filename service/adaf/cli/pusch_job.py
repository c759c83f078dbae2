"""The work of `adaf pusch`: from files or a live source, slot by slot, to a report."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import click
from tqdm import tqdm

from adaf.captures import formats, plots, results
from adaf.captures.feeds import Watch, is_live, open_feed
from adaf.captures.outputs import check_distinct, check_output
from adaf.captures.pcap import check_pcap
from adaf.captures.reading import expand, open_capture
from adaf.captures.samples import Samples
from adaf.captures.schedules import Schedule, load_slots
from adaf.captures.streams import FileStream, Stream
from adaf.cli.endpoints import Remote, load_cell
from adaf.cli.file_options import check_live_options
from adaf.cli.interrupts import watching
from adaf.cli.parallel import spread_runs
from adaf.cli.pusch_decoding import Decoder, Place, PlaceReceiver
from adaf.cli.pusch_outputs import Outputs
from adaf.cli.pusch_start import Lock, find_start
from adaf.cli.pusch_tuning import Radio, View, choose, views_of
from adaf.cli.pusch_walk import Walk
from adaf.nr import PuschResult, decode_pusch
from adaf.phy.errors import InputError, check_number
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.pusch import simulate_pusch
from adaf_client import AdafError, Client

# A worker takes a run of slots, which is long beside HARQ's round trip, unless its results are large.
_RUN_SLOTS, _RUN_SLOTS_WITH_TENSORS = 64, 16
Taken = tuple[Place, PuschResult | None]


@dataclass(frozen=True, kw_only=True)
class PuschJob:
    """The command's options."""

    files: tuple[Path, ...]
    slot: Path
    schedule: Path | None
    cell: str | None
    url: str | None
    file_format: str | None
    array: str | None
    antennas: int | None
    axes: str | None
    rate: float | None
    center: float | None
    consecutive: bool
    timeout: float | None
    start: int | Literal["auto"] | None
    every: int
    max_slots: int | None
    max_cfo: float | None
    llrs: bool
    equalized: bool
    as_json: bool
    as_hex: bool
    pcap: Path | None
    out: Path | None
    plot: Path | None
    force: bool
    jobs: int | None
    dask: str | None

    def run(self) -> None:
        prepare_process()
        self._check()
        with ExitStack() as stack:
            schedule, options = load_slots(self.slot, self.schedule, self.every)
            watch = stack.enter_context(watching(self.timeout))
            stored, radio = self._open(stack, schedule, options, watch)
            start = options.start if self.start is None else self.start
            views = views_of(radio, schedule.carrier, stored.stream.name)
            try:
                view, lock = choose(views, stored, partial(_lock_on, start, watch), watch.stopped)
            except InputError as error:
                notes = "".join(f". Note that {warning.detail}" for warning in stored.stream.warnings)
                misfit = error.code in ("wrong_shape", "pilots_not_found")
                raise InputError(error.code, error.detail + (notes or self._hint(radio)) * misfit) from None
            tally = self._decode(stack, view.applied(stored), view, lock, watch).tally
        if not tally.any_decoded:
            causes = tally.causes() if tally.slots else "no whole slot with grants"
            hint = "" if tally.diagnosed else self._hint(radio)
            raise click.ClickException(f"no transport block was decoded{hint} [{causes}]")

    def _decode(self, stack: ExitStack, decoder: Decoder, view: View, lock: Lock, watch: Watch) -> Outputs:
        doubts = (*decoder.stream.warnings, *view.warnings, *lock.warnings)
        chosen: dict[str, Any] = {
            name: getattr(self, name) for name in ("as_json", "as_hex", "pcap", "out", "plot")
        }
        outputs, walk = Outputs(stack, decoder, doubts, **chosen), Walk(decoder, lock, watch.stopped)
        failure = None
        try:
            with closing(self._results(decoder, view, walk)) as taken:
                total = self._total(decoder, lock)
                for place, result in tqdm(
                    taken, total=total, unit="slot", delay=1, disable=None, leave=False
                ):
                    outputs.add(place, result)
        except (InputError, AdafError, BrokenPipeError, KeyboardInterrupt) as error:
            # What was decoded is still saved.
            failure = error
        outputs.save()
        if not isinstance(failure, BrokenPipeError):
            outputs.report(_how(view, decoder), walk.unheard, walk.notes)
        if failure:
            raise failure
        return outputs

    def _results(
        self, decoder: Decoder, view: View, walk: Walk
    ) -> Generator[tuple[Place, PuschResult], None, None]:
        receiver, places = PlaceReceiver(decoder, diagnosing=True), islice(walk, self.max_slots)
        # A service is shared, so it gets one request at a time unless more are asked for.
        jobs = self.jobs or (1 if self.url else None)
        if decoder.stream.live or (jobs == 1 and not self.dask):
            yield from map(receiver.take, places)
            return
        length = _RUN_SLOTS_WITH_TENSORS if any(decoder.includes.values()) else _RUN_SLOTS
        reopen = partial(_reopened, self, view)
        taken: Iterator[Taken] = spread_runs(
            lambda: receiver.take, places, reopen, length, jobs=jobs, dask=self.dask, stopped=walk.stopped
        )
        for place, result in taken:
            yield (place, result) if result else receiver.take(place)

    def _check(self) -> None:
        if self.schedule and self.every != 1:
            raise click.UsageError("--schedule says which slots have grants; leave out --every")
        if live := is_live(self.files):
            check_live_options(self.array, self.axes, self.jobs, self.dask)
        inputs = dict.fromkeys([] if live else expand(self.files), "the capture itself")
        inputs |= {self.slot: "the slot file"} | ({self.schedule: "the schedule"} if self.schedule else {})
        for path in filter(None, (self.out, self.plot, self.pcap)):
            check_distinct(path, inputs)
            inputs[path] = "another of the outputs"
        if self.out:
            check_output(self.out, results.SUFFIXES, self.force)
        if self.plot:
            check_output(self.plot, plots.SUFFIXES, self.force)
            plots.check_plotting()
        if self.pcap:
            check_pcap(self.pcap, self.force)

    def _open(
        self, stack: ExitStack, schedule: Schedule, options: Any, watch: Watch | None
    ) -> tuple[Decoder, Radio]:
        """Return a decoder of the stream as it is stored. `options` are the slot file's."""
        max_cfo = options.max_cfo if self.max_cfo is None else self.max_cfo
        check_number("max_cfo (subcarrier spacings)", max_cfo, 1e-6, schedule.carrier.fft_size / 2)
        client = stack.enter_context(Client(self.url)) if self.url else None
        cell, cell_id = None, None
        if (name := self.cell or options.cell_id) and client:
            remote = Remote(client, name)
            cell, cell_id = remote.cell, remote.cell_id
        elif name:
            cell = load_cell(Path(name))[1]
        antennas, rate, center = self.antennas or (cell.num_antennas if cell else None), None, None
        stream: Stream
        if watch and is_live(self.files):
            if not client:
                _warm_up(schedule, antennas or 1)
            stream = stack.enter_context(open_feed(self.files[0], self.file_format, antennas or 1, watch))
        else:
            samples = self._samples(stack, antennas)
            stream, rate, center = FileStream(samples), samples.sample_rate, samples.center_frequency
        includes = {
            "include_llrs": self.llrs or options.include_llrs,
            "include_equalized": self.equalized or options.include_equalized,
        }
        decoder = Decoder(
            stream=stream,
            schedule=schedule,
            max_cfo=max_cfo,
            includes=includes,
            cell=cell,
            client=client,
            cell_id=cell_id,
        )
        stated = self.center is not None
        return decoder, Radio(self.rate or rate, self.center if stated else center, bool(self.rate), stated)

    def _samples(self, stack: ExitStack, antennas: int | None) -> Samples:
        options: dict[str, Any] = {
            name: getattr(self, name) for name in ("file_format", "array", "consecutive")
        }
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

    def _total(self, decoder: Decoder, lock: Lock) -> int | None:
        if decoder.stream.live:
            return self.max_slots
        first, end = (decoder.timeline.slot_at(sample - lock.origin) for sample in (0, len(decoder.stream)))
        count = decoder.schedule.position(end) - decoder.schedule.position(first)
        return min(count, self.max_slots or count)

    def _hint(self, radio: Radio) -> str:
        """Raw samples tell neither their antennas nor their rate, and several files not how they join."""
        path, *others = self.files
        live = is_live(self.files)
        raw = live or (self.file_format or formats.suffix_of(path.name)[0]) in formats.RAW
        doubts = []
        if raw != bool(others and not self.consecutive) and (live or path.is_file()):
            if not (self.antennas or self.cell):
                doubts.append("several antennas, give their total as --antennas")
            elif raw and not (self.axes or live):
                doubts.append("one antenna after another, give --axes MN")
        if raw and not radio.rate_hz:
            doubts.append("another rate than fft_size × subcarrier_spacing_hz, give --rate")
        return f". If {path} holds {'; if '.join(doubts)}" if doubts else ""


def _lock_on(start: int | Literal["auto"] | None, watch: Watch, decoder: Decoder) -> Lock:
    stream, length = decoder.stream, decoder.timeline.length(0)
    searched = start == "auto" or (start is None and decoder.schedule.is_log)
    origin = round(start * stream.ratio) if isinstance(start, int) else stream.first
    if len(stream) < max(origin, 0) + length - decoder.slack and origin >= 0:
        since = (f" and start is {start}", " from there on") if start and not searched else ("", "")
        raise InputError(
            "wrong_shape",
            f"{stream.name} has {len(stream.stored)} samples per antenna{since[0]}; expected a whole slot of "
            f"{stream.recorded_at(length)}{since[1]}, with fft_size {decoder.schedule.carrier.fft_size}",
        )
    return find_start(decoder, watch) if searched else Lock(origin)


def _how(view: View, decoder: Decoder) -> str:
    if view.tuning.is_plain:
        return ""
    size = view.tuning.rate_hz / decoder.schedule.carrier.subcarrier_spacing_hz
    native = f"; fft_size {size:.0f} would need no resampling" * (view.tuning.ratio != 1 and size % 128 == 0)
    return f"The samples were {view.tuning.describe()}{native}. "


def _warm_up(schedule: Schedule, antennas: int) -> None:
    """Load the kernels before the samples come, since a radio does not wait."""
    made = simulate_pusch(schedule.carrier, schedule.grants[0], snr_db=30, num_antennas=antennas)
    decode_pusch(made.samples, made.carrier, made.grants)


@contextmanager
def _reopened(job: PuschJob, view: View) -> Iterator[Callable[[], Callable[[Place], Taken]]]:
    """A worker gives only readings. The results are made from them in turn."""

    def begin() -> Callable[[Place], Taken]:
        receiver = PlaceReceiver(decoder)
        return lambda place: (receiver.read_ahead(place)[0], None)

    with ExitStack() as stack:
        decoder = view.applied(job._open(stack, *load_slots(job.slot, job.schedule, job.every), None)[0])
        yield begin
