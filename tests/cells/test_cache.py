import gc
import tracemalloc

import numpy as np
import pytest

from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import User
from adaf.phy.methods import METHODS
from adaf.phy.receiver import Receiver
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.cache import ReceiverCache, footprint
from adaf.store.codec import array_bytes
from adaf.store.records import StoredCell
from tests.cells.helpers import plain_cell


def held_by(make):
    # The first run imports modules and loads kernels.
    make()
    tracemalloc.start()
    try:
        made = make()
        gc.collect()
        return made, tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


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


def test_the_footprint_covers_a_long_grid_whose_delays_are_sought():
    def made():
        pilots = np.zeros((2, 400, 256), np.complex64)
        pilots[0, ::7] = pilots[1, 1::7] = 1
        mask = ~pilots.any(axis=0)
        users = [User(f"u{k}", pilot_grid=grid, data_mask=mask) for k, grid in enumerate(pilots)]
        return Receiver(Cell(num_antennas=2, num_subcarriers=256, cp_length=16, users=users))

    receiver, held = held_by(made)
    assert array_bytes(receiver.cell) == 2 * 400 * 256 * 9 < held <= footprint(receiver.cell)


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

    receiver, held = held_by(used_receiver)
    assert held <= footprint(receiver.cell)
