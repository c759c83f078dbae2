"""The compute routes, through a live server."""

import asyncio
import base64
import json
import re
import struct

import numpy as np
import pytest

from adaf import Receiver
from adaf.store.wire import parse_cell
from adaf_client import AsyncClient, Client
from tests.api.helpers import SMALL, array, cfos, ok, refused, tensor


def test_estimate_gives_what_the_library_gives(http, made, cell_id):
    block = array(made["frame"])[0]
    response = http.post("/estimate", json={"cell_id": cell_id, "training_block": tensor(block)})
    reply, expected = ok(response), Receiver(parse_cell(made["cell"])).estimate(block)
    assert (reply["method"], reply["cell_version"], reply["warnings"]) == ("joint", 1, [])
    assert re.fullmatch(r"compute;dur=\d+\.\d+", response.headers["server-timing"])
    np.testing.assert_allclose(cfos(reply), made["truth"]["cfo"], atol=0.01)
    for user, wanted in zip(reply["users"], expected.users, strict=True):
        assert user["cfo"] == pytest.approx(wanted.cfo, abs=1e-7)
        assert user["cfo_hz"] == pytest.approx(15000 * user["cfo"])
        np.testing.assert_allclose(array(user["weights"]), wanted.weights, atol=1e-4)


@pytest.mark.parametrize("method", ["adaf", "joint", "jsfa", "ug", "rmce-iic"])
def test_detect_returns_the_bits_that_were_sent(http, made, cell_id, method):
    options = {"method": method, "user_ids": ["u2", "u0"], "include_llrs": True, "include_equalized": True}
    reply = ok(http.post("/detect", json={"cell_id": cell_id, "frame": made["frame"], **options}))
    assert [user["user_id"] for user in reply["users"]] == ["u0", "u2"]
    for user, sent in zip(reply["users"], array(made["truth"]["bits"])[[0, 2]], strict=True):
        dtypes = [user[name]["dtype"] for name in ("bits", "llrs", "symbols", "equalized")]
        assert dtypes == ["uint8", "float32", "complex64", "complex64"]
        np.testing.assert_array_equal(array(user["bits"]), sent)
        np.testing.assert_array_equal(array(user["llrs"]) < 0, sent)


def test_a_silent_user_is_null_and_the_others_stand(http, cell_id):
    made = ok(http.post("/simulate", json={"scenario": SMALL | {"silent_users": [1]}}))
    first, silent, last = ok(http.post("/detect", json={"cell_id": cell_id, "frame": made["frame"]}))["users"]
    assert (first["status"], silent.pop("status"), last["status"]) == ("ok", "not_detected", "ok")
    assert {name for name, value in silent.items() if value is not None} == {"user_id", "stage"}


def _with_prefix(frame):
    return np.concatenate([frame[:, -16:], frame], axis=1)


def _stream(frame, before, after):
    noise = np.random.default_rng(0).normal(0, 0.07, (before + after, 32, 2)) @ [1, 1j]
    return np.concatenate([noise[:before], _with_prefix(frame).reshape(-1, 32), noise[before:]])


def _recoded(frame, recode):
    return tensor(frame) | {"data": recode(frame.tobytes()).decode()}


def _ci16(frame):
    pairs = np.round(frame.view(np.float32) * 2000).astype("<i2")
    return {"dtype": "ci16", "shape": list(frame.shape), "data": base64.b64encode(pairs).decode()}


FORMS = {
    "bare": lambda frame: {"frame": tensor(frame)["data"]},
    "bare, antennas first": lambda frame: {"frame": tensor(frame.swapaxes(1, 2))["data"], "axes": "BMN"},
    "bare, prefix on": lambda frame: {"frame": tensor(_with_prefix(frame))["data"], "prefix": True},
    "complex128": lambda frame: {"frame": tensor(frame, "complex128")},
    "ci16": lambda frame: {"frame": _ci16(frame)},
    "Fortran order": lambda frame: {"frame": tensor(frame, order="F")},
    "line breaks": lambda frame: {"frame": _recoded(frame, base64.encodebytes)},
    "URL-safe": lambda frame: {"frame": _recoded(frame, base64.urlsafe_b64encode)},
    "tiny": lambda frame: {"frame": tensor(frame * 1e-9)},
    "huge": lambda frame: {"frame": tensor(frame * 32768)},
    "antennas first": lambda frame: {"frame": tensor(frame.swapaxes(1, 2))},
    "as MATLAB holds it": lambda frame: {"frame": tensor(frame.transpose(1, 2, 0), order="F")},
    "prefix on": lambda frame: {"frame": tensor(_with_prefix(frame))},
    "stated start": lambda frame: {"frame": tensor(_stream(frame, 37, 21)), "start": 37},
    "bare stream": lambda frame: {"frame": tensor(_stream(frame, 37, 21))["data"], "start": 37},
    "found start": lambda frame: {
        "frame": tensor(_stream(frame, 137, 200)),
        "start": "auto",
        "num_blocks": 3,
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_frame_gives_the_clean_result(http, made, cell_id, form):
    clean = ok(http.post("/detect", json={"cell_id": cell_id, "frame": made["frame"]}))
    reply = ok(http.post("/detect", json={"cell_id": cell_id, **FORMS[form](array(made["frame"]))}))
    np.testing.assert_allclose(cfos(reply), cfos(clean), atol=1e-4)
    assert [user["bits"] for user in reply["users"]] == [user["bits"] for user in clean["users"]]


def test_ignored_antennas_get_no_weight(sdk, made, cell_id):
    block = array(made["frame"])[0].copy()
    block[:, 5] = 1000
    for user, cfo in zip(
        sdk.estimate(cell_id, block, ignore_antennas=[5]).users, made["truth"]["cfo"], strict=True
    ):
        assert user.cfo == pytest.approx(cfo, abs=0.01)
        assert not user.weights[5].any()


def test_a_conjugated_block_is_named(sdk, made, cell_id):
    reply = sdk.estimate(cell_id, array(made["frame"])[0].conj())
    assert "spectrum_inverted" in [warning.code for warning in reply.warnings]
    assert [user.cfo for user in reply.users] == [None] * 3


def test_the_binary_body_is_as_documented(http, made, cell_id):
    block, binary = array(made["frame"])[0], "application/vnd.adaf.tensors"
    described = {"dtype": "complex64", "shape": [64, 32], "offset": 3}
    header = json.dumps({"cell_id": cell_id, "training_block": described}).encode()
    body = struct.pack("<Q", len(header)) + header + b"pad" + block.tobytes()
    content = http.post("/estimate", content=body, headers={"Content-Type": binary, "Accept": binary}).content
    end = 8 + struct.unpack_from("<Q", content)[0]
    plain = ok(http.post("/estimate", json={"cell_id": cell_id, "training_block": tensor(block)}))
    for user, expected in zip(json.loads(content[8:end])["users"], plain["users"], strict=True):
        assert user["cfo"] == expected["cfo"]
        assert content[end + user["weights"]["offset"] :].startswith(array(expected["weights"]).tobytes())


@pytest.mark.parametrize("binary", [True, False])
def test_a_batch_equals_its_single_calls(server, cell_id, binary):
    with Client(server.url, binary=binary) as sdk:
        frames = np.stack([sdk.simulate(cell_id=cell_id, seed=seed).frame for seed in range(3)])
        estimates, detections = sdk.estimate_batch(cell_id, frames[:, 0]), sdk.detect_batch(cell_id, frames)
        for frame, estimate, detection in zip(frames, estimates, detections, strict=True):
            np.testing.assert_equal(estimate.model_dump(), sdk.estimate(cell_id, frame[0]).model_dump())
            np.testing.assert_equal(detection.model_dump(), sdk.detect(cell_id, frame).model_dump())
        frames[2, 0, 7, 3] = np.nan
        with pytest.raises(ValueError, match=r"training_blocks\[2\].*non_finite"):
            sdk.estimate_batch(cell_id, frames[:, 0])


def test_both_clients_send_a_body_of_several_megabytes(server, sdk, cell_id):
    async def detect(frame):
        async with AsyncClient(server.url) as client:
            return await client.detect(cell_id, frame, method="adaf")

    made = sdk.simulate(cell_id=cell_id, snr_db=30, num_blocks=150)
    for reply in (sdk.detect(cell_id, made.frame, method="adaf"), asyncio.run(detect(made.frame))):
        assert np.mean([user.bits for user in reply.users] != made.truth.bits) < 1e-4


def test_a_repeated_training_counts_once(http, made, cell_id):
    body, key = {"cell_id": cell_id, "soundings": made["soundings"]}, {"Idempotency-Key": "k"}
    first, again = (ok(http.post("/train", json=body, headers=key)) for _ in range(2))
    assert again == first | {"replayed": True}
    assert [user["aoa_deg"] for user in first["users"]] == pytest.approx(SMALL["aoa_deg"], abs=4)
    refused(http.post("/train", json=body | {"forgetting": 0.1}, headers=key), 422, "idempotency_key_reused")
    assert (first["version"], ok(http.post("/train", json=body))["version"]) == (2, 3)


def test_an_ordinary_block_trains_a_cell(sdk):
    made = sdk.simulate(scenario=SMALL, snr_db=20)
    for user in made.cell.users:
        user.aoa_deg = user.angular_spread_deg = None
    sdk.put_cell("blind", made.cell)
    trained = sdk.train("blind", training_block=made.frame[0])
    assert [user.aoa_deg for user in trained.users] == pytest.approx(SMALL["aoa_deg"], abs=4)


def test_one_seed_gives_one_simulation_and_changes_nothing(http, cell_id):
    cells = ok(http.get("/cells"))
    first, again, other = (
        http.post("/simulate", json={"cell_id": cell_id, "seed": seed}) for seed in (1, 1, 2)
    )
    assert ok(first) == ok(again) != ok(other)
    assert ok(http.get("/cells")) == cells


def test_a_prediction_is_close_to_the_errors_seen(sdk):
    made = sdk.simulate("fig4")
    sdk.put_cell("predicted", made.cell)
    draws = [sdk.simulate(cell_id="predicted", num_blocks=1, seed=seed) for seed in range(10)]
    found = sdk.estimate_batch("predicted", [draw.frame[0] for draw in draws], method="adaf")
    errors = np.array([[user.cfo for user in each.users] for each in found]) - [d.truth.cfo for d in draws]
    prediction = sdk.predict("predicted", 10)
    assert 0.5 < np.mean([user.mse for user in prediction.users]) / np.mean(errors**2) < 2
    assert sdk.predict(made.cell, 10).users == prediction.users
    (alone,) = sdk.predict("predicted", 10, user_ids=["u4"], power_db={"u4": 10}).users
    assert alone.single_user_bound == pytest.approx(prediction.users[4].single_user_bound / 10)
