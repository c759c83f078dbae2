"""Both clients, against scripted transports."""

import asyncio
import inspect
import json
import pickle
import subprocess
import sys
import time

import httpx
import numpy as np
import pytest

import adaf_client
from adaf import nr
from adaf_client import AsyncClient, Client, calls

BLOCK = np.ones((8, 2), np.complex64)
ESTIMATE = {"method": "adaf", "cell_version": 1, "users": [], "warnings": []}
TRAINING = {"version": 2, "etag": '"e"', "users": [], "warnings": [], "replayed": False}


def problem(status, code, **headers):
    return httpx.Response(status, json={"code": code, "detail": "why"}, headers=headers)


class Script:
    """Plays outcomes to a client of either kind, and records its requests and pauses."""

    def __init__(self, kind):
        self.kind, self.requests, self.pauses = kind, [], []

    def run(self, outcomes, name, *args, client=None, **kwargs):
        def answer(request):
            self.requests.append(request)
            outcome = outcomes[min(len(self.requests), len(outcomes)) - 1]
            if isinstance(outcome, Exception):
                raise outcome
            if isinstance(outcome, dict):
                return httpx.Response(200, json=outcome)
            return httpx.Response(outcome.status_code, headers=outcome.headers, content=outcome.content)

        sdk = self.kind("http://127.0.0.1:1/base", transport=httpx.MockTransport(answer), **(client or {}))
        result = getattr(sdk, name)(*args, **kwargs)
        return asyncio.run(result) if self.kind is AsyncClient else result


@pytest.fixture(params=[Client, AsyncClient])
def script(request, monkeypatch):
    script = Script(request.param)

    async def pause(seconds):
        script.pauses.append(seconds)

    monkeypatch.setattr(time, "sleep", script.pauses.append)
    monkeypatch.setattr(asyncio, "sleep", pause)
    return script


def test_both_clients_offer_every_operation():
    functions = inspect.getmembers(calls, inspect.isfunction)
    names = {name for name, function in functions if function.__module__ == calls.__name__ and name[0] != "_"}
    assert {name for name in vars(Client) if name[0] != "_"} == names | {"close", "pusch_stream"}
    assert {name for name in vars(AsyncClient) if name[0] != "_"} == names | {"aclose", "pusch_stream"}


def test_a_busy_service_is_given_the_time_it_asks_for(script):
    busy = problem(503, "overloaded", **{"Retry-After": "2"})
    assert script.run([busy, busy, ESTIMATE], "estimate", "lab", BLOCK).method == "adaf"
    assert len(script.pauses) == 2
    assert all(2 <= pause < 2.5 for pause in script.pauses)


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "Sun, 06 Nov 1994 08:49:40 GMT", "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}, 3),
        ({"Retry-After": "Sun Nov  6 08:49:40 1994", "Date": "Sunday, 06-Nov-94 08:49:37 GMT"}, 3),
        ({"Retry-After": "Sun, 06 Nov 1994 08:49:40 GMT"}, 0),
        ({"Retry-After": "soon"}, 0),
    ],
)
def test_a_date_to_retry_at_counts_from_the_servers_clock(script, headers, seconds):
    script.run([problem(503, "overloaded", **headers), ESTIMATE], "estimate", "lab", BLOCK)
    assert script.pauses == [pytest.approx(seconds + 0.1, abs=0.05)]


def test_the_librarys_carrier_and_grants_are_sent_without_their_defaults(script):
    carrier = nr.Carrier(subcarrier_spacing_hz=30e3, fft_size=128, num_prb=8)
    grant = nr.Grant(user_id="a", rnti=1, num_prb=8, mcs_index=4, uci={"harq_ack_bits": 2}, cfo_hint=0.0)
    reply = {"users": [], "warnings": [], "start": 0, "cell_version": None}
    script.run([reply], "pusch", BLOCK, carrier, [grant], client={"binary": False})
    sent = json.loads(script.requests[0].content)
    assert sent["carrier"] == {"subcarrier_spacing_hz": 30e3, "fft_size": 128, "num_prb": 8}
    assert sent["users"] == [
        {"user_id": "a", "rnti": 1, "num_prb": 8, "mcs_index": 4, "uci": {"harq_ack_bits": 2}, "cfo_hint": 0}
    ]


def test_the_sdk_imports_without_the_service_or_any_extra():
    blocked = "import sys; sys.modules.update(dict.fromkeys(['adaf', 'websockets', 'httptools', 'pybase64']))"
    subprocess.run([sys.executable, "-c", f"{blocked}; import adaf_client"], check=True)


def test_retries_end(script):
    with pytest.raises(adaf_client.UnavailableError) as caught:
        script.run([problem(503, "overloaded", **{"Retry-After": "1"})], "ready", client={"retries": 2})
    assert (len(script.requests), caught.value.retry_after) == (3, 1)


def test_a_long_wait_is_left_to_the_caller(script):
    with pytest.raises(adaf_client.UnavailableError):
        script.run([problem(503, "overloaded", **{"Retry-After": "3600"})], "ready")
    assert script.pauses == []


def test_a_retried_training_keeps_its_key_and_the_next_gets_another(script):
    outcomes = [httpx.ReadError("cut off"), TRAINING]
    for _ in range(2):
        script.run(outcomes, "train", "lab", training_block=BLOCK)
    first, retry, second = (request.headers["Idempotency-Key"] for request in script.requests)
    assert first == retry != second


@pytest.mark.parametrize(
    ("outcome", "attempts"),
    [
        (httpx.ConnectError("refused"), 4),
        (problem(503, "overloaded"), 4),
        (httpx.ReadError("cut off"), 1),
        (problem(503, "store_unavailable"), 1),
        (httpx.Response(504), 1),
    ],
)
def test_a_write_is_repeated_only_if_it_surely_did_not_happen(script, outcome, attempts):
    with pytest.raises(adaf_client.AdafError):
        script.run([outcome], "delete_cell", "lab")
    assert len(script.requests) == attempts


@pytest.mark.parametrize(
    ("outcome", "error"),
    [
        (problem(422, "wrong_shape"), adaf_client.InvalidRequestError),
        (problem(401, "unauthorized"), adaf_client.AuthenticationError),
        (problem(404, "unknown_cell"), adaf_client.NotFoundError),
        (problem(412, "precondition_failed"), adaf_client.ConflictError),
        (problem(413, "limit_exceeded"), adaf_client.LimitError),
        (httpx.Response(500, text="<html>"), adaf_client.ApiError),
        (httpx.Response(200, text="<html>"), adaf_client.TransportError),
        (httpx.Response(200, json={"another": "service"}), adaf_client.TransportError),
        (httpx.ReadTimeout("slow"), adaf_client.RequestTimeoutError),
    ],
)
def test_a_final_failure_is_typed_and_not_repeated(script, outcome, error):
    with pytest.raises(error) as caught:
        script.run([outcome], "estimate", "lab", BLOCK)
    assert type(caught.value) is error
    assert len(script.requests) == 1
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_later_service_may_add_fields(script):
    assert script.run([ESTIMATE | {"novelty": 1}], "estimate", "lab", BLOCK).cell_version == 1


def test_the_key_the_time_out_and_the_binary_body_are_sent(script, monkeypatch):
    monkeypatch.setenv("ADAF_API_KEY", "k1")
    script.run([ESTIMATE], "estimate", "lab", BLOCK)
    (request,) = script.requests
    assert request.url.path == "/base/estimate"
    assert request.headers["Authorization"] == "Bearer k1"
    assert request.extensions["timeout"]["read"] == 60
    assert request.content.endswith(BLOCK.tobytes())


def test_ids_cannot_change_the_route(script):
    with pytest.raises(adaf_client.NotFoundError):
        script.run([problem(404, "unknown_cell")], "delete_user", "..", "a/../b?c")
    assert script.requests[0].url.raw_path == b"/base/cells/%2E%2E/users/a%2F%2E%2E%2Fb%3Fc"


@pytest.mark.parametrize(
    ("name", "args", "kwargs", "words"),
    [
        ("delete_cell", ["lab/users/u0"], {}, "cell_id is 'lab/users/u0'"),
        ("delete_user", ["lab", None], {}, "user_id is null"),
        ("estimate", ["lab", BLOCK.real], {}, "dtype float32; expected complex"),
        ("estimate", ["lab", BLOCK], {"max_cof": 1}, "did you mean 'max_cfo'"),
        ("estimate", ["lab", BLOCK], {"user_ids": "u0"}, "user_ids is 'u0'; expected a valid list"),
        ("train", ["lab"], {}, "exactly one of"),
        ("train", ["lab"], {"training_block": BLOCK, "idempotency_key": "é\n"}, "Idempotency-Key"),
    ],
)
def test_plain_mistakes_are_refused_unsent(script, name, args, kwargs, words):
    with pytest.raises(adaf_client.InvalidRequestError, match=words):
        script.run([], name, *args, **kwargs)
    assert script.requests == []


def test_users_added_to_a_cell_later_are_sent(script):
    cell = adaf_client.Cell(num_antennas=2, num_subcarriers=8, num_taps=1, cp_length=1)
    cell.users.append(adaf_client.User(user_id="late", pilot={"kind": "qpsk", "seed": 0}))
    with pytest.raises(adaf_client.ConflictError):
        script.run([problem(409, "too_many_cells")], "put_cell", "lab", cell)
    assert b'{"user_id":"late","pilot":{"kind":"qpsk","seed":0}}' in script.requests[0].content


def test_a_model_prints_without_its_samples():
    assert (
        repr(adaf_client.Sounding(user_id="u0", block=BLOCK))
        == "Sounding(user_id='u0', block=complex64[8, 2])"
    )


def test_a_url_needs_its_scheme():
    with pytest.raises(adaf_client.InvalidRequestError, match="expected one like 'http://"):
        Client("localhost:8000")
