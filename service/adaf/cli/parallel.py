"""Spreads a recording's frames over cores, or over a Dask cluster, through joblib."""

import math
import os
import pickle
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import chain, islice, takewhile
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import joblib

from adaf.phy.errors import InputError
from adaf.phy.numerics.runtime import prepare_process

Task = TypeVar("Task")
Result = TypeVar("Result")

# Seconds of work that repay starting workers, each of which must import the receiver and load its kernels.
WORTH_SECONDS = 6.0
# A batch is long beside the cost of sending it. A round is long beside the wait for its last batch.
_BATCH_SECONDS, _ROUND_SECONDS, _LEAST_BATCHES = 0.1, 6.0, 12
_SHORTEST_TASK = 1e-4
# A run holds about so many sample values, within these numbers of frames. Its results are held together.
_RUN_VALUES, _RUN_FRAMES = 1 << 23, (2, 8)


class _Share(NamedTuple):
    """What a worker needs to take part. No two commands have one `scratch` folder.

    Unless the workers are `shared`, they leave Ctrl-C to the command.
    """

    reopen: bytes
    folder: str
    scratch: str
    shared: bool


def spread(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    reopen: Callable[[], AbstractContextManager[Callable[[Task], Result]]],
    *,
    jobs: int | None = None,
    dask: str | None = None,
    stopped: Callable[[], bool] = bool,
) -> Generator[Result, None, None]:
    """Yield `work(task)` for each task, in order. An `InputError` is raised in its turn too.

    Tasks run in this process until those that are left prove worth `jobs` workers (None: one for each core),
    or go to the Dask scheduler at `dask`. Each worker enters `reopen()` once, for a `work` of its own that
    keeps the open files and the receiver. So `reopen` must pickle, tasks should say only where samples lie,
    and no result may depend on the tasks before it. Once `stopped()`, no more tasks are begun.
    """
    pending, ahead, spent = iter(tasks), deque[Task](), 0.0
    alone = dask is None and joblib.effective_n_jobs(jobs or -1) == 1
    ahead.extend(islice(pending, 1))
    done = 0
    while ahead and not stopped():
        began = perf_counter()
        result = work(ahead.popleft())
        # The first task loads or compiles the kernels, which then reach the workers through their cache.
        spent += (perf_counter() - began) * bool(done)
        yield result
        seconds = max(spent / max(done, 1), _SHORTEST_TASK)
        enough = 2 if dask else max(math.ceil(WORTH_SECONDS / seconds), 2)
        deciding = bool(done) and not alone
        ahead.extend(islice(pending, max((enough if deciding else 1) - len(ahead), 0)))
        if deciding and len(ahead) >= enough:
            rest = takewhile(lambda _: not stopped(), chain(ahead, pending))
            yield from _in_workers(rest, reopen, jobs or -1, dask, seconds, stopped)
            return
        done += 1


def run_length(frame_values: int) -> int:
    """Return how many frames of so many sample values make a run."""
    return min(max(_RUN_VALUES // frame_values, _RUN_FRAMES[0]), _RUN_FRAMES[1])


def spread_runs(
    begin: Callable[[], Callable[[Task], Result]],
    tasks: Iterable[Task],
    reopen: Callable[[], AbstractContextManager[Callable[[], Callable[[Task], Result]]]],
    length: int,
    *,
    jobs: int | None = None,
    dask: str | None = None,
    stopped: Callable[[], bool] = bool,
) -> Iterator[Result]:
    """Do as `spread` does, in runs of `length` tasks, each through a `work` that `begin` makes for it.

    So a result may depend on the tasks before it in its run, and still not on the workers.
    """
    pending = iter(tasks)
    runs = iter(lambda: [*islice(pending, length)], [])
    worked = spread(
        partial(_in_turn, begin), runs, partial(_for_runs, reopen), jobs=jobs, dask=dask, stopped=stopped
    )
    with closing(worked):
        for result in chain.from_iterable(worked):
            if isinstance(result, InputError):
                raise result
            yield result


@contextmanager
def _for_runs(
    reopen: Callable[[], AbstractContextManager[Any]],
) -> Iterator[Callable[[list[Any]], list[Any]]]:
    with reopen() as begin:
        yield partial(_in_turn, begin)


def _in_turn(begin: Callable[[], Callable[[Any], Any]], tasks: list[Any]) -> list[Any]:
    """Return the tasks' results as far as any `InputError`, which then ends the list."""
    results = []
    try:
        work = begin()
        for task in tasks:
            results.append(work(task))
    except InputError as error:
        results.append(error)
    return results


def _in_workers(
    tasks: Iterator[Any],
    reopen: object,
    jobs: int,
    dask: str | None,
    seconds: float,
    stopped: Callable[[], bool],
) -> Iterator[Any]:
    """Go round by round, because joblib alone would pile up results ahead of a slow reader."""
    size = math.ceil(_BATCH_SECONDS / seconds)
    batches = iter(lambda: [*islice(tasks, size)], [])
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="adaf-", ignore_cleanup_errors=True))
        begin = partial(_work_of, _Share(pickle.dumps(reopen), os.getcwd(), scratch, bool(dask)))
        if dask:
            from adaf.analysis.figures.runner import dask_cluster

            stack.enter_context(dask_cluster(dask, jobs))
            jobs = -1
        count = joblib.effective_n_jobs(jobs) * max(round(_ROUND_SECONDS / (size * seconds)), _LEAST_BATCHES)
        parallel = joblib.Parallel(jobs, return_as="generator", batch_size=1)
        try:
            while calls := [joblib.delayed(_in_turn)(begin, batch) for batch in islice(batches, count)]:
                yield from _unpacked(parallel(calls))
        except (MemoryError, BrokenExecutor):
            # Ctrl-C reaches a worker too, and ends one that is still starting.
            if stopped():
                return
            raise InputError(
                "too_large", "a worker ran out of memory or was killed; give fewer --jobs"
            ) from None


def _unpacked(batches: Iterator[list[Any]]) -> Iterator[Any]:
    try:
        for result in chain.from_iterable(batches):
            if isinstance(result, InputError):
                raise result
            yield result
    except (InputError, GeneratorExit):
        # Left unfinished, joblib would kill its workers and warn.
        deque(batches, maxlen=0)
        raise


_opened: dict[str, tuple[Callable[[Any], Any], ExitStack]] = {}
_opening = threading.Lock()


def _work_of(share: _Share) -> Callable[[Any], Any]:
    """Open a command's files on first use, and close those of the one before."""
    with _opening:
        if share.scratch not in _opened:
            while _opened:
                _opened.popitem()[1][1].close()
            prepare_process()
            if not share.shared:
                signal.signal(signal.SIGINT, signal.SIG_IGN)
            with suppress(OSError):
                os.chdir(share.folder)
            # What a worker unpacks there goes when the command ends, even if the worker is killed.
            usual, tempfile.tempdir = (
                tempfile.tempdir,
                share.scratch if os.path.isdir(share.scratch) else None,
            )
            try:
                stack = ExitStack()
                _opened[share.scratch] = stack.enter_context(pickle.loads(share.reopen)()), stack
            finally:
                tempfile.tempdir = usual
        return _opened[share.scratch][0]
