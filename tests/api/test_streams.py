"""The WebSocket /pusch/stream: by hand, and through the SDK."""

import asyncio
import json
import signal
import threading
from dataclasses import replace

import httpx
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

import adaf_client
from adaf import nr, simulate_pusch
from adaf.api.routes import pusch as routes
from adaf.phy.interruption import checkpoint
from adaf_client.bodies import read_json, split_body, write_body
from tests.api.helpers import array, eventually, refused
from tests.live import live_server

CARRIER = nr.Carrier(subcarrier_spacing_hz=30e3, fft_size=128, num_prb=8)
GRANT = nr.Grant(user_id="ue", rnti=17, num_prb=8, mcs_index=9)


@pytest.fixture(scope="module")
def made():
    carriers = [replace(CARRIER, slot_number=number) for number in (3, 4, 9, 0)]
    return [
        simulate_pusch(carrier, [GRANT], num_antennas=2, snr_db=25, seed=seed)
        for seed, carrier in enumerate(carriers)
    ]


@pytest.fixture(scope="module")
def slots(made):
    return [{"samples": slot.samples, "carrier": slot.carrier, "users": slot.grants} for slot in made]


def message(slot, *, binary):
    body = write_body(adaf_client.calls.pusch(**slot).body, binary=binary)
    return body if binary else body.decode()


def dial(url, path="/pusch/stream", **options):
    return connect(str(url).rstrip("/").replace("http", "ws") + path, proxy=None, **options)


def denied(url, *args, **options):
    with pytest.raises(InvalidStatus) as caught, dial(url, *args, **options):
        pass
    reply = caught.value.response
    return httpx.Response(reply.status_code, headers=[*reply.headers.raw_items()], content=bytes(reply.body))


def blocks(results):
    return [result.users[0].transport_block.tolist() for result in results]


def sent(made):
    return [np.ravel(slot.truth.users[0].transport_block).tolist() for slot in made]


def test_each_message_is_answered_in_order_and_in_kind_errors_too(server, http, made, slots):
    text, binary = message(slots[0], binary=False), message(slots[1], binary=True)
    with dial(server.url) as socket:
        for each in (text, "{", binary, b"", text.replace("rnti", "rnit"), text):
            socket.send(each)
        replies = [socket.recv(120) for _ in range(6)]
        assert "adaf_streams 1.0" in http.get("/metrics").text
    assert [type(reply) for reply in replies] == [str, str, bytes, bytes, str, str]
    documents = [
        json.loads(each) if isinstance(each, str) else read_json(split_body(each, binary=True)[0])
        for each in replies
    ]
    codes = [None, "invalid_json", None, "invalid_body", "unknown_field", None]
    assert [document.get("code") for document in documents] == codes
    assert array(documents[5]["users"][0]["transport_block"]).tolist() == sent(made)[0]
    assert documents[0].keys() == http.post("/pusch", json=json.loads(text)).json().keys()
    assert 'method="MESSAGE",route="/pusch/stream",status="422"' in http.get("/metrics").text


@pytest.mark.parametrize("binary", [True, False])
def test_the_sdk_keeps_slots_in_flight_and_survives_a_refusal(server, made, slots, binary):
    with adaf_client.Client(server.url, binary=binary) as client, client.pusch_stream() as stream:
        assert blocks(stream.map(slots * 3, depth=3)) == sent(made) * 3
        stream.send(**slots[0], cell_id="nowhere")
        stream.send(**slots[1])
        assert stream.in_flight == 2
        with pytest.raises(adaf_client.NotFoundError, match="nowhere"):
            stream.receive()
        assert blocks([stream.receive()]) == sent(made)[1:2]
    with pytest.raises(adaf_client.TransportError, match="not open"):
        stream.send(**slots[0])


def test_both_streams_work_under_a_running_loop(server, sdk, made, slots):
    async def source():
        for slot in slots:
            yield slot

    async def run():
        with sdk.pusch_stream() as blocking:
            results = [*blocking.map(slots)]
        async with adaf_client.AsyncClient(server.url) as client, client.pusch_stream() as stream:
            return results + [each for given in (slots, source()) async for each in stream.map(given)]

    assert blocks(asyncio.run(run())) == sent(made) * 3


def test_a_connection_has_one_receiver_for_each_carrier_in_turn(app_with, slots, monkeypatch):
    counts = []

    class Counting(nr.UplinkReceiver):
        def decode(self, *args, **options):
            counts.append(self.num_slots)
            return super().decode(*args, **options)

    monkeypatch.setattr(routes, "UplinkReceiver", Counting)
    retuned = slots[2] | {"carrier": replace(slots[2]["carrier"], carrier_frequency_hz=3.5e9)}
    with adaf_client.Client(str(app_with().base_url)) as client:
        for run in ([*slots[:2], retuned, retuned], slots[:1]):
            with client.pusch_stream() as stream:
                assert len([*stream.map(run)]) == len(run)
    assert counts == [0, 1, 0, 1, 0]


def test_a_retransmission_is_combined_by_a_stream_and_by_a_caller_who_keeps_the_buffer(sdk):
    grants = [replace(GRANT, mcs_index=14), replace(GRANT, mcs_index=14, new_data=False)]
    random = np.random.default_rng(0)
    block = random.integers(0, 2, grants[0].transport_block_size, np.uint8)
    clean = nr.transmit(CARRIER, grants[0], block).samples
    noise = random.normal(size=(4, *clean.shape, 2)) @ [1, 1j] * np.sqrt(10**-0.4 / 2)
    slots = [
        {"samples": clean + each, "carrier": CARRIER, "users": [grants[index > 0]]}
        for index, each in enumerate(noise)
    ]
    assert not any(sdk.pusch(**slot).users[0].crc_ok for slot in slots)
    with sdk.pusch_stream() as stream:
        *_, last = stream.map(slots)
    assert blocks([last]) == [block.tolist()]
    user = sdk.pusch(**slots[0], include_soft_buffer=True).users[0]
    for slot in slots[1:]:
        if not user.crc_ok:
            again = replace(grants[1], soft_buffer=user.soft_buffer)
            user = sdk.pusch(slot["samples"], CARRIER, [again], include_soft_buffer=True).users[0]
    assert (user.transport_block.tolist(), user.soft_buffer) == (block.tolist(), None)


def test_uci_crosses_the_wire_with_and_without_a_block(sdk):
    uci = {"harq_ack_bits": 2, "csi1_bits": 20, "csi2_bits": 5, "beta_csi1": 2, "beta_csi2": 2}
    for ul_sch in (True, False):
        grant = replace(GRANT, uci=uci, ul_sch=ul_sch, second_hop_prb=4, num_prb=4)
        made = sdk.simulate_pusch(carrier=CARRIER, users=[grant], scenario={"num_antennas": 2}, snr_db=25)
        (user,), (truth,) = sdk.pusch(**dict(made.request)).users, made.truth.users
        assert user.crc_ok is (ul_sch or None)
        for part in ("harq_ack", "csi1", "csi2"):
            assert getattr(user, part).tolist() == getattr(truth, part).tolist()


def test_keys_hosts_origins_and_paths_are_checked_at_the_handshake(server, http, app_with, slots):
    refused(denied(server.url, origin="http://other.example"), 403, "forbidden_origin")
    refused(denied(server.url, "/pusch"), 404, "unknown_route", "/pusch/stream")
    refused(denied(server.url, "/pusch/stream?max_cfo=1"), 422, "unknown_field", "max_cfo")
    refused(http.get("/pusch/stream"), 426, "upgrade_required")
    upgrade = {"Upgrade": "websocket", "Connection": "upgrade", "Sec-WebSocket-Version": "13"}
    upgrade |= {"Sec-WebSocket-Key": "A" * 22 + "==", "Host": "other.example"}
    refused(http.get("/pusch/stream", headers=upgrade), 403, "forbidden_host")
    url = str(app_with(api_keys=("k1",)).base_url)
    with pytest.raises(adaf_client.AuthenticationError), adaf_client.Client(url, api_key="k2").pusch_stream():
        pass
    with adaf_client.Client(url, api_key="k1").pusch_stream() as stream:
        assert next(stream.map(slots)).users[0].crc_ok


def test_streams_and_their_messages_are_limited(app_with, slots):
    http = app_with(max_streams=1, max_message_bytes=50_000, max_body_bytes=60_000)
    large = slots[0] | {"samples": np.tile(slots[0]["samples"], (2, 1))}
    with adaf_client.Client(str(http.base_url)) as client, client.pusch_stream() as stream:
        refused(denied(http.base_url), 503, "overloaded", "ADAF_MAX_STREAMS")
        # More in all than the room for bodies, which each must give back.
        for _ in range(5):
            with pytest.raises(adaf_client.LimitError, match="ADAF_MAX_MESSAGE_BYTES"):
                next(stream.map([large]))
            assert next(stream.map(slots[:1])).users[0].crc_ok
    eventually(lambda: "adaf_streams 0.0" in http.get("/metrics").text)


@pytest.fixture
def stuck(monkeypatch):
    """Makes decoding go on until it is stopped, which sets the event."""
    stopped = threading.Event()

    def decode(*_, **__):
        try:
            for _ in range(6000):
                stopped.wait(0.01)
                checkpoint()
        finally:
            stopped.set()

    monkeypatch.setattr(nr.UplinkReceiver, "decode", decode)
    return stopped


def test_a_slot_is_dropped_when_its_caller_leaves(app_with, slots, stuck):
    http = app_with()
    with adaf_client.Client(str(http.base_url)) as client, client.pusch_stream() as stream:
        for slot in slots:
            stream.send(**slot)
        eventually(lambda: 'adaf_jobs{pool="long"} 1.0' in http.get("/metrics").text)
    assert stuck.wait(30)


def test_a_flood_is_held_back(app_with, slots, stuck):
    http, flood = app_with(deadline_seconds=2), slots[0] | {"samples": np.ones((1, 2**17), np.complex64)}
    client = adaf_client.Client(str(http.base_url), timeout=httpx.Timeout(60, write=0.5))
    with client, client.pusch_stream() as stream:
        with pytest.raises(adaf_client.RequestTimeoutError, match="no more slots"):
            [stream.send(**flood) for _ in range(200)]
        assert stream.in_flight < 64
        with pytest.raises(adaf_client.LimitError, match="ADAF_DEADLINE_SECONDS"):
            stream.receive()


def test_a_stopping_server_answers_the_slots_in_flight_and_says_so(made, slots):
    with live_server(env={"ADAF_MAX_MESSAGE_BYTES": "100000"}) as server:
        with dial(server.url) as socket, pytest.raises(ConnectionClosed, match="1009"):  # noqa: PT012
            socket.send(bytes(2**20 + 100_001))
            socket.recv(60)
        with adaf_client.Client(server.url) as client, client.pusch_stream() as stream:
            assert blocks(stream.map(slots)) == sent(made)
            for slot in slots * 20:
                stream.send(**slot)
            server.process.send_signal(signal.SIGTERM)
            assert blocks(stream.map([])) == sent(made) * 20
            with pytest.raises(adaf_client.UnavailableError, match="0 slots unanswered"):
                stream.receive()
        assert server.process.wait(60) == 0
        assert '"exception"' not in server.log.read_text()
