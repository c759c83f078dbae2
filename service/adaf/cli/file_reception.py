"""The work of `adaf estimate` and `adaf detect`: from files, frame by frame, to a report."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import click

from adaf.captures import plots, results
from adaf.captures.feeds import Watch, is_live, open_feed
from adaf.captures.frames import Frame, Recording
from adaf.captures.live_frames import LiveFrames
from adaf.captures.parts import Outcome, Part, Worked, frames_per_part, join, split, work_on
from adaf.captures.scoring import Scorer, open_sent
from adaf.cli import file_reports
from adaf.cli.endpoints import Local, Remote, Reply, reconnect
from adaf.cli.file_jobs import Job, with_warnings
from adaf.cli.file_options import check_live_options
from adaf.cli.interrupts import print_line, watching
from adaf.cli.parallel import run_length, spread_runs
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.results import UserDetection, UserEstimate
from adaf_client import AdafError

Work = Callable[[Part], Worked]


class _Following:
    """Detects frame after frame, each from what the last showed of its users."""

    def __init__(self, endpoint: Local, **options: Any) -> None:
        self._endpoint, self._options, self._states = endpoint, options, dict[str, Any]()

    def __call__(self, frame: Frame) -> Reply:
        reply = self._endpoint.run("detect", frame, last=self._states, **self._options)
        self._states = self._states | reply.pop("states")
        return reply


@dataclass(frozen=True, kw_only=True)
class Reception(Job):
    """`operation` is "estimate" or "detect", and `includes` are its options that add to a reply."""

    operation: str
    includes: dict[str, bool]
    method: str | None
    jobs: int | None
    dask: str | None
    sent: Path | None = None
    sent_array: str | None = None

    def run(self) -> None:
        if self.sent_array and not self.sent:
            raise click.UsageError("--sent-array names an array of --sent; give both")
        if self.out:
            self.check_output(self.out, results.SUFFIXES, self.sent)
        hidden = ["equalized"] if self.includes.get("include_equalized") is False else []
        if live := is_live(self.files):
            check_live_options(self.array, self.axes, self.jobs, self.dask)
        summary, failure = file_reports.Summary(), None
        with ExitStack() as stack:
            endpoint, recording = stack.enter_context(self.opened())
            recording = self._to_read(recording if live else recording.settled())
            flat = any(user.data_mask is not None for user in endpoint.cell.users)
            spool = stack.enter_context(results.spooling(self.out, flat)) if self.out or self.plot else None
            watch = stack.enter_context(watching(self.timeout))
            try:
                with closing(self._replies(endpoint, recording, watch)) as replies:
                    for reply in replies:
                        summary.add(reply)
                        reply = reply | {"users": [user | dict.fromkeys(hidden) for user in reply["users"]]}
                        if spool:
                            spool.add(reply)
                        if self.as_json:
                            print_line(file_reports.as_json(reply), live)
            except (InputError, AdafError, BrokenPipeError, KeyboardInterrupt) as error:
                if not summary.frames:
                    raise
                failure = error  # What was decoded is still saved.
            if not summary.frames:
                raise InputError("wrong_shape", f"{self.files[0]} holds no frame; expected at least one")
            if spool:
                gathered = spool.results()
                if self.out:
                    gathered.save(self.out)
                if self.plot:
                    self._draw(self.plot, endpoint, None if live else recording, gathered, summary.shown)
        if not (self.as_json or isinstance(failure, BrokenPipeError)):
            summary.report(f"The samples were {recording.tuning.describe()}. " if recording.tuning else "")
        if failure:
            raise failure
        if not file_reports.any_found(summary.shown):
            statuses = sorted({status for counts in summary.statuses.values() for status in counts})
            raise click.ClickException(f"no user has a result{self.hint()} [{', '.join(statuses)}]")

    def _draw(
        self,
        path: Path,
        endpoint: Local | Remote,
        recording: Recording | None,
        gathered: results.Results,
        shown: Mapping[str, Any],
    ) -> None:
        cell, seen = endpoint.cell, None
        if recording and self.operation == "detect" and file_reports.any_found(shown):
            # No frame was kept, so the recording is walked again as far as the one to draw.
            number = plots.frame_to_draw(gathered)
            read = partial(work_on, recording, lambda frame: frame, number + 1)
            outcomes = join(recording, map(read, split(recording)), read, number + 1)
            frame = next(islice(outcomes, number, None)).result
            options = self.options({"method": gathered.method, "user_ids": self.user_ids or None})
            try:
                seen = endpoint.inspect(frame, **options)
            except InputError as error:
                # A service's limits may admit a detection, and not the curves.
                click.echo(f"{path} will not show the frame's blocks: {error.detail}", err=True)
            shown = {"frame": number, "users": []} if seen else shown
        rate = self.rate or cell.num_subcarriers * cell.subcarrier_spacing_hz
        clock = plots.Clock(
            recording.tuning.rate_hz if recording and recording.tuning else rate, cell.subcarrier_spacing_hz
        )
        plots.plot_results(path, gathered, shown, seen=seen, clock=clock)

    def _replies(
        self, endpoint: Local | Remote, recording: Recording, watch: Watch
    ) -> Generator[Reply, None, None]:
        cell = endpoint.cell
        notes = self._without_data(cell, recording)
        with ExitStack() as stack:
            scorer = None
            if self.sent:
                sent = stack.enter_context(open_sent(self.sent, self.sent_array))
                scorer = Scorer(sent, cell, self.user_ids or None, recording.blocks_read[1])
            source = self._as_they_come if is_live(self.files) else self._from_files
            outcomes = stack.enter_context(closing(source(endpoint, recording, watch)))
            for number, (result, start, progress, warnings) in enumerate(outcomes):
                if isinstance(result, InputError):
                    if number == 0 and progress == 1:
                        raise result
                    result = self._blank(cell, result)
                reply = {"frame": number, "start": start} | with_warnings((*notes, *warnings), result)
                last = progress == 1 and number + 1 != self.max_frames and not watch.stopped()
                yield scorer.score(reply, last) if scorer else reply

    def _from_files(
        self, endpoint: Local | Remote, recording: Recording, watch: Watch
    ) -> Generator[Outcome, None, None]:
        begin = partial(self._work, endpoint, recording)
        settled = {
            name: getattr(recording, name) for name in ("layout", "period", "tuning", "early", "pilots_only")
        }
        reopen = partial(self._reopened, endpoint.cell_id, endpoint.cell, settled)
        with closing(self._worked(recording, begin, reopen, watch)) as worked:
            yield from self.with_progress(
                join(recording, worked, lambda part: begin()(part), self.max_frames)
            )

    def _as_they_come(
        self, endpoint: Local | Remote, recording: Recording, watch: Watch
    ) -> Generator[Outcome, None, None]:
        with open_feed(self.files[0], self.file_format, endpoint.cell.num_antennas, watch) as feed:
            frames = LiveFrames(
                recording.tuning.apply(feed) if recording.tuning else feed, recording, self._use(endpoint)
            )
            yield from islice(frames, self.max_frames)
            for warning in feed.warnings:
                watch.tell(f"warning: {warning.detail} [{warning.code}]")
            if frames.dropped:
                watch.tell(
                    f"The frames in {recording.recorded_at(frames.dropped)} samples were dropped in all."
                )

    def _without_data(self, cell: Cell, recording: Recording) -> tuple[Notice, ...]:
        if self.operation != "detect" or self.cell or cell.grid.data.any():
            return ()
        detail = f"{recording.samples.name} holds pilots and no uplink data, so there are CFOs but no bits"
        return (Notice("no_uplink", detail),)

    def _worked(
        self, recording: Recording, begin: Callable[[], Work], reopen: Any, watch: Watch
    ) -> Generator[Worked, None, None]:
        # A service is shared, so it gets one request at a time unless more are asked for.
        parts, jobs = split(recording), self.jobs or (1 if self.url else None)
        cell, length = recording.cell, 1
        if self.operation == "detect" and not self.url:
            values = (recording.frame_blocks or 1) * cell.num_subcarriers * cell.num_antennas
            length = max(run_length(values) // frames_per_part(recording), 1)
        spread = partial(spread_runs, jobs=jobs, dask=self.dask, stopped=watch.stopped)
        if self.max_frames:
            # Only the parts that are likely to be needed should decide whether workers are started.
            likely = islice(parts, self.max_frames // frames_per_part(recording) + 1)
            yield from spread(begin, likely, reopen, length)
        yield from spread(begin, parts, reopen, length)

    def _to_read(self, recording: Recording) -> Recording:
        return replace(recording, pilots_only=self.operation == "estimate")

    def _use(self, endpoint: Local | Remote) -> Callable[[Frame], Reply]:
        """Begin a run: each frame that is detected here starts from the one before."""
        options = self.options({**self.includes, "user_ids": self.user_ids or None})
        options["method"] = self.method or DEFAULT_METHOD
        if self.plot and self.operation == "detect":
            options["include_equalized"] = True
        if isinstance(endpoint, Local) and self.operation == "detect":
            return _Following(endpoint, **options)
        return partial(endpoint.run, self.operation, **options)

    def _work(self, endpoint: Local | Remote, recording: Recording) -> Work:
        return partial(work_on, recording, self._use(endpoint), self.max_frames)

    @contextmanager
    def _reopened(self, cell_id: str, cell: Cell, settled: dict[str, Any]) -> Iterator[Callable[[], Work]]:
        with reconnect(cell_id, cell, self.url) as endpoint, self.recording(cell) as recording:
            yield partial(self._work, endpoint, replace(recording, **settled))

    def _blank(self, cell: Cell, error: InputError) -> Reply:
        kind = UserEstimate if self.operation == "estimate" else UserDetection
        blank = dict.fromkeys(field.name for field in fields(kind)) | {"status": error.code}
        users = [blank | {"user_id": cell.users[k].user_id} for k in cell.user_indices(self.user_ids or None)]
        warning = {"code": error.code, "detail": error.detail}
        return {"method": self.method or DEFAULT_METHOD, "users": users, "warnings": [warning]}
