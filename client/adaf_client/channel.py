"""A stream's WebSocket and its messages: what the blocking and the asynchronous stream share."""

import asyncio
import ssl
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import httpx

from adaf_client import errors
from adaf_client.bodies import read_json, split_body, write_body
from adaf_client.exchange import error_type, refusal
from adaf_client.models.base import Problem
from adaf_client.models.pusch import PuschRequest, PuschResult
from adaf_client.proxies import unusable
from adaf_client.validation import parse

if TYPE_CHECKING:
    from websockets.asyncio.client import ClientConnection

Message = bytes | str

_TOO_LARGE, _RESTARTING = 1009, 1012
# Below this much unsent, `send` does not wait.
_WRITE_BYTES = 2**21


class Channel:
    def __init__(
        self,
        url: httpx.URL,
        headers: Mapping[str, str],
        timeout: httpx.Timeout,
        proxy: str | None,
        tls: ssl.SSLContext | None,
        *,
        binary: bool,
    ) -> None:
        path = url.raw_path.rstrip(b"/") + b"/pusch/stream"
        self._url = url.copy_with(scheme=url.scheme.replace("http", "ws"), raw_path=path)
        self._name = f"the stream to {self._url.copy_with(userinfo=b'')}"
        self._http_url, self._headers, self._timeout = url, headers, timeout
        self._proxy, self._tls, self._binary = proxy, tls, binary
        self._socket: ClientConnection | None = None
        # Replies are read as they come, so that a service that waits to send one never holds up `send`.
        self._replies: deque[Message] = deque()
        self._arrived = asyncio.Event()
        # Each has one writer, so two threads need no lock.
        self._sent = self._taken = 0

    @property
    def in_flight(self) -> int:
        return self._sent - self._taken

    def is_due(self, depth: int) -> bool:
        """Whether to take a reply before sending more: one has come, or `depth` slots are in flight."""
        return bool(self._replies) or self.in_flight >= max(depth, 1)

    def write(self, slot: object) -> bytes:
        return write_body(parse(PuschRequest, slot), binary=self._binary)

    def read(self, message: Message) -> PuschResult:
        try:
            body = message.encode() if isinstance(message, str) else message
            text, payload = split_body(body, binary=isinstance(message, bytes))
            if "users" in (document := read_json(text)):
                return PuschResult.model_validate(document, context=payload, extra="ignore")
            problem = Problem.model_validate(document)
        except (ValueError, TypeError) as error:
            raise errors.TransportError(f"{self._name} gave a reply that is not the service's") from error
        raise error_type(problem.status)(problem.code, problem.detail, problem.status, problem.request_id)

    def take(self) -> Message | None:
        """Return the next reply, if it has come."""
        if not self._replies:
            return None
        self._taken += 1
        return self._replies.popleft()

    async def open(self) -> None:
        try:
            from websockets.asyncio.client import connect
            from websockets.exceptions import InvalidProxy, InvalidStatus, WebSocketException
        except ImportError:
            raise errors.TransportError("a stream needs websockets: `pip install websockets`") from None
        secure = self._url.scheme == "wss"
        try:
            self._socket = await connect(
                str(self._url),
                additional_headers=None if self._url.userinfo else self._headers,
                proxy=self._proxy,
                ssl=(self._tls or httpx.create_ssl_context()) if secure else None,
                compression=None,
                open_timeout=self._timeout.connect,
                # A service that holds us back reads no ping either.
                ping_interval=None,
                max_size=None,
                write_limit=_WRITE_BYTES,
            )
        except InvalidStatus as error:
            reply = error.response
            headers = [*reply.headers.raw_items()]
            raise refusal(
                httpx.Response(reply.status_code, headers=headers, content=bytes(reply.body))
            ) from None
        except (ImportError, InvalidProxy):
            raise errors.TransportError(
                unusable(self._proxy or "", self._http_url, "python-socks[asyncio]")
            ) from None
        except TimeoutError as error:
            raise errors.RequestTimeoutError(f"{self._name} did not open in time") from error
        except (OSError, WebSocketException) as error:
            raise errors.TransportError(
                f"{self._name} failed: {error}; is `adaf serve` running there?"
            ) from error
        self._reader = asyncio.ensure_future(self._read_replies(self._socket))

    async def send(self, body: bytes) -> None:
        socket = self._open_socket()
        from websockets.exceptions import ConnectionClosed

        # Counted first: its reply may come, or this may be cancelled, while the rest is being written.
        self._sent += 1
        try:
            async with asyncio.timeout(self._timeout.write):
                await socket.send(body, text=not self._binary)
        except TimeoutError:
            raise errors.RequestTimeoutError(f"{self._name} took no more slots in time") from None
        except ConnectionClosed:
            self._sent -= 1
            raise self._why_closed(socket) from None

    async def receive(self) -> Message:
        socket = self._open_socket()
        try:
            async with asyncio.timeout(self._timeout.read):
                while (message := self.take()) is None:
                    if self._reader.done():
                        raise self._why_closed(socket)
                    self._arrived.clear()
                    await self._arrived.wait()
        except TimeoutError:
            raise errors.RequestTimeoutError(
                f"{self._name} gave no reply in time, with {self.in_flight} slots in flight"
            ) from None
        return message

    async def close(self) -> None:
        socket, self._socket = self._socket, None
        if socket is not None:
            if self.in_flight > len(self._replies):
                # A polite close would wait behind the slots that nobody wants any more.
                socket.transport.abort()
            await socket.close()
            await self._reader

    def _open_socket(self) -> "ClientConnection":
        if self._socket is None:
            raise errors.TransportError(f"{self._name} is not open; expected a `with` block")
        return self._socket

    async def _read_replies(self, socket: "ClientConnection") -> None:
        from websockets.exceptions import ConnectionClosed

        with suppress(ConnectionClosed):
            async for message in socket:
                self._replies.append(message)
                self._arrived.set()
        self._arrived.set()

    def _why_closed(self, socket: "ClientConnection") -> errors.AdafError:
        lost = f"with {self.in_flight - len(self._replies)} slots unanswered"
        if socket.close_code == _RESTARTING:
            return errors.UnavailableError("stopping", f"the server stopped, {lost}; open a new stream", 503)
        if socket.close_code == _TOO_LARGE:
            detail = f"the stream was closed, {lost}, as a slot was far over ADAF_MAX_MESSAGE_BYTES"
            return errors.LimitError("limit_exceeded", f"{detail} or ADAF_MAX_BODY_BYTES", 413)
        return errors.TransportError(f"{self._name} was cut off (code {socket.close_code}), {lost}")
