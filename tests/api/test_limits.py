import socket

import pytest

from adaf import Scenario
from adaf.api import costs
from adaf.api.limits import check_cost, check_size
from adaf.api.problems import HttpProblem
from adaf.api.settings import Settings
from adaf_client.models.receiver import MethodRequest
from tests.api.helpers import SMALL, array, ok, refused, tensor

JSON = {"Content-Type": "application/json"}
CELL = {"num_antennas": 8, "num_subcarriers": 16, "num_taps": 2, "cp_length": 4}
HUGE = {"num_antennas": 1024, "num_subcarriers": 32768, "num_taps": 1024}


def users(count):
    return [{"user_id": f"u{k}", "pilot": {"kind": "qpsk", "seed": k}} for k in range(count)]


@pytest.mark.parametrize(
    ("change", "setting"),
    [
        ({"num_antennas": 10**9}, "ANTENNAS"),
        ({"num_subcarriers": 10**12}, "SUBCARRIERS"),
        ({"num_taps": 10**6}, "TAPS"),
        ({"users": users(257)}, "USERS"),
        (HUGE | {"users": users(200)}, "MEMORY_BYTES"),
    ],
)
def test_a_tiny_body_cannot_ask_for_terabytes(http, change, setting):
    cell = CELL | {"users": users(1)} | change
    scenario = {name: cell[name] for name in CELL} | {"aoa_deg": [90] * len(cell["users"])}
    for response in (
        http.put("/cells/huge", json=cell),
        http.post("/predict", json={"cell": cell, "snr_db": 0}),
        http.post("/simulate", json={"scenario": scenario}),
    ):
        refused(response, 413, "limit_exceeded", f"ADAF_MAX_{setting}")


@pytest.mark.parametrize(
    ("body", "setting"),
    [
        ({"preset": "fig4", "num_blocks": 10**9}, "BLOCKS"),
        ({"preset": "fig4", "scenario": {"num_subcarriers": 4096}, "num_blocks": 9999}, "MEMORY_BYTES"),
        ({"scenario": {"aoa_deg": [0] * 200_001}}, "JSON_VALUES"),
    ],
)
def test_a_simulation_is_bounded(http, body, setting):
    refused(http.post("/simulate", json=body), 413, "limit_exceeded", f"ADAF_MAX_{setting}")


@pytest.mark.parametrize("depth", [17, 5000])
def test_nesting_is_bounded(http, depth):
    response = http.post("/simulate", content="[" * depth + "]" * depth, headers=JSON)
    refused(response, 413, "limit_exceeded", "ADAF_MAX_NESTING")


def test_an_objects_fields_are_bounded(http):
    response = http.post("/simulate", json={"scenario": {f"k{index}": 0 for index in range(5000)}})
    refused(response, 413, "limit_exceeded", "5000 fields")


def test_a_declared_size_is_refused_before_the_body_is_sent(server, http):
    with socket.create_connection((http.base_url.host, http.base_url.port), timeout=30) as connection:
        connection.sendall(b"POST /detect HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_counts_are_bounded(app_with, made):
    http = app_with(max_cells=1, max_users=3, max_blocks=2, max_batch=2, max_body_bytes=100_000)
    ok(http.put("/cells/a", json=made["cell"]))
    block = tensor(array(made["frame"])[0])
    refused(http.put("/cells/b", json=CELL), 409, "too_many_cells", "ADAF_MAX_CELLS")
    for response, setting in [
        (http.put("/cells/a/users/more", json={"pilot": {"kind": "qpsk", "seed": 0}}), "USERS"),
        (http.post("/detect", json={"cell_id": "a", "frame": made["frame"]}), "BLOCKS"),
        (http.post("/estimate/batch", json={"cell_id": "a", "training_blocks": [block] * 3}), "BATCH"),
        # Chunked, three times over: a refused body must give its room back.
        *(
            (http.post("/detect", content=iter([b" " * 100_001]), headers=JSON), "BODY_BYTES")
            for _ in range(3)
        ),
    ]:
        refused(response, 413, "limit_exceeded", f"ADAF_MAX_{setting}")
    assert ok(http.post("/estimate", json={"cell_id": "a", "training_block": block}))["cell_version"] == 1


def test_the_work_depends_on_the_method_and_the_search(app_with):
    http = app_with(max_work_gflop=3)
    made = ok(http.post("/simulate", json={"scenario": SMALL | {"num_subcarriers": 2048}, "num_blocks": 1}))
    ok(http.put("/cells/a", json=made["cell"]))
    body = {"cell_id": "a", "training_block": made["frame"], "method": "adaf"}
    ok(http.post("/estimate", json=body))
    for change in ({"max_cfo": 100}, {"method": "ug"}):
        refused(http.post("/estimate", json=body | change), 413, "limit_exceeded", "ADAF_MAX_WORK_GFLOP")


def test_the_defaults_leave_room_above_5g_sizes():
    size = costs.Size(antennas=256, subcarriers=4096, taps=64, users=16)
    check_size(Settings(), size)
    for method in ("adaf", "joint"):
        cost = costs.reception(
            size, MethodRequest(cell_id="a", method=method, max_cfo=4), [14], detecting=True
        )
        check_cost(Settings(), cost, "a slot")
    unstated = size._replace(antennas=64, taps=504)
    check_cost(Settings(), costs.reception(unstated, MethodRequest(cell_id="a"), [14], detecting=True), "it")
    with pytest.raises(HttpProblem, match="implied by a second"):
        check_cost(Settings(), costs.simulation(size, 28 * 14 * 5, Scenario(aoa_deg=[90] * 16)), "a second")
