import dataclasses
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest

from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import PrecodedUser, Training, User
from adaf.phy.training.covariances import observe, train
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.backends import open_backend
from adaf.store.urls import parse_url


@cache
def simulation():
    scenario = Scenario(aoa_deg=(50, 90, 130), num_antennas=16, num_subcarriers=32, num_taps=3)
    return simulate(scenario, snr_db=25, seed=1)


def soundings():
    return {
        user.user_id: block for user, block in zip(plain_cell().users, simulation().soundings, strict=True)
    }


def plain_cell():
    return simulation().cell


@cache
def trained_cell():
    return train(plain_cell(), soundings=soundings()).cell


def grid_cell():
    """Uses every field that format 2 added. `format_2` holds this cell, so it must not change."""
    pilots = np.zeros((3, 4, 28), np.complex64)
    for index in range(3):
        pilots[index, index] = np.array([1, 1j, -1, -1j])[np.arange(28) ** 2 // (index + 3) % 4]
    mask = np.zeros((4, 28), np.uint8)
    mask[3, 5:] = 1
    training = Training((np.eye(8) + 0.25j * (np.eye(8, k=1) - np.eye(8, k=-1))).astype(np.complex64), 2.5)
    users = [
        User("plain", pilots[0, 0]),
        User(
            "grid ü", pilot_grid=pilots[1], data_mask=mask, modulation="64qam", aoa_deg=70, training=training
        ),
        PrecodedUser("precoded", pilot_grid=pilots[2]),
    ]
    return Cell(
        num_antennas=8,
        num_subcarriers=32,
        cp_length=4,
        users=users,
        active_subcarriers=range(-14, 14),
        prefixes=(8, 0, 4, 4),
        bit_mapping="802.11",
    )


@cache
def observation():
    return observe(plain_cell(), soundings=soundings())


def observed(_cell):
    return observation()


def contents(value):
    """Every field of a cell, comparable with ==. A field that the codec forgets makes two cells differ."""
    if dataclasses.is_dataclass(value):
        return type(value), {f.name: contents(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return [contents(item) for item in value]
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


@contextmanager
def refused(code, match=None):
    with pytest.raises(InputError, match=match) as caught:
        yield
    assert caught.value.code == code


@contextmanager
def connected(url):
    engine = open_backend(parse_url(url)).engine
    try:
        with engine.connect() as connection:
            yield connection
    finally:
        engine.dispose()


def sql(url, statement):
    with connected(url) as connection:
        result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def load_frozen(url, number):
    """Fill an empty database with the frozen store of a format."""
    folder = Path(__file__).with_name(f"format_{number}")
    if url.startswith("sqlite"):
        shutil.copyfile(folder / "cells.db", parse_url(url).database)
    else:
        sql(url, (folder / "postgresql.sql").read_text())


def together(count, call):
    """Run call(0) to call(count - 1) at once. A refusal gives its code in place of a result."""
    barrier = Barrier(count)

    def run(index):
        barrier.wait()
        try:
            return call(index)
        except InputError as error:
            return error.code

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))
