"""A kernel cache that is damaged, full or read-only costs a compilation, and nothing else."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from adaf.phy.numerics import kernel_cache
from adaf.phy.numerics.jit import kernel


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAF_KERNEL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def triple(value):
    return 3 * value


def compilations(value=2.5):
    """Call the kernel as a new process would."""
    compiled = kernel(triple)
    assert compiled(value) == 3 * value
    return compiled.stats.cache_misses.total()


def test_each_signature_is_compiled_once():
    assert [compilations(value) for value in (2.5, 2, 1j, 2.5, 2, 1j)] == [1, 1, 1, 0, 0, 0]


def test_a_damaged_file_is_compiled_afresh_and_replaced(root):
    compilations()
    (file,) = root.glob("*/*.zip")
    whole = file.read_bytes()
    code = whole.index(b"ELF") if b"ELF" in whole else len(whole) // 2
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(code, code + 900, 300)]
    for damaged in (b"", whole[: len(whole) // 2], bytes(len(whole)), *flipped):
        file.write_bytes(damaged)
        assert [compilations(), compilations()] == [1, 0]


def test_a_cache_that_cannot_be_written_gives_one_warning_and_still_serves(root, caplog, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    compilations()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "mkdir", refuse)
        kernel_cache._scratch.cache_clear()
        shutil.rmtree(root / "scratch")
        before = {path: path.stat().st_mtime_ns for path in root.rglob("*")}
        assert [compilations(), compilations(2), compilations(2)] == [0, 1, 1]
    assert ["ADAF_KERNEL_CACHE" in record.getMessage() for record in caplog.records] == [True]
    assert before == {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    assert [compilations(2), compilations(2)] == [1, 0]


def test_with_every_disk_full_kernels_are_compiled_in_memory(monkeypatch, caplog):
    usage = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert [compilations(), compilations()] == [1, 1]
    assert "no temporary folder has room" in caplog.text


def test_a_folder_that_cannot_be_made(root):
    root.touch()
    assert [compilations(), compilations()] == [1, 1]


def test_the_cache_follows_what_a_kernel_imports_and_nothing_else(tmp_path):
    package = tmp_path / "radio"
    package.mkdir()
    for name, text in {
        "__init__": "",
        "floors": "FLOOR = 1",
        "limits": "from radio import (\n    floors,\n)\nLIMIT = 10 * floors.FLOOR",
        "other": "",
        "work": "from adaf.phy.numerics.jit import kernel\nfrom radio.limits import LIMIT\n"
        "limit = kernel(lambda: LIMIT)\nprint(limit(), limit.stats.cache_misses.total())",
    }.items():
        (package / f"{name}.py").write_text(text)

    def run(module="work"):
        command = [sys.executable, "-B", "-c", f"import radio.{module}"]
        return subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True).stdout.split()

    assert run() == [b"10", b"1"]
    (package / "other.py").write_text("UNRELATED = 1")
    assert run() == [b"10", b"0"]
    (package / "floors.py").write_text("FLOOR = 2")
    assert run() == [b"20", b"1"]
    (package / "work.py").rename(package / "moved.py")
    assert run("moved") == [b"20", b"1"]
