"""The console's curves, against the plain equations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaf import InputError, Receiver, Scenario, simulate
from adaf.analysis.cost_curves import MOST_POINTS, cost_curve
from adaf.analysis.inspection import inspect
from adaf.phy.frame.model import CellModel

# No sector's edge falls on a DFT beam, where rounding would decide.
SMALL = Scenario(aoa_deg=(71, 85, 131), num_antennas=48, num_taps=6)


@pytest.fixture(scope="module")
def made():
    return simulate(SMALL, snr_db=20, num_blocks=3, seed=1)


def plane_waves(cell, angles_deg):
    phases = np.outer(np.cos(np.radians(np.asarray(angles_deg, float))), np.arange(cell.num_antennas))
    return np.exp(-2j * np.pi * cell.antenna_spacing * phases)


def derotated(samples, cfo):
    return np.exp(-2j * np.pi * float(cfo) * np.arange(len(samples)) / len(samples))[:, None] * samples


def pilot_matrix(cell, user):
    signal = np.fft.ifft(cell.users[user].pilot.astype(complex), norm="ortho")
    return np.stack([np.roll(signal, delay) for delay in range(cell.num_taps)], axis=1)


def in_sector(cell, user, block):
    """The paper's Y U*: the outputs of the DFT beams inside the user's sector."""
    size, (centre, spread) = cell.num_antennas, cell.users[user].sector
    angles = np.degrees(np.arccos((np.arange(size) / size - 0.5) / cell.antenna_spacing))
    return block @ plane_waves(cell, angles[np.abs(angles - centre) < spread]).conj().T


def plain_cost(kind, cell, user, signals, cfo):
    pilots, turned = pilot_matrix(cell, user), derotated(signals, cfo)
    explained = pilots @ np.linalg.pinv(pilots) @ turned
    left = turned - explained
    if kind == "adaf":
        return (
            np.trace(np.linalg.solve(left.conj().T @ left, turned.conj().T @ turned)).real - turned.shape[1]
        )
    return np.linalg.norm(explained) ** 2 / (1 if kind == "jsfa" else np.linalg.norm(left) ** 2)


def from_peak_db(power):
    return 10 * np.log10(np.asarray(power) / np.max(power))


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("adaf", "adaf"),
        ("jsfa", "jsfa"),
        ("joint", "beamformed"),
        ("ug", "beamformed"),
        ("rmce-iic", "beamformed"),
    ],
)
def test_cost_curves_follow_the_equations_and_peak_at_the_estimate(made, method, kind):
    receiver, block = Receiver(made.cell), made.frame[0].astype(complex)
    estimate = receiver.estimate(block, method=method)
    for k, user in enumerate(inspect(receiver, block, method=method).users):
        signals = (
            block @ estimate.users[k].weights if kind == "beamformed" else in_sector(made.cell, k, block)
        )
        expected = from_peak_db([plain_cost(kind, made.cell, k, signals, cfo) for cfo in user.cost.cfo])
        assert user.cost.kind == kind
        np.testing.assert_allclose(user.cost.cost_db, expected, atol=0.01)
        tolerance = 2 * user.cfo_std if kind == "beamformed" else 2e-4
        assert user.cost.cfo[user.cost.cost_db.argmax()] == pytest.approx(user.cfo, abs=tolerance)


@settings(max_examples=15)
@given(max_cfo=st.floats(1e-3, 32), share=st.floats(-1, 1))
def test_any_search_range_gives_a_bounded_and_exact_curve(made, max_cfo, share):
    block, cfo = made.frame[0].astype(complex), share * max_cfo
    curve = cost_curve(CellModel(made.cell), block, 0, method="jsfa", max_cfo=max_cfo, cfo=cfo, weights=None)
    assert len(curve.cfo) <= MOST_POINTS
    assert np.all(np.diff(curve.cfo) > 0)
    assert np.abs(curve.cfo - cfo).min() < 1e-5
    some, beams = slice(None, None, 20), in_sector(made.cell, 0, block)
    expected = from_peak_db([plain_cost("jsfa", made.cell, 0, beams, each) for each in curve.cfo[some]])
    np.testing.assert_allclose(curve.cost_db[some] - curve.cost_db[some].max(), expected, atol=0.01)


def test_the_spectrum_is_a_unit_beams_power_over_an_antennas(made):
    found = inspect(Receiver(made.cell), made.frame * 1e4)
    beams = made.frame @ plane_waves(made.cell, found.angles_deg).conj().T / np.sqrt(SMALL.num_antennas)
    expected = np.mean(np.abs(beams) ** 2, axis=(0, 1)) / np.mean(np.abs(made.frame) ** 2)
    np.testing.assert_allclose(found.spectrum_db, 10 * np.log10(expected), atol=0.01)
    assert found.spectrum_db[np.abs(found.angles_deg - 130) < 8].min() > -3
    assert found.spectrum_db[np.abs(found.angles_deg - 50) < 5].max() < -10


def test_the_beam_is_the_mean_response_of_the_combiner_and_nulls_the_neighbour(made):
    receiver, cell, block = Receiver(made.cell), made.cell, made.frame[0]
    found, own = inspect(receiver, block, method="adaf"), receiver.estimate(block, method="adaf").users[0]
    taps = np.linalg.lstsq(pilot_matrix(cell, 0), derotated(block @ own.weights, own.cfo))[0]
    combiners = own.weights @ np.fft.fft(taps, cell.num_subcarriers, axis=0).conj().T
    expected = from_peak_db(np.mean(np.abs(plane_waves(cell, found.angles_deg) @ combiners) ** 2, axis=1))
    beam = found.users[0].beam_db
    np.testing.assert_allclose(beam, expected.clip(-120), atol=0.05)
    # The first user's sector is 61° to 81°, and the second's begins at 75°.
    assert beam[(found.angles_deg > 76) & (found.angles_deg < 80)].max() < -15


def test_results_are_those_of_detect_for_a_frame_and_of_estimate_for_a_block(made):
    receiver, ids = Receiver(made.cell), ["u2", "u0"]
    detected = receiver.detect(made.frame, user_ids=ids, include_equalized=True).users
    for user, expected in zip(inspect(receiver, made.frame, user_ids=ids).users, detected, strict=True):
        assert (user.user_id, user.cfo, user.evm) == (expected.user_id, expected.cfo, expected.evm)
        assert user.aoa_deg == SMALL.aoa_deg[int(user.user_id[1])]
        np.testing.assert_array_equal(user.equalized, expected.equalized)
    alone = inspect(receiver, made.frame[0])
    assert [user.cfo for user in alone.users] == [user.cfo for user in receiver.estimate(made.frame[0]).users]
    assert (alone.num_blocks, alone.users[0].equalized) == (1, None)


def test_the_curve_of_a_user_out_of_range_shows_where_it_is():
    made = simulate(replace(SMALL, cfo=(0.1, -0.1, 0.8)), snr_db=20)
    user = inspect(Receiver(made.cell), made.frame).users[2]
    assert (user.status, user.cfo, user.beam_db) == ("cfo_out_of_range", None, None)
    assert user.cost.cfo[user.cost.cost_db.argmax()] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("method", ["joint", "adaf"])
def test_curves_are_finite_with_no_noise_no_angles_and_an_ignored_antenna(method):
    made = simulate(replace(SMALL, active_subcarriers=range(-20, 20)), snr_db=None)
    users = [*made.cell.users[:2], replace(made.cell.users[2], aoa_deg=None, angular_spread_deg=None)]
    frame = made.frame.copy()
    frame[..., 5] = np.nan
    found = inspect(Receiver(replace(made.cell, users=users)), frame, method=method, ignore_antennas=[5])
    curves = [found.spectrum_db, found.users[0].beam_db, *(user.cost.cost_db for user in found.users)]
    assert all(np.isfinite(curve).all() for curve in curves)
    first = found.users[0].cost
    assert first.cfo[first.cost_db.argmax()] == pytest.approx(made.truth.cfo[0], abs=2e-3)


def test_bad_samples_are_refused_by_name(made):
    with pytest.raises(InputError, match="no axis has 48 antennas"):
        inspect(Receiver(made.cell), made.frame[..., :40])
