"""Bounded resources: threads, places to run with a queue for them, and memory."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from prometheus_client import Gauge
from starlette.requests import ClientDisconnect

from adaf.api.problems import overloaded
from adaf.phy.interruption import checkpoint

Result = TypeVar("Result")

_LOOK_EVERY_S = 0.1


class Threads:
    """Runs blocking work off the event loop at once, on as many threads as that takes.

    Unlike an executor's, they do not keep a stopping process alive past the drain.
    """

    def __init__(self, name: str) -> None:
        self._name, self._started, self._busy = name, 0, 0
        self._queue: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = SimpleQueue()

    async def run(self, work: Callable[[], Result]) -> Result:
        if self._started <= self._busy:
            threading.Thread(target=self._serve, name=f"adaf-{self._name}", daemon=True).start()
            self._started += 1
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._busy += 1
        self._queue.put((work, future))
        try:
            return await future
        finally:
            self._busy -= 1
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


class Lane:
    """So many places to run, taken in order of arrival. It refuses what its queue has no room for."""

    def __init__(self, name: str, places: int, queue: int, gauge: Gauge) -> None:
        self._name, self._places, self._room = name, places, places + queue
        self._gauge, self._taken = gauge.labels(name), 0
        self.waiting: deque[asyncio.Future[None]] = deque()

    def check_room(self) -> None:
        if (jobs := self._taken + len(self.waiting)) >= self._room:
            raise overloaded(f"the {self._name} queue is full at {jobs} requests")

    def enter_if_free(self) -> bool:
        if free := self._taken < self._places:
            self._taken += 1
            self._gauge.inc()
        return free

    async def enter(self, departure: asyncio.Future[Any] | None = None) -> None:
        """Wait for a place, unless the caller's `departure` comes first."""
        if self.enter_if_free():
            return
        self.check_room()
        self.waiting.append(turn := asyncio.get_running_loop().create_future())
        self._gauge.inc()
        try:
            await asyncio.wait({turn, departure or turn}, return_when=asyncio.FIRST_COMPLETED)
            if departure is not None and departure.done():
                raise ClientDisconnect
        except BaseException:
            if turn.done():
                self.leave()
            else:
                self.waiting.remove(turn)
                self._gauge.dec()
            raise

    def leave(self) -> None:
        self._gauge.dec()
        if self.waiting:
            self.waiting.popleft().set_result(None)
        else:
            self._taken -= 1


class Pool:
    """Threads with a queue, for work that is always short."""

    def __init__(self, name: str, threads: int, queue: int, gauge: Gauge) -> None:
        self._lane, self._threads = Lane(name, threads, queue, gauge), Threads(name)

    async def run(self, work: Callable[[], Result]) -> Result:
        await self._lane.enter()
        try:
            return await self._threads.run(work)
        finally:
            self._lane.leave()

    def close(self) -> None:
        self._threads.close()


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
            try:
                while self._waiting[0] is not ticket or size > self._free:
                    self._changed.wait(_LOOK_EVERY_S)
                    checkpoint()
                self._free -= size
            finally:
                self._waiting.remove(ticket)
                self._changed.notify_all()
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()
