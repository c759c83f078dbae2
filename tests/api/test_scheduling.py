"""Nobody can hold the service up: deadlines, callers who leave, and small calls beside large ones."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest

from adaf.api import jobs, scheduler
from adaf.api.costs import Cost
from adaf.api.pools import MemoryBudget
from adaf.phy.interruption import checkpoint, watched
from adaf.phy.receiver import Receiver
from adaf_client import Client, LimitError
from tests.api.helpers import array, eventually, ok, refused, tensor

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def held(monkeypatch):
    """Makes detection pass checkpoints until `release` is set, and counts its `calls` and those `running`."""
    state = SimpleNamespace(calls=0, running=[], release=threading.Event())
    detect = Receiver.detect

    def slow_detect(*args, **kwargs):
        if threading.current_thread().name == "adaf-compute":
            state.calls += 1
            state.running.append(None)
            try:
                deadline = time.monotonic() + 60
                while not state.release.wait(0.01) and time.monotonic() < deadline:
                    checkpoint()
            finally:
                state.running.pop()
        return detect(*args, **kwargs)

    monkeypatch.setattr(Receiver, "detect", slow_detect)
    return state


@pytest.fixture
def start(app_with, made):
    def start(**settings):
        http = app_with(threads=1, **settings)
        ok(http.put("/cells/a", json=made["cell"]))
        return http, {"cell_id": "a", "frame": made["frame"]}

    return start


def jobs_in(http, lane, count):
    return f'adaf_jobs{{pool="{lane}"}} {count}.0' in http.get("/metrics").text


def test_work_past_the_deadline_is_stopped_by_name_and_not_repeated(start, held):
    http, body = start(deadline_seconds=1)
    with (
        Client(str(http.base_url)) as client,
        pytest.raises(LimitError, match=r"1 s \(ADAF_DEADLINE_SECONDS"),
    ):
        client.detect("a", array(body["frame"]))
    assert (held.calls, held.running) == (1, [])


def test_work_stops_when_its_caller_leaves(start, held):
    http, body = start()
    with pytest.raises(httpx.ReadTimeout):
        http.post("/detect", json=body, timeout=httpx.Timeout(60, read=0.3))
    eventually(lambda: 'route="/detect",status="499"' in http.get("/metrics").text)
    assert held.running == []


@pytest.mark.parametrize("foreseen", [False, True])
def test_small_calls_and_cell_changes_pass_slow_work_which_still_ends_well(
    start, made, held, monkeypatch, foreseen
):
    monkeypatch.setattr(scheduler, "SHORT_SECONDS", 600 if foreseen else 0.05)
    http, body = start()
    small = {"cell_id": "a", "training_block": tensor(array(made["frame"])[0]), "method": "adaf"}
    if foreseen:

        def spend(job, given, what, spend=jobs.Job.spend):
            return spend(job, Cost(1e10, 0) if "joint" in what else given, what)

        monkeypatch.setattr(jobs.Job, "spend", spend)
    with ThreadPoolExecutor(3) as pool:
        slow = [pool.submit(http.post, "/detect", json=body) for _ in range(3)]
        eventually(lambda: jobs_in(http, "long", 3 if foreseen else 2))
        ok(http.post("/estimate", json=small))
        ok(http.put("/cells/b", json=made["cell"]))
        assert not any(call.done() for call in slow)
        eventually(lambda: len(held.running) == 1)
        held.release.set()
    alone = ok(http.post("/detect", json=body))
    assert [ok(call.result()) for call in slow] == [alone] * 3
    assert jobs_in(http, "long", 0)
    assert jobs_in(http, "compute", 0)


def test_a_full_queue_answers_503_while_the_rest_stays_responsive(start, held, monkeypatch):
    monkeypatch.setattr(scheduler, "SHORT_SECONDS", 600)
    http, body = start(max_queue=1)
    with ThreadPoolExecutor(2) as pool:
        admitted = [pool.submit(http.post, "/detect", json=body) for _ in range(2)]
        eventually(lambda: jobs_in(http, "compute", 2))
        busy, others = http.post("/detect", json=body), [http.get("/healthz"), http.get("/cells/a")]
        held.release.set()
    refused(busy, 503, "overloaded")
    assert busy.headers["retry-after"] == "1"
    assert all(response.is_success for response in [*others, *(each.result() for each in admitted)])
    ok(http.post("/detect", json=body))


def test_a_caller_who_leaves_the_queue_frees_its_place_at_once(start, held, monkeypatch):
    monkeypatch.setattr(scheduler, "SHORT_SECONDS", 600)
    http, body = start()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(http.post, "/detect", json=body)
        eventually(lambda: held.calls)
        with pytest.raises(httpx.ReadTimeout):
            http.post("/detect", json=body, timeout=httpx.Timeout(60, read=0.2))
        eventually(lambda: 'route="/detect",status="499"' in http.get("/metrics").text)
        assert jobs_in(http, "compute", 1)
        held.release.set()
    ok(first.result())
    ok(http.post("/detect", json=body))
    assert held.calls == 2


def test_large_bodies_leave_room_for_small_ones(start, held, monkeypatch):
    monkeypatch.setattr(scheduler, "SHORT_SECONDS", 0.05)
    http, body = start(max_body_bytes=100_000)
    padded = {"content": httpx.Request("POST", "/", json=body).content.ljust(100_000), "headers": JSON}
    with ThreadPoolExecutor(2) as pool:
        large = [pool.submit(http.post, "/detect", **padded) for _ in range(2)]
        eventually(lambda: held.calls == 2)
        refused(http.post("/detect", **padded), 503, "overloaded", "large bodies")
        ok(http.put("/cells/a/users/more", json={"pilot": {"kind": "qpsk", "seed": 9}}))
        held.release.set()
    assert all(call.result().status_code in (200, 503) for call in large)


def test_large_requests_take_turns_at_memory_and_can_give_up_theirs():
    budget, entered = MemoryBudget(10), threading.Event()

    def second():
        with budget.reserve(6):
            entered.set()

    with budget.reserve(6), budget.reserve(4):
        with pytest.raises(ZeroDivisionError), watched(lambda: 1 / 0), budget.reserve(1):
            pass
        threading.Thread(target=second).start()
        assert not entered.wait(0.05)
    assert entered.wait(60)
