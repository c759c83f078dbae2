import json
from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError, Receiver, Scenario, simulate, train
from adaf.phy.frame.qam import modulate
from adaf.phy.training.covariances import blend, observe
from adaf.store.wire import parse_cell
from benchmarks import channels
from tests.phy.trials import codes, run, sounded, untrained


def angles(cell):
    return np.array([user.sector for user in cell.users])


def test_one_sounding_gives_each_sector():
    made = [simulate("fig4", num_blocks=1, seed=seed) for seed in range(5)]
    found = np.array([angles(sounded(each)) for each in made])
    assert np.sqrt(np.mean((found[..., 0] - made[0].truth.aoa_deg) ** 2)) <= 0.5
    np.testing.assert_allclose(found[..., 1], 10, atol=2)
    assert run("fig4", "adaf", frames=10, cell=sounded).mse <= 2e-5


def test_an_ordinary_training_block_gives_them_too():
    made = simulate("fig4", num_blocks=1)
    trained = train(untrained(made), training_block=made.frame[0])
    np.testing.assert_allclose(angles(trained.cell), angles(made.cell), atol=2)
    assert not trained.warnings


@pytest.mark.parametrize("aoa", [2, 20, 160, 178])
@pytest.mark.parametrize("spacing", [0.3, 0.45])
def test_sectors_near_the_axis(aoa, spacing):
    made = simulate(Scenario(aoa_deg=[aoa], antenna_spacing=spacing), num_blocks=1)
    found, spread = sounded(made).users[0].sector
    assert abs(found - aoa) <= min(spread, 8)


def test_aliased_angles_keep_to_the_stated_side_and_are_flagged():
    made = simulate(Scenario(aoa_deg=[40], antenna_spacing=1.0), num_blocks=1)
    trained = train(made.cell, soundings=made.soundings)
    assert trained.cell.users[0].aoa_deg == pytest.approx(40, abs=1)
    assert codes(trained) == {"angles_aliased"}


def test_an_uncalibrated_array_is_flagged():
    made = simulate(Scenario(aoa_deg=(60, 120), phase_error_deg=180), num_blocks=1)
    assert codes(train(untrained(made), soundings=made.soundings)) == {"angles_unreliable"}


def test_forgetting_weighs_the_past_and_follows_a_move():
    here, there = (simulate(Scenario(aoa_deg=[aoa]), num_blocks=1) for aoa in (60, 100))
    old, new = sounded(here), sounded(there)
    mixed = train(old, soundings=there.soundings, forgetting=0.5).cell.users[0].training
    expected = (0.5 * old.users[0].training.covariance + new.users[0].training.covariance) / 1.5
    np.testing.assert_allclose(mixed.covariance, expected, atol=1e-5)
    assert mixed.weight == 1.5
    assert train(old, soundings=there.soundings, forgetting=0).cell.users[0].sector == new.users[0].sector

    cell = old
    for seed, aoa in enumerate(range(61, 81)):
        step = simulate(
            replace(here.cell, users=[replace(here.cell.users[0], aoa_deg=aoa)]), num_blocks=1, seed=seed
        )
        cell = train(cell, soundings=step.soundings).cell
    assert cell.users[0].aoa_deg == pytest.approx(80, abs=4)


def test_a_user_that_is_not_heard_is_left_alone():
    made = simulate(Scenario(aoa_deg=(60, 120)), num_blocks=1)
    trained = train(made.cell, soundings={"u0": made.soundings[0], "u1": made.soundings[0]})
    assert trained.cell.users[0].training is not None
    assert trained.cell.users[1] is made.cell.users[1]
    assert "not_trained" in codes(trained)


def test_bad_training_is_refused():
    made = simulate(Scenario(aoa_deg=(60, 120)), num_blocks=1)
    for code, arguments in [
        ("invalid_value", {}),
        ("invalid_value", {"soundings": made.soundings, "training_block": made.frame[0]}),
        ("invalid_value", {"soundings": made.soundings, "forgetting": 1.5}),
        ("unknown_user", {"soundings": {"nobody": made.soundings[0]}}),
        ("wrong_shape", {"soundings": made.soundings[0]}),
        ("not_detected", {"soundings": {"u1": made.soundings[0]}}),
        ("spectrum_inverted", {"soundings": made.soundings.conj()}),
    ]:
        with pytest.raises(InputError) as refusal:
            train(made.cell, **arguments)
        assert refusal.value.code == code
    with pytest.raises(InputError, match="changed"):
        blend(
            simulate(Scenario(aoa_deg=(60, 120)), seed=1).cell, observe(made.cell, soundings=made.soundings)
        )


@pytest.mark.parametrize("case", ["uma-los", "uma-nlos", "kuleuven-ula", "new-york"])
def test_frames_made_elsewhere(reference_data, case):
    folder = reference_data / "cases" / case
    bare = parse_cell(json.loads((folder / "cell.json").read_text()))
    frame, truth = np.load(folder / "frame.npy"), np.load(folder / "truth.npz")
    trained = train(bare, soundings=np.load(folder / "sounding.npy")).cell

    def mse(cell, method):
        return np.mean(
            ([user.cfo for user in Receiver(cell).estimate(frame[0], method=method).users] - truth["cfo"])
            ** 2
        )

    assert mse(trained, "adaf") <= (3e-5 if case == "uma-los" else 1e-3)
    assert max(mse(trained, "joint"), mse(bare, "joint")) <= 1e-5
    symbols = np.array([user.symbols for user in Receiver(trained).detect(frame).users])
    assert np.mean(np.abs(symbols - modulate(truth["bits"], "16qam")) > 1e-3) <= 1e-2


def test_six_nearly_collinear_measured_users_are_all_found(reference_data):
    positions = channels.measured(reference_data / "channels", "ula")
    *_, (cell, soundings, frame, truth) = channels.draws(
        positions, channels.MEASURED_BINS, -6, 6, 25, False, 7
    )
    estimate = Receiver(train(cell, soundings=soundings).cell).estimate(frame[0])
    np.testing.assert_allclose([user.cfo for user in estimate.users], truth.cfo, atol=0.01)
