import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaf.phy.numerics import blas, small_products
from adaf.phy.numerics.factorisations import complete_rows, eigen_rows

sizes = st.integers(1, 9)
OPERATIONS = {blas.N: lambda x: x, blas.T: lambda x: x.T, blas.H: lambda x: x.conj().T}


def noise(*shape, dtype=np.complex128):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0].astype(dtype)


@settings(max_examples=300)
@given(
    st.tuples(*[st.sampled_from([1, 2, 7, 12, 13, 24, 25, 70])] * 3),
    st.tuples(*[st.sampled_from(list(OPERATIONS))] * 2),
    st.sampled_from([np.complex64, np.complex128]),
    st.sampled_from([0.0, -0.5]),
)
def test_products_of_strided_views_write_only_their_own_entries(shape, operations, dtype, keep):
    (rows, inner, columns), (first, second) = shape, operations
    a, b, whole = noise(72, 73, dtype=dtype), noise(74, 75, dtype=dtype)[1:, 2:], noise(76, 77, dtype=dtype)
    a = a[:rows, :inner] if first == blas.N else a[:inner, :rows]
    b = b[:inner, :columns] if second == blas.N else b[:columns, :inner]
    expected, place = whole.copy(), np.s_[1 : rows + 1, 3 : columns + 3]
    expected[place] = 2 * OPERATIONS[first](a) @ OPERATIONS[second](b) + keep * whole[place]
    if not keep:
        whole[place] = np.nan
    blas.gemm(a, first, b, second, whole[place], 2.0, keep)
    np.testing.assert_allclose(whole, expected, atol=2000 * np.finfo(dtype).eps)


@settings(max_examples=300)
@given(
    st.tuples(*[st.sampled_from([1, 2, 3, 4, 5, 7, 8, 11, 24, 33])] * 3),
    st.tuples(*[st.sampled_from(list(OPERATIONS))] * 2),
    st.sampled_from([np.complex64, np.complex128]),
    st.sampled_from([small_products.FULL, small_products.LOWER_RESULT, small_products.LOWER_FACTOR]),
)
def test_small_products_of_any_views_write_only_their_own_entries(shape, operations, dtype, skipping):
    (rows, inner, columns), (first, second) = shape, operations
    left, right = noise(rows, inner, dtype=dtype), noise(inner, columns, 1, dtype=dtype)[..., 0]
    if skipping == small_products.LOWER_FACTOR:
        left = np.tril(noise(inner, inner, dtype=dtype))
    expected = left @ right
    a, b = (np.repeat(OPERATIONS[op](x), 2, axis=1)[:, ::2] for op, x in ((first, left), (second, right)))
    whole = np.full(expected.size + 40, 7, dtype)
    out = whole[20:-20].reshape(expected.shape)
    small_products.write_product(a, first, b, second, out, skipping)
    kept = np.tril if skipping == small_products.LOWER_RESULT else np.asarray
    np.testing.assert_allclose(kept(out), kept(expected), atol=500 * np.finfo(dtype).eps)
    assert (np.r_[whole[:20], whole[-20:]] == 7).all()


@given(sizes)
def test_whitening(size):
    rows = noise(size, 12)
    gram = rows @ rows.conj().T
    whitener = gram.copy()
    assert blas.whiten(whitener) == pytest.approx(np.linalg.slogdet(gram)[1])
    np.testing.assert_allclose(whitener @ gram @ whitener.conj().T, np.eye(size), atol=1e-10)
    assert np.isnan(blas.whiten(-gram))


@given(sizes, sizes, sizes)
def test_rows_are_completed_to_a_unitary_matrix(size, count, nonzero):
    rows = np.linalg.qr(noise(size, size))[0][:count] * (np.arange(min(size, count)) < nonzero)[:, None] * 3
    unitary = complete_rows(rows.copy())
    np.testing.assert_allclose(unitary @ unitary.conj().T, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(
        np.abs(np.sum(rows * unitary[:count].conj(), axis=1)), np.linalg.norm(rows, axis=1)
    )


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([0, 1, 1 - 1e-9, 1e-12, 0.3, -2, 40]), min_size=1, max_size=70), st.booleans()
)
def test_eigenvectors_of_any_spectrum(spectrum, mixed):
    size = len(spectrum)
    basis = np.linalg.qr(noise(size, size))[0] if mixed else np.eye(size, dtype=complex)
    matrix = basis * spectrum @ basis.conj().T
    values, rows = eigen_rows(matrix.copy())
    np.testing.assert_allclose(values, sorted(spectrum, reverse=True), atol=1e-11)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(size), atol=1e-11)
    np.testing.assert_allclose(rows @ matrix @ rows.conj().T, np.diag(values), atol=1e-11)
