"""Bounded resources: threads with a short queue, and memory for the requests that run."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from prometheus_client import Gauge

from adaf.api.problems import HttpProblem

Result = TypeVar("Result")


class Pool:
    """Runs blocking work off the event loop, and refuses what it has no room for."""

    def __init__(self, name: str, threads: int, queue: int, gauge: Gauge) -> None:
        self._name, self._room, self._jobs = name, threads + queue, 0
        self._executor = ThreadPoolExecutor(threads, f"adaf-{name}")
        self._gauge = gauge.labels(name)

    def check_room(self) -> None:
        if self._jobs >= self._room:
            detail = (
                f"the {self._name} queue is full, with {self._jobs} requests; nothing was done, so try again"
            )
            raise HttpProblem(503, "overloaded", detail)

    async def run(self, work: Callable[[], Result]) -> Result:
        self.check_room()
        self._count(1)
        try:
            return await asyncio.get_running_loop().run_in_executor(self._executor, work)
        finally:
            self._count(-1)

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _count(self, change: int) -> None:
        self._jobs += change
        self._gauge.set(self._jobs)


class MemoryBudget:
    """Makes large requests take turns, in order of arrival, so that they stay within `total` bytes."""

    def __init__(self, total: int) -> None:
        self._free = total
        self._waiting: deque[object] = deque()
        self._changed = threading.Condition()

    @contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        ticket = object()
        with self._changed:
            self._waiting.append(ticket)
            self._changed.wait_for(lambda: self._waiting[0] is ticket and size <= self._free)
            self._waiting.popleft()
            self._free -= size
            self._changed.notify_all()
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()
