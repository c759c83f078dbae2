"""The vectorised algebra over FFT bins, against NumPy's in double precision."""

import numpy as np
import pytest

from adaf.phy.numerics.blas import H, N
from adaf.phy.numerics.lanes import LANES
from adaf.phy.numerics.per_bin import Form, mix, product, solve


def draw(rng, *shape):
    return rng.standard_normal((*shape, 2)).astype(np.float32).view(np.complex64)[..., 0].copy()


def by_bin(matrices, op=N):
    stacked = matrices.astype(complex).transpose(2, 0, 1)
    return stacked if op == N else stacked.conj().mT


@pytest.mark.parametrize("seed", range(12))
def test_a_product_is_numpys(seed):
    rng = np.random.default_rng(seed)
    (rows, inner, columns), bins = rng.integers(1, 8, 3), LANES * rng.integers(1, 4)
    form = Form((N, H)[seed % 2], (N, H)[seed // 2 % 2], -0.5)
    first = draw(rng, *((rows, inner) if form.first == N else (inner, rows)), bins)
    second = draw(rng, *((inner, columns) if form.second == N else (columns, inner)), bins)
    base = draw(rng, rows, columns, bins)
    expected = by_bin(base) - 0.5 * by_bin(first, form.first) @ by_bin(second, form.second)
    np.testing.assert_allclose(by_bin(product(first, second, form, base)), expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_mixed_curves_have_their_gram_matrix(seed):
    rng = np.random.default_rng(seed)
    users, modes, antennas = rng.integers(1, 10, 3)
    gains, curves = draw(rng, users, modes, antennas), draw(rng, users, modes, 3 * LANES)
    ranks = rng.integers(1, modes + 1, users)
    responses = by_bin((gains * (np.arange(modes) < ranks[:, None])[..., None]).mT @ curves)
    tiles = mix(gains, curves, ranks)
    grams = by_bin(product(tiles, tiles, Form(N, H, hermitian=True)))
    np.testing.assert_allclose(grams, responses @ responses.conj().mT, atol=1e-3)


@pytest.mark.parametrize("users", [1, 2, 7])
def test_the_solved_systems_are_the_plain_inverses(users):
    rng = np.random.default_rng(users)
    responses = draw(rng, users, 9, 2 * LANES)
    grams = product(responses, responses, Form(N, H))
    variances = rng.random((3, users, 2 * LANES)) * (rng.random((3, users, 1)) < 0.7)
    for own, inverses, gains, errors in zip(
        variances, *solve(grams, variances.astype(np.complex64), 0.1), strict=True
    ):
        expected = np.linalg.inv(own.T[..., None] * by_bin(grams) + 0.1 * np.eye(users))
        passed = np.einsum("nkj,njk->kn", by_bin(grams), expected)
        np.testing.assert_allclose(by_bin(inverses), expected, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(gains, passed, rtol=1e-3)
        np.testing.assert_allclose(errors, 1 / passed - own, rtol=2e-3)


@pytest.mark.parametrize("scale", [0, 1e-15, 1, 1e15])
def test_users_with_one_channel_leave_finite_numbers(scale):
    responses = np.repeat(scale * draw(np.random.default_rng(0), 1, 4, LANES), 5, axis=0)
    solved = solve(product(responses, responses, Form(N, H)), np.ones((1, 5, LANES), np.complex64), 1e-6)
    assert all(np.isfinite(each).all() for each in solved)
