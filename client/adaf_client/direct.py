"""Plain HTTP/1.1 straight to the service, on kept connections.

httpx's layers take longer over a call than the service takes over an estimate. They still serve for TLS,
proxies, cookies and your own transport, and their exceptions name what goes wrong here.
"""

import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.request import getproxies

import httptools
import httpx

from adaf_client.exchange import Answer, Exchange, Result

# As in httpx: servers and proxies keep an idle connection for longer.
_IDLE_SECONDS, _MOST_IDLE = 5, 20
_READ_BYTES = 2**18


class Direct:
    """Takes its address, headers and time-outs from an httpx client. Threads may share it."""

    def __init__(self, http: httpx.Client | httpx.AsyncClient) -> None:
        url, self._http, self._timeout = http.base_url, http, http.timeout
        proxied = http.trust_env and not getproxies().keys().isdisjoint(("http", "all"))
        self.suits = url.scheme == "http" and not (url.userinfo or url.query or proxied)
        self._address, self._prefix = (url.raw_host.decode(), url.port or 80), url.raw_path.decode()[:-1]
        self._headers = {"Host": url.netloc.decode(), "Accept-Encoding": "identity"}
        self._headers |= {
            name: http.headers[name] for name in ("User-Agent", "Authorization") if name in http.headers
        }
        self._idle: deque[tuple[socket.socket, float]] = deque()

    def close(self) -> None:
        self.suits = False
        with suppress(IndexError):
            while True:
                self._idle.pop()[0].close()

    def send(self, exchange: Exchange[Result]) -> Answer:
        content, reader = exchange.content or b"", _Reader()
        headers = self._headers | exchange.headers | ({"Content-Length": len(content)} if content else {})
        lines = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
        head = f"{exchange.method} {self._prefix}{exchange.target} HTTP/1.1\r\n{lines}\r\n".encode()
        connection = self._kept() or self._connect()
        try:
            whole = self._write(connection, head + content)
            connection.settimeout(self._timeout.read)
            with _reported_as(httpx.ReadTimeout, httpx.ReadError):
                answer = reader.read(connection)
        except BaseException:
            connection.close()
            raise
        if "set-cookie" in answer.headers:
            reply = httpx.Response(answer.status, headers=reader.headers, request=exchange.request)
            self._http.cookies.extract_cookies(reply)
            self.close()
        if whole and reader.reusable and self.suits and len(self._idle) < _MOST_IDLE:
            self._idle.append((connection, time.monotonic() + _IDLE_SECONDS))
        else:
            connection.close()
        return answer

    def _kept(self) -> socket.socket | None:
        with suppress(IndexError):
            while True:
                connection, expiry = self._idle.pop()
                if time.monotonic() < expiry and _is_quiet(connection):
                    return connection
                connection.close()
        return None

    def _connect(self) -> socket.socket:
        with _reported_as(httpx.ConnectTimeout, httpx.ConnectError):
            connection = socket.create_connection(self._address, self._timeout.connect)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def _write(self, connection: socket.socket, request: bytes) -> bool:
        """Return whether all was sent. A server that refuses early hangs up, and its reply says why."""
        rest = memoryview(request)
        connection.settimeout(self._timeout.write)
        with suppress(httpx.WriteError), _reported_as(httpx.WriteTimeout, httpx.WriteError):
            while rest:
                rest = rest[connection.send(rest) :]
        return not rest


class _Reader:
    """Gathers one reply. The parser calls the `on_` methods."""

    def __init__(self) -> None:
        self.headers: list[tuple[bytes, bytes]] = []
        self._parts: list[bytes] = []
        self._status, self._complete, self.reusable = 0, False, False
        self.on_body = self._parts.append

    def read(self, connection: socket.socket) -> Answer:
        self._parser = httptools.HttpResponseParser(self)
        try:
            while not self._complete and (data := connection.recv(_READ_BYTES)):
                self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise httpx.RemoteProtocolError(f"the reply is not HTTP ({error})") from None
        finally:
            del self._parser  # The two refer to each other, and would hold the body until a collection.
        headers = {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in self.headers}
        # A reply that states no length ends with its connection.
        if not self._complete and (
            self._status < 200 or headers.keys() & {"content-length", "transfer-encoding"}
        ):
            raise httpx.RemoteProtocolError("the server hung up before its reply was complete")
        return Answer(self._status, headers, bytearray().join(self._parts))

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        self._status = self._parser.get_status_code()

    def on_message_complete(self) -> None:
        self._complete = self._status >= 200
        self.reusable = self._complete and self._parser.should_keep_alive()


def _is_quiet(connection: socket.socket) -> bool:
    """An idle connection has something to read only if the server has given it up."""
    try:
        connection.settimeout(0)
        connection.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def _reported_as(late: type[httpx.RequestError], broken: type[httpx.RequestError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise (late if isinstance(error, TimeoutError) else broken)(str(error)) from error
