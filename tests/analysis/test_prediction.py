"""The closed forms against the paper's equations and against simulation."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaf import InputError, Receiver, Scenario, User, simulate, train
from adaf.analysis import analytical_mse, operation_counts, predict
from adaf.analysis.schedule import Schedule
from adaf.phy.frame.model import CellModel
from tests.analysis.plain import beams, convolution, covariance


def cell_of(*aoa_deg, **fields):
    return simulate(Scenario(aoa_deg=aoa_deg, **fields), num_blocks=1).cell


def codes(prediction):
    return {warning.code for warning in prediction.warnings}


def papers_d(cell, user):
    pilot = convolution(cell, user)
    slope = np.diag(2j * np.pi * np.arange(64) / 64).conj().T @ pilot
    return np.linalg.norm(slope - pilot @ np.linalg.pinv(pilot) @ slope) ** 2


def test_table_ii():
    found = [operation_counts(method) for method in ("adaf", "rmce-iic")]
    rounded = [f"{value:.2e}" for counts in found for value in (*astuple(counts), counts.total)]
    assert rounded == ["6.90e+06", "1.07e+05", "7.01e+06", "1.11e+08", "1.26e+10", "1.27e+10"]
    with pytest.raises(InputError, match="num_users is 0"):
        operation_counts("adaf", num_users=0)


def test_the_full_form_is_the_papers_equation():
    cell, noise, taps = cell_of(70, 75, 95, num_antennas=64), 0.01, 10
    schedule = Schedule(CellModel(cell), dict.fromkeys(range(3), 1.0))
    acm, own, d = beams(cell, [1]), covariance(cell, 1), papers_d(cell, 1)
    errors = []
    for others in np.concatenate([schedule.channels[0], schedule.channels[2]], axis=1):
        omega = 54 * (noise * np.eye(64) + others.conj().T @ others)
        r = acm @ np.linalg.inv(acm.conj().T @ omega @ acm) @ acm.conj().T
        g0, g1, g2 = (np.trace(matrix).real for matrix in (r, r @ own, r @ r @ own))
        g3 = g1 / 54 - noise * g2
        above = g1**2 * g3 * d / taps**3 + noise * g1**2 * g2 * d / taps**3
        below = noise * g1 * g2 * d / taps + noise * g0 * g1**2 * d / taps**2 - g1**2 * d / taps**2
        errors.append(above / (2 * below**2))
    assert analytical_mse(cell, 20, "u1") == pytest.approx(np.mean(errors), rel=1e-3)


def test_the_simplified_forms_are_the_papers_equations():
    cell, noise, spread = cell_of(40, 90, 95), 0.1, np.radians(10)
    for user, form in ((0, "separate"), (1, "overlapping")):
        q, sine = beams(cell, [user]).shape[1], np.sin(np.radians(cell.users[user].aoa_deg))
        alpha1, alpha2 = (54 / (44 - q)) ** 2, (54 / (54 - q)) ** 2 * q / (q - 10)
        plain = noise * 10 * spread * sine / (2 * q * papers_d(cell, user))
        # The paper approximates the power in the beams, which is computed here.
        expected = plain * (alpha2 if user else alpha1)
        assert analytical_mse(cell, 10, f"u{user}", form=form) == pytest.approx(expected, rel=0.05)
        limit = alpha1 * 3 * noise / (2 * np.pi**2 * 128 * 64) * spread / np.sin(spread)
        assert analytical_mse(cell, 10, f"u{user}", form="large-array") == pytest.approx(limit)


def test_alone_the_full_form_is_the_separate_one():
    (user,) = predict(cell_of(70), 10).users
    assert user.mse_full == pytest.approx(user.mse_separate)


@pytest.mark.parametrize(
    ("scenario", "floors"),
    [
        (Scenario.preset("fig3", num_antennas=64), True),
        (Scenario.preset("fig3"), False),
        (Scenario(aoa_deg=(65, 90, 115), num_antennas=200, num_paths=20), False),
        (
            Scenario(
                aoa_deg=(80, 86, 110, 117),
                num_antennas=32,
                power_db=(5, 10, 10, 5),
                active_subcarriers=range(-26, 26),
            ),
            True,
        ),
    ],
)
def test_mse_predicts_simulation(scenario, floors):
    snrs_db, errors = (0, 30), []
    for seed in range(200 // len(scenario.aoa_deg)):
        clean = simulate(scenario, snr_db=None, num_blocks=1, seed=seed)
        receiver = Receiver(clean.cell)
        noise = np.random.default_rng(seed).normal(0, 0.5**0.5, (*clean.frame.shape[1:], 2)) @ [1, 1j]
        for snr_db in snrs_db:
            users = receiver.estimate(clean.frame[0] + 10 ** (-snr_db / 20) * noise, method="adaf").users
            errors.append(np.nanmean((np.array([user.cfo for user in users], float) - clean.truth.cfo) ** 2))
    simulated = np.reshape(errors, (-1, 2)).mean(0)
    powers = {f"u{k}": power for k, power in enumerate(scenario.power_db or ())}
    predictions = [predict(clean.cell, snr_db, power_db=powers) for snr_db in snrs_db]
    predicted = np.array([np.mean([user.mse for user in each.users]) for each in predictions])
    assert (np.abs(np.log(predicted / simulated)) < np.log(1.6)).all(), predicted / simulated
    assert (simulated[0] / simulated[1] < 100) == floors
    assert ("interference_limited" in codes(predictions[1])) == floors


@pytest.mark.parametrize(
    ("cell", "form", "reason"),
    [
        (cell_of(70, 75), "separate", "overlaps no other"),
        (cell_of(70, 120), "overlapping", "overlaps another"),
        (cell_of(70, 75, num_antennas=32), "overlapping", "Q > L"),
        (cell_of(90, 95, num_antennas=320), "overlapping", r"N > L \+ Q"),
        *[
            (cell_of(90, num_antennas=256), form, r"N > 2L \+ Q")
            for form in ("full", "separate", "large-array")
        ],
        (cell_of(90, num_taps=24, num_subcarriers=32), "finite-sample", "too few to spare"),
    ],
)
def test_each_form_refuses_outside_its_range(cell, form, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        analytical_mse(cell, 10, "u0", form=form)
    assert refusal.value.code == "outside_validity"


def test_predict_gives_null_and_a_warning_where_a_form_refuses():
    prediction = predict(cell_of(90, num_antennas=256), 10)
    (user,) = prediction.users
    assert user.mse_full is user.mse_separate is user.mse_large_array is None
    assert user.mse > user.joint_bound == user.single_user_bound > 0
    assert codes(prediction) == {"outside_validity"}
    assert "low_snr" in codes(predict(cell_of(90), -12))


def test_a_scheduler_can_compare_pairings():
    cell = cell_of(70, 72, 120, num_antennas=32)
    close, apart = (predict(cell, 20, user_ids=["u0", other]).users[0] for other in ("u1", "u2"))
    assert (close.overlaps, apart.overlaps) == (("u1",), ())
    assert close.mse > 10 * apart.mse
    assert close.joint_bound > apart.joint_bound == apart.single_user_bound
    assert predict(cell, 20, user_ids=["u0", "u1"]).users[0] == close


def test_raising_every_power_is_raising_the_snr():
    cell = cell_of(70, 80)
    louder = predict(cell, 3, power_db={"u0": 7, "u1": 7}).users[0]
    expected = np.array(astuple(predict(cell, 10).users[0])[4:], float)
    np.testing.assert_allclose(np.array(astuple(louder)[4:], float), expected, rtol=0.03)


def test_users_with_no_angles_and_arrays_with_no_sectors():
    simulation = simulate(Scenario(aoa_deg=(60, 110), num_antennas=32, phase_error_deg=180), snr_db=20)
    blind = replace(simulation.cell, users=[User(user.user_id, user.pilot) for user in simulation.cell.users])
    assert {(user.status, user.mse) for user in predict(blind, 10).users} == {("untrained", None)}
    with pytest.raises(InputError, match="'u0' has no aoa_deg"):
        analytical_mse(blind, 10, "u1")
    prediction = predict(train(blind, soundings={"u0": simulation.soundings[0]}).cell, 10)
    assert codes(prediction) >= {"untrained", "sector_mismatch"}
    assert prediction.users[0].mse > prediction.users[0].single_user_bound
    assert prediction.users[0].joint_bound is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": float("nan")}, "snr_db is nan"),
        ({"snr_db": 0, "user_ids": ["x"]}, "'x' is not in the cell"),
        ({"snr_db": 0, "power_db": {"x": 0}}, "'x' is not in the cell"),
        ({"snr_db": 0, "power_db": {"u0": "3"}}, "power_db of user 'u0' is '3'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        predict(cell_of(90), **options)


@settings(max_examples=60)
@given(
    sectors=st.lists(st.tuples(st.floats(0, 180), st.floats(0, 90)), min_size=1, max_size=3),
    antennas=st.sampled_from([1, 2, 7, 24]),
    spacing=st.sampled_from([0.05, 0.5, 2]),
    taps=st.sampled_from([1, 4, 12]),
    snr_db=st.floats(-100, 100),
    level=st.sampled_from([-100, 0, 100]),
)
def test_any_cell_gives_positive_numbers_or_none(sectors, antennas, spacing, taps, snr_db, level):
    angles, spreads = zip(*sectors, strict=True)
    shape = {"num_antennas": antennas, "antenna_spacing": spacing, "num_taps": taps, "num_subcarriers": 16}
    cell = cell_of(*angles, angular_spread_deg=spreads, **shape)
    for user in predict(cell, snr_db, power_db={"u0": level}).users:
        assert all(value is None or 0 < value < np.inf for value in astuple(user)[4:])
        assert user.joint_bound >= user.single_user_bound
        assert user.mse is None or user.mse > 0.7 * user.single_user_bound
