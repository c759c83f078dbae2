"""The Cramér-Rao bounds against Fisher matrices that are built by differencing the signal model."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf import Cell, InputError, Scenario, User, simulate
from adaf.analysis import analytical_mse, joint_bound, predict, single_user_bound
from tests.analysis.plain import convolution, covariance, rotation

SMALL = Scenario(aoa_deg=(60, 70, 110), num_antennas=4, num_subcarriers=32, num_taps=3, first_tap=-1)
GUARDED = replace(SMALL, active_subcarriers=[*range(-10, 0), *range(1, 11)])
NOISE = 0.1


def numerical_bound(cell, truth, users):
    """Invert the Fisher matrix of the CFOs and of every tap's real and imaginary part."""
    taps = truth.channels[users]
    pilots = [convolution(cell, k) for k in users]

    def block(values):
        channels = values[len(users) :].view(complex).reshape(taps.shape)
        return sum(rotation(cell, values[i]) @ pilots[i] @ channels[i] for i in range(len(users))).ravel()

    point = np.concatenate([truth.cfo[users], taps.astype(complex).ravel().view(float)])
    jacobian = np.array(
        [(block(point + step) - block(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    )
    return np.diag(np.linalg.inv(2 / NOISE * (jacobian.conj() @ jacobian.T).real))[: len(users)]


@pytest.mark.parametrize("scenario", [SMALL, GUARDED])
def test_bounds_with_free_taps_match_the_fisher_matrix(scenario):
    simulation = simulate(scenario, seed=1)
    cell, truth = simulation.cell, simulation.truth
    alone = [numerical_bound(cell, truth, [k])[0] for k in range(3)]
    np.testing.assert_allclose(single_user_bound(cell, truth.channels, NOISE), alone, rtol=1e-4)
    together = joint_bound(cell, truth.channels, NOISE, cfo=truth.cfo, spatial_prior=False)
    np.testing.assert_allclose(together, numerical_bound(cell, truth, [0, 1, 2]), rtol=1e-4)


def test_bound_under_the_prior_matches_the_blocks_full_covariance():
    simulation = simulate(replace(GUARDED, num_antennas=8), seed=2)
    cell, truth = simulation.cell, simulation.truth
    total, slopes = NOISE * np.eye(32 * 8, dtype=complex), []
    for k, (cfo, taps) in enumerate(zip(truth.cfo, truth.channels, strict=True)):
        columns = rotation(cell, cfo) @ convolution(cell, k)
        total += np.kron(columns @ columns.conj().T, covariance(cell, k).T) * np.mean(np.abs(taps) ** 2)
        slope = 2j * np.pi * np.arange(32)[:, None] / 32 * columns @ taps
        slopes.append((slope - columns @ np.linalg.pinv(columns) @ slope).ravel())
    fisher = 2 * (np.conj(slopes) @ np.linalg.solve(total, np.transpose(slopes))).real
    found = joint_bound(cell, truth.channels, NOISE, cfo=truth.cfo)
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(fisher)), rtol=1e-3)


@given(seed=st.integers(0, 10**6), noise=st.floats(1e-4, 10))
def test_knowing_less_never_lowers_the_bound(seed, noise):
    simulation = simulate(SMALL, num_blocks=1, seed=seed)
    given = simulation.cell, simulation.truth.channels, noise
    with_prior = joint_bound(*given, cfo=simulation.truth.cfo)
    without = joint_bound(*given, cfo=simulation.truth.cfo, spatial_prior=False)
    assert (single_user_bound(*given) <= with_prior * (1 + 1e-9)).all()
    assert (with_prior <= without * (1 + 1e-9)).all()


def test_the_large_array_joint_bound_is_near_the_exact_one():
    simulation = simulate(Scenario(aoa_deg=(60, 60, 90, 90, 90, 120, 120), num_antennas=64), seed=3)
    given = simulation.cell, simulation.truth.channels, NOISE
    exact = joint_bound(*given, cfo=simulation.truth.cfo) / single_user_bound(*given)
    predicted = [user.joint_bound / user.single_user_bound for user in predict(simulation.cell, 10).users]
    assert exact.min() > 1.15
    np.testing.assert_allclose(predicted, exact, rtol=0.12)


def test_a_silent_user_has_no_bound_and_costs_the_others_nothing():
    simulation = simulate(replace(SMALL, silent_users=(0, 1)))
    given = simulation.cell, simulation.truth.channels, NOISE
    alone = single_user_bound(*given)
    assert np.isinf(alone).tolist() == [True, True, False]
    np.testing.assert_allclose(joint_bound(*given, cfo=simulation.truth.cfo), alone)


def test_refusals():
    simulation = simulate("fig4")
    cell, channels, cfo = simulation.cell, simulation.truth.channels, simulation.truth.cfo
    with pytest.raises(InputError, match="99 unknown taps and CFOs for 64 pilots"):
        joint_bound(cell, channels, NOISE, cfo=cfo, spatial_prior=False)
    with pytest.raises(InputError, match=r"channels has shape \[9, 128, 10\]; expected \[9, 10, 128\]"):
        single_user_bound(cell, channels.transpose(0, 2, 1), NOISE)
    with pytest.raises(InputError, match="cfo has NaN"):
        joint_bound(cell, channels, NOISE, cfo=cfo * np.nan)
    with pytest.raises(InputError, match="noise_variance is -1"):
        single_user_bound(cell, channels, -1)


def scattered_cell(seed):
    """Pilots of any size in random places of five blocks, whose prefixes differ."""
    rng = np.random.default_rng(seed)
    grids = rng.normal(size=(2, 5, 12, 2)).view(complex)[..., 0] * (rng.random((2, 5, 12)) < 0.6)
    grids[:, rng.integers(5)] = 0
    return Cell(
        num_antennas=2,
        num_subcarriers=16,
        cp_length=4,
        active_subcarriers=[*range(1, 7), *range(-6, 0)],
        prefixes=rng.integers(0, 9, 5),
        users=[User(f"u{k}", pilot_grid=grid) for k, grid in enumerate(grids)],
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_single_user_bound_of_any_grid_matches_the_fisher_matrix(seed):
    cell, rng = scattered_cell(seed), np.random.default_rng(seed)
    delays, taps = rng.uniform(0, 1, (2, 3)) + 1.5 * np.arange(3), rng.normal(size=(2, 3, 4)).view(complex)
    times = np.array([16 * b + sum(cell.prefixes[1 : b + 1]) for b in range(5)])[:, None] + np.arange(16)

    def samples(k, values):
        lags = np.arange(16)[:, None] - delays[k]
        tones = np.exp(2j * np.pi * np.multiply.outer(cell.active_subcarriers, lags) / 16) / 4
        still = np.einsum(
            "ba,anl,lm->bnm", cell.users[k].pilot_grid, tones, values[1:].view(complex).reshape(3, 2)
        )
        return (still * np.exp(2j * np.pi * values[0] * times / 16)[..., None]).ravel()

    for k, bound in enumerate(single_user_bound(cell, taps, NOISE, delays=delays)):
        point = np.r_[0.17, taps[k].ravel().view(float)]
        slopes = (
            np.array([samples(k, point + step) - samples(k, point - step) for step in 1e-6 * np.eye(13)])
            / 2e-6
        )
        assert bound == pytest.approx(
            np.linalg.inv(2 / NOISE * (slopes.conj() @ slopes.T).real)[0, 0], rel=1e-5
        )


def test_the_papers_analysis_refuses_other_frames_by_name():
    made = simulate(SMALL)
    for cell, cause in [
        (scattered_cell(0), "user 'u0' has a pilot_grid"),
        (replace(made.cell, num_taps=None), "no num_taps"),
    ]:
        with pytest.raises(InputError, match=cause):
            predict(cell, 10)
        with pytest.raises(InputError, match=cause):
            analytical_mse(cell, 10, "u0")
        with pytest.raises(InputError, match=cause):
            joint_bound(cell, made.truth.channels, NOISE, cfo=made.truth.cfo)
        with pytest.raises(InputError, match="expected the taps' delays"):
            single_user_bound(cell, made.truth.channels, NOISE)
