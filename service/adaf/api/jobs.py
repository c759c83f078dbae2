"""Runs a route's work on a thread: decode, call and encode, in one hop from the event loop."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from adaf.api.costs import Cost
from adaf.api.limits import check_cost
from adaf.api.problems import HttpProblem
from adaf.api.service import Service, service_of
from adaf.phy.methods import listing
from adaf_client.bodies import BINARY, JSON, write_body
from adaf_client.models.receiver import MethodRequest
from adaf_client.tensors import describe
from adaf_client.validation import suggest

Model = TypeVar("Model", bound=BaseModel)

# Requests below this do not queue behind large ones; the number of threads bounds their memory.
_SMALL_BYTES = 32 * 2**20


class Job:
    """One request, as its thread sees it."""

    def __init__(self, request: Request, query: Sequence[str] = ()) -> None:
        # Ignored, `/estimate?method=adaf` would quietly run another method.
        for name in request.query_params if request.scope["query_string"] else ():
            if name not in query:
                detail = f"{describe(name)} is an unknown query parameter; {suggest(name, query)}"
                raise HttpProblem(422, "unknown_field", detail)
        self.service: Service = service_of(request)
        self.settings, self.store = self.service.settings, self.service.store
        self._scope = request.scope
        self._binary = BINARY in request.headers.get("accept", "")
        self._headers = {"Vary": "Accept"}
        self.fingerprint = ""

    @contextmanager
    def spend(self, cost: Cost, what: str) -> Iterator[None]:
        """Refuse a cost past the limits, or wait until its memory is free. `what` names its causes."""
        check_cost(self.settings, cost, what)
        if cost.memory < _SMALL_BYTES:
            yield
            return
        with self.service.memory.reserve(int(cost.memory)):
            yield

    @contextmanager
    def timing(self, estimator: str = "") -> Iterator[None]:
        """Measure the signal processing, for Server-Timing and the metrics."""
        began = time.perf_counter()
        yield
        seconds = time.perf_counter() - began
        self._headers["Server-Timing"] = f"compute;dur={1000 * seconds:.3f}"
        # The gateway counts it once the reply has gone.
        self._scope["computed"] = estimator, seconds

    def reply(self, document: Any, status: int = 200, *, etag: str | None = None) -> Response:
        """Encode dictionaries, dataclasses and arrays as they are. NaN becomes null."""
        if etag:
            self._headers["ETag"] = etag
        content = write_body(document, binary=self._binary, dump=orjson.dumps, verbatim=_verbatim)
        return Response(content, status, self._headers, BINARY if self._binary else JSON)


def _verbatim(text: str) -> orjson.Fragment:
    """Scanning base64 for characters to escape takes longer than making it."""
    return orjson.Fragment(f'"{text}"')


async def compute(
    request: Request, model: type[Model], work: Callable[[Job, Model], Response], *, fingerprint: bool = False
) -> Response:
    """Answer a request that has a body, on a compute thread. `fingerprint` asks for the body's digest."""
    job = Job(request)
    pool, intake = job.service.compute, job.service.intake

    def run() -> Response:
        if departure is not None and departure.done():
            raise ClientDisconnect
        if fingerprint:
            job.fingerprint = body.digest()
        decoded = intake.decode(body, model)
        # The wire models take any name, because only the service knows its methods.
        if isinstance(decoded, MethodRequest):
            listing(decoded.method)
        return work(job, decoded)

    pool.check_room()
    async with intake.receive(request) as body:
        # Under overload callers time out, and working for them would keep the queue full.
        departure = asyncio.ensure_future(request.receive()) if pool.busy else None
        try:
            return await pool.run(run)
        finally:
            if departure is not None:
                departure.cancel()


async def look_up(request: Request, work: Callable[[Job], Response], query: Sequence[str] = ()) -> Response:
    """Answer a request that only needs the store, without waiting behind signal processing."""
    job = Job(request, query)
    return await job.service.storage.run(lambda: work(job))
