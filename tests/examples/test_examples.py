"""Runs each example as its reader would, against a server that asks for a key."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from adaf.cli.main import main
from tests.live import live_server

EXAMPLES = Path(__file__).parents[2] / "examples"


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {' and '.join(programs)}")


@pytest.fixture(scope="module")
def run():
    key = "an-example-key-0123456789"
    with live_server(env={"ADAF_API_KEYS": key}) as server:
        environment = os.environ | {"ADAF_URL": server.url, "ADAF_API_KEY": key, "no_proxy": "127.0.0.1"}

        def run(*words, cwd, status=0):
            done = subprocess.run(
                words, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300
            )
            assert done.returncode == status, done.stdout + done.stderr
            return done.stdout

        yield run


@needs("curl")
def test_curl(run, tmp_path):
    CliRunner().invoke(main, ["simulate", str(tmp_path / "block.fc32"), "--num-blocks", "1"])
    command = ("sh", EXAMPLES / "curl/estimate.sh", "block.cell.json", "block.fc32")
    users = json.loads(run(*command, "80", "128", cwd=tmp_path))["users"]
    assert [user["cfo"] for user in users] == pytest.approx(
        np.load(tmp_path / "block.truth.npz")["cfo"], abs=0.01
    )
    assert "training_block" in json.loads(run(*command, "64", "128", cwd=tmp_path, status=22))["detail"]


def test_harness(run, tmp_path):
    shutil.copy(EXAMPLES / "harness/test_link.py", tmp_path)
    assert "4 passed" in run(sys.executable, "-m", "pytest", "--disable-plugin-autoload", cwd=tmp_path)


def test_the_sweep_falls_with_the_snr_at_every_cfo(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["bler.py", "3"])
    runpy.run_path(str(EXAMPLES / "sweep/bler.py"))
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    assert (table[0, 1:].min(), table[-1, 1:].max()) == (1, 0)


@needs("octave", "curl")
def test_matlab(run):
    seeded = "rand('seed', 1); randn('seed', 1); adaf_example"
    output = run("octave", "--no-gui", "--norc", "--no-history", "--eval", seeded, cwd=EXAMPLES / "matlab")
    rows = np.array(re.findall(r"CFO (\S+) .* bit errors (\d+)", output), float)
    assert rows == pytest.approx(np.array([[0.12, 0], [-0.31, 0]]), abs=1e-3)


@needs("octave")
def test_workspaces_pass_to_and_from_octave(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    octave = ("octave", "--no-gui", "--norc", "--no-history", "--eval")
    CliRunner().invoke(main, "simulate x.mat --num-blocks 2")
    run(*octave, "load x.mat; rx = permute(double(samples), [3 2 1]); save -v7 y.mat rx", cwd=tmp_path)
    assert CliRunner().invoke(main, "detect y.mat --cell x.cell.json --out out.mat").exit_code == 0
    output = run(
        *octave, r"load out.mat; printf('%s %d %d %d %d %f', status{9}, size(bits), cfo(9))", cwd=tmp_path
    )
    *words, cfo = output.split()
    assert words == ["ok", "1", "9", "1", "256"]
    assert float(cfo) == pytest.approx(np.load("x.truth.npz")["cfo"][8], abs=0.01)
