"""What `adaf train`, `estimate` and `detect` share: their options, and opening the cell and the capture."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tqdm import tqdm

from adaf.captures import formats, plots
from adaf.captures.feeds import is_live
from adaf.captures.frames import Recording
from adaf.captures.outputs import check_distinct, check_output
from adaf.captures.parts import Outcome
from adaf.captures.reading import open_capture
from adaf.captures.samples import Samples
from adaf.captures.traces import Trace, is_trace, open_trace
from adaf.cli.endpoints import Local, Remote, Reply, connect
from adaf.cli.file_tuning import tuned
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Layout
from adaf.phy.numerics.runtime import prepare_process

# Refusals that a file's own faults, or antennas read in the wrong order, may explain.
_MISFITS = ("wrong_shape", "ambiguous_layout", "pilots_not_found")


@dataclass(frozen=True, kw_only=True)
class Job:
    """The options that the three commands share, as `file_options` describes them."""

    files: tuple[Path, ...]
    cell: str | None
    url: str | None
    file_format: str | None
    array: str | None
    axes: str | None
    rate: float | None
    center: float | None
    carrier: float | None
    consecutive: bool
    timeout: float | None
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

    @contextmanager
    def opened(self) -> Iterator[tuple[Local | Remote, Recording]]:
        prepare_process()
        if self.plot:
            self.check_output(self.plot, plots.SUFFIXES)
            plots.check_plotting()
        with ExitStack() as stack:
            trace = None
            if self.cell is None:
                if self.array or self.axes or is_live(self.files):
                    raise InputError(
                        "missing_field", "with --array, --axes or a live source, --cell is needed; give it"
                    )
                trace = stack.enter_context(open_trace(self.files))
            name, described = (
                (Path(trace.samples.name).name, trace.cell) if trace else (self.cell or "", None)
            )
            endpoint = stack.enter_context(connect(name, self.url, described))
            endpoint.cell.check_search(self.max_cfo)
            recording = stack.enter_context(self.recording(endpoint.cell, trace))
            try:
                yield endpoint, tuned(recording, endpoint, self.rate, self.center, self.carrier, self.start)
            except InputError as error:
                if error.code not in _MISFITS:
                    raise
                causes = "".join(f". Note that {warning.detail}" for warning in recording.samples.warnings)
                raise InputError(error.code, error.detail + (causes or self.hint())) from None

    @contextmanager
    def recording(self, cell: Cell, trace: Trace | None = None) -> Iterator[Recording]:
        axes = (self.axes or "").upper()
        layout = Layout(
            axes=axes.removeprefix("F") or None,
            start=max(self.start, 0) if isinstance(self.start, int) else self.start,
            num_blocks=self.num_blocks,
            prefix=self.prefix,
        )
        with ExitStack() as stack:
            live = is_live(self.files)
            if not (trace or live or self.array or axes) and cell.num_blocks and is_trace(self.files):
                trace = stack.enter_context(open_trace(self.files))
                _check_trace(trace, cell)
            if trace:
                # Slots are padded where radios cannot be relied on to keep time.
                start = layout.start if layout.start is not None else "auto" if trace.lead else 0
                samples, axes = trace.samples, "FNM"
                layout = replace(layout, axes="NM", start=start, prefix=True)
            elif live:
                # The stream is opened once all else is ready, and gives the samples a window at a time.
                none = np.zeros((0, cell.num_antennas), np.complex64)
                samples = Samples.of(str(self.files[0]), none.dtype, none.shape, none.__getitem__)
            else:
                samples = stack.enter_context(
                    open_capture(
                        self.files,
                        num_antennas=cell.num_antennas,
                        file_format=self.file_format,
                        array=self.array,
                        axes=axes,
                        consecutive=self.consecutive,
                    )
                )
            yield Recording(samples, cell, layout, axes.startswith("F"), self.period, self.max_cfo)

    def options(self, more: dict[str, Any]) -> dict[str, Any]:
        return {"max_cfo": self.max_cfo, "ignore_antennas": self.ignore_antennas} | more

    def hint(self) -> str:
        """Nothing in a raw file tells how it holds the antennas."""
        path, *others = self.files
        raw = (self.file_format or formats.suffix_of(path.name)[0]) in formats.RAW
        if raw and path.is_file() and not (others or self.axes):
            return f". If {path} holds one antenna after another, give --axes MN"
        return ""

    def check_output(self, path: Path, suffixes: tuple[str, ...], sent: Path | None = None) -> None:
        check_distinct(
            path, dict.fromkeys(self.files, "the capture itself") | ({sent: "what was sent"} if sent else {})
        )
        check_output(path, suffixes, self.force)

    def with_progress(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """Yield them behind a progress bar, which appears on a terminal once the work proves long."""
        style = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        with tqdm(total=1.0, bar_format=style, delay=1, disable=None, leave=False) as bar:
            for count, outcome in enumerate(outcomes, 1):
                yield outcome
                bar.set_description_str(f"{count} frames", refresh=False)
                bar.update(min(max(outcome.progress, count / (self.max_frames or 1e18)), 1) - bar.n)


def with_warnings(warnings: Sequence[Notice], reply: Reply) -> Reply:
    return reply | {"warnings": [*map(asdict, warnings), *reply["warnings"]]}


def _check_trace(trace: Trace, cell: Cell) -> None:
    def timing(each: Cell) -> tuple[int, list[int]]:
        return each.num_subcarriers, each.prefixes_of(each.num_blocks or 0).tolist()

    if timing(trace.cell) != timing(cell):
        raise InputError(
            "wrong_shape",
            f"a frame of {trace.samples.name} has {trace.cell.num_blocks} blocks of "
            f"{trace.cell.num_subcarriers} samples; the cell has {cell.num_blocks} of "
            f"{cell.num_subcarriers}, or other prefixes. Leave out --cell, or name the samples with --array",
        )
