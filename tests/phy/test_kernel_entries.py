"""Kernels are compiled ahead from a list, which must hold exactly those that the receiver calls."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest

from adaf.phy.numerics import entries, precompiling
from adaf.phy.numerics.blas import energy
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.kernel_files import listed

RENEW = "run `python -m benchmarks.startup --write`"


def run(program, **environment):
    return subprocess.run(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout


def test_varied_work_needs_nothing_after_warming():
    program = """
import json
from adaf.phy.numerics.kernel_cache import used
from adaf.simulation.warmup import warm_kernels
from benchmarks.startup import varied_work
warm_kernels()
warmed = len(used)
varied_work()
print(json.dumps([used[:warmed], used[warmed:]]))
"""
    warmed, later = json.loads(run(program))
    assert later == [], RENEW
    assert sorted(warmed) == sorted(listed()), RENEW


def test_every_kernel_is_listed_or_called_by_one_that_is():
    package = Path(entries.__file__).parents[2]
    calls = {}
    for path in package.rglob("*.py"):
        text = path.read_text()
        for node in ast.parse(text).body if "@kernel" in text else ():
            if any(ast.unparse(each).startswith("kernel") for each in getattr(node, "decorator_list", ())):
                names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                calls.setdefault(node.name, set()).update(names)
    reached = {json.loads(entry)[0].split(":")[1] for entry in listed()}
    for _ in calls:
        reached |= {name for caller in reached for name in calls.get(caller, ())}
    assert len(calls) > 50
    assert set(calls) <= reached, f"add a case to benchmarks.startup.varied_work, and {RENEW}"


@pytest.mark.parametrize("delivers", [True, False])
def test_another_process_compiles_ahead_or_fails_harmlessly(tmp_path, monkeypatch, caplog, delivers):
    monkeypatch.setenv("ADAF_KERNEL_CACHE", str(tmp_path))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    values = np.full((2, 3), 1j)
    entry = entries.entry_of(energy.py_func, [numba.typeof(values)])
    monkeypatch.setattr(precompiling, "listed", lambda: [entry])
    if not delivers:
        monkeypatch.setattr(precompiling, "_PROGRAM", "raise SystemExit(1)")
    caplog.set_level("INFO", "adaf")
    fresh = kernel(energy.py_func)
    with precompiling.precompiling():
        assert kernel(lambda: 7)() == 7
        assert fresh(values) == 6
    assert fresh.stats.cache_misses.total() == (0 if delivers else 1)
    assert caplog.records[0].fields == {"done": 0, "of": 1}


def test_other_numba_code_can_use_what_a_kernel_compiled_first(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAF_KERNEL_CACHE", str(tmp_path))
    inner = kernel(lambda size: np.ones(size, np.int16))
    assert kernel(lambda size: len(inner(size)))(3) == 3
    assert numba.njit(lambda size: inner(size)[0] + np.ones(size, np.int16)[1])(3) == 2
    assert inner(2).tolist() == [1, 1]


def test_kernels_do_not_share_a_helper_that_one_has_specialised(tmp_path):
    program = """
import numpy as np
from adaf.phy.numerics.jit import kernel
inner = kernel(lambda values: values[0] % 0.25)
fixed, free = kernel(lambda values: inner(values)), kernel(lambda values: values[0] % values[1])
print(fixed(np.array([5.625, 3])), free(np.array([5.625, 3])))
"""
    assert run(program, ADAF_KERNEL_CACHE=str(tmp_path)).split() == [b"0.125", b"2.625"]
