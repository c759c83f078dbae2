"""Plain JSON, written without the SDK, as an outside program would."""

import base64
import time

import numpy as np

SMALL = {"aoa_deg": [50, 90, 130], "num_antennas": 32}


def tensor(array, dtype="complex64", order="C"):
    data = base64.b64encode(np.asarray(array, dtype).tobytes(order)).decode()
    return {"dtype": dtype, "shape": list(array.shape), "data": data} | (
        {"order": "F"} if order == "F" else {}
    )


def array(tensor):
    return np.frombuffer(base64.b64decode(tensor["data"], validate=True), tensor["dtype"]).reshape(
        tensor["shape"]
    )


def ok(response):
    assert response.is_success, response.text
    return response.json()


def cfos(reply):
    assert {user["status"] for user in reply["users"]} == {"ok"}
    return np.array([user["cfo"] for user in reply["users"]])


def refused(response, status, code, words=""):
    assert response.headers["content-type"] == "application/problem+json", response.text[:300]
    problem = response.json()
    assert (response.status_code, problem["status"], problem["code"]) == (status, status, code), problem
    assert words in problem["detail"], problem
    assert problem["request_id"] == response.headers["x-request-id"]
    return problem


def eventually(check):
    for _ in range(2400):
        if result := check():
            return result
        time.sleep(0.05)
    raise AssertionError("it never happened")
