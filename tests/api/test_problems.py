"""Bad input gets a problem document that names the cause, echoes no samples and changes nothing."""

import json

import numpy as np
import pytest

from adaf.phy.receiver import Receiver
from tests.api.helpers import array, ok, refused, tensor

JSON = {"Content-Type": "application/json"}


def _spoilt(block, value):
    block = block.copy()
    block[7, 3] = value
    return tensor(block)


BAD_BLOCKS = {
    "broken base64": (
        lambda b: tensor(b) | {"data": "?" + tensor(b)["data"]},
        "invalid_base64",
        "training_block",
    ),
    "short data": (lambda b: tensor(b[1:]) | {"shape": [64, 32]}, "wrong_length", "expected 16384"),
    "short bare string": (lambda b: tensor(b[1:])["data"], "wrong_length", "2016 complex64 samples"),
    "empty string": (lambda b: "", "wrong_length", "0 complex64 samples"),
    "wrong shape": (lambda b: tensor(b[:, :31]), "wrong_shape", "[64, 31]"),
    "empty tensor": (lambda b: tensor(b[:0]), "wrong_shape", "[0, 32]"),
    "NaN": (lambda b: _spoilt(b, np.nan), "non_finite", "antenna 3"),
    "infinity": (lambda b: _spoilt(b, np.inf), "non_finite", "sample 7"),
    "zeros": (lambda b: tensor(0 * b), "all_zeros", "zeros"),
    "a list": (lambda b: b.real.tolist(), "invalid_tensor", "a list of 64 values"),
    "real": (lambda b: tensor(b.real, "float32"), "invalid_tensor", "'float32'"),
    "data as dtype": (lambda b: tensor(b) | {"dtype": tensor(b)["data"]}, "invalid_tensor", "a string of"),
    "data as a key": (lambda b: tensor(b) | {tensor(b)["data"]: 1}, "unknown_field", "a string of"),
}


@pytest.mark.parametrize("name", BAD_BLOCKS)
def test_bad_samples(http, made, cell_id, name):
    spoil, code, words = BAD_BLOCKS[name]
    block = array(made["frame"])[0]
    for route in ("/estimate", "/train"):
        response = http.post(route, json={"cell_id": cell_id, "training_block": spoil(block)})
        refused(response, 422, code, words)
        assert tensor(block)["data"][4:20] not in response.text
    assert ok(http.get(f"/cells/{cell_id}"))["version"] == 1


@pytest.mark.parametrize(
    ("change", "status", "code", "words"),
    [
        ({"cell_id": "nowhere"}, 404, "unknown_cell", "'nowhere'"),
        ({"user_ids": ["u9"]}, 422, "unknown_user", "'u9'"),
        ({"user_ids": ["u0", "u0"]}, 422, "duplicate_user", "'u0'"),
        ({"method": "music"}, 422, "invalid_value", "method is 'music'; expected 'adaf', 'joint'"),
        ({"max_cfo": "0.5"}, 422, "invalid_value", "max_cfo is '0.5'; expected a valid number"),
        ({"max_cfo": float("nan")}, 422, "invalid_value", "max_cfo is nan"),
        ({"max_cfo": -1}, 422, "invalid_value", "is -1.0"),
        ({"max_cfo": 1e300}, 422, "invalid_value", "is 1e+300"),
        ({"include_llrs": 1}, 422, "invalid_value", "include_llrs is 1"),
        ({"include_llr": True}, 422, "unknown_field", "did you mean 'include_llrs'?"),
        ({"start": "soon"}, 422, "invalid_value", "start is 'soon'; expected a sample's index or 'auto'"),
        ({"ignore_antennas": [32]}, 422, "invalid_value", "32"),
    ],
)
def test_bad_options(http, made, cell_id, change, status, code, words):
    body = json.dumps({"cell_id": cell_id, "frame": made["frame"]} | change)
    refused(http.post("/detect", content=body, headers=JSON), status, code, words)


BAD_CELLS = {
    "duplicate_user": lambda cell: {"users": cell["users"] * 2},
    "identical_pilots": lambda cell: {"users": [cell["users"][0], cell["users"][0] | {"user_id": "twin"}]},
    "too_many_taps": lambda cell: {"num_taps": 63},
    "wrong_shape": lambda cell: {"num_subcarriers": 128},
    "invalid_pilot": lambda cell: {"users": [{"user_id": "z", "pilot": {"kind": "zadoff-chu", "root": 2}}]},
    "unknown_field": lambda cell: {"users": [cell["users"][0] | {"aoa": 1}]},
    "missing_field": lambda cell: {"users": [{"user_id": "a"}]},
    "invalid_value": lambda cell: {"num_antennas": 0},
}


@pytest.mark.parametrize("code", BAD_CELLS)
def test_bad_cells(http, made, cell_id, code):
    before = ok(http.get(f"/cells/{cell_id}"))
    refused(
        http.put(f"/cells/{cell_id}", json=made["cell"] | BAD_CELLS[code](made["cell"])),
        422,
        code,
    )
    assert ok(http.get(f"/cells/{cell_id}")) == before


def test_one_bad_sounding_trains_nobody(http, made, cell_id):
    good, *_ = made["soundings"]
    for bad, code in [
        (good, "duplicate_user"),
        (good | {"user_id": "u9"}, "unknown_user"),
        ({"user_id": "u1", "block": tensor(np.zeros((64, 32)))}, "all_zeros"),
    ]:
        refused(http.post("/train", json={"cell_id": cell_id, "soundings": [good, bad]}), 422, code)
    both = {"cell_id": cell_id, "soundings": [good], "training_block": good["block"]}
    refused(http.post("/train", json=both), 422, "conflicting_fields")
    assert ok(http.get(f"/cells/{cell_id}"))["version"] == 1


@pytest.mark.parametrize(
    "body", [b"", b'{"preset": ', b'{"preset": "\xff"}', b'"\\ud800"', "{}".encode("utf-16")]
)
def test_bodies_that_are_not_json(http, body):
    refused(http.post("/simulate", content=body, headers=JSON), 400, "invalid_json")


def test_a_byte_order_mark_and_a_charset_are_harmless(http):
    body = json.dumps({"scenario": {"aoa_deg": [90], "num_antennas": 2}}).encode("utf-8-sig")
    ok(http.post("/simulate", content=body, headers={"Content-Type": "Application/JSON; charset=utf-8"}))


def test_the_frameworks_own_refusals_are_problems_too(http):
    refused(http.get("/nowhere"), 404, "unknown_route", "'/nowhere'")
    refused(http.get("/static/swagger/none.js"), 404, "unknown_route")
    refused(http.post("/simulate", json=[]), 422, "invalid_value", "expected an object")
    response = http.post("/cells/a")
    refused(response, 405, "method_not_allowed", "POST")
    assert response.headers["allow"] == "DELETE, GET, HEAD, PUT"


def test_a_fault_of_ours_is_logged_and_not_shown(app_with, made, monkeypatch, caplog):
    def fail(*_, **__):
        raise RuntimeError("an inner matter")

    http = app_with()
    ok(http.put("/cells/a", json=made["cell"]))
    monkeypatch.setattr(Receiver, "detect", fail)
    response = http.post("/detect", json={"cell_id": "a", "frame": made["frame"]})
    refused(response, 500, "internal_error")
    assert "an inner matter" in caplog.text
    assert "an inner matter" not in response.text
