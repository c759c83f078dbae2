import gc
import tracemalloc

import pytest

from adaf.phy.methods import METHODS
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.cache import ReceiverCache, footprint
from adaf.store.records import StoredCell
from tests.cells.helpers import plain_cell


def entry(cell_id, etag="e"):
    return StoredCell(cell_id, 1, etag, Receiver(plain_cell()))


@pytest.mark.parametrize(("entries", "cells_worth"), [(2, 100), (100, 2.5)])
def test_the_least_recently_used_goes_at_either_bound(entries, cells_worth):
    cache = ReceiverCache(entries, cells_worth * footprint(plain_cell()))
    for version in range(5):
        cache.keep(entry("a", str(version)))
    cache.keep(entry("b"))
    assert cache.find("a", "3") is None
    assert cache.find("a", "4")
    cache.keep(entry("c"))
    assert [bool(cache.find(*key)) for key in (("a", "4"), ("b", "e"), ("c", "e"))] == [True, False, True]


def test_a_cell_past_the_bound_is_kept_alone():
    cache = ReceiverCache(10, 1)
    cache.keep(entry("a"))
    kept = cache.keep(entry("b"))
    assert (cache.find("a", "e"), cache.find("b", "e")) == (None, kept)


def test_threads_that_load_the_same_version_share_one_receiver():
    cache = ReceiverCache(10, 2**30)
    assert cache.keep(entry("a")) is cache.keep(entry("a"))


@pytest.mark.parametrize(("antennas", "subcarriers", "taps"), [(128, 32, 3), (8, 256, 16)])
def test_the_footprint_covers_what_a_receiver_holds(antennas, subcarriers, taps):
    scenario = Scenario(
        aoa_deg=(60, 120), num_antennas=antennas, num_subcarriers=subcarriers, num_taps=taps, cp_length=taps
    )
    simulation = simulate(scenario, snr_db=20)

    def used_receiver():
        receiver = Receiver(simulation.cell)
        for method in METHODS:
            receiver.detect(simulation.frame, method=method)
        return receiver

    # The first run imports modules and loads kernels.
    used_receiver()
    tracemalloc.start()
    try:
        receiver = used_receiver()
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held <= footprint(receiver.cell)
