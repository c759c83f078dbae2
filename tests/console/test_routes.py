"""`/inspect` through the SDK, and the page's files."""

import json
import re
import tarfile

import httpx
import numpy as np
import pytest

from adaf.captures.formats import READABLE
from adaf_client import ApiError, Client, decode_tensor, encode_tensor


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


def test_a_files_fault_is_the_first_warning_and_no_refusal(sdk, made, tmp_path):
    (tmp_path / "rx.fc32").write_bytes(made.frame.tobytes() + b"\0" * 5)
    found = sdk.inspect(made.cell, tmp_path / "rx.fc32", ignore_antennas=[0])
    assert "rx.fc32 stops 5 byte(s) into" in found.warnings[0].detail
    assert [user.status for user in found.users] == ["ok", "ok"]


def test_sigmf_begins_at_its_first_capture_but_a_start_counts_from_the_files_beginning(sdk, made, tmp_path):
    with_prefix = np.concatenate([made.frame[:, -16:], made.frame], axis=1).reshape(-1, 16)
    np.concatenate([np.ones((37, 16), np.complex64), with_prefix]).tofile(tmp_path / "x.sigmf-data")
    described = {"core:datatype": "cf32_le", "core:num_channels": 16}
    meta = {"global": described, "captures": [{"core:sample_start": 37}]}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(meta))
    with tarfile.open(tmp_path / "x.sigmf", "w") as archive:
        for name in ("x.sigmf-meta", "x.sigmf-data"):
            archive.add(tmp_path / name, name)
    expected = sdk.inspect(made.cell, made.frame).users[0].equalized
    for start in (None, 37):
        found = sdk.inspect(made.cell, tmp_path / "x.sigmf", start=start)
        np.testing.assert_array_equal(found.users[0].equalized, expected)


def test_the_page_offers_every_format_that_one_file_can_have(http):
    menu = re.search(r'<select name="format".*?>(.*?)</select>', http.get("/").text, re.DOTALL)[1]
    assert set(re.findall(r"<option>(.*?)<", menu)) == READABLE.keys() - {"sigmf"}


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


def as_file(name, text):
    return {"name": name, "content": encode_tensor(np.frombuffer(text.encode(), np.uint8))}


def test_a_cell_file_is_read_as_the_commands_read_it(http, made):
    users = "".join(
        f"  - {{user_id: {k}, aoa_deg: {user.aoa_deg}, pilot: {[str(value) for value in user.pilot]}}}\n"
        for k, user in enumerate(made.cell.users)
    )
    text = f"num_antennas: 16\nnum_subcarriers: 64\ncp_length: 16\nmodulation: QAM16\nusers:\n{users}"
    body = {"cell_file": as_file("lab.YAML", text), "frame": encode_tensor(made.frame)}
    users = http.post("/inspect", json=body).json()["users"]
    assert [user["user_id"] for user in users] == ["0", "1"]
    assert [user["cfo"] for user in users] == pytest.approx(made.truth.cfo, abs=2e-3)


def test_a_slot_has_the_results_of_pusch_for_each_layer(sdk, http):
    carrier = {"subcarrier_spacing_hz": 15e3, "fft_size": 128, "num_prb": 6}
    grant = {"rnti": 7, "num_prb": 6, "mcs_index": 5}
    users = [
        grant | {"user_id": "a", "dmrs_ports": [0, 1]},
        grant | {"user_id": "b", "dmrs_ports": [2], "transform_precoding": True},
    ]
    body = {"carrier": carrier, "users": users, "scenario": {"num_antennas": 8}, "snr_db": 20}
    slot = http.post("/simulate/pusch", json=body).json()["request"]
    samples = np.pad(decode_tensor(slot.pop("samples"), ("complex64",)), ((0, 0), (9, 0)))
    slot |= {"start": 9, "max_cfo": 0.3}
    expected = http.post("/pusch", json=slot | {"samples": encode_tensor(samples)}).json()["users"]
    raw = {"name": "rx.fc32", "content": encode_tensor(np.frombuffer(samples.T.tobytes(), np.uint8))}
    found = http.post("/inspect", json={"slot": slot, "file": raw | {"num_antennas": 8}}).json()
    assert [(user["grant_id"], user["crc_ok"]) for user in found["users"]] == [
        *zip("aab", [True] * 3, strict=True)
    ]
    assert found["max_cfo"] == 0.3
    last = found["users"][2]
    assert (last["cfo"], last["delay"]) == pytest.approx((expected[1]["cfo"], expected[1]["delay"]))
    assert last["trace"]["subcarrier_evm"] is None

    for more, code in (({}, "missing_field"), ({"method": "adaf"}, "conflicting_fields")):
        assert http.post("/inspect", json={"slot": slot, "file": raw, **more}).json()["code"] == code
