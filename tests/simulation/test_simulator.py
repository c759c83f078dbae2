import numpy as np
import pytest

from adaf import InputError, Scenario, simulate
from tests import oracle


def test_a_frame_is_the_papers_signal_model_plus_noise_at_the_snr():
    scenario = Scenario.preset(
        "fig7", first_tap=-2, active_subcarriers=[*range(20, 0, -1), *range(-20, 0)], max_cfo=3
    )
    made = simulate(scenario, snr_db=7, num_blocks=3)
    pilots = np.stack([user.pilot for user in made.cell.users])[:, None]
    sent = np.concatenate([pilots, made.truth.symbols], axis=1)
    clean = oracle.received(made.cell, sent, made.truth.channels, made.truth.cfo)
    np.testing.assert_allclose(simulate(scenario, snr_db=None, num_blocks=3).frame, clean, atol=1e-5)
    assert np.mean(np.abs(made.frame - clean) ** 2) == pytest.approx(10**-0.7, rel=0.03)


def test_channels_have_the_stated_covariance_profile_and_power():
    scenario = Scenario(
        aoa_deg=[50] * 40, num_antennas=10, num_taps=3, delay_profile=(4, 0, 1), power_db=[3] * 40
    )
    made = [simulate(scenario, num_blocks=1, seed=seed) for seed in range(15)]
    channels = np.concatenate([each.truth.channels for each in made]) / 10**0.15
    np.testing.assert_allclose(np.mean(np.abs(channels) ** 2, axis=(0, 2)), [0.8, 0, 0.2], rtol=0.1)
    rows, cell = channels.reshape(-1, 10), made[0].cell
    np.testing.assert_allclose(
        rows.conj().T @ rows / len(channels), oracle.sector_covariance(cell, cell.users[0]), atol=0.12
    )


def test_a_side_cluster_has_its_direction_and_power():
    scenario = Scenario(aoa_deg=[60] * 20, side_cluster_aoa_deg=[120] * 20, side_cluster_power_db=-3)
    made = simulate(scenario, num_blocks=1)
    beams = np.abs(np.fft.ifft(made.truth.channels)) ** 2
    assert beams[..., 64:].sum() / beams[..., :64].sum() == pytest.approx(0.5, rel=0.15)


def test_angle_errors_move_the_stated_angles_only():
    made, exact = simulate("fig5", num_blocks=1), simulate("fig4", num_blocks=1)
    errors = [user.aoa_deg for user in made.cell.users] - made.truth.aoa_deg
    assert 5 < np.abs(errors).max() <= 10
    np.testing.assert_array_equal(made.frame, exact.frame)


def test_drift_moves_the_cfo_by_its_value_over_the_frame():
    scenario = {"aoa_deg": [90], "num_antennas": 1}
    steady, drifting = (
        simulate(Scenario(**scenario, cfo_drift=d), snr_db=None, num_blocks=50) for d in (0, 0.01)
    )
    phases = np.unwrap(np.angle(np.sum(drifting.frame * steady.frame.conj(), axis=(1, 2))))
    # The last ten blocks are centred 89% of the way through.
    assert (phases[-1] - phases[-11]) / (10 * 2 * np.pi * 80 / 64) == pytest.approx(
        0.89 * drifting.truth.cfo_drift[0], rel=0.05
    )


def test_one_seed_gives_one_result():
    first, again, other = (simulate("fig3", seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.frame, again.frame)
    np.testing.assert_array_equal(first.soundings, again.soundings)
    assert not np.allclose(first.truth.cfo, other.truth.cfo)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"power_db": [0]}, "power_db has 1"),
        ({"delay_profile": [0] * 10}, "delay_profile"),
        ({"silent_users": [9]}, "silent_users"),
    ],
)
def test_a_bad_scenario_names_its_field(changes, named):
    with pytest.raises(InputError, match=named):
        Scenario.preset("fig4", **changes)
