"""NR slots over HTTP."""

import asyncio
import json
from dataclasses import MISSING, fields
from typing import get_args

import numpy as np
import pytest

import adaf_client
from adaf import Scenario, nr
from adaf.api import costs
from adaf.api.limits import check_cost
from adaf.api.settings import Settings
from adaf.api.slots import Allocation, admit_slot
from adaf.nr.coding.uci_format import Uci
from adaf.nr.results import PuschUser
from adaf.simulation.pusch import PRESETS, SentUser
from adaf_client.models import simulation
from adaf_client.models.pusch import Slot
from tests.api.helpers import array, ok, refused, tensor
from tests.nr.slots import CASES, reference_slot

CARRIER = {"subcarrier_spacing_hz": 60000, "fft_size": 128, "num_prb": 8, "carrier_frequency_hz": 3.6e9}
USERS = [
    {"user_id": "near", "rnti": 1, "num_prb": 8, "mcs_index": 9, "dmrs_ports": [0, 1]},
    {"user_id": "far", "rnti": 2, "first_prb": 2, "num_prb": 6, "mcs_index": 4, "dmrs_ports": [2]},
]
SLOT = {"carrier": CARRIER, "users": USERS, "scenario": {"num_antennas": 8, "cfo": [0.3, -0.2]}, "snr_db": 20}


@pytest.fixture(scope="module")
def slot(http):
    return ok(http.post("/simulate/pusch", json=SLOT))


@pytest.mark.parametrize("letter", CASES)
def test_the_reference_slots_decode_whole(http, reference_data, letter):
    folder = reference_slot(reference_data, letter)[0]
    body, truth = json.loads((folder / "request.json").read_text()), np.load(folder / "truth.npz")
    users = ok(http.post("/pusch", json=body | {"samples": tensor(np.load(folder / "samples.npy"))}))["users"]
    assert [user["user_id"] for user in users if not user["crc_ok"]] == []
    for user in users:
        assert np.array_equal(array(user["transport_block"]), truth[f"transport_block_{user['user_id']}"])
    errors = [user["cfo"] for user in users] - truth["cfo"]
    assert np.sqrt(np.mean(errors**2)) < (1e-2 if letter == "e" else 1e-3)


def test_a_simulated_request_decodes_as_it_is(http, slot):
    response = http.post("/pusch", json=slot["request"])
    assert response.headers["server-timing"].startswith("compute;dur=")
    for user, sent in zip(ok(response)["users"], slot["truth"]["users"], strict=True):
        assert user["transport_block"] == sent["transport_block"]
        assert user["cfo_hz"] == pytest.approx(60000 * sent["cfo"], abs=100)
        assert user["delay"] == pytest.approx(sent["delay"], abs=1)
        assert (user["llrs"], user["equalized"]) == (None, None)
    assert 'adaf_compute_seconds_count{estimator="joint",route="/pusch"}' in http.get("/metrics").text


@pytest.mark.parametrize("binary", [True, False])
def test_the_sdk_decodes_large_cfos(server, binary):
    async def run():
        async with adaf_client.AsyncClient(server.url, binary=binary) as client:
            made = await client.simulate_pusch("nr-large-cfo", snr_db=15)
            return made, await client.pusch(**dict(made.request) | {"include_llrs": True})

    made, result = asyncio.run(run())
    for user, sent in zip(result.users, made.truth.users, strict=True):
        assert abs(sent.cfo) >= 0.3
        assert np.array_equal(user.transport_block, sent.transport_block)
        assert np.mean((user.llrs < 0) != sent.coded_bits) < 0.01


def test_a_simulation_sends_the_block_that_it_is_given(sdk, slot):
    block = 1 - array(slot["truth"]["users"][0]["transport_block"])
    made = sdk.simulate_pusch(**SLOT, transport_blocks={"near": block})
    assert np.array_equal(sdk.pusch(**dict(made.request)).users[0].transport_block, block)


@pytest.mark.parametrize("start", [37, "auto"])
def test_a_slot_is_read_from_its_start_on_either_axis(sdk, slot, start):
    samples = np.pad(array(slot["request"]["samples"]).T, ((37, 90), (0, 0)))
    result = sdk.pusch(samples, CARRIER, USERS, start=start)
    assert result.start == pytest.approx(37, abs=1)
    assert [user.crc_ok for user in result.users] == [True, True]


def test_a_stored_cells_sectors_tell_apart_users_of_one_port(sdk):
    users = [{"user_id": f"u{k}", "rnti": 1 + k, "num_prb": 8, "mcs_index": 4} for k in range(2)]
    scenario = {"aoa_deg": [50, 125], "num_antennas": 16}
    made = sdk.simulate_pusch(carrier=CARRIER, users=users, scenario=scenario, snr_db=20)
    with pytest.raises(adaf_client.InvalidRequestError, match="same DM-RS"):
        sdk.pusch(**dict(made.request))
    known = [
        {"user_id": f"u{k}", "pilot": {"kind": "qpsk", "seed": k}, "aoa_deg": angle}
        for k, angle in enumerate(scenario["aoa_deg"])
    ]
    stored = sdk.put_cell(
        "sectors", {"num_antennas": 16, "num_subcarriers": 64, "cp_length": 8, "users": known}
    )
    result = sdk.pusch(made.request.samples, CARRIER, users, cell_id="sectors")
    assert result.cell_version == stored.version
    for user, sent in zip(result.users, made.truth.users, strict=True):
        assert np.array_equal(user.transport_block, sent.transport_block)


@pytest.mark.parametrize(
    ("change", "status", "code", "words"),
    [
        ({"users": [USERS[0] | {"first_prb": 1}]}, 422, "conflicting_fields", "first_prb"),
        ({"users": [USERS[0] | {"mcs_index": 29}]}, 422, "conflicting_fields", "mcs_index of user 'near'"),
        ({"users": [USERS[0] | {"dmrs_port": [0]}]}, 422, "unknown_field", "'dmrs_ports'"),
        ({"users": [USERS[0] | {"mcsIndex": 0}]}, 422, "unknown_field", "'mcs_index'"),
        ({"users": [USERS[0]] * 2}, 422, "duplicate_user", "near"),
        ({"users": []}, 422, "invalid_value", "users"),
        ({"users": [USERS[0]] * 257}, 413, "limit_exceeded", "ADAF_MAX_USERS"),
        ({"carrier": CARRIER | {"slot_number": 40}}, 422, "invalid_value", "slot_number"),
        ({"samples": tensor(np.ones((8, 1000)))}, 422, "wrong_shape", "samples has 1000"),
        ({"samples": tensor(np.ones(4000))["data"]}, 422, "invalid_tensor", "samples is a bare string"),
        ({"samples": tensor(np.zeros((8, 2000)))}, 422, "all_zeros", "samples"),
        ({"samples": tensor(np.full((8, 2000), np.nan))}, 422, "non_finite", "samples"),
        ({"start": 1}, 422, "wrong_shape", "start is 1"),
        ({"start": -1}, 422, "invalid_value", "start"),
        ({"max_cfo": 1e300}, 422, "invalid_value", "max_cfo"),
        ({"cell_id": "nowhere"}, 404, "unknown_cell", "nowhere"),
    ],
)
def test_a_refusal_names_the_field(http, slot, change, status, code, words):
    refused(http.post("/pusch", json=slot["request"] | change), status, code, words)


@pytest.mark.parametrize(
    ("field", "feature"),
    [
        ("EnablePTRS", "PT-RS"),
        ("pt_rs", "PT-RS"),
        ("cyclic_prefix", "extended prefix"),
        ("frequencyShift7p5khz", "7.5 kHz"),
        ("rb_bitmap", "not contiguous"),
        ("tpmi", "precoding matrix"),
    ],
)
def test_what_is_not_built_is_refused_by_name(http, slot, field, feature):
    for change in ({field: 1}, {"carrier": CARRIER | {field: 1}}, {"users": [USERS[0] | {field: 1}]}):
        refused(http.post("/pusch", json=slot["request"] | change), 422, "not_supported", feature)
        refused(http.post("/simulate/pusch", json=SLOT | change), 422, "not_supported", feature)


@pytest.mark.parametrize(
    ("foreign", "ours"),
    [
        ("harq_ack_bits", "uci"),
        ("BetaOffsetCSI1", "uci"),
        ("frequency_hopping", "second_hop_prb"),
        ("GroupHopping", "dmrs_hopping"),
        ("harqProcessID", "harq_process"),
        ("ndi", "new_data"),
        ("rv", "redundancy_version"),
        ("tbSizeLbrmBytes", "tbs_lbrm"),
        ("TBS", "tb_size"),
        ("ldpcBaseGraph", "base_graph"),
        ("tp-pi2BPSK", "pi2_bpsk"),
        ("xOverhead", "x_overhead"),
    ],
)
def test_a_foreign_name_points_to_our_field(http, slot, foreign, ours):
    assert ours in adaf_client.Grant.model_fields
    body = slot["request"] | {"users": [USERS[0] | {foreign: 1}]}
    refused(http.post("/pusch", json=body), 422, "unknown_field", repr(ours))


@pytest.mark.parametrize(
    ("antennas", "users"),
    [
        (64, [{"num_prb": 273, "dmrs_length": 2}] * 16),
        (4, [{"first_prb": 13 * k, "num_prb": 13} for k in range(20)]),
    ],
)
def test_the_largest_usual_slots_are_admitted_by_default(antennas, users):
    carrier = nr.Carrier(subcarrier_spacing_hz=30e3, fft_size=4096, num_prb=273)
    grants = [nr.Grant(user_id=f"u{k}", rnti=k, mcs_index=27, **user) for k, user in enumerate(users)]
    stream = np.broadcast_to(np.complex64(1), (2 * carrier.num_samples, antennas))
    slot = Slot.model_construct(start="auto")
    check_cost(Settings(), *admit_slot(Settings(), slot, Allocation(carrier, grants), stream))
    size, scenario = costs.Size.of_slot(carrier, grants, antennas), Scenario(aoa_deg=[90] * 16, num_taps=None)
    check_cost(Settings(), costs.slot_simulation(size, scenario), "a slot")
    # As complex128 in base64, and as a stream's message in complex64.
    assert antennas * carrier.num_samples * 16 * 4 / 3 < Settings().max_body_bytes
    assert antennas * carrier.num_samples * 8 * 4 / 3 < Settings().max_message_bytes


def test_a_small_body_cannot_ask_for_a_large_slot(http):
    carrier = {"subcarrier_spacing_hz": 30e3, "fft_size": 4096, "num_prb": 273}
    grant = {"rnti": 1, "num_prb": 273, "mcs_index": 0, "dmrs_ports": [0, 1, 2, 3]}
    users, samples = [grant | {"user_id": f"u{k}"} for k in range(65)], tensor(np.ones(61440))
    for path, body, setting in [
        ("/pusch", {"users": users, "samples": samples}, "USERS"),
        (
            "/pusch",
            {"users": [user | {"mcs_index": 28} for user in users[:60]], "samples": samples},
            "MEMORY_BYTES",
        ),
        ("/simulate/pusch", {"users": users[:1], "scenario": {"num_antennas": 10**9}}, "ANTENNAS"),
        ("/simulate/pusch", {"users": users[:60], "scenario": {"num_antennas": 1024}}, "MEMORY_BYTES"),
    ]:
        refused(
            http.post(path, json=body | {"carrier": carrier}), 413, "limit_exceeded", f"ADAF_MAX_{setting}"
        )


@pytest.mark.parametrize("setting", ["max_memory_bytes", "max_slot_memory_bytes", "max_slot_work_gflop"])
def test_lower_limits_cover_a_slot(app_with, slot, setting):
    response = app_with(**{setting: 1}).post("/pusch", json=slot["request"] | {"max_cfo": 64})
    refused(response, 413, "limit_exceeded", f"ADAF_{setting.upper()}")


def test_the_wire_models_keep_up_with_the_library():
    for model, source in [
        (adaf_client.Carrier, nr.Carrier),
        (adaf_client.Grant, nr.Grant),
        (adaf_client.Uci, Uci),
    ]:
        defaults = {name: MISSING if f.is_required() else f.default for name, f in model.model_fields.items()}
        assert defaults == {f.name: [0] if f.default == (0,) else f.default for f in fields(source)}
    for model, source in [(adaf_client.PuschUser, PuschUser), (simulation.SentUser, SentUser)]:
        assert set(model.model_fields) == {field.name for field in fields(source)}
    assert set(get_args(simulation.PuschPreset)) == set(PRESETS)
