"""The blocking and the asynchronous client."""

import asyncio
import functools
import inspect
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from adaf_client import calls
from adaf_client.calls import Call
from adaf_client.direct import Direct
from adaf_client.errors import InvalidRequestError
from adaf_client.exchange import Answer, Exchange

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Any])

_DEFAULT_URL = "http://127.0.0.1:8000"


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


class _Connection:
    _opener: type[httpx.Client] | type[httpx.AsyncClient]

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | httpx.Timeout | None = 60.0,
        retries: int = 3,
        binary: bool = True,
        transport: httpx.BaseTransport | httpx.AsyncBaseTransport | None = None,
    ) -> None:
        """Talk to the service at `url` (default: `ADAF_URL`, or port 8000 of this machine).

        `api_key` defaults to `ADAF_API_KEY`. `timeout` is in seconds, for each phase of each attempt.
        `retries` counts further attempts, which are made only where they are safe. `binary=False` sends
        plain JSON. `transport` replaces httpx's own.
        """
        address = _checked_url(url or os.environ.get("ADAF_URL") or _DEFAULT_URL)
        key = (api_key or os.environ.get("ADAF_API_KEY") or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidRequestError(
                "invalid_value", "api_key has other characters; expected printable ASCII"
            )
        self._http: Any = self._opener(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else None,
            timeout=timeout,
            transport=transport,  # type: ignore[arg-type]
            # A lab's HTTP_PROXY cannot reach this machine's loopback.
            trust_env=address.scheme == "https" or address.host not in ("127.0.0.1", "::1", "localhost"),
        )
        self._binary, self._retries = binary, retries
        self._direct = Direct(self._http)
        self._direct.suits &= transport is None

    def _exchange(self, call: Call[Result]) -> Exchange[Result]:
        return Exchange(call, self._http, binary=self._binary, retries=self._retries)


class Client(_Connection):
    """A blocking client. Threads may share one. Close it, or use it in a `with` block."""

    _opener = httpx.Client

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

    def close(self) -> None:
        self._direct.close()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send(self, call: Call[Result]) -> Result:
        exchange = self._exchange(call)
        outcome: Answer | httpx.RequestError
        while True:
            try:
                if self._direct.suits:
                    outcome = self._direct.send(exchange)
                else:
                    outcome = Answer.of(self._http.send(exchange.request))
            except httpx.RequestError as error:
                outcome = error
            if (pause := exchange.pause_after(outcome)) is None:
                return exchange.result(outcome)
            time.sleep(pause)


class AsyncClient(_Connection):
    """The same operations as `Client`, to be awaited. Close it, or use it in an `async with` block."""

    _opener = httpx.AsyncClient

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

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def _send(self, call: Call[Result]) -> Result:
        exchange = self._exchange(call)
        outcome: Answer | httpx.RequestError
        while True:
            try:
                outcome = Answer.of(await self._http.send(exchange.request))
            except httpx.RequestError as error:
                outcome = error
            if (pause := exchange.pause_after(outcome)) is None:
                return exchange.result(outcome)
            await asyncio.sleep(pause)


def _checked_url(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host:
            return address
    except httpx.InvalidURL:
        pass
    raise InvalidRequestError("invalid_value", f"url is {url!r}; expected one like {_DEFAULT_URL!r}")
