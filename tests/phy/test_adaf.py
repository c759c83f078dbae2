import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh

from adaf import Receiver, Scenario, simulate
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.pilots import zadoff_chu_pilot
from adaf.phy.methods.adaf.statistics import trades_cfo_for_delay
from tests import oracle
from tests.phy.trials import codes, run, untrained

GUARDED = [*range(-26, 0), *range(1, 27)]


@pytest.mark.parametrize(
    ("changes", "snr_db"),
    [
        ({}, 0),
        ({}, 30),
        ({}, 55),
        ({"num_antennas": 24}, 20),
        ({"num_antennas": 75}, 10),
        ({"num_antennas": 131}, 10),
        ({"num_antennas": 144}, 10),
        ({"num_antennas": 64, "max_cfo": 0.45}, 10),
        ({"num_antennas": 63, "antenna_spacing": 0.4, "first_tap": -2, "active_subcarriers": GUARDED}, 20),
    ],
)
def test_the_cfo_is_the_maximum_of_g(changes, snr_db):
    made = simulate(Scenario.preset("fig3", **changes), snr_db=snr_db, num_blocks=1, seed=3)
    estimate = Receiver(made.cell).estimate(made.frame[0], method="adaf")
    expected = [oracle.brute_force_cfo(made.cell, user, made.frame[0]) for user in made.cell.users]
    np.testing.assert_allclose([user.cfo for user in estimate.users], expected, atol=5e-5, rtol=0)


@pytest.mark.parametrize("antennas", [32, 128, 140])
def test_the_weights_are_the_papers_noise_equalised_beamformers(antennas):
    made = simulate(Scenario.preset("fig4", num_antennas=antennas), num_blocks=1, seed=4)
    block = 37 * made.frame[0]
    estimate = Receiver(made.cell).estimate(block, method="adaf")
    for user, found in zip(made.cell.users, estimate.users, strict=True):
        acm = oracle.constraining_matrix(made.cell, user)
        psi, xi = oracle.cost_matrices(made.cell, user, block)
        vectors = acm.T @ found.weights
        assert found.weights.shape == acm.shape
        np.testing.assert_allclose(acm.conj() @ vectors, found.weights, atol=1e-7)
        np.testing.assert_allclose(vectors.conj().T @ xi(found.cfo) @ vectors, np.eye(len(psi)), atol=5e-3)
        gains = eigh(psi, xi(found.cfo), eigvals_only=True)[::-1]
        np.testing.assert_allclose(np.diag(vectors.conj().T @ psi @ vectors).real, gains, rtol=5e-3)


@pytest.mark.parametrize("changes", [{}, {"first_tap": -2, "active_subcarriers": GUARDED}])
def test_pilots_that_trade_cfo_for_delay_are_recognised(changes):
    cell = simulate(Scenario(aoa_deg=[90], **changes), num_blocks=1).cell
    pilots = [cell.users[0].pilot, *(zadoff_chu_pilot(len(cell.bins), root) for root in (1, 3, 5, 7, 9, 25))]
    found, expected = [], []
    for pilot in pilots:
        user = replace(cell.users[0], pilot=pilot)
        span = np.eye(cell.num_subcarriers) - oracle.complement(cell, user)
        kept = np.linalg.norm(span @ oracle.rotation(cell, 1) @ span) ** 2 / cell.num_taps
        expected.append(kept > 0.35 + cell.num_taps / len(cell.bins))
        found.append(trades_cfo_for_delay(CellModel(replace(cell, users=[user])), 0))
    assert found == expected
    assert set(found) == {True, False}


@pytest.mark.parametrize("blocks", [2, 14])
def test_nine_overlapping_users_are_decoded(blocks):
    trials = run("fig4", "adaf", frames=25, blocks=blocks)
    assert trials.mse <= 1.6e-5
    assert trials.ser <= 1e-3
    assert not trials.warnings


@pytest.mark.parametrize("method", ["adaf", "joint"])
@given(
    cfo=st.floats(-0.49, 0.49),
    aoa=st.floats(0, 180),
    spread=st.sampled_from([0, 0.2, 10, 40]),
    spacing=st.sampled_from([0.25, 0.5, 0.8]),
    antennas=st.sampled_from([4, 17, 64]),
)
def test_a_noiseless_user_is_exact_in_any_sector(method, cfo, aoa, spread, spacing, antennas):
    scenario = Scenario(
        aoa_deg=[aoa], angular_spread_deg=spread, antenna_spacing=spacing, num_antennas=antennas, cfo=[cfo]
    )
    made = simulate(scenario, snr_db=None, num_blocks=1)
    (user,) = Receiver(made.cell).estimate(made.frame[0], method=method).users
    assert user.cfo == pytest.approx(cfo, abs=1e-6)
    assert np.isfinite(user.weights).all()


def test_a_large_array_keeps_the_strongest_directions_and_says_so():
    trials = run(Scenario.preset("fig4", num_antennas=512), "adaf", frames=4, blocks=2)
    assert trials.mse < 8e-6
    assert trials.ser == 0
    assert trials.warnings == {"branches_reduced"}


def test_a_large_arrays_weights_are_the_same_by_fft(monkeypatch):
    made = simulate(Scenario.preset("fig4", num_antennas=260), num_blocks=1)
    cell = replace(made.cell, users=[untrained(made).users[0], *made.cell.users[1:]])
    by_fft = Receiver(cell).estimate(made.frame[0], method="adaf").users[1:]
    monkeypatch.setattr("adaf.phy.methods.adaf.outputs._MANY_ANTENNAS", 1000)
    for user, plain in zip(
        by_fft, Receiver(cell).estimate(made.frame[0], method="adaf").users[1:], strict=True
    ):
        np.testing.assert_allclose(user.weights, plain.weights, atol=1e-5 * np.abs(plain.weights).max())


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_a_small_array(method):
    trials = run(Scenario(aoa_deg=(50, 90, 130), num_antennas=16), method, snr_db=25, blocks=3)
    assert trials.mse < 10 * trials.bound
    assert trials.ser < 5e-3


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_guard_bands_on_a_wide_carrier(method):
    scenario = Scenario.preset(
        "fig4",
        num_subcarriers=1024,
        num_taps=32,
        cp_length=72,
        active_subcarriers=[*range(-300, 0), *range(1, 301)],
    )
    trials = run(scenario, method, frames=1, blocks=2)
    assert trials.mse < 10 * trials.bound
    assert trials.ser < 1e-3


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_no_matrix_is_as_large_as_n_by_n(method):
    size = 4096
    made = simulate(Scenario(aoa_deg=(60, 120), num_antennas=8, num_subcarriers=size, angle_error_deg=10))
    Receiver(made.cell).detect(made.frame, method=method)
    tracemalloc.start()
    detection = Receiver(made.cell).detect(made.frame, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert made.frame.nbytes < peak < 2 * size**2
    np.testing.assert_allclose([user.cfo for user in detection.users], made.truth.cfo, atol=0.01)


def test_users_are_estimated_independently_and_listed_in_the_cells_order():
    made = simulate("fig4", num_blocks=1)
    cell = replace(made.cell, users=[*made.cell.users[:8], untrained(made).users[8]])
    everyone = Receiver(made.cell).estimate(made.frame[0], method="adaf")
    some = Receiver(cell).estimate(made.frame[0], method="adaf", user_ids=["u8", "u5", "u1"])
    assert [(user.user_id, user.status, user.cfo) for user in some.users] == [
        ("u1", "ok", everyone.users[1].cfo),
        ("u5", "ok", everyone.users[5].cfo),
        ("u8", "untrained", None),
    ]
    assert codes(some) == {"untrained"}


def test_symbols_are_unbiased_though_the_weights_were_fitted_to_a_noisy_block():
    gains = []
    for seed in range(4):
        made = simulate("fig4", snr_db=-5, num_blocks=2, seed=seed)
        users = Receiver(made.cell).detect(made.frame, method="adaf", include_equalized=True).users
        for user, sent in zip(users, made.truth.symbols, strict=True):
            gains.append(abs(np.vdot(sent, user.equalized)) / np.vdot(sent, sent).real)
    assert np.mean(gains) == pytest.approx(1, abs=0.02)
