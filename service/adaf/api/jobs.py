"""Runs a route's work on a thread: decode, call and encode, in one hop from the event loop."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from adaf.api.costs import Cost
from adaf.api.intake import Body
from adaf.api.limits import check_cost
from adaf.api.problems import HttpProblem
from adaf.api.scheduler import Watch
from adaf.api.service import Service, service_of
from adaf.phy.methods import listing
from adaf_client.bodies import BINARY, JSON, write_reply
from adaf_client.models.receiver import MethodRequest
from adaf_client.tensors import describe
from adaf_client.validation import suggest

Model = TypeVar("Model", bound=BaseModel)

# Requests below this do not queue behind large ones; the number of threads bounds their memory.
_SMALL = Cost(work=5e9, memory=32 * 2**20)


class Job:
    """One request, or one message of a stream, as its thread sees it."""

    _watch: Watch

    def __init__(self, connection: HTTPConnection, *, binary: bool | None = None) -> None:
        self.service: Service = service_of(connection)
        self.settings, self.store = self.service.settings, self.service.store
        self._route = connection.scope["route"].path_format
        self._binary = BINARY in connection.headers.get("accept", "") if binary is None else binary
        self._headers = {"Vary": "Accept"}
        self.fingerprint = ""

    async def run(
        self,
        body: Body,
        model: type[Model],
        work: Callable[["Job", Model], Response],
        departure: asyncio.Future[Any],
        *,
        fingerprint: bool = False,
    ) -> Response:
        """Decode `body` and answer it on a compute thread, unless the caller's `departure` comes first."""
        intake, self._watch = self.service.intake, Watch(self.settings, departure)

        @cache
        def decoded() -> Model:
            if fingerprint:
                self.fingerprint = body.digest()
            document = intake.decode(body, model)
            # The wire models take any name, because only the service knows its methods.
            if isinstance(document, MethodRequest):
                listing(document.method)
            return document

        return await self.service.compute.run(self._watch, lambda: work(self, decoded()), intake.check_room)

    @contextmanager
    def spend(self, cost: Cost, what: str) -> Iterator[None]:
        """Refuse a cost past the limits, or wait for its turn and its memory. `what` names its causes."""
        check_cost(self.settings, cost, what)
        if cost.work >= _SMALL.work or cost.memory >= _SMALL.memory:
            self._watch.require_long_lane()
        if cost.memory < _SMALL.memory:
            yield
            return
        with ExitStack() as held:
            with self._watch.clock_stopped():
                held.enter_context(self.service.memory.reserve(int(cost.memory)))
            yield

    @contextmanager
    def timing(self, estimator: str = "") -> Iterator[None]:
        """Measure the signal processing, for Server-Timing and the metrics."""
        began = time.perf_counter()
        yield
        seconds = time.perf_counter() - began
        self._headers["Server-Timing"] = f"compute;dur={1000 * seconds:.3f}"
        self.service.metrics.compute_seconds(self._route, estimator).observe(seconds)

    def reply(self, document: Any, status: int = 200, *, etag: str | None = None) -> Response:
        if etag:
            self._headers["ETag"] = etag
        content = write_reply(document, binary=self._binary)
        return Response(content, status, self._headers, BINARY if self._binary else JSON)


async def compute(
    request: Request, model: type[Model], work: Callable[[Job, Model], Response], *, fingerprint: bool = False
) -> Response:
    """Answer a request that has a body, on a compute thread. `fingerprint` asks for the body's digest.

    `work` may be stopped at any checkpoint, and run again from the start.
    """
    check_query(request)
    job = Job(request)
    job.service.compute.check_room()
    async with job.service.intake.receive(request) as body:
        # After the body, the only thing that can arrive is word that the caller has left.
        departure = asyncio.ensure_future(request.receive())
        try:
            return await job.run(body, model, work, departure, fingerprint=fingerprint)
        finally:
            departure.cancel()


async def look_up(request: Request, work: Callable[[Job], Response], query: Sequence[str] = ()) -> Response:
    """Answer a request that only needs the store, without waiting behind signal processing."""
    check_query(request, query)
    job = Job(request)
    return await job.service.storage.run(lambda: work(job))


def check_query(connection: HTTPConnection, known: Sequence[str] = ()) -> None:
    """Ignored, `/estimate?method=adaf` would quietly run another method."""
    for name in connection.query_params if connection.scope["query_string"] else ():
        if name not in known:
            detail = f"{describe(name)} is an unknown query parameter; {suggest(name, known)}"
            raise HttpProblem(422, "unknown_field", detail)
