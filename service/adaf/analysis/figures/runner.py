"""Runs a sweep's frames through joblib, and reduces them to points with confidence intervals."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import joblib
import numpy as np
from scipy import stats

from adaf.analysis.figures.catalogue import SER, Case, Sweep
from adaf.analysis.figures.trials import Sample, Samples, run_frame, run_theory
from adaf.phy.errors import InputError
from adaf.simulation.scenario import Scenario

# Each cell's curves already average over many channels.
_THEORY_CELLS = 10
_CONNECT_SECONDS = 10


@dataclass(frozen=True, slots=True)
class Point:
    """A mean over `frames` frames and `users` user-frames, with its 95% confidence interval."""

    metric: str
    series: str
    case: Case
    snr_db: float
    value: float
    low: float
    high: float
    frames: int
    users: int
    failures: Counter[str]


def count_tasks(sweep: Sweep) -> int:
    return sum(1 for _ in _tasks(sweep))


def run_sweep(sweep: Sweep, seed: int, workers: int, advance: Callable[[], object]) -> list[Point]:
    """Run `sweep`, calling `advance` after each task.

    A frame's seed depends only on `seed` and its number, and results are reduced in that order, so
    the points do not depend on the workers. All cases share seeds, which sharpens comparisons.
    """
    tasks = list(_tasks(sweep))
    calls = (
        joblib.delayed(function)(sweep, sweep.cases[case].scenario, _frame_seed(seed, trial))
        for function, case, trial in tasks
    )
    gathered: dict[tuple[int, tuple[str, str, float]], list[Sample]] = defaultdict(list)
    results = joblib.Parallel(n_jobs=workers, return_as="generator", batch_size=1)(calls)
    try:
        for (_, case, _), samples in zip(tasks, results, strict=True):
            for key, sample in samples.items():
                gathered[case, key].append(sample)
            advance()
    except (MemoryError, BrokenExecutor):
        raise InputError(
            "too_large", "a worker ran out of memory or was killed; use fewer workers or smaller frames"
        ) from None
    points = [_point(sweep, sweep.cases[case], *key, samples) for (case, key), samples in gathered.items()]
    return sorted(points, key=lambda point: (point.metric, point.series, sweep.cases.index(point.case)))


@contextmanager
def dask_cluster(address: str, workers: int) -> Iterator[None]:
    """Send joblib's tasks to the scheduler at `address`, or to a new cluster on loopback if it is "local"."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("missing_extra", 'Dask is not installed; run: pip install ".[dask]"') from None
    with ExitStack() as stack:
        target = address
        if address == "local":
            count = joblib.effective_n_jobs(workers)
            target = stack.enter_context(
                LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
            )
        try:
            stack.enter_context(Client(target, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError("unreachable", f"no Dask scheduler answers at {address!r}: {error}") from None
        stack.enter_context(joblib.parallel_config(backend="dask"))
        yield


def _tasks(sweep: Sweep) -> Iterator[tuple[Callable[[Sweep, Scenario, int], Samples], int, int]]:
    cells = min(_THEORY_CELLS, max(2, sweep.trials // 20)) if sweep.forms else 0
    for function, count in ((run_frame, sweep.trials), (run_theory, cells)):
        for trial in range(count):
            for case in range(len(sweep.cases)):
                yield function, case, trial


def _frame_seed(seed: int, trial: int) -> int:
    return int(np.random.SeedSequence([seed, trial]).generate_state(1, np.uint64)[0])


def _point(sweep: Sweep, case: Case, metric: str, series: str, snr_db: float, samples: list[Sample]) -> Point:
    values = np.array([sample.value for sample in samples])
    users, mean = sum(sample.users for sample in samples), float(values.mean())
    low = high = mean
    if np.ptp(values) > 0:
        # Users of one frame share their fate, so whole frames are resampled.
        low, high = stats.bootstrap(
            (values,), np.mean, n_resamples=2000, batch=100, method="percentile", rng=np.random.default_rng(0)
        ).confidence_interval
    if metric == SER:
        # With few errors or none the bootstrap is too sure; no interval is narrower than the binomial one.
        scenario = case.scenario
        symbols = (
            users
            * (sweep.num_blocks - 1)
            * len(scenario.active_subcarriers or range(scenario.num_subcarriers))
        )
        least, most = stats.binomtest(round(mean * symbols), symbols).proportion_ci()
        low, high = min(low, least), max(high, most)
    failures = sum((sample.failures for sample in samples), Counter[str]())
    return Point(metric, series, case, snr_db, mean, float(low), float(high), len(samples), users, failures)
