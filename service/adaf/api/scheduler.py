"""Shares the compute threads out so that no request can hold up the service.

Every request starts in the short lane. One that is large, or that proves slow, moves to the long lane and
frees its place. If it has to queue there, it drops what it has done and later starts again, so that nothing
that waits holds a thread or working memory. Work must therefore pass no checkpoint after it has written.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from prometheus_client import Gauge
from starlette.requests import ClientDisconnect

from adaf.api.pools import Lane, Threads
from adaf.api.problems import HttpProblem
from adaf.api.settings import Settings
from adaf.phy.interruption import watched

Result = TypeVar("Result")

SHORT_SECONDS = 0.5
_LOOK_EVERY_S = 0.05


class _Postponed(Exception):
    """The work is to start again in the long lane."""


class Watch:
    """One request's standing, which its thread consults at each checkpoint."""

    def __init__(self, settings: Settings, departure: asyncio.Future[Any]) -> None:
        self._seconds, self._deadline = settings.deadline_seconds, math.inf
        self.departure = departure
        self.long = self.in_the_way = False

    def run(self, work: Callable[[], Result]) -> Result:
        self._deadline = time.monotonic() + self._seconds
        with watched(self._check):
            self._check()
            return work()

    def require_long_lane(self) -> None:
        if not self.long:
            raise _Postponed

    @contextmanager
    def clock_stopped(self) -> Iterator[None]:
        left, self._deadline = self._deadline - time.monotonic(), math.inf
        yield
        self._deadline = time.monotonic() + left

    def _check(self) -> None:
        if self.departure.done():
            raise ClientDisconnect
        if self.in_the_way:
            self.require_long_lane()
        if time.monotonic() > self._deadline:
            # Not a 503 or a 504, which clients repeat.
            raise HttpProblem(
                413,
                "deadline_exceeded",
                f"the work was stopped after {self._seconds} s (ADAF_DEADLINE_SECONDS), and nothing changed; "
                "expected a smaller request, or a longer deadline",
            )


class Scheduler:
    def __init__(self, settings: Settings, gauge: Gauge) -> None:
        self._short, self._long = (
            Lane(name, settings.compute_threads, settings.max_queue, gauge) for name in ("compute", "long")
        )
        self._threads = Threads("compute")

    def check_room(self) -> None:
        self._short.check_room()

    async def run(self, watch: Watch, work: Callable[[], Result], admit_long: Callable[[], None]) -> Result:
        """Return what `work` does. `admit_long` may raise to keep it out of the long lane's queue."""
        try:
            return await self._start_short(watch, work)
        except _Postponed:
            pass
        if not self._long.enter_if_free():
            admit_long()
            await self._long.enter(watch.departure)
        watch.long = True
        try:
            return await self._threads.run(lambda: watch.run(work))
        finally:
            self._long.leave()

    def close(self) -> None:
        self._threads.close()

    async def _start_short(self, watch: Watch, work: Callable[[], Result]) -> Result:
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def move_on() -> None:
            nonlocal timer
            if self._long.enter_if_free():
                watch.long = True
                self._short.leave()
            else:
                watch.in_the_way = bool(self._short.waiting)
                timer = loop.call_later(_LOOK_EVERY_S, move_on)

        await self._short.enter(watch.departure)
        timer = loop.call_later(SHORT_SECONDS, move_on)
        try:
            return await self._threads.run(lambda: watch.run(work))
        finally:
            timer.cancel()
            (self._long if watch.long else self._short).leave()
