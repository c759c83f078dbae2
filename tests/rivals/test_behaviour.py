"""The rivals as methods of the receiver."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import Receiver, Scenario, User, simulate, train
from tests.analysis.plain import convolution, rotation

RIVALS = ("jsfa", "ug", "rmce-iic")
APART = Scenario(aoa_deg=(50, 90, 130), num_antennas=64)
PAIRS = Scenario(aoa_deg=(60, 68, 115, 122))


def detect(simulation, method, cell=None, **options):
    return Receiver(cell or simulation.cell).detect(simulation.frame, method=method, **options)


def statuses(result):
    return [user.status for user in result.users]


def assert_decoded(result, truth, users, tolerance=0.02):
    for k in users:
        assert result.users[k].cfo == pytest.approx(truth.cfo[k], abs=tolerance)
        assert np.mean(result.users[k].bits != truth.bits[k]) < 0.01


@pytest.mark.parametrize(
    ("method", "scenario", "most"),
    [("jsfa", replace(APART, num_antennas=128), 5e-6), ("ug", PAIRS, 1e-5), ("rmce-iic", PAIRS, 2e-5)],
)
def test_accuracy_and_confidence_at_10_db(method, scenario, most):
    errors, stds, wrong, claimed, seen, deviations = [], [], [], [], [], []
    for seed in range(20):
        simulation = simulate(scenario, seed=seed)
        truth, users = simulation.truth, detect(simulation, method, include_equalized=True).users
        estimate = Receiver(simulation.cell).estimate(simulation.frame[0], method=method)
        errors += [user.cfo - cfo for user, cfo in zip(estimate.users, truth.cfo, strict=True)]
        stds += [user.cfo_std for user in estimate.users]
        deviations += [(user.cfo - cfo) / user.cfo_std for user, cfo in zip(users, truth.cfo, strict=True)]
        wrong.append(np.abs(np.array([user.symbols for user in users]) - truth.symbols) > 1e-3)
        if seed < 4:
            claimed += [10 ** (-user.sinr_db / 10) for user in estimate.users]
            seen.append(np.abs(np.array([user.equalized for user in users]) - truth.symbols) ** 2)
    assert np.mean(np.square(errors)) <= most
    assert np.mean(wrong) <= 1e-2
    assert 0.75 < np.std(np.divide(errors, stds)) < 1.3
    # Two blocks cannot rule out a little phase noise, which the frame's cfo_std allows for.
    assert 0.5 < np.std(deviations) < 1.3
    assert 0.7 < np.mean(seen) / np.mean(claimed) < 1.4


def test_adaf_is_thirty_times_better_than_jsfa_on_fig4_at_20_db():
    errors = {"adaf": 0, "jsfa": 0}
    for seed in range(15):
        simulation = simulate("fig4", snr_db=20, num_blocks=1, seed=seed)
        receiver = Receiver(simulation.cell)
        for method in errors:
            users = receiver.estimate(simulation.frame[0], method=method).users
            errors[method] += np.sum(([user.cfo for user in users] - simulation.truth.cfo) ** 2)
    assert errors["adaf"] <= errors["jsfa"] / 30


@pytest.mark.parametrize("method", RIVALS)
class TestEveryRival:
    def test_noiseless_single_user(self, method):
        simulation = simulate(Scenario(aoa_deg=(70,), num_antennas=32), snr_db=None)
        assert_decoded(detect(simulation, method), simulation.truth, [0], 1e-6)

    def test_guard_bands_early_taps_and_a_long_frame(self, method):
        active = [*range(-40, 0), *range(1, 41)]
        scenario = replace(APART, num_subcarriers=128, active_subcarriers=active, first_tap=-3)
        simulation = simulate(scenario, snr_db=15, num_blocks=14, seed=1)
        assert_decoded(detect(simulation, method), simulation.truth, range(3))

    @pytest.mark.parametrize("max_cfo", [4, 32])
    def test_large_cfos(self, method, max_cfo):
        simulation = simulate(replace(APART, max_cfo=0.9 * max_cfo), seed=2)
        assert_decoded(detect(simulation, method, max_cfo=max_cfo), simulation.truth, range(3))

    @pytest.mark.parametrize("cfo", [0.7, 1.4, -3])
    def test_a_cfo_beyond_the_search_gives_no_number(self, method, cfo):
        result = detect(simulate(replace(APART, cfo=(0.1, cfo, -0.1)), seed=3), method)
        assert result.users[1].status != "ok"
        assert result.users[1].cfo is None

    @pytest.mark.parametrize("snr_db", [0, 30, None])
    def test_silent_user(self, method, snr_db):
        simulation = simulate(replace(PAIRS, silent_users=(1,)), snr_db=snr_db, seed=4)
        result = detect(simulation, method)
        assert statuses(result) == ["ok", "not_detected", "ok", "ok"]
        assert result.users[1].cfo is result.users[1].bits is None

    def test_a_subset_is_fitted_among_the_users_left_out(self, method):
        simulation = simulate(PAIRS, seed=5)
        (alone,) = detect(simulation, method, user_ids=["u2"]).users
        among = detect(simulation, method).users[2]
        assert (alone.user_id, alone.cfo) == ("u2", among.cfo)
        np.testing.assert_array_equal(alone.bits, among.bits)

    def test_ignored_antennas(self, method):
        simulation = simulate(APART, seed=6)
        simulation.frame[..., [3, 40]] *= 1e3
        assert_decoded(detect(simulation, method, ignore_antennas=[3, 40]), simulation.truth, range(3))

    def test_a_user_with_no_angles(self, method):
        simulation = simulate(APART, seed=7)
        first, *others = simulation.cell.users
        result = detect(
            simulation, method, replace(simulation.cell, users=[User("u0", first.pilot), *others])
        )
        assert statuses(result) == ["ok" if method == "rmce-iic" else "untrained", "ok", "ok"]
        assert_decoded(result, simulation.truth, [1, 2])
        blind = replace(
            simulation.cell, users=[User(user.user_id, user.pilot) for user in simulation.cell.users]
        )
        assert set(statuses(detect(simulation, method, blind))) == {result.users[0].status}

    def test_an_uncalibrated_array_after_training(self, method):
        simulation = simulate(replace(APART, phase_error_deg=180), snr_db=20, seed=8)
        soundings = {f"u{k}": block for k, block in enumerate(simulation.soundings)}
        result = detect(simulation, method, train(simulation.cell, soundings=soundings).cell)
        assert_decoded(result, simulation.truth, range(3))

    def test_weights_equalise_what_the_pilot_leaves(self, method):
        simulation = simulate(APART, seed=9)
        cell, block = simulation.cell, 50 * simulation.frame[0]
        for k, user in enumerate(Receiver(cell).estimate(block, method=method).users):
            columns, branches = rotation(cell, user.cfo) @ convolution(cell, k), block @ user.weights
            fitted = columns @ np.linalg.lstsq(columns, branches)[0]
            np.testing.assert_allclose(np.linalg.norm(branches - fitted, axis=0), 1, rtol=1e-3)
            strengths = np.linalg.norm(fitted, axis=0) ** 2
            assert strengths[0] == strengths.max() > 50

    def test_a_shared_pilot_is_not_credited_to_the_silent_twin(self, method):
        simulation = simulate(replace(APART, silent_users=(2,)), snr_db=40, seed=10)
        first, second, third = simulation.cell.users
        cell = replace(simulation.cell, users=[first, second, replace(third, pilot=first.pilot)])
        expected = (
            ["ambiguous_cfo", "ok", "ambiguous_cfo"] if method == "rmce-iic" else ["ok", "ok", "not_detected"]
        )
        assert statuses(detect(simulation, method, cell)) == expected


@pytest.mark.parametrize("method", ["ug", "rmce-iic"])
def test_more_unknowns_than_pilots(method):
    result = detect(simulate("fig4"), method)
    assert {(user.status, user.cfo, user.bits) for user in result.users} == {("underdetermined", None, None)}
    (warning,) = result.warnings
    assert warning.code == "underdetermined"
    assert "99 unknowns" in warning.detail
    assert "64 pilots" in warning.detail


def test_ug_still_serves_the_groups_that_are_small_enough():
    simulation = simulate(Scenario(aoa_deg=(25, 35, 45, 55, 65, 75, 130, 138)), seed=11)
    result = detect(simulation, "ug")
    assert statuses(result) == ["underdetermined"] * 6 + ["ok"] * 2
    assert_decoded(result, simulation.truth, [6, 7])


@pytest.mark.parametrize("method", RIVALS)
def test_a_zadoff_chu_pilot_that_trades_cfo_for_delay(method):
    scenario = Scenario(aoa_deg=(70,), pilots="zadoff-chu", delay_profile=[0] * 4 + [1, 1] + [0] * 4)
    (user,) = detect(simulate(scenario, seed=12), method, max_cfo=2).users
    assert (user.status, user.cfo) == ("ambiguous_cfo", None)
