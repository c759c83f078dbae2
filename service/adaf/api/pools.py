"""Bounded resources: threads with a short queue, and memory for the requests that run."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from prometheus_client import Gauge

from adaf.api.problems import HttpProblem

Result = TypeVar("Result")


class Pool:
    """Runs blocking work off the event loop, and refuses what it has no room for.

    Unlike an executor's, its threads do not keep a stopping process alive past the drain.
    """

    def __init__(self, name: str, threads: int, queue: int, gauge: Gauge) -> None:
        self._name, self._threads, self._room, self._jobs = name, threads, threads + queue, 0
        self._gauge = gauge.labels(name)
        self._queue: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = SimpleQueue()
        self._started = 0

    @property
    def busy(self) -> bool:
        """Whether new work would have to wait."""
        return self._jobs >= self._threads

    def check_room(self) -> None:
        if self._jobs >= self._room:
            detail = (
                f"the {self._name} queue is full at {self._jobs} requests; nothing was done, so try again"
            )
            raise HttpProblem(503, "overloaded", detail)

    async def run(self, work: Callable[[], Result]) -> Result:
        self.check_room()
        if self._started <= self._jobs and self._started < self._threads:
            threading.Thread(target=self._serve, name=f"adaf-{self._name}", daemon=True).start()
            self._started += 1
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs += 1
        self._gauge.set(self._jobs)
        self._queue.put((work, future))
        try:
            return await future
        finally:
            self._jobs -= 1
            self._gauge.set(self._jobs)
            # An exception's traceback holds this frame, and through it the samples, until a collection.
            del future

    def close(self) -> None:
        for _ in range(self._started):
            self._queue.put(None)

    def _serve(self) -> None:
        while job := self._queue.get():
            _perform(*job)
            del job


def _perform(work: Callable[[], Result], future: asyncio.Future[Result]) -> None:
    if future.cancelled():
        return
    # The loop is closed if the drain ran out meanwhile.
    with suppress(RuntimeError):
        future.get_loop().call_soon_threadsafe(_settle, future, *_outcome(work))
    del future


def _outcome(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return work(), None
    except Exception as error:
        return None, error


def _settle(future: asyncio.Future[Any], result: Any, error: Exception | None) -> None:
    if future.cancelled():
        return
    if error is None:
        future.set_result(result)
    else:
        future.set_exception(error)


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
