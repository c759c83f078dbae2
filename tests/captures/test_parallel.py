import os
from contextlib import nullcontext
from functools import partial
from itertools import accumulate, count, islice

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


def begin_sum():
    numbers = []

    def add(number):
        numbers.append(square(number)[0])
        return sum(numbers), os.getpid()

    return add


@pytest.mark.parametrize("jobs", [1, 2])
def test_runs_begin_at_the_same_tasks_with_any_workers_and_end_at_a_refusal(eager, jobs):
    results = parallel.spread_runs(begin_sum, count(4970), partial(nullcontext, begin_sum), 4, jobs=jobs)
    sums, processes = zip(*islice(results, 30), strict=True)
    runs = [accumulate(n**2 for n in range(first, first + 4)) for first in range(4970, 5000, 4)]
    assert list(sums) == [total for run in runs for total in run][:30]
    assert (processes[-1] == os.getpid()) == (jobs == 1)
    with pytest.raises(InputError, match="too far"):
        next(results)
