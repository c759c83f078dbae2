"""Training updates: none is lost, and none counts twice."""

from dataclasses import replace

import pytest

from adaf.phy.frame.pilots import qpsk_pilot
from adaf.phy.training.covariances import blend
from adaf.store import receipts
from adaf.store.cells import Idempotency
from tests.cells.helpers import contents, observation, observed, plain_cell, refused, sql, together


@pytest.fixture
def store(store):
    store.put("a", plain_cell())
    return store


def test_concurrent_updates_equal_the_same_updates_in_turn(store, replica):
    stores = [store, replica(), replica()]
    versions = together(24, lambda i: stores[i % 3].train("a", observed, forgetting=1).version)
    expected = plain_cell()
    for _ in range(24):
        expected = blend(expected, observation(), 1)
    assert sorted(versions) == list(range(2, 26))
    assert contents(replica().get("a").cell) == contents(expected)


def test_a_write_during_the_observation_is_neither_blocked_nor_lost(store, replica):
    def observe(cell):
        replica().put("a", replace(cell, modulation="qpsk"))
        return observation()

    assert store.train("a", observe).version == 3
    cell = store.get("a").cell
    assert cell.modulation == "qpsk"
    assert all(user.training for user in cell.users)


def test_an_observation_of_other_pilots_is_refused(store):
    def observe(cell):
        store.put_user("a", replace(cell.users[0], pilot=qpsk_pilot(32, 99)))
        return observation()

    with refused("cell_changed"):
        store.train("a", observe)
    assert store.get("a").version == 2


def test_if_match_is_checked_again_after_the_observation(store):
    def observe(cell):
        store.put("a", cell)
        return observation()

    with refused("precondition_failed"):
        store.train("a", observe, if_match=store.get("a").etag)


def test_a_retry_gets_the_first_reply_from_any_replica(store, replica):
    options = {"idempotency": Idempotency("key", "body"), "if_match": store.get("a").etag}
    first = store.train("a", observed, **options)
    store.train("a", observed)
    again = replica().train("a", lambda cell: pytest.fail("observed again"), **options)
    assert not first.replayed
    assert again == replace(first, replayed=True)
    with refused("idempotency_key_reused", "'key'"):
        store.train("a", observed, idempotency=Idempotency("key", "another body"))
    assert store.get("a").version == 3


def test_a_retry_that_overtakes_the_first_attempt_counts_once(store, replica):
    key = Idempotency("key", "body")

    def observe(cell):
        replica().train("a", observed, idempotency=key)
        return observation()

    assert store.train("a", observe, idempotency=key).replayed
    assert store.get("a").version == 2


def test_keys_belong_to_one_cell_and_go_with_it(store):
    key = Idempotency("key", "body")
    store.train("a", observed, idempotency=key)
    store.delete("a")
    for cell_id in ("a", "b"):
        store.put(cell_id, plain_cell())
        assert not store.train(cell_id, observed, idempotency=key).replayed


def test_receipts_are_bounded_in_number_and_age(store, url, monkeypatch):
    monkeypatch.setattr(receipts, "KEEP_VERSIONS", 3)
    for key in "abcde":
        store.train("a", observed, idempotency=Idempotency(key, "body"))
    assert sql(url, "SELECT key FROM adaf_receipts ORDER BY key") == [("c",), ("d",), ("e",)]
    sql(
        url, f"UPDATE adaf_receipts SET created_at = created_at - {receipts.KEEP_SECONDS + 1} WHERE key = 'e'"
    )
    store.train("a", observed, idempotency=Idempotency("f", "body"))
    assert sql(url, "SELECT key FROM adaf_receipts ORDER BY key") == [("d",), ("f",)]


@pytest.mark.parametrize("key", ["", "k" * 256, "a\0", "ü"])
def test_bad_keys_are_refused(key):
    with refused("invalid_value", "Idempotency-Key"):
        Idempotency(key, "body")
