"""Serves a WebSocket whose messages are request bodies, each answered in order and in kind."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic

from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.websockets import WebSocket, WebSocketDisconnect

from adaf.api.intake import Body
from adaf.api.jobs import Job, Model, check_query
from adaf.api.problems import overloaded, problem_of
from adaf.api.service import service_of
from adaf_client.bodies import write_reply

# Reading ahead overlaps the network with the work, and shows that the caller has left. Past these, the
# connection is not read, and TCP holds the sender back.
_AHEAD_BYTES, _AHEAD_MESSAGES = 4 * 2**20, 64
# A draining server closes a stream that has been quiet for this long.
_QUIET_S = 0.25
_RESTARTING = 1012


async def serve_stream(socket: WebSocket, model: type[Model], work: Callable[[Job, Model], Response]) -> None:
    """Answer each message as `compute` would a request. `work` is called for one message at a time."""
    check_query(socket)
    service = service_of(socket)
    if service.streams >= service.settings.max_streams:
        raise overloaded(f"{service.streams} streams are open, which is the most (ADAF_MAX_STREAMS)")
    service.streams += 1
    try:
        with service.metrics.streams.track_inprogress():
            await _Stream(socket, model, work).serve()
    finally:
        service.streams -= 1


class _Stream(Generic[Model]):
    def __init__(self, socket: WebSocket, model: type[Model], work: Callable[[Job, Model], Response]) -> None:
        self._socket, self._model, self._work, self._service = socket, model, work, service_of(socket)
        # None ends the stream.
        self._inbox: asyncio.Queue[Body | None] = asyncio.Queue()
        self._inbox_bytes, self._taken = 0, asyncio.Event()
        self._received = self._answered = 0

    async def serve(self) -> None:
        await self._socket.accept()
        reader, closer = asyncio.ensure_future(self._read()), asyncio.ensure_future(self._end_on_drain())
        try:
            with suppress(ClientDisconnect, WebSocketDisconnect):
                while (body := await self._inbox.get()) is not None:
                    self._inbox_bytes -= body.size
                    self._taken.set()
                    await self._send(await self._answer(body, departure=reader))
                    self._answered += 1
                if not reader.done():
                    await self._socket.close(_RESTARTING, "the server is stopping")
        finally:
            reader.cancel()
            closer.cancel()
            while not self._inbox.empty():
                if body := self._inbox.get_nowait():
                    self._service.intake.release(body)

    async def _read(self) -> None:
        """Return when the caller has left."""
        while (message := await self._socket.receive())["type"] == "websocket.receive":
            text = message.pop("text", None)
            body = self._service.intake.take(message.pop("bytes") if text is None else text)
            del text
            self._received += 1
            self._inbox_bytes += body.size
            self._inbox.put_nowait(body)
            while self._inbox_bytes >= _AHEAD_BYTES or self._inbox.qsize() >= _AHEAD_MESSAGES:
                self._taken.clear()
                await self._taken.wait()
        self._inbox.put_nowait(None)

    async def _end_on_drain(self) -> None:
        """Go on while slots are on their way, but leave half of the drain to those that have come."""
        await self._service.draining.wait()
        latest, seen = time.monotonic() + self._service.settings.drain_seconds / 2, -1
        while not seen == self._answered == self._received and time.monotonic() < latest:
            seen = self._answered
            await asyncio.sleep(_QUIET_S)
        self._inbox.put_nowait(None)

    async def _answer(self, body: Body, departure: asyncio.Future[None]) -> bytes | str:
        began, scope, metrics = time.perf_counter(), self._socket.scope, self._service.metrics
        try:
            job = Job(self._socket, binary=body.binary)
            status, content = 200, bytes((await job.run(body, self._model, self._work, departure)).body)
        except ClientDisconnect:
            raise
        except Exception as error:
            problem = problem_of(error, scope["request_id"])
            metrics.problems(problem.code).inc()
            status = problem.status
            content = write_reply(problem.document(scope["request_id"]), binary=body.binary)
        finally:
            self._service.intake.release(body)
        metrics.count(scope["route"].path_format, "MESSAGE", status, time.perf_counter() - began)
        return content if body.binary else content.decode()

    async def _send(self, reply: bytes | str) -> None:
        kind = "text" if isinstance(reply, str) else "bytes"
        try:
            # A caller who reads no replies would otherwise keep its stream and its messages for good.
            async with asyncio.timeout(self._service.settings.body_seconds):
                await self._socket.send({"type": "websocket.send", kind: reply})
        except (TimeoutError, RuntimeError):  # The second is uvicorn's, once it has closed the connection.
            raise ClientDisconnect from None
