"""A killed server's uploads do not stay behind."""

import subprocess
import sys
import tempfile

import pytest

from adaf.captures.scratch import scratch_folder, sweep
from adaf.captures.upload import read_upload
from adaf.phy.interruption import watched
from tests.api.helpers import eventually

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be locked")

KILL = "os.kill(os.getpid(), signal.SIGKILL)"


def killed(program, folder, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder))
    assert subprocess.run([sys.executable, "-c", f"import os, signal\n{program}"]).returncode == -9


def test_a_sweep_takes_a_killed_processs_folder_and_no_other(tmp_path, monkeypatch):
    program = f"from adaf.captures.scratch import scratch_folder\nwith scratch_folder(): {KILL}"
    killed(program, tmp_path, monkeypatch)
    assert len([*tmp_path.iterdir()]) == 1
    (other := tmp_path / "adaf-other").mkdir()
    (link := tmp_path / "adaf-scratch-link").symlink_to(other)
    with scratch_folder(str(tmp_path)) as in_use:
        sweep(str(tmp_path))
        assert {*tmp_path.iterdir()} == {in_use, other, link}
    assert not in_use.exists()


def test_a_reader_that_outlives_its_server_removes_the_upload(tmp_path, monkeypatch):
    program = f"""
from adaf.captures import upload
upload.subprocess.Popen.communicate = lambda *_, **__: {KILL}
upload.read_upload(bytes(64), "x.cf32", num_antennas=1, max_bytes=10**6)
"""
    killed(program, tmp_path, monkeypatch)
    eventually(lambda: not [*tmp_path.iterdir()])


def test_reading_an_upload_can_be_called_off(tmp_path, monkeypatch):
    (tmp_path / "reader").write_text("#!/bin/sh\nexec sleep 600\n")
    (tmp_path / "reader").chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "reader"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(ZeroDivisionError), watched(lambda: 1 / 0):
        read_upload(bytes(64), "x.cf32", num_antennas=1, max_bytes=10**6)
    assert [*tmp_path.iterdir()] == [tmp_path / "reader"]
