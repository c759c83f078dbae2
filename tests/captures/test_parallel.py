import os
from contextlib import nullcontext
from functools import partial
from itertools import count, islice

import pytest

from adaf import InputError
from adaf.cli import parallel


def square(number):
    if number == 5000:
        raise InputError("invalid_value", "too far")
    return number**2, os.getpid()


REOPEN = partial(nullcontext, square)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 0)


def test_little_work_starts_no_worker(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 600)
    assert [*parallel.spread(square, range(9), REOPEN, jobs=2)] == [(n**2, os.getpid()) for n in range(9)]
    assert [*parallel.spread(square, [], REOPEN, jobs=2)] == []


def test_results_and_a_refusal_come_in_order_from_endless_tasks(eager):
    results = parallel.spread(square, count(), REOPEN, jobs=2)
    squares, processes = zip(*islice(results, 5000), strict=True)
    assert squares == tuple(n**2 for n in range(5000))
    assert processes[-1] != os.getpid()
    with pytest.raises(InputError, match="too far"):
        next(results)
