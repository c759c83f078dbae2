"""The work of `adaf estimate` and `adaf detect`: from files, frame by frame, to a report."""

import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import click
from tqdm import tqdm

from adaf.captures import plots, results
from adaf.captures.frames import Recording
from adaf.captures.outputs import writing
from adaf.captures.parts import Part, Worked, frames_per_part, join, split, work_on
from adaf.captures.scoring import Scorer, open_sent
from adaf.cli import file_reports
from adaf.cli.endpoints import Local, Remote, Reply, reconnect
from adaf.cli.file_jobs import Job, with_warnings
from adaf.cli.parallel import run_length, spread_runs
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.results import UserDetection, UserEstimate
from adaf.phy.runs import Memory, RunReceiver

Work = Callable[[Part], Worked]


class _LocalRun(Local):
    """An endpoint for one run of frames."""

    def __init__(self, endpoint: Local) -> None:
        vars(self).update(vars(endpoint))
        self._receiver = RunReceiver(self._receiver, Memory())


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
        with _spool(self.out) as spool, self.opened() as (endpoint, recording):
            flat = any(user.data_mask is not None for user in endpoint.cell.users)
            gathered, shown = results.Results(spool, flat), None
            with closing(self._replies(endpoint, recording)) as replies:
                for reply in replies:
                    if shown is None or not file_reports.any_found(shown):
                        shown = reply
                    reply = reply | {"users": [user | dict.fromkeys(hidden) for user in reply["users"]]}
                    gathered.add(reply)
                    if self.as_json:
                        tqdm.write(file_reports.as_json(reply), sys.stdout)
            if self.out:
                gathered.save(self.out)
            if self.plot and shown:
                self._draw(self.plot, endpoint, recording, gathered, shown)
        if shown is None:
            raise InputError("wrong_shape", f"{self.files[0]} holds no frame; expected at least one")
        if not self.as_json:
            file_reports.print_results(gathered, shown)
        if not file_reports.any_found(shown):
            statuses = sorted({status for row in gathered.statuses for status in row})
            raise click.ClickException(f"no user has a result{self.hint()} [{', '.join(statuses)}]")

    def _draw(
        self,
        path: Path,
        endpoint: Local | Remote,
        recording: Recording,
        gathered: results.Results,
        shown: Reply,
    ) -> None:
        cell, seen = endpoint.cell, None
        if self.operation == "detect" and file_reports.any_found(shown):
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
        clock = plots.Clock(cell.num_subcarriers * cell.subcarrier_spacing_hz, cell.subcarrier_spacing_hz)
        plots.plot_results(path, gathered, shown, seen=seen, clock=clock)

    def _replies(self, endpoint: Local | Remote, recording: Recording) -> Generator[Reply, None, None]:
        cell, recording = endpoint.cell, self._to_read(recording)
        notes = self._without_data(cell, recording)
        with ExitStack() as stack:
            scorer = None
            if self.sent:
                sent = stack.enter_context(open_sent(self.sent, self.sent_array))
                scorer = Scorer(sent, cell, self.user_ids or None, recording.blocks_read[1])
            begin = partial(self._work, endpoint, recording)
            reopen = partial(self._reopened, endpoint.cell_id, cell)
            worked = stack.enter_context(closing(self._worked(recording, begin, reopen)))
            outcomes = self.with_progress(
                join(recording, worked, lambda part: begin()(part), self.max_frames)
            )
            for number, (result, start, progress, warnings) in enumerate(outcomes):
                if isinstance(result, InputError):
                    if number == 0 and progress == 1:
                        raise result
                    result = self._blank(cell, result)
                reply = {"frame": number, "start": start} | with_warnings((*notes, *warnings), result)
                yield (
                    scorer.score(reply, progress == 1 and number + 1 != self.max_frames) if scorer else reply
                )

    def _without_data(self, cell: Cell, recording: Recording) -> tuple[Notice, ...]:
        if self.operation != "detect" or self.cell or cell.grid.data.any():
            return ()
        detail = f"{recording.samples.name} holds pilots and no uplink data, so there are CFOs but no bits"
        return (Notice("no_uplink", detail),)

    def _worked(
        self, recording: Recording, begin: Callable[[], Work], reopen: Any
    ) -> Generator[Worked, None, None]:
        # A service is shared, so it gets one request at a time unless more are asked for.
        parts, jobs = split(recording), self.jobs or (1 if self.url else None)
        cell, length = recording.cell, 1
        if self.operation == "detect" and not self.url:
            values = (recording.frame_blocks or 1) * cell.num_subcarriers * cell.num_antennas
            length = max(run_length(values) // frames_per_part(recording), 1)
        if self.max_frames:
            # Only the parts that are likely to be needed should decide whether workers are started.
            likely = islice(parts, self.max_frames // frames_per_part(recording) + 1)
            yield from spread_runs(begin, likely, reopen, length, jobs=jobs, dask=self.dask)
        yield from spread_runs(begin, parts, reopen, length, jobs=jobs, dask=self.dask)

    def _to_read(self, recording: Recording) -> Recording:
        return replace(recording, pilots_only=self.operation == "estimate")

    def _work(self, endpoint: Local | Remote, recording: Recording) -> Work:
        """Begin a run: each frame that is detected here starts from the one before."""
        endpoint = _LocalRun(endpoint) if isinstance(endpoint, Local) else endpoint
        options = self.options({**self.includes, "user_ids": self.user_ids or None})
        if self.plot and self.operation == "detect":
            options["include_equalized"] = True
        run = partial(endpoint.run, self.operation, method=self.method or DEFAULT_METHOD, **options)
        return partial(work_on, recording, run, self.max_frames)

    @contextmanager
    def _reopened(self, cell_id: str, cell: Cell) -> Iterator[Callable[[], Work]]:
        with reconnect(cell_id, cell, self.url) as endpoint, self.recording(cell) as recording:
            yield partial(self._work, endpoint, self._to_read(recording))

    def _blank(self, cell: Cell, error: InputError) -> Reply:
        kind = UserEstimate if self.operation == "estimate" else UserDetection
        blank = dict.fromkeys(field.name for field in fields(kind)) | {"status": error.code}
        users = [blank | {"user_id": cell.users[k].user_id} for k in cell.user_indices(self.user_ids or None)]
        warning = {"code": error.code, "detail": error.detail}
        return {"method": self.method or DEFAULT_METHOD, "users": users, "warnings": [warning]}


@contextmanager
def _spool(out: Path | None) -> Iterator[IO[bytes] | None]:
    """Open a nameless file beside the output, where there must be room for as much."""
    with ExitStack() as stack:
        with writing(out or Path()):
            spool = stack.enter_context(TemporaryFile(dir=out.parent)) if out else None
        yield spool
