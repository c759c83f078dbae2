import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from adaf import Receiver, Scenario, simulate
from adaf.phy.demapping import SoftSymbols, alphabets, demap, soften
from adaf.phy.demapping import symbol_error_rate as expected_rate
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import BITS_PER_SYMBOL, modulate
from adaf.phy.methods import build_method
from adaf.phy.methods.protocol import Search
from adaf.phy.passes.detector import detect
from tests.phy.trials import symbol_error_rate

# TS 38.211 sections 5.1.3 to 5.1.6, with s = 1 - 2b.
STANDARD = {
    "qpsk": lambda s: (s[0] + 1j * s[1]) / np.sqrt(2),
    "16qam": lambda s: (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / np.sqrt(10),
    "64qam": lambda s: (s[0] * (4 - s[2] * (2 - s[4])) + 1j * s[1] * (4 - s[3] * (2 - s[5]))) / np.sqrt(42),
    "256qam": lambda s: (
        (s[0] * (8 - s[2] * (4 - s[4] * (2 - s[6]))) + 1j * s[1] * (8 - s[3] * (4 - s[5] * (2 - s[7]))))
        / np.sqrt(170)
    ),
}


@pytest.mark.parametrize("modulation", STANDARD)
def test_mapping_decisions_and_llrs_follow_the_standard(modulation):
    labels = np.array(list(itertools.product((0, 1), repeat=BITS_PER_SYMBOL[modulation])), np.uint8)
    points = STANDARD[modulation](1 - 2.0 * labels.T)
    np.testing.assert_allclose(modulate(labels, modulation)[:, 0], points, atol=1e-6)

    rng = np.random.default_rng(0)
    values = rng.standard_normal((150, 2)).view(complex)[..., 0].astype(np.complex64)
    variances = rng.uniform(0.01, 1, values.shape).astype(np.float32)
    metrics = -(np.abs(values[..., None] - points) ** 2) / variances[..., None]
    llrs = [
        logsumexp(metrics[..., bit == 0], axis=-1) - logsumexp(metrics[..., bit == 1], axis=-1)
        for bit in labels.T
    ]
    decided = demap(SoftSymbols(values, variances, np.zeros(150)), modulation, "3gpp", include_llrs=True)
    np.testing.assert_allclose(decided.symbols, points[metrics.argmax(axis=-1)], atol=1e-6)
    np.testing.assert_array_equal(decided.bits, labels[metrics.argmax(axis=-1)].ravel())
    np.testing.assert_allclose(decided.llrs, np.stack(llrs, axis=-1).ravel(), rtol=1e-4, atol=1e-4)
    assert decided.evm == pytest.approx(np.sqrt(np.mean(np.abs(values - decided.symbols) ** 2)), rel=1e-5)


@pytest.mark.parametrize("modulation", STANDARD)
@pytest.mark.parametrize("variance", [1e-4, 0.02, 0.5])
def test_soft_decisions_are_the_posteriors_mean_and_variance(modulation, variance):
    rng, shape = np.random.default_rng(0), (1, 1, 203)
    labels = np.array(list(itertools.product((0, 1), repeat=BITS_PER_SYMBOL[modulation])))
    points, data = STANDARD[modulation](1 - 2.0 * labels.T), rng.random(shape) < 0.9
    noise = rng.normal(0, np.sqrt(variance / 2), (*shape, 2)).view(complex)[..., 0]
    heard = (rng.choice(points, shape) + noise).astype(np.complex64), np.full(shape, variance, np.float32)
    soft, _ = soften(*heard, data, alphabets((modulation,)), np.zeros((1, 1), bool))

    chances = softmax(-(np.abs(soft.values[..., None] - points) ** 2) / soft.variances[..., None], axis=-1)
    means = chances @ points
    np.testing.assert_allclose(soft.means, means * data, atol=1e-4)
    np.testing.assert_allclose(
        soft.posterior_variances, (chances @ np.abs(points) ** 2 - np.abs(means) ** 2) * data, atol=1e-4
    )


@pytest.mark.parametrize("method", ["adaf", "joint"])
@pytest.mark.parametrize(
    ("modulation", "snr_db"), [("qpsk", 3), ("16qam", 12), ("64qam", 20), ("256qam", 28)]
)
def test_every_modulation_is_decoded(method, modulation, snr_db):
    made = simulate(Scenario.preset("fig4", modulation=modulation), snr_db=snr_db, num_blocks=6)
    detection = Receiver(made.cell).detect(made.frame, method=method)
    assert np.mean(np.array([user.bits for user in detection.users]) != made.truth.bits) < 2e-4


@pytest.mark.parametrize("seed", range(3))
def test_blocks_with_too_few_data_to_show_a_phase_are_still_decoded(seed):
    cell, mask = simulate("fig4").cell, np.zeros((2, 64), np.uint8)
    mask[1, :5] = 1
    made = simulate(replace(cell, users=[replace(user, data_mask=mask) for user in cell.users]), seed=seed)
    users = Receiver(made.cell).detect(made.frame * [[[1]], [[1.08]]]).users
    np.testing.assert_allclose([user.symbols for user in users], made.truth.symbols, atol=1e-6)


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_a_drifting_cfo_is_followed_over_a_long_frame(method):
    made = simulate(Scenario.preset("fig4", cfo_drift=0.01), num_blocks=200)
    assert symbol_error_rate(Receiver(made.cell).detect(made.frame, method=method), made.truth) <= 1e-3


def test_a_drifting_cfo_is_no_step_and_no_wrong_prefix():
    made = simulate(Scenario.preset("fig4", cfo_drift=0.01), num_blocks=200, seed=500_004)
    detection = Receiver(made.cell).detect(made.frame)
    assert not detection.warnings
    means = made.truth.cfo + made.truth.cfo_drift / 2
    np.testing.assert_allclose([user.cfo for user in detection.users], means, atol=3e-4)


def test_data_sharpens_the_cfo():
    errors, stds, rates = [], [], []
    for seed in range(5):
        made = simulate("fig4", snr_db=0, num_blocks=14, seed=seed)
        detection = Receiver(made.cell).detect(made.frame)
        errors += list([user.cfo for user in detection.users] - made.truth.cfo)
        stds += [user.cfo_std for user in detection.users]
        rates.append(symbol_error_rate(detection, made.truth))
    assert np.mean(np.square(errors)) <= 1e-7
    assert np.std(np.divide(errors, stds)) == pytest.approx(1, abs=0.35)
    assert np.mean(rates) <= 1e-3


def test_long_frames_are_worked_in_batches_with_the_same_result(monkeypatch):
    made = simulate("fig4", num_blocks=6)
    whole = Receiver(made.cell).detect(made.frame, method="adaf", include_equalized=True)
    monkeypatch.setattr("adaf.phy.passes.scene._WORKING_SAMPLES", 12000)
    parts = Receiver(made.cell).detect(made.frame, method="adaf", include_equalized=True)
    # A batch is aligned before the later ones are seen, which moves it by far less than its errors.
    for one, other, sent in zip(whole.users, parts.users, made.truth.symbols, strict=True):
        np.testing.assert_array_equal(one.bits, other.bits)
        gap, error = (np.mean(np.abs(one.equalized - each) ** 2) for each in (other.equalized, sent))
        assert 0 < gap < 0.05 * error


@pytest.mark.parametrize(("modulation", "variance"), [("qpsk", 0.5), ("16qam", 0.08), ("256qam", 0.003)])
def test_the_expected_symbol_error_rate_is_that_of_gaussian_errors(modulation, variance):
    rng, size = np.random.default_rng(0), 20_000
    sent = modulate(rng.integers(0, 2, size * BITS_PER_SYMBOL[modulation]), modulation)
    variances = (variance * rng.uniform(0.5, 1.5, size)).astype(np.float32)
    heard = sent + np.sqrt(variances / 2) * rng.standard_normal((size, 2)).view(complex)[:, 0]
    decided = demap(
        SoftSymbols(heard.astype(np.complex64), variances, np.zeros(size)), modulation, "3gpp", False
    )
    wrong = np.abs(decided.symbols - sent) > 1e-3
    assert expected_rate(variances, modulation) == pytest.approx(wrong.mean(), rel=0.07)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_user_that_no_antenna_hears_still_has_a_finite_cfo():
    made = simulate("fig4", num_blocks=3)
    method = build_method("adaf", CellModel(made.cell))
    (link,) = method.fit(made.frame, Search([0, 1], 0.5, detecting=True, with_data=True)).links
    deaf = replace(link, taps=0 * link.taps)
    found = detect(made.cell, deaf, made.frame, with_data=True)
    assert np.isfinite([(user.cfo, user.cfo_std) for user in found.users.values()]).all()
