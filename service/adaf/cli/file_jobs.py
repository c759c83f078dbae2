"""The work of `adaf train`, `estimate` and `detect`: from files, frame by frame, to a report."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Literal

import click
from tqdm import tqdm

from adaf.captures import formats, plots, results
from adaf.captures.frames import Frame, Recording
from adaf.captures.outputs import check_output, writing
from adaf.captures.reading import open_capture
from adaf.cli import file_reports
from adaf.cli.endpoints import Local, Remote, Reply, connect
from adaf.phy.errors import InputError, Notice, check_number
from adaf.phy.intake.framing import Layout
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.numerics.runtime import limit_blas_threads
from adaf.phy.results import UserDetection, UserEstimate

# Refusals that concern one frame, and need not end a long recording.
_FRAME_FAULTS = ("non_finite", "all_zeros")
# Refusals that a file's own faults, or antennas read in the wrong order, may explain.
_MISFITS = ("wrong_shape", "ambiguous_layout", "pilots_not_found")


@dataclass(frozen=True, kw_only=True)
class Job:
    """The options that the three commands share, as `file_options` describes them."""

    files: tuple[Path, ...]
    cell: str
    url: str | None
    file_format: str | None
    array: str | None
    axes: str | None
    start: int | Literal["auto"] | None
    prefix: bool | None
    num_blocks: int | None
    period: int | None
    max_frames: int | None
    max_cfo: float
    ignore_antennas: list[int]
    user_ids: tuple[str, ...]
    as_json: bool
    plot: Path | None
    force: bool
    out: Path | None
    method: str | None = None

    def train(self, together: bool, forgetting: float | None) -> None:
        if self.url and self.out:
            raise click.UsageError("with --url the service keeps the training; save it with adaf export")
        if together and self.user_ids:
            raise click.UsageError("--together trains every user; leave out --user")
        options = self._options({} if forgetting is None else {"forgetting": forgetting})
        with self._opened() as (endpoint, recording):
            target = endpoint.archive_path(self.out, self.force) if isinstance(endpoint, Local) else None
            if together:
                replies = [
                    _with(frame.warnings, endpoint.train(training_block=frame.blocks[0], **options))
                    for frame in self._frames(recording, training_only=True)
                ]
            else:
                endpoint.cell.user_indices(self.user_ids or None)
                senders = self.user_ids or [user.user_id for user in endpoint.cell.users]
                soundings, doubts = recording.soundings(senders)
                replies = [_with(doubts, endpoint.train(soundings=soundings, **options))]
            warnings = {
                tuple(warning.values()): warning for reply in replies for warning in reply["warnings"]
            }
            reply = replies[-1] | {"warnings": [*warnings.values()]}
            if target and isinstance(endpoint, Local):
                endpoint.save(target)
                reply = {"file": str(target)} | reply
        if self.as_json:
            click.echo(file_reports.as_json(reply))
        else:
            file_reports.print_training(reply)
        if self.plot:
            plots.plot_sectors(self.plot, reply["users"])

    def receive(self, operation: str, **includes: bool) -> None:
        if self.out:
            self._check_output(self.out, results.SUFFIXES)
        hidden = ["equalized"] if includes.get("include_equalized") is False else []
        if self.plot and hidden:
            includes["include_equalized"] = True
        options = self._options(includes) | {
            "method": self.method or DEFAULT_METHOD,
            "user_ids": self.user_ids or None,
        }
        with _spool(self.out) as spool, self._opened() as (endpoint, recording):
            gathered, shown = results.Results(spool), None
            for number, frame in enumerate(self._frames(recording, training_only=operation == "estimate")):
                alone = number == 0 and frame.progress == 1
                reply = _with(frame.warnings, _run(endpoint, operation, frame, options, alone))
                reply = {"frame": number, "start": frame.start} | reply
                if shown is None or not file_reports.any_found(shown):
                    shown = reply
                reply = reply | {"users": [user | dict.fromkeys(hidden) for user in reply["users"]]}
                gathered.add(reply)
                if self.as_json:
                    tqdm.write(file_reports.as_json(reply), sys.stdout)
            if self.out:
                gathered.save(self.out)
        if shown is None:
            raise InputError("wrong_shape", f"{self.files[0]} holds no frame; expected at least one")
        if self.plot:
            plots.plot_results(self.plot, gathered, shown)
        if not self.as_json:
            file_reports.print_results(gathered, shown)
        if not file_reports.any_found(shown):
            statuses = sorted({status for row in gathered.statuses for status in row})
            raise click.ClickException(f"no user has a result{self._hint()} [{', '.join(statuses)}]")

    def _hint(self) -> str:
        """Nothing in a raw file tells how it holds the antennas."""
        path, *others = self.files
        raw = (self.file_format or formats.suffix_of(path.name)[0]) in formats.RAW
        if raw and path.is_file() and not (others or self.axes):
            return f". If {path} holds one antenna after another, give --axes MN"
        return ""

    def _options(self, more: dict[str, Any]) -> dict[str, Any]:
        return {"max_cfo": self.max_cfo, "ignore_antennas": self.ignore_antennas} | more

    def _check_output(self, path: Path, suffixes: tuple[str, ...]) -> None:
        if path.exists() and any(file.exists() and path.samefile(file) for file in self.files):
            raise InputError("file_exists", f"{path} is the capture itself; choose another name")
        check_output(path, suffixes, self.force)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Local | Remote, Recording]]:
        limit_blas_threads()
        if self.plot:
            self._check_output(self.plot, plots.SUFFIXES)
            plots.check_plotting()
        axes = (self.axes or "").upper()
        layout = Layout(
            axes=axes.removeprefix("F") or None,
            start=self.start,
            num_blocks=self.num_blocks,
            prefix=self.prefix,
        )
        with connect(self.cell, self.url) as endpoint:
            cell = endpoint.cell
            check_number("max_cfo (subcarrier spacings)", self.max_cfo, 1e-6, cell.num_subcarriers / 2)
            if not cell.users:
                raise InputError("no_users", "the cell has 0 users; expected at least 1")
            with open_capture(
                self.files,
                num_antennas=cell.num_antennas,
                file_format=self.file_format,
                array=self.array,
                axes=axes,
            ) as samples:
                try:
                    yield (
                        endpoint,
                        Recording(samples, cell, layout, axes.startswith("F"), self.period, self.max_cfo),
                    )
                except InputError as error:
                    if error.code not in _MISFITS:
                        raise
                    causes = "".join(f". Note that {warning.detail}" for warning in samples.warnings)
                    raise InputError(error.code, error.detail + (causes or self._hint())) from None

    def _frames(self, recording: Recording, training_only: bool) -> Iterator[Frame]:
        """Yield the frames, behind a progress bar that appears on a terminal once the work proves long."""
        style = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        with tqdm(total=1.0, bar_format=style, delay=1, disable=None, leave=False) as bar:
            for count, frame in enumerate(
                islice(recording.frames(training_only=training_only), self.max_frames), 1
            ):
                yield frame
                bar.set_description_str(f"{count} frames", refresh=False)
                bar.update(min(max(frame.progress, count / (self.max_frames or 1e18)), 1) - bar.n)


@contextmanager
def _spool(out: Path | None) -> Iterator[IO[bytes] | None]:
    """Open a nameless file beside the output, where there must be room for as much."""
    with ExitStack() as stack:
        with writing(out or Path()):
            spool = stack.enter_context(TemporaryFile(dir=out.parent)) if out else None
        yield spool


def _run(
    endpoint: Local | Remote, operation: str, frame: Frame, options: dict[str, Any], alone: bool
) -> Reply:
    try:
        return endpoint.run(operation, frame.blocks, **options)
    except InputError as error:
        if alone or error.code not in _FRAME_FAULTS:
            raise
        cell, kind = endpoint.cell, UserEstimate if operation == "estimate" else UserDetection
        blank = dict.fromkeys(field.name for field in fields(kind)) | {"status": error.code}
        users = [blank | {"user_id": cell.users[k].user_id} for k in cell.user_indices(options["user_ids"])]
        warning = {"code": error.code, "detail": error.detail}
        return {"method": options["method"], "users": users, "warnings": [warning]}


def _with(warnings: Sequence[Notice], reply: Reply) -> Reply:
    return reply | {"warnings": [*map(asdict, warnings), *reply["warnings"]]}
