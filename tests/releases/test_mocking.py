"""A harness written against release d37524b, which passes these tests too: it mocks httpx under the SDK."""

import asyncio
import socket

import httpx
import numpy as np
import pytest
import respx

from adaf_client import AsyncClient, Client, NotFoundError

ESTIMATE = {"method": "joint", "cell_version": 7, "users": [], "warnings": []}


@pytest.fixture
def url():
    """A port of our own, which no mocked call may reach."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_respx_sees_every_call_of_both_clients(url):
    async def delete():
        async with AsyncClient(url, timeout=2, retries=0) as client:
            await client.delete_cell("lab")

    with respx.mock(base_url=url) as mock, Client(url, api_key="k1", timeout=2, retries=0) as client:
        deleted = mock.delete("/cells/lab").respond(204)
        estimated = mock.post("/estimate").respond(json=ESTIMATE)
        mock.get("/cells/absent").respond(404, json={"code": "unknown_cell", "detail": "why"})
        client.delete_cell("lab")
        asyncio.run(delete())
        assert client.estimate("lab", np.ones((8, 2), np.complex64)).cell_version == 7
        with pytest.raises(NotFoundError):
            client.get_cell("absent")
        assert deleted.call_count == 2
        assert estimated.calls.last.request.headers["Authorization"] == "Bearer k1"


@pytest.mark.parametrize(("owner", "name"), [(httpx.HTTPTransport, "handle_request"), (httpx.Client, "send")])
def test_a_patch_takes_hold_of_a_client_that_already_exists(url, monkeypatch, owner, name):
    seen = []
    with Client(url, timeout=2, retries=0) as client:
        monkeypatch.setattr(owner, name, lambda _, request: seen.append(request) or httpx.Response(204))
        client.delete_cell("lab")
    assert [(request.method, request.url.path) for request in seen] == [("DELETE", "/cells/lab")]
