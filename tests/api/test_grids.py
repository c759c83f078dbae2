"""Cells with any grid, over HTTP and through the SDK."""

import numpy as np
import pytest

import adaf
from adaf.api.examples import CELLS
from adaf.store.wire import parse_cell
from adaf_client import Cell, Client, GeneratedPilot, PilotRegion, Region, User
from tests.api.helpers import array, ok, refused, tensor

NUMEROLOGY = {
    "num_antennas": 16,
    "num_subcarriers": 64,
    "cp_length": 16,
    "active_subcarriers": ["-26..-1", "1..26"],
}
TRAINING = {"kind": "802.11-ltf"}


def user(index, **changes):
    regions = {"pilot_grid": [{"blocks": index, "values": TRAINING}], "data_mask": [{"blocks": "3..5"}]}
    return {"user_id": f"u{index}"} | regions | changes


GRID = NUMEROLOGY | {
    "prefixes": [32, "16 x 5"],
    "bit_mapping": "802.11",
    "first_tap": None,
    "users": [user(0), user(1, modulation="qpsk", data_mask=[{"blocks": [3, 5], "subcarriers": "1..26"}])],
}


@pytest.fixture
def stored(http):
    return ok(http.put("/cells/grid", json=GRID))


def test_a_grid_reads_back_as_values_and_can_be_sent_back(http, stored):
    assert (stored["prefixes"], stored["num_taps"], stored["first_tap"]) == (
        [32, 16, 16, 16, 16, 16],
        None,
        0,
    )
    second = stored["users"][1]
    assert (second["modulation"], second["data_mask"]["dtype"]) == ("qpsk", "uint8")
    assert np.abs(array(second["pilot_grid"])).sum(axis=1).tolist() == [0, 52, 0, 0, 0, 0]
    assert array(second["data_mask"]).sum(axis=1).tolist() == [0, 0, 0, 26, 0, 26]
    again = ok(http.put("/cells/grid", json=ok(http.get("/cells/grid"))))
    assert again == stored | {"version": stored["version"] + 1, "etag": again["etag"]}


@pytest.mark.parametrize("binary", [True, False])
def test_the_sdk_sends_regions_arrays_and_what_it_read(server, stored, binary):
    first, second = (
        {name: array(each[name]) for name in ("pilot_grid", "data_mask")} for each in stored["users"]
    )
    users = [
        User(user_id="u0", pilot_grid=first["pilot_grid"].real, data_mask=first["data_mask"] == 1),
        User(
            user_id="u1",
            pilot_grid=[PilotRegion(blocks=1, values=GeneratedPilot(**TRAINING), block_cover=[1j])],
            data_mask=[Region(blocks=range(3, 6, 2), subcarriers=np.arange(1, 27))],
        ),
    ]
    with Client(server.url, binary=binary) as sdk:
        sdk.put_cell("built", Cell(**NUMEROLOGY, users=users))
        read = sdk.put_cell("copy", sdk.get_cell("built"))
    for found, expected, cover in zip(read.users, (first, second), (1, 1j), strict=True):
        np.testing.assert_array_equal(found.pilot_grid, cover * expected["pilot_grid"])
        np.testing.assert_array_equal(found.data_mask, expected["data_mask"])


def test_one_user_joins_the_cells_grid(sdk, stored):
    added = sdk.put_user("grid", user(2, data_mask=[{"blocks": 4}])).users[2]
    assert added.pilot_grid.shape == (6, 52)
    assert added.data_mask.sum(axis=1).tolist() == [0, 0, 0, 0, 52, 0]
    sdk.put_cell("alone", NUMEROLOGY | {"users": [user(0)]})
    assert len(sdk.put_user("alone", user(0, data_mask=[{"blocks": "1..9"}])).users[0].data_mask) == 10


ONES = tensor(np.ones((6, 52)), "uint8")
BAD_USERS = [
    ({"data_mask": ONES}, "pilot_on_data", "'u2'"),
    ({"data_mask": tensor(np.zeros((5, 52)), "uint8")}, "wrong_shape", "'u2'"),
    ({"data_mask": tensor(np.full((6, 52), 2), "uint8")}, "invalid_value", "'u2'"),
    ({"data_mask": tensor(np.zeros((6, 52)))}, "invalid_tensor", "uint8"),
    ({"data_mask": [{"blocks": 6}]}, "invalid_value", "'u2'"),
    ({"pilot_grid": tensor(np.ones((52, 6)))}, "wrong_shape", "'u2'"),
    ({"pilot_grid": None}, "missing_field", "'u2'"),
    ({"pilot_grid": []}, "all_zeros", "'u2'"),
    ({"pilot": TRAINING}, "conflicting_fields", "'u2'"),
    ({"pilot_grid": [{"blocks": 0, "values": TRAINING}]}, "identical_pilots", "'u0' and 'u2'"),
    ({"pilot_grid": [{"blocks": 2, "subcarriers": "1..9", "values": 1}]}, "data_without_pilots", "'u2'"),
]


@pytest.mark.parametrize(("change", "code", "words"), BAD_USERS)
def test_a_grid_that_cannot_work_is_refused_and_changes_nothing(http, stored, change, code, words):
    bad = user(2, **change)
    refused(http.put("/cells/grid/users/u2", json=bad), 422, code, words)
    refused(http.put("/cells/grid", json=GRID | {"users": [*GRID["users"], bad]}), 422, code, words)
    assert ok(http.get("/cells/grid")) == stored


WIDE = {"num_subcarriers": 32768, "active_subcarriers": None, "prefixes": None}
PLAIN = {"user_id": "u", "pilot": {"kind": "qpsk", "seed": 0}}


@pytest.mark.parametrize(
    ("change", "setting"),
    [
        ({"prefixes": "16 x 99999999999"}, "BLOCKS"),
        ({"prefixes": None, "users": [user(0, data_mask=[{"blocks": 10**12}])]}, "BLOCKS"),
        ({"active_subcarriers": "0..99999999999"}, "SUBCARRIERS"),
        (WIDE | {"users": [user(0, data_mask=[{"blocks": "1..9999"}])]}, "BODY_BYTES"),
        (WIDE | {"users": [PLAIN]}, "TAPS"),
    ],
)
def test_a_short_description_cannot_ask_for_gigabytes(http, stored, change, setting):
    refused(http.put("/cells/grid", json=GRID | change), 413, "limit_exceeded", f"ADAF_MAX_{setting}")
    assert ok(http.get("/cells/grid")) == stored


def test_a_users_grid_is_bounded_too(http):
    ok(http.put("/cells/wide", json=NUMEROLOGY | WIDE | {"num_taps": 4}))
    long = PLAIN | {"data_mask": [{"blocks": "1..9999"}]}
    refused(http.put("/cells/wide/users/u", json=long), 413, "limit_exceeded", "ADAF_MAX_BODY_BYTES")


def test_simulating_a_stored_grid_is_the_librarys(http, sdk, stored):
    options = {"speed_kmh": [0, 120], "clock_ppm": 20, "adc_bits": 10}
    made = sdk.simulate(cell_id="grid", scenario=options, seed=3, include_stream=True)
    own = adaf.simulate(parse_cell(GRID), seed=3, **options)
    np.testing.assert_allclose(made.stream, own.stream, atol=0.02)
    assert [bits.tolist() for bits in made.truth.bits] == [bits.tolist() for bits in own.truth.bits]
    assert made.truth.doppler_spread_hz == pytest.approx(own.truth.doppler_spread_hz)
    assert sdk.put_cell("simulated", made.cell).prefixes == stored["prefixes"]
    refused(http.post("/simulate", json={"cell_id": "grid", "num_blocks": 2}), 422, "wrong_shape", "cell's 6")


def test_a_prediction_for_a_grid_is_refused_by_name(http, stored):
    for source in ({"cell_id": "grid"}, {"cell": GRID}):
        refused(http.post("/predict", json=source | {"snr_db": 10}), 422, "outside_validity", "'u0'")
    cell = CELLS["One user"] | {"num_taps": None}
    refused(http.post("/predict", json={"cell": cell, "snr_db": 10}), 422, "outside_validity", "num_taps")
