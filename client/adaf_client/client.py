"""The blocking and the asynchronous client."""

import asyncio
import functools
import inspect
import ssl
import time
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from adaf_client import calls
from adaf_client.calls import Call
from adaf_client.cancelling import send_cancellably
from adaf_client.connections import Connections
from adaf_client.exchange import Exchange
from adaf_client.streams import AsyncPuschStream, PuschStream

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Any])


def _blocking(
    describe: Callable[Arguments, Call[Result]],
) -> "Callable[Concatenate[Client, Arguments], Result]":
    def method(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._send(describe(*args, **kwargs))

    return _named_as(describe, method)


def _awaitable(
    describe: Callable[Arguments, Call[Result]],
) -> "Callable[Concatenate[AsyncClient, Arguments], Coroutine[Any, Any, Result]]":
    async def method(self: "AsyncClient", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return await self._send(describe(*args, **kwargs))

    return _named_as(describe, method)


def _named_as(describe: Callable[..., Any], method: Method) -> Method:
    """Give `help()` the operation's name, text and signature."""
    functools.update_wrapper(method, describe)
    signature = inspect.signature(describe)
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[first, *signature.parameters.values()],
        return_annotation=signature.return_annotation.__args__[0],
    )
    return method


class Client(Connections):
    """A blocking client, which threads and forks may share. Close it, or use it in a `with` block."""

    _client_type, _transport_type = httpx.Client, httpx.HTTPTransport

    put_cell = _blocking(calls.put_cell)
    get_cell = _blocking(calls.get_cell)
    delete_cell = _blocking(calls.delete_cell)
    list_cells = _blocking(calls.list_cells)
    put_user = _blocking(calls.put_user)
    delete_user = _blocking(calls.delete_user)
    train = _blocking(calls.train)
    estimate = _blocking(calls.estimate)
    estimate_batch = _blocking(calls.estimate_batch)
    detect = _blocking(calls.detect)
    detect_batch = _blocking(calls.detect_batch)
    pusch = _blocking(calls.pusch)
    inspect = _blocking(calls.inspect)
    simulate = _blocking(calls.simulate)
    simulate_pusch = _blocking(calls.simulate_pusch)
    predict = _blocking(calls.predict)
    ready = _blocking(calls.ready)

    def pusch_stream(self, *, tls: ssl.SSLContext | None = None) -> PuschStream:
        """Return a stream of NR slots, for a `with` block. It bypasses `transport`, so `tls` sets its TLS."""
        return PuschStream(self._channel(tls))

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send(self, call: Call[Result]) -> Result:
        exchange = Exchange(call, self._http, binary=self._binary, retries=self._retries)
        outcome: httpx.Response | httpx.RequestError
        while True:
            try:
                outcome = self._http.send(exchange.request)
            except httpx.RequestError as error:
                outcome = error
            if (pause := exchange.pause_after(outcome)) is None:
                return exchange.result(outcome)
            time.sleep(pause)


class AsyncClient(Connections):
    """The same operations as `Client`, to be awaited. Close it, or use it in an `async with` block."""

    _client_type, _transport_type = httpx.AsyncClient, httpx.AsyncHTTPTransport

    put_cell = _awaitable(calls.put_cell)
    get_cell = _awaitable(calls.get_cell)
    delete_cell = _awaitable(calls.delete_cell)
    list_cells = _awaitable(calls.list_cells)
    put_user = _awaitable(calls.put_user)
    delete_user = _awaitable(calls.delete_user)
    train = _awaitable(calls.train)
    estimate = _awaitable(calls.estimate)
    estimate_batch = _awaitable(calls.estimate_batch)
    detect = _awaitable(calls.detect)
    detect_batch = _awaitable(calls.detect_batch)
    pusch = _awaitable(calls.pusch)
    inspect = _awaitable(calls.inspect)
    simulate = _awaitable(calls.simulate)
    simulate_pusch = _awaitable(calls.simulate_pusch)
    predict = _awaitable(calls.predict)
    ready = _awaitable(calls.ready)

    def pusch_stream(self, *, tls: ssl.SSLContext | None = None) -> AsyncPuschStream:
        """Return a stream of NR slots, for an `async with` block. `tls` is as in `Client`."""
        return AsyncPuschStream(self._channel(tls))

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def _send(self, call: Call[Result]) -> Result:
        exchange = Exchange(call, self._http, binary=self._binary, retries=self._retries)
        pooled = isinstance(self._transport, httpx.AsyncHTTPTransport | None)
        send = send_cancellably if pooled else httpx.AsyncClient.send
        outcome: httpx.Response | httpx.RequestError
        while True:
            try:
                outcome = await send(self._http, exchange.request)
            except httpx.RequestError as error:
                outcome = error
            if (pause := exchange.pause_after(outcome)) is None:
                return exchange.result(outcome)
            await asyncio.sleep(pause)
