"""Short forms of the drills in benchmarks/drills."""

import pytest

from benchmarks.drills.common import database
from benchmarks.drills.fuzz import run_fuzzer
from benchmarks.drills.kill import kill_rounds
from benchmarks.drills.postgres import postgres_programs
from benchmarks.drills.replicas import train_together

needs_postgres = pytest.mark.skipif(not postgres_programs(), reason="PostgreSQL is not installed")


def test_a_killed_server_loses_no_acknowledged_write():
    with database("sqlite") as (url, _):
        assert kill_rounds(url, 2)["acknowledged_and_kept"] >= 12


def test_odd_frames_give_no_server_error():
    fuzzer = run_fuzzer(4, 60, route="GET /cells/")
    assert fuzzer.faults == {}
    assert fuzzer.routes.total() >= 4
    assert fuzzer.statuses[200] > 30


@needs_postgres
def test_two_replicas_on_postgresql_lose_no_update():
    with database("postgresql") as (url, _):
        assert train_together(url, 24)["version_rose_by"] == 24
