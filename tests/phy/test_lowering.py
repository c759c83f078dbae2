"""Kernels' own short code gives what NumPy gives, for every layout, sign and precision."""

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from adaf.phy.numerics.jit import kernel


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAF_KERNEL_CACHE", str(tmp_path))


def noise(*shape, dtype=np.complex128):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype(dtype)


def indexing(values, out):
    for i in range(-len(values), values.shape[0]):
        for j in range(np.uint64(1), np.uint64(values.shape[1])):
            out[i, j, -1] += values[i][j, np.int8(-2)] + values[i, j][0] + i
    for i in range(3, 1):
        out[0, 0, 0] = i
    for i in range(values.size, 0, -7):
        out[0, 0, 1] += i


def test_indices_and_ranges():
    compiled = kernel(indexing)
    for values in (noise(3, 4, 5), np.asfortranarray(noise(3, 4, 5)), noise(6, 4, 5)[::-2]):
        found, expected = np.zeros((2, 3, 4, 2), np.complex64)
        compiled(values, found), indexing(values, expected)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def arithmetic(z, w, x):
    total = z
    total -= w
    total *= 2
    return z * w, x * z, z / w, z / x, x / w, total + x, np.conj(z), z.real**2 - w.imag**3


@pytest.mark.parametrize(("dtype", "scale"), [(np.complex64, 1e12), (np.complex128, 1e100)])
def test_complex_arithmetic(dtype, scale):
    compiled = kernel(arithmetic)
    for z, w, x in noise(20, 3, dtype=dtype) * np.array([[1], [scale], [1 / scale], [-1]] * 5, dtype):
        np.testing.assert_allclose(
            compiled(z, w, x.real), arithmetic(z, w, x.real), 100 * np.finfo(dtype).eps
        )


def test_a_quotient_neither_overflows_nor_raises():
    divide = kernel(lambda z, w: z / w)
    for scale in (1e-30, 1e30):
        assert divide(np.complex64(scale * 2j), np.complex64(scale * (1 + 1j))) == pytest.approx(1 + 1j)
    assert not np.isfinite(divide(np.complex64(1), np.complex64(0)))


def allocating(rows, like):
    kept = np.zeros((rows, 2), like.dtype) if rows > 2 else np.zeros((rows, np.uint8(3)), np.complex64)
    for step in range(rows):
        latest = np.empty(step + 1)
        latest[-1] = max(step, 1.5, -rows) + min(*(rows**2, 7))
        kept[step, 0] = latest[step]
    return kept, latest[-1]


def test_new_arrays_and_extremes():
    compiled, like = kernel(allocating), noise(1, dtype=np.complex64)
    for rows in (1, 2, 4):
        np.testing.assert_equal(compiled(rows, like), allocating(rows, like))
    for rows, error in ((-1, ValueError), (2**62, ValueError), (2**57, MemoryError)):
        with pytest.raises(error):
            compiled(rows, like)


def views(values, rows):
    for _ in range(3):
        own = np.zeros(values.shape, values.dtype)
        own += values
    return own[-1].reshape(rows, -1), own.view(np.float32)[1], own.reshape(own.size)


def test_views_keep_their_memory_and_then_free_it():
    compiled, values = kernel(views), noise(3, 4, 6, dtype=np.complex64)
    _nrt_python.memsys_enable_stats()
    try:
        found = compiled(values, 8)
        for one, other in zip(found, views(values, 8), strict=True):
            np.testing.assert_array_equal(one, other, strict=True)
            assert one.strides == other.strides
        before = rtsys.get_allocation_stats()
        compiled(values, 8)
        after = rtsys.get_allocation_stats()
        assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    finally:
        _nrt_python.memsys_disable_stats()
    for rows in (5, 0):
        with pytest.raises(ValueError, match="size"):
            compiled(values, rows)
