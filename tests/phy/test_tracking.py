"""Moving users and imperfect radios."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import Receiver, simulate
from benchmarks.frames import USUAL
from tests.phy.trials import codes, symbol_error_rate


def detect(snr_db=15, num_blocks=14, seed=0, **changes):
    made = simulate(replace(USUAL, **changes), snr_db=snr_db, num_blocks=num_blocks, seed=seed)
    return made.truth, Receiver(made.cell).detect(made.frame, include_equalized=True)


@pytest.mark.parametrize(
    "changes", [{"speed_kmh": 300}, {"speed_kmh": 120, "modulation": "64qam", "snr_db": 25}], ids=str
)
def test_a_moving_user_is_followed_and_its_spread_reported(changes):
    truth, detection = detect(**changes)
    assert symbol_error_rate(detection, truth) <= 1e-3
    assert not detection.warnings
    spreads = [user.doppler_spread_hz for user in detection.users]
    assert np.mean(spreads) == pytest.approx(truth.doppler_spread_hz.mean(), rel=0.35)
    assert all(
        abs(user.cfo - cfo) < 3 * user.cfo_std for user, cfo in zip(detection.users, truth.cfo, strict=True)
    )


def test_a_channel_that_renews_itself_is_followed_with_few_antennas():
    truth, detection = detect(20, 42, speed_kmh=120, num_antennas=8)
    assert symbol_error_rate(detection, truth) <= 3e-3
    assert not detection.warnings


@pytest.mark.parametrize("stage", ["one_pass", "decision_directed"])
def test_a_still_channel_loses_nothing(stage, monkeypatch):
    # One pass keeps the errors of 18 taps fitted to 192 pilots. A pass that refits them does not.
    kept_db = 10 * np.log10(1 + 18 / 192) * (stage == "one_pass")
    if stage == "decision_directed":
        monkeypatch.setattr("adaf.phy.passes.forward._WORTHWHILE", 0)
    truth, detection = detect()
    assert {user.stage for user in detection.users} == {stage}
    assert [user.doppler_spread_hz for user in detection.users] == [0] * 4
    # Each user has unit power at each of 32 antennas, and their sectors hardly overlap.
    assert np.mean([user.sinr_db for user in detection.users]) > 15 + 10 * np.log10(32) - 1 - kept_db
    np.testing.assert_allclose([user.cfo for user in detection.users], truth.cfo, atol=5e-5)


def test_a_clock_error_is_followed_and_reported():
    truth, detection = detect(num_blocks=100, clock_ppm=[20, -20, 5, 0])
    assert symbol_error_rate(detection, truth) == 0
    assert not detection.warnings
    np.testing.assert_allclose([user.clock_ppm for user in detection.users], truth.clock_ppm, atol=1)


def test_what_a_frame_cannot_show_is_null():
    made = simulate("fig4", num_blocks=2)
    receiver = Receiver(made.cell)
    for user in receiver.estimate(made.frame[0]).users:
        assert (user.clock_ppm, user.doppler_spread_hz) == (None, None)
    assert receiver.detect(made.frame, method="adaf").users[0].doppler_spread_hz is None


def test_phase_noise_is_followed_and_widens_cfo_std():
    deviations = []
    for seed in range(3):
        truth, detection = detect(phase_noise_deg=8, seed=seed)
        assert symbol_error_rate(detection, truth) <= 1e-3
        deviations += [
            (user.cfo - cfo) / user.cfo_std for user, cfo in zip(detection.users, truth.cfo, strict=True)
        ]
    assert 0.4 < np.std(deviations) < 2


def test_one_block_shows_strong_phase_noise():
    deviations = []
    for seed in range(10):
        made = simulate(replace(USUAL, phase_noise_deg=8), snr_db=25, num_blocks=1, seed=seed)
        users = Receiver(made.cell).estimate(made.frame[0]).users
        deviations += [
            (user.cfo - cfo) / user.cfo_std for user, cfo in zip(users, made.truth.cfo, strict=True)
        ]
    assert np.mean(np.abs(deviations) < 2) > 0.8


@pytest.mark.parametrize("blocks", [np.s_[7:], np.s_[:7], np.s_[4:9]], ids=["comes", "goes", "both"])
def test_an_interferer_that_comes_or_goes_is_nulled(blocks):
    made = simulate(USUAL, snr_db=15, num_blocks=14)
    frame, wave = made.frame.copy(), np.exp(-1j * np.pi * np.cos(np.radians(88)) * np.arange(32))
    frame[blocks] += (
        np.sqrt(5) * np.random.default_rng(0).standard_normal((14, 256, 2)).view(complex)[blocks] * wave
    )
    detection = Receiver(made.cell).detect(frame)
    assert symbol_error_rate(detection, made.truth) <= 1e-3
    assert codes(detection) == {"unexplained_signal" if blocks.start is None else "interference"}


@pytest.mark.parametrize(("users", "spread"), [(4, 40), (8, 30)])
def test_as_many_users_as_antennas_are_separated(users, spread):
    truth, detection = detect(
        25, aoa_deg=np.linspace(40, 140, users), num_antennas=users, angular_spread_deg=spread
    )
    assert symbol_error_rate(detection, truth) <= 3e-3


def test_a_transmitters_image_is_taken_off():
    truth, detection = detect(25, tx_image_db=-17)
    errors = np.array([user.equalized for user in detection.users]) - truth.symbols
    assert 10 * np.log10(np.mean(np.abs(errors) ** 2)) < -28
