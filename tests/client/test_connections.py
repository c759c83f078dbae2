"""The clients' connections, against scripted servers on loopback."""

import asyncio
import itertools
import json
import os
import socket
import sys
import threading
from contextlib import ExitStack, closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

import adaf_client
from adaf_client import AsyncClient, Client
from adaf_client.proxies import proxy_for

BODY = json.dumps({"status": "ok", "version": "9"}).encode()
HEAD = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n" % len(BODY)
PLAIN = HEAD + b"\r\n" + BODY


@pytest.fixture
def serve():
    """Each list of replies is one connection's. A reply answers a request's head, and None stays silent."""
    with ExitStack() as stack:

        def start(*connections):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            address = f"127.0.0.1:{listener.getsockname()[1]}"
            server = SimpleNamespace(url=f"http://{address}", heads=[], hung_up=threading.Semaphore(0))

            def run():
                for replies in connections:
                    with suppress(OSError), listener.accept()[0] as peer, peer.makefile("rb") as lines:
                        for reply in replies:
                            server.heads.append(b"".join(iter(lambda: lines.readline()[:-1] or b"\r", b"\r")))
                            peer.sendall(reply or lines.read())
                    server.hung_up.release()

            threading.Thread(target=run, daemon=True).start()
            return server

        yield start


def test_a_connection_is_kept_until_the_server_gives_it_up(serve):
    server = serve([PLAIN, PLAIN], [PLAIN])
    with Client(server.url, retries=0, timeout=20) as client:
        client.ready(), client.ready()
        assert server.hung_up.acquire(timeout=20)
        assert client.ready().status == "ok"


@pytest.mark.parametrize("reply", [PLAIN[:-1], PLAIN[:20], b"SSH-2.0\r\n"])
def test_a_broken_reply_is_an_error_and_is_asked_for_again(serve, reply):
    server = serve([reply], [reply], [PLAIN])
    with Client(server.url, retries=0) as client, pytest.raises(adaf_client.TransportError, match="failed"):
        client.ready()
    with Client(server.url, retries=1) as client:
        assert client.ready().status == "ok"


def test_silence_times_out_and_a_closed_port_is_named(serve):
    with Client(serve([None]).url, timeout=0.05) as client, pytest.raises(adaf_client.RequestTimeoutError):
        client.ready()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        client = Client(f"http://127.0.0.1:{unused.getsockname()[1]}", retries=0)
        with client, pytest.raises(adaf_client.TransportError, match="adaf serve"):
            client.ready()


def test_a_refusal_that_cuts_an_upload_short_is_read(serve):
    server = serve([b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n"])
    with Client(server.url, retries=0) as client, pytest.raises(adaf_client.LimitError):
        client.estimate("lab", np.zeros((4096, 1024), np.complex64))


def test_cookies_and_passwords_in_the_address_are_sent(serve):
    server = serve([HEAD + b"Set-Cookie: replica=b\r\n\r\n" + BODY, PLAIN], [PLAIN])
    with Client(server.url, retries=0) as client:
        client.ready(), client.ready()
    with Client(server.url.replace("//", "//a:b@"), retries=0) as client:
        client.ready()
    assert b"Cookie: replica=b" in server.heads[1]
    assert b"Authorization: Basic YTpi" in server.heads[2]


def test_a_proxy_in_the_environment_is_used(serve, monkeypatch):
    proxy = serve([PLAIN])
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "fd00::/8")
    # The client's own spellings of loopback would go round the proxy.
    address = serve().url.replace("127.0.0.1", "127.1")
    with Client(address, retries=0, timeout=20) as client:
        client.ready()
    assert proxy.heads[0].startswith(f"GET {address}/readyz".encode())


@pytest.fixture
def environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return monkeypatch


@pytest.mark.parametrize(
    ("exceptions", "url", "proxied"),
    [
        ("fd00::/8", "http://[fd00::5]:8000", False),
        ("fd00::/8", "http://adaf.test", True),
        ("192.0.2.0/24, other.test", "http://192.0.2.7", False),
        ("192.0.2.0/30", "http://192.0.2.7", True),
        ("[fd00::5]", "http://[fd00::5]", False),
        ("other.test,*", "http://adaf.test", False),
        ("*.lab.test", "http://adaf.lab.test:8000", False),
        ("lab.test", "http://collab.test", True),
        ("adaf.test:80", "http://adaf.test", False),
        ("adaf.test:81", "http://adaf.test", True),
        ("https://adaf.test", "http://adaf.test", True),
        (",[,::/x", "http://adaf.test", True),
        ("", "https://localhost", False),
    ],
)
def test_no_proxy_takes_networks_domains_and_ports(environment, exceptions, url, proxied):
    environment.setenv("ALL_PROXY", "proxy.test:3128")
    environment.setenv("NO_PROXY", exceptions)
    assert proxy_for(httpx.URL(url)) == ("http://proxy.test:3128" if proxied else None)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize(
    ("proxy", "words"),
    [("socks5://a:secret@proxy.test", r"httpx\[socks\]"), ("socks://proxy.test", "socks5://")],
)
def test_a_proxy_that_cannot_be_used_is_named_only_where_it_is_needed(environment, kind, proxy, words):
    environment.setitem(sys.modules, "socksio", None)
    environment.setenv("ALL_PROXY", proxy)
    with pytest.raises(adaf_client.TransportError, match=f"ALL_PROXY.*{words}.*NO_PROXY") as caught:
        kind("http://adaf.test")
    assert "secret" not in str(caught.value)
    environment.setenv("NO_PROXY", "adaf.test")
    kind("http://adaf.test")


class PortEcho(BaseHTTPRequestHandler):
    """Gives the caller's port as its version, and so tells connections apart."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        body = json.dumps({"status": "ok", "version": str(self.client_address[1])}).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("transport", [lambda: None, httpx.HTTPTransport])
def test_a_forked_child_opens_its_own_connection_and_spares_its_parents(transport):
    with ThreadingHTTPServer(("127.0.0.1", 0), PortEcho) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with Client(f"http://127.0.0.1:{server.server_port}", retries=0, transport=transport()) as client:
            port = client.ready().version
            if not (child := os.fork()):
                own = False
                try:
                    with client:
                        own = client.ready().version != port
                finally:
                    os._exit(not own)
            assert os.waitpid(child, 0)[1] == 0
            assert client.ready().version == port
        server.shutdown()


def test_calls_cancelled_at_any_step_leave_the_pool_free():
    async def run():
        async def answer(reader, writer):
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError), closing(writer):
                while await reader.readuntil(b"\r\n\r\n"):
                    writer.write(HEAD + b"Connection: close\r\n\r\n" + BODY)

        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            transport = httpx.AsyncHTTPTransport(limits=httpx.Limits(max_connections=1))
            async with AsyncClient(url, retries=0, timeout=10, transport=transport) as client:
                # One call has the connection and one is queued. Each is cancelled after so many turns.
                for turns in itertools.product(range(40), range(4)):
                    calls = [asyncio.ensure_future(client.ready()) for _ in turns]
                    for call, count in zip(calls, turns, strict=True):
                        for _ in range(count):
                            await asyncio.sleep(0)
                        call.cancel()
                    assert (await client.ready()).status == "ok"

    asyncio.run(run())
