from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from adaf import Receiver, Scenario, simulate
from adaf.phy.estimation.learning import relearned
from adaf.phy.estimation.linearisation import grams
from adaf.phy.estimation.pilot_set import PilotSet
from adaf.phy.estimation.priors import Aperture, Prior
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.directions import stated_priors
from adaf.phy.methods.joint.estimator import Joint
from adaf.phy.methods.protocol import Search
from tests import oracle
from tests.phy.trials import codes, run, sounded, symbol_error_rate, untrained

SMALL = Scenario(aoa_deg=(70, 80, 95), num_antennas=12, num_subcarriers=32, num_taps=4, first_tap=-1)


def fitted(cell, block):
    return Joint(CellModel(cell)).cold(block, Search((), 0.5)).found.fit


def test_a_sector_prior_is_the_papers_covariance():
    cell = simulate(Scenario(aoa_deg=(3, 60, 91), angular_spread_deg=(10, 45, 0.5)), num_blocks=1).cell
    _, priors = stated_priors(CellModel(cell))
    for user, prior in zip(cell.users, priors.values(), strict=True):
        rows, powers = prior.modes.directions, prior.modes.powers * cell.num_antennas
        np.testing.assert_allclose(
            rows.conj().T * powers @ rows, oracle.sector_covariance(cell, user), atol=2e-4
        )


def test_steps_through_the_overlaps_and_at_the_antennas_give_the_same_fit(monkeypatch):
    made = simulate(Scenario(aoa_deg=(8, 60, 70, 120), num_antennas=64), snr_db=20, num_blocks=1)
    fast = fitted(made.cell, made.frame[0] / 2)
    monkeypatch.setattr("adaf.phy.estimation.prior_set._MOST_DIRECTIONS", 0)
    plain = fitted(made.cell, made.frame[0] / 2)
    assert (len(fast.priors.spatial.columns), len(plain.priors.spatial.columns)) == (4, 0)
    np.testing.assert_allclose(fast.cfos, plain.cfos, atol=1e-6)
    np.testing.assert_allclose(fast.channels, plain.channels, atol=2e-3)


@pytest.mark.parametrize("dropped", [(), (2,)])
def test_rays_by_fft_and_real_eigenvectors_equal_the_plain_products(dropped):
    rng, model = np.random.default_rng(0), CellModel(simulate(SMALL).cell, dropped)
    size = len(model.antennas)
    rows, spectrum = rng.normal(size=(size + 1, 2 * size)).view(complex), rng.random(24) * (np.arange(24) < 7)
    for aperture in (Aperture(model), Aperture(model, rows[0], rows[1:])):
        rays, modes = aperture.rays, Prior(aperture, spectrum).modes
        np.testing.assert_allclose(aperture.along_rays(rows), rows @ rays.conj().T, atol=1e-10)
        covariance = modes.directions.conj().T * modes.powers @ modes.directions
        np.testing.assert_allclose(covariance, rays.conj().T * spectrum @ rays, atol=1e-6 * modes.powers[0])


def test_one_product_gives_the_gram_matrix_and_its_slopes():
    made = simulate(replace(SMALL, num_subcarriers=64), num_blocks=1, seed=1)
    model, rng = CellModel(made.cell), np.random.default_rng(0)
    pilots = PilotSet(model, (0, 1, 2)).record
    # Each user's times have a middle and a scale of their own, as when its pilots are in other blocks.
    pilots = pilots._replace(times=pilots.times * [[1], [0.3], [2]] + [[0], [5], [-1]])
    cfos, turned = rng.uniform(-0.2, 0.2, 3), np.empty((12, 64), np.complex64)
    plain = (pilots.bases * np.exp(1j * cfos[:, None] * pilots.times)[:, None]).reshape(12, 64)
    turned[:] = plain.conj()
    gram, slope = getattr(grams, "py_func", grams)(pilots, turned, np.array([[0, 12, 0, 12]]))
    np.testing.assert_allclose(gram, plain.conj() @ plain.T, atol=1e-5)
    np.testing.assert_allclose(
        slope, plain.conj() @ (1j * np.repeat(pilots.times, 4, 0) * plain).T, atol=1e-4
    )


@pytest.mark.parametrize(("subcarriers", "crowded_from"), [(32, 0), (48, 1)], ids=["crowded", "roomy"])
def test_the_fit_is_the_lmmse_estimate_at_the_best_cfos(subcarriers, crowded_from, monkeypatch):
    monkeypatch.setattr("adaf.phy.estimation.pilot_set.CROWDED_PILOTS", crowded_from)
    made = simulate(replace(SMALL, num_subcarriers=subcarriers), snr_db=15, num_blocks=1, seed=2)
    cell, block = made.cell, made.frame[0] / np.sqrt(np.mean(np.abs(made.frame[0]) ** 2))
    fit = fitted(cell, block)
    size = cell.num_taps * cell.num_subcarriers * cell.num_antennas
    prior = block_diag(
        *(
            np.kron(np.eye(cell.num_taps), oracle.sector_covariance(cell, user).T * power / size)
            for user, power in zip(cell.users, fit.known.energies, strict=True)
        )
    )

    def solve(cfos):
        pairs = zip(cell.users, cfos, strict=True)
        pilots = np.hstack(
            [oracle.rotation(cell, cfo) @ oracle.pilot_matrix(cell, user.pilot) for user, cfo in pairs]
        )
        model = np.kron(pilots, np.eye(cell.num_antennas))
        weighted = np.linalg.solve(
            model @ prior @ model.conj().T + fit.noise * np.eye(block.size), block.ravel()
        )
        return prior @ model.conj().T @ weighted, np.vdot(block, weighted).real

    taps, cost = solve(fit.cfos)
    centred = fit.taps() * np.exp(-1j * np.pi * fit.cfos * (1 - 1 / cell.num_subcarriers))[:, None, None]
    assert np.linalg.norm(centred.ravel() - taps) < 0.02 * np.linalg.norm(taps)
    for nudge in np.diag(fit.cfo_stds()):
        # One deviation either way costs half a nat, so the fit is at the minimum and knows its width.
        rises = [solve(fit.cfos + sign * nudge)[1] - cost for sign in (1, -1)]
        np.testing.assert_allclose(rises, 0.5, atol=0.3)


@pytest.mark.parametrize(
    ("scenario", "snr_db", "limit"),
    [
        (Scenario.preset("fig4"), 0, 1.6),
        (Scenario.preset("fig3", num_antennas=64), 30, 1.6),
        (Scenario(aoa_deg=np.linspace(30, 150, 18)), 10, 2.2),
        (Scenario(aoa_deg=(60, 60, 90, 90, 90, 120, 120), num_antennas=64), 10, 2.0),
        (Scenario.preset("fig4", delay_profile=0.4 ** np.arange(10)), 10, 1.6),
        (Scenario.preset("fig4", power_db=(10, -10, 5, -5, 10, -10, 0, 7, -7)), 20, 1.8),
    ],
)
def test_it_is_near_the_bound(scenario, snr_db, limit):
    trials = run(scenario, "joint", snr_db=snr_db, frames=180 // len(scenario.aoa_deg), blocks=2)
    assert trials.mse <= limit * trials.bound
    assert trials.ser <= 1e-3
    assert not trials.warnings


@pytest.mark.parametrize(
    ("scenario", "cell"),
    [
        ("fig5", None),
        ("fig7", None),
        ("fig4", untrained),
        (Scenario.preset("fig4", phase_error_deg=20, gain_error_db=1), None),
        (Scenario.preset("fig4", phase_error_deg=180, gain_error_db=3), sounded),
    ],
    ids=["wrong angles", "side clusters", "no angles", "poorly calibrated", "uncalibrated and sounded"],
)
def test_it_has_no_floor_when_the_cell_is_not_as_stated(scenario, cell):
    trials = run(scenario, "joint", snr_db=30, frames=3, cell=cell)
    assert trials.mse <= 3 * trials.bound
    assert ("untrained" in trials.warnings) == (cell is untrained)


def test_a_user_far_from_its_stated_angle_is_found_and_named():
    made = simulate(Scenario(aoa_deg=(40, 80, 130), num_antennas=64), num_blocks=1)
    users = [*made.cell.users[:2], replace(made.cell.users[2], aoa_deg=100)]
    estimate = Receiver(replace(made.cell, users=users)).estimate(made.frame[0])
    np.testing.assert_allclose([user.cfo for user in estimate.users], made.truth.cfo, atol=8e-3)
    (warning,) = estimate.warnings
    assert warning.code == "direction_mismatch"
    assert "['u2']" in warning.detail


def test_a_strong_user_missing_from_the_cell_is_nulled_and_reported():
    made = simulate(Scenario(aoa_deg=(60, 90, 120, 96), power_db=(0, 0, 0, 10)), snr_db=20, num_blocks=3)
    receiver = Receiver(replace(made.cell, users=made.cell.users[:3]))
    estimate = receiver.estimate(made.frame[0])
    errors = np.array([user.cfo for user in estimate.users]) - made.truth.cfo[:3]
    assert np.all(np.abs(errors) < np.minimum(3e-3, [4 * user.cfo_std for user in estimate.users]))
    assert "unexplained_signal" in codes(estimate)
    assert (
        symbol_error_rate(receiver.detect(made.frame), replace(made.truth, symbols=made.truth.symbols[:3]))
        == 0
    )


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_echoes_outside_the_taps_do_not_pass_for_noise(method):
    made = simulate(Scenario.preset("fig4", first_tap=-5), snr_db=20)
    assert "timing_offset" in codes(
        Receiver(replace(made.cell, first_tap=0)).detect(made.frame, method=method)
    )


def test_the_weights_pass_their_user_and_null_the_others():
    made = simulate("fig4", snr_db=20, num_blocks=1)
    estimate = Receiver(made.cell).estimate(made.frame[0])
    for k, (user, found) in enumerate(zip(made.cell.users, estimate.users, strict=True)):
        gains = np.linalg.norm(made.truth.channels @ found.weights, axis=(1, 2)) ** 2
        assert gains[k] > 500 * (gains.sum() - gains[k])
        turned = oracle.rotation(made.cell, found.cfo).conj() @ made.frame[0] @ found.weights
        left = np.linalg.norm(oracle.complement(made.cell, user) @ turned, axis=0) ** 2
        assert np.all((left > 0.25) & (left < 2))


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("adaf.phy.estimation.joint_fit._ROUNDS", 1)
    monkeypatch.setattr("adaf.phy.estimation.adaptation._UPDATES", 0)
    made = simulate("fig3", snr_db=40, num_blocks=1)
    assert "not_converged" in codes(Receiver(made.cell).estimate(made.frame[0]))


def test_priors_are_relearned_even_if_channel_errors_dwarf_the_noise():
    made = simulate(Scenario(aoa_deg=(60, 100), num_antennas=64), num_blocks=1)
    fit = fitted(made.cell, made.frame[0])
    fit.known.errors[:] *= 1e10
    assert np.isfinite(relearned(fit)[0].priors.powers).all()
