"""A kernel cache that is damaged, full or read-only costs a compilation, and nothing else."""

import subprocess
import sys

import numpy as np
import pytest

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
    compilations(2)
    (other,) = root.glob("*/*")
    compilations()
    (file,) = set(root.glob("*/*")) - {other}
    whole = file.read_bytes()
    places = np.random.default_rng(0).integers(len(whole), size=4)
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    for damaged in (b"", whole[: len(whole) // 2], bytes(len(whole)), other.read_bytes(), *flipped):
        file.write_bytes(damaged)
        assert [compilations(), compilations()] == [1, 0]


def test_a_full_disk_gives_one_warning_and_still_serves_what_it_holds(root, caplog):
    resource = pytest.importorskip("resource")
    compilations()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        counts = [compilations(), compilations(2), compilations(2)]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert counts == [0, 1, 1]
    assert ["ADAF_KERNEL_CACHE" in record.getMessage() for record in caplog.records] == [True]
    assert len(list(root.glob("*/*"))) == 1
    assert [compilations(2), compilations(2)] == [1, 0]


def test_a_folder_that_cannot_be_made(root):
    root.touch()
    assert [compilations(), compilations()] == [1, 1]


def test_a_real_kernel_is_loaded_by_the_next_process_and_survives_an_emptied_cache(root):
    program = """
import numpy as np
from adaf.phy.numerics.blas import gemm, N
out = np.empty((2, 2), complex)
gemm(np.eye(2, dtype=complex), N, np.full((2, 2), 1j), N, out, 2.0, 0.0)
assert (out == 2j).all()
print(gemm.stats.cache_misses.total())
"""

    def compiled():
        return int(subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True).stdout)

    assert compiled() > 0
    next(root.glob("*/gemm-*")).write_bytes(b"")
    assert compiled() == 1
