import asyncio

import numpy as np
import pytest

from adaf import qpsk_pilot, zadoff_chu_pilot
from adaf_client import AsyncClient, ConflictError, NotFoundError
from tests.api.helpers import array, ok, refused, tensor

CELL = {"num_antennas": 8, "num_subcarriers": 16, "num_taps": 2, "cp_length": 4, "users": []}
USER = {"pilot": {"kind": "qpsk", "seed": 7}, "aoa_deg": 20}


def test_a_cell_is_created_read_replaced_and_deleted(http):
    created = http.put("/cells/life", json=CELL)
    assert (created.status_code, created.json()["version"]) == (201, 1)
    read = http.get("/cells/life")
    defaults = {"subcarrier_spacing_hz": 15000, "antenna_spacing": 0.5, "first_tap": 0, "modulation": "16qam"}
    assert read.json().items() >= (CELL | defaults).items()
    assert read.headers["etag"] == created.headers["etag"] == read.json()["etag"]
    assert http.get("/cells/life", headers={"If-None-Match": read.headers["etag"]}).status_code == 304
    replaced = http.put("/cells/life", json=CELL | {"num_taps": 3.0})
    assert (replaced.status_code, replaced.json()["version"], replaced.json()["num_taps"]) == (200, 2, 3)
    assert http.delete("/cells/life").status_code == 204
    refused(http.get("/cells/life"), 404, "unknown_cell", "'life'")


def test_every_write_honours_if_match(http, made, cell_id):
    path = f"/cells/{cell_id}"
    writes = [
        ("PUT", path, made["cell"]),
        ("PUT", f"{path}/users/new", USER),
        ("DELETE", f"{path}/users/new", None),
        ("POST", "/train", {"cell_id": cell_id, "soundings": made["soundings"]}),
        ("DELETE", path, None),
    ]
    stale = http.get(path).headers["etag"]
    current = http.put(path, json=made["cell"]).headers["etag"]
    for method, url, body in writes:
        refused(http.request(method, url, json=body, headers={"If-Match": stale}), 412, "precondition_failed")
        response = http.request(method, url, json=body, headers={"If-Match": current})
        assert response.is_success
        current = response.headers.get("etag")


def test_every_form_of_pilot_reads_back_as_values(http):
    given = np.exp(1j * np.arange(16) ** 3).astype(np.complex64)
    pilots = [
        ({"kind": "qpsk", "seed": 3}, qpsk_pilot(16, 3)),
        ({"kind": "zadoff-chu", "root": 5}, zadoff_chu_pilot(16, 5)),
        (tensor(given, "complex128"), given),
        (tensor(given)["data"], given),
        (tensor(given[:, None], order="F"), given),
    ]
    users = [{"user_id": f"u{k}", "pilot": pilot} for k, (pilot, _) in enumerate(pilots)]
    stored = ok(http.put("/cells/pilots", json=CELL | {"users": users}))
    for user, (_, values) in zip(stored["users"], pilots, strict=True):
        np.testing.assert_array_equal(array(user["pilot"]), values)


def test_training_survives_changes_to_other_users_and_a_round_trip(http, made, cell_id):
    path = f"/cells/{cell_id}"
    ok(http.post("/train", json={"cell_id": cell_id, "soundings": made["soundings"]}))
    assert http.put(f"{path}/users/new", json=USER).status_code == 201
    ok(http.delete(f"{path}/users/u1"))
    cell = ok(http.put(path, json=ok(http.get(path)) | {"modulation": "qpsk"}))
    assert [(u["user_id"], u["trained"]) for u in cell["users"]] == [
        ("u0", True),
        ("u2", True),
        ("new", False),
    ]
    assert [w["code"] for w in ok(http.put(path, json=made["cell"]))["warnings"]] == ["training_discarded"]
    refused(http.delete(f"{path}/users/new"), 404, "unknown_user")
    refused(http.put(f"{path}/users/a", json=USER | {"user_id": "b"}), 422, "invalid_value", "'a'")


def test_pages_cover_the_cells_once_and_in_order(app_with):
    http = app_with()
    for name in "dbeac":
        ok(http.put(f"/cells/{name}", json=CELL))
    pages = [ok(http.get("/cells", params={"limit": 2}))]
    while pages[-1]["next_after"]:
        pages.append(ok(http.get("/cells", params={"limit": 2, "after": pages[-1]["next_after"]})))
    assert ["".join(cell["cell_id"] for cell in page["cells"]) for page in pages] == ["ab", "cd", "e"]
    refused(http.get("/cells", params={"limit": 0}), 422, "invalid_value", "limit is '0'")
    refused(http.get("/cells", params={"limt": 5}), 422, "unknown_field", "did you mean 'limit'")


@pytest.mark.parametrize("name", ["..", "é 中?#%2F", "'; DROP TABLE cells; --"])
def test_ids_stay_text(sdk, name):
    user_id = f"<b>{name}</b>"
    sdk.put_cell(name, CELL)
    assert sdk.put_user(name, USER | {"user_id": user_id}).users[0].user_id == user_id
    assert name in [cell.cell_id for cell in sdk.list_cells(limit=1000).cells]
    assert sdk.delete_user(name, user_id).users == []
    sdk.delete_cell(name)


def test_an_escaped_slash_cannot_turn_a_cell_into_a_user(http, cell_id):
    refused(http.delete(f"/cells/{cell_id}%2Fusers%2Fu0"), 422, "invalid_value", "cell_id")
    refused(http.delete(f"/cells/{cell_id}/users/u0%0A"), 422, "invalid_value", "control")
    assert ok(http.get(f"/cells/{cell_id}"))["version"] == 1


def test_the_async_sdk_edits_a_cell(server):
    async def edit():
        async with AsyncClient(server.url) as client:
            user = {"user_id": "u0", "pilot": np.sign(np.cos(np.arange(16) ** 2))}
            cell = await client.put_cell(
                "async", CELL | {"users": [user], "active_subcarriers": np.arange(16)}
            )
            cell.modulation = "qpsk"
            assert (await client.put_cell("async", cell, if_match=cell.etag)).modulation == "qpsk"
            with pytest.raises(ConflictError):
                await client.put_cell("async", cell, if_match=cell.etag)
            with pytest.raises(ConflictError):
                await client.put_cell("async", cell, create_only=True)
            await client.delete_cell("async")
            with pytest.raises(NotFoundError):
                await client.get_cell("async")

    asyncio.run(edit())
