"""Prometheus metrics. Every label's values come from the source code, never from a caller."""

import os
from functools import cache, partial
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_VERBS = ("GET", "HEAD", "POST", "PUT", "DELETE", "MESSAGE")


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        requests = Counter(
            "adaf_requests", "Requests answered.", ["route", "method", "status"], registry=registry
        )
        seconds = partial(Histogram, buckets=_SECONDS, registry=registry)
        # Each of these takes the labels' values and returns the series.
        self._requests = cache(requests.labels)
        self._seconds = cache(seconds("adaf_request_seconds", "Time to answer.", ["route"]).labels)
        self.compute_seconds = cache(
            seconds("adaf_compute_seconds", "Time in signal processing.", ["route", "estimator"]).labels
        )
        self.problems = Counter(
            "adaf_problems", "Problem documents sent.", ["code"], registry=registry
        ).labels
        self.jobs = Gauge(
            "adaf_jobs",
            "Requests running or queued.",
            ["pool"],
            multiprocess_mode="livesum",
            registry=registry,
        )
        self.streams = Gauge(
            "adaf_streams", "Open WebSockets.", multiprocess_mode="livesum", registry=registry
        )

    def count(self, route: str, method: str, status: int, seconds: float | None) -> None:
        self._requests(route, method if method in _VERBS else "other", status).inc()
        if seconds is not None:
            self._seconds(route).observe(seconds)

    def render(self) -> bytes:
        """Return the text for a scrape: with several workers, the sum over all of them."""
        folder = os.environ.get("PROMETHEUS_MULTIPROC_DIR")
        if not folder:
            return generate_latest(self._registry)
        _forget_dead_workers(Path(folder))
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry)


def _forget_dead_workers(folder: Path) -> None:
    """A killed worker's counts stay, but its jobs are gone."""
    if os.name != "posix":
        return
    for path in folder.glob("gauge_live*_*.db"):
        try:
            os.kill(int(path.stem.rpartition("_")[2]), 0)
        except OSError:
            path.unlink(missing_ok=True)
