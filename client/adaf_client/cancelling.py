"""Lets a call be cancelled without harm to httpx's pool of connections.

A request that is cancelled in the pool's queue, or between two steps of an exchange, leaves a connection
that is never used or closed again. So each runs in a task of its own, which is cancelled only while it waits
for the network. httpx's `trace` extension tells when that is.
"""

import asyncio
from typing import Any

import httpx

# The event loop holds tasks only weakly.
_sending: set[asyncio.Task[httpx.Response]] = set()


async def send_cancellably(http: httpx.AsyncClient, request: httpx.Request) -> httpx.Response:
    on_the_network = abandoned = False

    async def trace(event: str, _: Any) -> None:
        nonlocal on_the_network
        on_the_network = event.endswith(".started") and "close" not in event
        if on_the_network and abandoned:
            task.cancel()

    request.extensions["trace"] = trace
    task = asyncio.ensure_future(http.send(request))
    _sending.add(task)
    task.add_done_callback(_forget)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        abandoned = True
        if on_the_network:
            task.cancel()
        raise


def _forget(task: asyncio.Task[httpx.Response]) -> None:
    _sending.discard(task)
    if not task.cancelled():
        task.exception()  # Or asyncio would log an abandoned call's failure.
