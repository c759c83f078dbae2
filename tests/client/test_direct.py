"""The blocking client's own connections, against a scripted server on loopback."""

import json
import socket
import threading
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import pytest

import adaf_client
from adaf_client import Client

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


@pytest.mark.parametrize(
    "reply",
    [
        PLAIN,
        b"HTTP/1.1 100 Continue\r\n\r\n" + PLAIN,
        b"HTTP/1.0 200 OK\r\n\r\n" + BODY,
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\n%x\r\n%s\r\n0\r\n\r\n"
        % (len(BODY) - 1, BODY[1:]),
    ],
)
def test_each_framing_of_a_reply_is_read(serve, reply):
    server = serve([reply])
    with Client(f"{server.url}/base", api_key="k1", retries=0) as client:
        assert client.ready().version == "9"
    assert server.heads[0].startswith(b"GET /base/readyz HTTP/1.1\r")
    assert b"\rAuthorization: Bearer k1\r" in server.heads[0]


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
    server = serve([HEAD + b"Set-Cookie: replica=b\r\n\r\n" + BODY], [PLAIN], [PLAIN])
    with Client(server.url, retries=0) as client:
        client.ready(), client.ready()
    with Client(server.url.replace("//", "//a:b@"), retries=0) as client:
        client.ready()
    assert b"Cookie: replica=b" in server.heads[1]
    assert b"Authorization: Basic YTpi" in server.heads[2]


def test_a_proxy_in_the_environment_is_used(serve, monkeypatch):
    proxy = serve([PLAIN])
    monkeypatch.setenv("http_proxy", proxy.url)
    monkeypatch.setenv("no_proxy", "")
    # The client's own spellings of loopback would go round the proxy.
    address = serve().url.replace("127.0.0.1", "127.1")
    with Client(address, retries=0, timeout=20) as client:
        client.ready()
    assert proxy.heads[0].startswith(f"GET {address}/readyz".encode())
