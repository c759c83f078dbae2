"""`/pusch/stream`: slot after slot over one WebSocket, with several in flight."""

import asyncio
import os
import threading
from collections.abc import AsyncIterable, AsyncIterator, Coroutine, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar, Unpack

from adaf_client.calls import CarrierLike, GrantLike, PuschOptions
from adaf_client.channel import Channel
from adaf_client.errors import TransportError
from adaf_client.models.pusch import PuschRequest, PuschResult
from adaf_client.tensors import Array

Result = TypeVar("Result")
SlotLike = PuschRequest | Mapping[str, Any]


class AsyncPuschStream:
    """The same as `PuschStream`, to be awaited. One task may send while another receives."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    @property
    def in_flight(self) -> int:
        """The slots that were sent, and whose results have not been taken."""
        return self._channel.in_flight

    async def send(
        self,
        samples: Array,
        carrier: CarrierLike,
        users: Sequence[GrantLike],
        **options: Unpack[PuschOptions],
    ) -> None:
        slot = {"samples": samples, "carrier": carrier, "users": users, **options}
        await self._channel.send(self._channel.write(slot))

    async def receive(self) -> PuschResult:
        return self._channel.read(await self._channel.receive())

    async def map(
        self, slots: Iterable[SlotLike] | AsyncIterable[SlotLike], *, depth: int = 8
    ) -> AsyncIterator[PuschResult]:
        channel = self._channel
        async for slot in slots if isinstance(slots, AsyncIterable) else _awaited(slots):
            await channel.send(channel.write(slot))
            while channel.is_due(depth):
                yield await self.receive()
        while channel.in_flight:
            yield await self.receive()

    async def aclose(self) -> None:
        await self._channel.close()

    async def __aenter__(self) -> Self:
        await self._channel.open()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()


class PuschStream:
    """Slots of one carrier, in the order of time. Use it in a `with` block.

    The service keeps each RNTI's CFO and soft buffers for as long as the stream is open. Results come in the
    order of the slots. A refused slot raises its `ApiError` in its turn, and the stream goes on. One thread
    may send while another receives.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel, self._process = channel, os.getpid()
        self._loop: asyncio.AbstractEventLoop | None = None

    @property
    def in_flight(self) -> int:
        """The slots that were sent, and whose results have not been taken."""
        return self._channel.in_flight

    def send(
        self,
        samples: Array,
        carrier: CarrierLike,
        users: Sequence[GrantLike],
        **options: Unpack[PuschOptions],
    ) -> None:
        """Send a slot, given as to `Client.pusch`. It waits only while the service is too far behind."""
        self._send({"samples": samples, "carrier": carrier, "users": users, **options})

    def receive(self) -> PuschResult:
        """Return the result of the oldest slot in flight."""
        return self._channel.read(self._channel.take() or self._run(self._channel.receive()))

    def map(self, slots: Iterable[SlotLike], *, depth: int = 8) -> Iterator[PuschResult]:
        """Send `slots`, each a mapping of `send`'s arguments, with up to `depth` in flight; yield results.

        After an `ApiError`, call it again with the rest of the slots: no result has been lost.
        """
        for slot in slots:
            self._send(slot)
            while self._channel.is_due(depth):
                yield self.receive()
        while self.in_flight:
            yield self.receive()

    def close(self) -> None:
        if self._loop is not None and self._process == os.getpid():
            try:
                self._run(self._channel.close())
            finally:
                self._loop.call_soon_threadsafe(self._loop.stop)
                self._loop = None

    def __enter__(self) -> Self:
        # A loop of its own, as the caller's thread may be running one, as in a notebook.
        self._loop = self._loop or _start_loop()
        try:
            self._run(self._channel.open())
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send(self, slot: SlotLike) -> None:
        self._run(self._channel.send(self._channel.write(slot)))

    def _run(self, step: Coroutine[Any, Any, Result]) -> Result:
        if self._loop is None or self._process != os.getpid():
            step.close()
            raise TransportError("the stream is not open in this process; expected a `with` block")
        future = asyncio.run_coroutine_threadsafe(step, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()


def _start_loop() -> asyncio.AbstractEventLoop:
    def run() -> None:
        loop.run_forever()
        loop.close()

    loop = asyncio.new_event_loop()
    threading.Thread(target=run, name="adaf-stream", daemon=True).start()
    return loop


async def _awaited(items: Iterable[Result]) -> AsyncIterator[Result]:
    for item in items:
        yield item
