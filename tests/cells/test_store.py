"""Reading and writing cells. Every test runs on both databases."""

from dataclasses import replace

import numpy as np
import pytest

from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.pilots import qpsk_pilot
from adaf.phy.frame.users import User
from tests.cells.helpers import contents, plain_cell, refused, sql, together, trained_cell


def as_a_client_sees(cell):
    return replace(cell, users=[replace(user, training=None) for user in cell.users])


def trained_ids(cell):
    return [user.user_id for user in cell.users if user.training]


def test_every_field_comes_back_in_another_process(store, replica):
    unusual = Cell(
        num_antennas=np.int64(3),
        num_subcarriers=16,
        num_taps=2,
        cp_length=5,
        subcarrier_spacing_hz=np.float32(30e3),
        antenna_spacing=0.1 + 0.3,
        first_tap=-1,
        modulation="256qam",
        active_subcarriers=[3, -4, 1, 2, -1, -2],
        users=[User("nul\0, '\" \ud800 ü", qpsk_pilot(6, 1)), User("b", qpsk_pilot(6, 2), aoa_deg=100 / 3)],
    )
    cells = {"trained": trained_cell(), "'; -- %s ?ü": unusual, "empty": replace(unusual, users=[])}
    for cell_id, cell in cells.items():
        assert store.put(cell_id, cell).created
    other = replica()
    for cell_id, cell in cells.items():
        assert contents(other.get(cell_id).cell) == contents(cell)


def test_each_write_raises_the_version_and_every_replica_sees_it(store, replica):
    other, cell = replica(), plain_cell()
    writes = [
        lambda: store.put("a", cell),
        lambda: store.put("a", cell),
        lambda: store.delete_user("a", "u0"),
        lambda: store.put_user("a", cell.users[0]),
    ]
    for version, write in enumerate(writes, 1):
        written, seen = write().stored, other.get("a")
        assert (seen.version, seen.etag) == (version, written.etag)
        assert contents(seen.cell) == contents(written.cell)


def test_recreating_a_cell_revives_neither_its_receiver_nor_its_etag(store, replica):
    other = replica()
    store.put("a", trained_cell())
    first = other.get("a")
    assert other.get("a").receiver is first.receiver
    store.delete("a")
    store.put("a", replace(plain_cell(), modulation="qpsk"))
    second = other.get("a")
    assert (second.version, second.cell.modulation, trained_ids(second.cell)) == (first.version, "qpsk", [])
    with refused("precondition_failed"):
        store.delete("a", if_match=first.etag)


def test_a_deleted_cell_is_gone_everywhere(store, replica, url):
    other = replica()
    store.put("a", trained_cell())
    other.get("a")
    store.delete("a")
    user = plain_cell().users[0]
    for call in (
        other.get,
        other.delete,
        lambda a: other.put_user(a, user),
        lambda a: other.delete_user(a, "u0"),
    ):
        with refused("unknown_cell", "'a'"):
            call("a")
    assert sql(url, "SELECT count(*) FROM adaf_users") == [(0,)]


def test_preconditions(store):
    cell = plain_cell()
    with refused("precondition_failed", "does not exist"):
        store.put("a", cell, if_match="*")
    old = store.put("a", cell, if_none_match="*").stored.etag
    etag = store.put("a", cell, if_match=old).stored.etag
    for call in (
        lambda: store.put("a", cell, if_match=old),
        lambda: store.put("a", cell, if_match=""),
        lambda: store.put("a", cell, if_match=f"W/{etag}"),
        lambda: store.put("a", cell, if_none_match="*"),
        lambda: store.put("a", cell, if_none_match=f"W/{etag}"),
        lambda: store.put_user("a", cell.users[0], if_match=old),
        lambda: store.delete_user("a", "u0", if_match=old),
        lambda: store.delete("a", if_match=old),
    ):
        with refused("precondition_failed", etag):
            call()
    for header in ("*", '"x", "{}"', "{}"):
        etag = store.put("a", cell, if_match=header.format(etag.strip('"'))).stored.etag
    assert store.get("a").version == 5


def test_one_of_many_writers_with_the_same_etag_wins(store, replica):
    etag = store.put("a", plain_cell()).stored.etag
    stores = [replica() for _ in range(4)]
    results = together(4, lambda i: stores[i].put("a", plain_cell(), if_match=etag).stored.version)
    assert sorted(results, key=str) == [2, *["precondition_failed"] * 3]


def test_paging_is_in_code_point_order_and_survives_deletes(store):
    ids = ["b", "B", "a-1", "a1", "é", "_"]
    for cell_id in ids:
        store.put(cell_id, plain_cell())
    first = store.page(limit=3)
    store.delete(first.next_after)
    second = store.page(after=first.next_after, limit=3)
    assert [cell.cell_id for cell in first.cells + second.cells] == sorted(ids)
    assert second.next_after is None
    assert first.cells[0] == ("B", 1, store.get("B").etag, 16, 32, 3)


def test_bad_ids_are_refused(store):
    for cell_id in ("", "a" * 129, "a/b", "a\0", "a\n", "\ud800", 7):
        with refused("invalid_value", "cell_id"):
            store.put(cell_id, plain_cell())
        with refused("invalid_value", "cell_id"):
            store.get(cell_id)
    with refused("invalid_value", "after"):
        store.page(after="\0")


def test_the_limit_on_cells_holds_when_replicas_race(replica):
    stores = [replica(max_cells=2) for _ in range(6)]
    stores[0].put("first", plain_cell())
    for store in stores:
        store.get("first")
    results = together(6, lambda i: stores[i].put(f"c{i}", plain_cell()).created)
    assert sorted(results, key=str) == [True, *["too_many_cells"] * 5]
    assert stores[0].put("first", plain_cell()).stored.version == 2
    stores[0].delete("first")
    assert stores[0].put("second", plain_cell()).created


def test_get_then_put_loses_nothing(store, replica):
    store.put("a", trained_cell())
    written = store.put("a", as_a_client_sees(trained_cell()))
    assert not written.created
    assert written.warnings == ()
    assert contents(replica().get("a").cell) == contents(trained_cell())


def test_put_keeps_training_only_where_it_still_describes_the_user(store):
    store.put("a", trained_cell())
    cell = as_a_client_sees(trained_cell())
    first, second, third = cell.users
    users = [
        replace(third, pilot=qpsk_pilot(32, 99), aoa_deg=round(third.aoa_deg, 4)),
        replace(second, aoa_deg=second.aoa_deg + 1),
        User(first.user_id, first.pilot),
    ]
    written = store.put("a", replace(cell, users=users, modulation="qpsk"))
    assert trained_ids(written.stored.cell) == ["u2"]
    assert [warning.code for warning in written.warnings] == ["training_discarded"]
    assert "['u1', 'u0']" in written.warnings[0].detail

    for change in ({"num_antennas": 8}, {"antenna_spacing": 0.4}):
        store.put("a", trained_cell())
        written = store.put("a", replace(cell, **change))
        assert trained_ids(written.stored.cell) == []
        assert "array changed" in written.warnings[0].detail


def test_changing_one_user_keeps_the_others_training(store, replica):
    first, _, third = store.put("a", trained_cell()).stored.cell.users
    newcomer = User("new", qpsk_pilot(32, 99), aoa_deg=20)
    moved = User("u1", qpsk_pilot(32, 98), aoa_deg=100)
    assert store.put_user("a", newcomer).created
    assert not store.put_user("a", moved).created
    assert contents(replica().get("a").cell.users) == contents((first, moved, third, newcomer))
    store.delete_user("a", "u1")
    assert contents(replica().get("a").cell.users) == contents((first, third, newcomer))


def test_users_added_at_once_all_arrive(store, replica):
    store.put("a", plain_cell())
    stores = [store, replica()]
    together(8, lambda i: stores[i % 2].put_user("a", User(f"n{i}", qpsk_pilot(32, 100 + i))))
    assert len(replica().get("a").cell.users) == 3 + 8


def test_a_refused_change_leaves_the_cell_alone(store):
    def veto(cell):
        raise InputError("too_large", f"{len(cell.users)} users")

    etag = store.put("a", trained_cell()).stored.etag
    with refused("wrong_shape"):
        store.put_user("a", User("new", qpsk_pilot(8, 1)))
    with refused("too_large", "4 users"):
        store.put_user("a", User("new", qpsk_pilot(32, 99)), admit=veto)
    with refused("unknown_user"):
        store.delete_user("a", "nobody")
    assert store.get("a").etag == etag


def test_a_write_that_fails_half_way_is_rolled_back(store, replica, monkeypatch):
    store.put("a", trained_cell())
    with monkeypatch.context() as patch:
        patch.setattr("adaf.store.codec.pack", lambda user: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            store.put("a", plain_cell())
    store.put("b", plain_cell())
    for reader in (store, replica()):
        assert contents(reader.get("a").cell) == contents(trained_cell())
