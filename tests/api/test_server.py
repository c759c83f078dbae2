"""The process: start-up, readiness, workers, logs, metrics and shutdown."""

import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from adaf.api import service
from adaf.api.settings import Settings
from tests.api.helpers import eventually, ok, refused
from tests.live import live_server


def adaf(*args, **options):
    return subprocess.run([sys.executable, "-m", "adaf", *args], capture_output=True, text=True, **options)


def log_of(server):
    return [json.loads(line) for line in server.log.read_text().split("\n")[:-1]]


@pytest.mark.parametrize("command", [[], ["serve"]])
def test_help_loads_no_numerical_library(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "adaf", *command, "--help"], capture_output=True
    )
    assert b"serve" in result.stdout
    assert not re.findall(rb"\| +(numpy|scipy|numba|pydantic|matplotlib|h5py|sqlalchemy)\n", result.stderr)


def test_the_demo_decodes_nine_users_and_an_nr_slot_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAF_API_KEYS", "a key that is meant for another server")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    result = adaf("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    rows = [line.split() for line in result.stdout.splitlines() if re.match(r"u\d ", line)]
    rows, slot = rows[:9], rows[9:]
    assert [(abs(float(row[2])) > 0.29, *row[5:]) for row in slot] == [(True, "passed", "0")] * 4
    assert all(abs(float(row[3]) - float(row[4])) < 0.01 and float(row[6]) < 0.01 for row in rows)
    assert "console" in result.stdout.splitlines()[-1]
    assert list(tmp_path.iterdir()) == []


def test_a_server_that_cannot_start_says_why_in_one_line(http, monkeypatch):
    monkeypatch.delenv("ADAF_API_KEYS", raising=False)
    for args, words in [
        # An address kept for documentation, which nothing could bind even if the check failed.
        (["--host", "192.0.2.1", "--port", "0"], "ADAF_API_KEYS"),
        (["--port", str(http.base_url.port)], "cannot listen"),
    ]:
        result = adaf("serve", *args, timeout=120)
        assert result.returncode == 1
        assert len(result.stderr.splitlines()) == 1
        assert words in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "550000 100000"}, 3),
        ({"cpu.max": "50000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "800000", "cpu/cpu.cfs_period_us": "100000"}, 4),
    ],
)
def test_two_workers_share_out_the_containers_cpu_quota(monkeypatch, files, threads):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    real_open, real_exists = open, os.path.exists
    with monkeypatch.context() as patch:
        patch.setattr(os, "cpu_count", lambda: 64)
        patch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
        patch.setattr(
            os.path, "exists", lambda path: path in files if "cgroup" in str(path) else real_exists(path)
        )
        patch.setattr(
            "builtins.open",
            lambda path, *a, **k: io.StringIO(files[path]) if path in files else real_open(path, *a, **k),
        )
        found = Settings(workers=2).compute_threads
    assert found == threads


def test_readiness_waits_for_an_ordinary_frames_kernels_alone(app_with, monkeypatch):
    first, rest = threading.Event(), threading.Event()
    monkeypatch.setattr(service, "warm_kernels", lambda ready: (first.wait(60), ready(), rest.wait(600)))
    http = app_with()
    ok(http.get("/healthz"))
    refused(http.get("/readyz"), 503, "starting")
    first.set()
    eventually(lambda: http.get("/readyz").is_success)
    rest.set()


def test_a_missing_store_gives_503_until_it_is_back(app_with, tmp_path):
    blocker = tmp_path / "blocked.db"
    blocker.mkdir()
    http = app_with(database=f"sqlite:///{blocker}")
    for response in (http.get("/readyz"), http.get("/cells"), http.post("/simulate", json={"cell_id": "a"})):
        refused(response, 503, "store_unavailable")
        assert response.headers["retry-after"] == "1"
    ok(http.get("/healthz"))
    blocker.rmdir()
    eventually(lambda: http.get("/readyz").is_success)
    assert ok(http.get("/cells"))["cells"] == []


def test_a_callers_text_stays_text_in_the_log(server, http):
    http.get("/a%0A%1B%22b?secret=1", headers={"X-Request-Id": "mine-1"})
    (entry,) = eventually(lambda: [entry for entry in log_of(server) if entry.get("request_id") == "mine-1"])
    assert (entry["path"], entry["status"], entry["code"]) == ('/a\n\x1b"b', 404, "unknown_route")
    assert "secret" not in server.log.read_text()
    replaced = http.get("/healthz", headers={"X-Request-Id": 'a"b c'}).headers["x-request-id"]
    assert re.fullmatch("[0-9a-f]{16}", replaced)


def test_two_workers_share_cells_sum_metrics_and_drain(made):
    env = {"ADAF_API_KEYS": "old-key, new-key", "ADAF_WORKERS": "2", "ADAF_BODY_SECONDS": "2"}
    headers = {"Authorization": "Bearer new-key", "Connection": "close"}
    with (
        live_server(env=env) as server,
        httpx.Client(base_url=server.url, headers=headers, timeout=120) as http,
    ):
        eventually(lambda: sum(entry["message"] == "kernels are warm" for entry in log_of(server)) == 2)
        stalled = _start_upload(http, 10)
        reads = 0

        def both_have_answered():
            nonlocal reads
            reads += 1
            version = ok(http.put("/cells/a", json=made["cell"]))["version"]
            assert (
                ok(http.post("/detect", json={"cell_id": "a", "frame": made["frame"]}))["cell_version"]
                == version
            )
            http.get(f"/stray-{reads}")
            return len({entry["pid"] for entry in log_of(server) if entry.get("path") == "/detect"}) == 2

        eventually(both_have_answered)
        eventually(lambda: sum(entry.get("path") == "/detect" for entry in log_of(server)) == reads)
        families = text_string_to_metric_families(http.get("/metrics").text)
        counts = [
            sample for family in families for sample in family.samples if sample.name == "adaf_requests_total"
        ]
        assert [sample.value for sample in counts if sample.labels["route"] == "/detect"] == [reads]
        assert {s.labels["route"] for s in counts} <= {
            "/detect",
            "/cells/{cell_id}",
            "/readyz",
            "/simulate",
            "other",
        }
        with stalled:
            assert stalled.recv(100).startswith(b"HTTP/1.1 408")

        body = b'{"scenario": {"aoa_deg": [90], "num_antennas": 2}}'
        with _start_upload(http, len(body)) as unfinished:
            server.process.send_signal(signal.SIGTERM)
            eventually(lambda: _refuses_connections(http))
            unfinished.sendall(body)
            assert unfinished.recv(100).startswith(b"HTTP/1.1 200")
        assert server.process.wait(60) == 0
        log = server.log.read_text()
        assert "-key" not in log
        assert made["frame"]["data"][:16] not in log


def _start_upload(http, size):
    """Return a connection whose request the server has begun, and whose body it awaits."""
    connection = socket.create_connection((http.base_url.host, http.base_url.port), timeout=60)
    connection.sendall(
        b"POST /simulate HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer old-key\r\n"
        b"Expect: 100-continue\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n" % size
    )
    assert connection.recv(100).startswith(b"HTTP/1.1 100")
    return connection


def _refuses_connections(http):
    try:
        socket.create_connection((http.base_url.host, http.base_url.port), timeout=60).close()
    except ConnectionError:
        return True
    return False
