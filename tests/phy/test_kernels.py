from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf.phy.kernels import blas, jit
from adaf.phy.kernels.delays import gather, spread

sizes = st.integers(1, 9)
OPERATIONS = {blas.N: lambda x: x, blas.T: lambda x: x.T, blas.H: lambda x: x.conj().T}


def noise(*shape, dtype=np.complex128):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0].astype(dtype)


@given(
    sizes,
    sizes,
    sizes,
    *[st.sampled_from(list(OPERATIONS))] * 2,
    st.sampled_from([np.complex64, np.complex128]),
)
def test_products_of_strided_views(rows, inner, columns, first, second, dtype):
    a, b = noise(10, 11, dtype=dtype), noise(12, 13, dtype=dtype)[1:, 2:]
    a = a[:rows, :inner] if first == blas.N else a[:inner, :rows]
    b = b[:inner, :columns] if second == blas.N else b[:columns, :inner]
    expected = OPERATIONS[first](a) @ OPERATIONS[second](b)
    np.testing.assert_allclose(blas.product(a, first, b, second), expected, atol=1e-4)


@given(sizes)
def test_factorisations(size):
    rows = noise(size, 12)
    gram = rows @ rows.conj().T
    whitener, vectors = gram.copy(), gram.copy()
    assert blas.whiten(whitener) == pytest.approx(np.linalg.slogdet(gram)[1])
    np.testing.assert_allclose(whitener @ gram @ whitener.conj().T, np.eye(size), atol=1e-10)
    values = blas.eigen_rows(vectors)
    np.testing.assert_allclose(vectors @ gram @ vectors.conj().T, np.diag(values), atol=1e-10)
    assert np.isnan(blas.whiten(-gram))


@given(sizes, st.integers(-8, 8))
def test_gather_is_the_adjoint_of_spread(taps, first):
    signals, rotations, outputs = (
        noise(*shape, dtype=np.complex64) for shape in ((2, 3, 8), (2, 8), (2, taps, 3, 8))
    )
    delays = first + np.arange(taps)
    sent = spread(signals, rotations, delays)
    np.testing.assert_allclose(
        sent[:, -1], np.roll(signals, delays[-1], axis=-1) * rotations[:, None], atol=1e-5
    )
    assert np.vdot(outputs, sent) == pytest.approx(
        np.vdot(gather(outputs, rotations, delays), signals), abs=1e-3
    )


def test_a_cache_that_cannot_be_written_is_copied_and_still_read(tmp_path, monkeypatch):
    monkeypatch.setenv("ADAF_KERNEL_CACHE", str(tmp_path))
    shipped = Path(jit._cache_folder.__wrapped__(), "kernels", "solve.nbi")
    shipped.parent.mkdir()
    shipped.write_bytes(b"compiled")

    def read_only(**_):
        raise PermissionError

    monkeypatch.setattr(jit.tempfile, "TemporaryFile", read_only)
    copy = Path(jit._cache_folder.__wrapped__())
    assert tmp_path not in copy.parents
    assert (copy / "kernels" / "solve.nbi").read_bytes() == b"compiled"


@given(sizes, sizes, sizes)
def test_rows_are_completed_to_a_unitary_matrix(size, count, nonzero):
    rows = np.linalg.qr(noise(size, size))[0][:count] * (np.arange(min(size, count)) < nonzero)[:, None] * 3
    unitary = blas.complete_rows(rows.copy())
    np.testing.assert_allclose(unitary @ unitary.conj().T, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(
        np.abs(np.sum(rows * unitary[:count].conj(), axis=1)), np.linalg.norm(rows, axis=1)
    )
