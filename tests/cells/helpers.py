import dataclasses
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Barrier

import numpy as np
import pytest

from adaf.phy.errors import InputError
from adaf.phy.training.covariances import observe, train
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate
from adaf.store.backends import open_backend, parse_url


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


@cache
def observation():
    return observe(plain_cell(), soundings=soundings())


def observed(_cell):
    return observation()


def contents(value):
    """Every field of a cell, comparable with ==. A field that the codec forgets makes two cells differ."""
    if dataclasses.is_dataclass(value):
        return {field.name: contents(getattr(value, field.name)) for field in dataclasses.fields(value)}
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
