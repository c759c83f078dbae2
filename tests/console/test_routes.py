"""`/inspect` through the SDK, and the page's files."""

import httpx
import numpy as np
import pytest

from adaf_client import ApiError, Client, encode_tensor


@pytest.fixture(scope="module")
def made(sdk):
    return sdk.simulate(scenario={"aoa_deg": [60, 120], "num_antennas": 16}, snr_db=20, num_blocks=3)


@pytest.fixture(scope="module")
def http(server):
    with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client:
        yield client


def test_a_stored_cell_and_an_inline_one_give_what_detect_gives(sdk, made):
    version = sdk.put_cell("inspected", made.cell).version
    cfos = [user.cfo for user in sdk.detect("inspected", made.frame).users]
    for cell, expected in (("inspected", version), (made.cell, None)):
        found = sdk.inspect(cell, made.frame)
        assert found.cell_version == expected
        assert [user.cfo for user in found.users] == cfos
        assert found.angles_deg.shape == found.spectrum_db.shape == found.users[0].beam_db.shape
    assert sdk.get_cell("inspected").version == version


def test_a_file_gives_what_its_samples_give_in_plain_json_too(server, made, tmp_path):
    with_prefix = np.concatenate([made.frame[:, -16:], made.frame], axis=1).reshape(-1, 16)
    np.concatenate([np.ones((7, 16), np.complex64), with_prefix]).tofile(tmp_path / "rx.dat")
    with Client(server.url, binary=False) as client:
        found = client.inspect(made.cell, tmp_path / "rx.dat", file_format="fc32", start=7)
        expected = client.inspect(made.cell, made.frame)
    assert found.num_blocks == 3
    np.testing.assert_array_equal(found.users[1].equalized, expected.users[1].equalized)


def test_a_file_that_unpacks_past_the_limit_is_refused(sdk, made, tmp_path):
    np.savez_compressed(tmp_path / "zeros.npz", rx=np.zeros((2**16, 16), np.complex64))
    with pytest.raises(ApiError) as refusal:
        sdk.inspect(made.cell, tmp_path / "zeros.npz")
    assert refusal.value.code == "too_large"


FILE = {"name": "rx.npy", "content": encode_tensor(np.frombuffer(b"no samples", np.uint8))}


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({}, "missing_field"),
        ({"file": FILE, "frame": "AAAAAAAAAAA="}, "conflicting_fields"),
        ({"file": FILE, "cell_id": "lab"}, "conflicting_fields"),
        ({"file": FILE | {"content": "AAAAAAAAAAA="}}, "invalid_tensor"),
        ({"file": FILE}, "mislabelled_file"),
        ({"frame": "AAAAAAAAAAA="}, "wrong_length"),
    ],
)
def test_bad_requests_are_refused_by_name(http, made, fields, code):
    reply = http.post("/inspect", json={"cell": made.cell.model_dump(mode="json"), **fields})
    assert (reply.status_code, reply.json()["code"]) == (422, code)


def test_an_inline_cell_is_held_to_the_limits(http, made):
    cell = made.cell.model_dump(mode="json") | {"num_antennas": 10**6}
    assert http.post("/inspect", json={"cell": cell, "file": FILE}).json()["code"] == "limit_exceeded"


def test_only_the_pages_own_files_are_served(http):
    assert http.get("/").headers["content-security-policy"].startswith("default-src 'none'")
    assert http.get("/static/console/main.js").headers["content-type"].startswith("text/javascript")
    for name in ("missing.js", "..%2F__init__.py", "%2E%2E"):
        assert http.get(f"/static/console/{name}").status_code == 404
