"""The headline figures, through a live server."""

import json

import numpy as np
import pytest

from adaf import Receiver, train
from benchmarks.channels import MEASURED_BINS, draws, measured


def score(sdk, cell_id, frame, cfo, bits, method):
    """Return the training block's CFO MSE, and the frame's 16-QAM SER."""
    estimate = sdk.estimate(cell_id, frame[0], method=method, include_weights=False)
    found = np.stack([user.bits for user in sdk.detect(cell_id, frame, method=method).users])
    squares = (np.array([user.cfo for user in estimate.users]) - cfo) ** 2
    return squares.mean(), (found != bits).reshape(-1, 4).any(axis=1).mean()


def without_angles(cell):
    for user in cell.users:
        user.aoa_deg = user.angular_spread_deg = None
    return cell


@pytest.mark.parametrize(("blocks", "frames"), [(2, 40), (14, 30)])
def test_the_papers_method_on_its_fig_4(sdk, blocks, frames):
    scores = []
    for seed in range(frames):
        made = sdk.simulate("fig4", snr_db=10, num_blocks=blocks, seed=seed)
        sdk.put_cell("fig4", made.cell)
        scores.append(score(sdk, "fig4", made.frame, made.truth.cfo, made.truth.bits, "adaf"))
    mse, ser = np.mean(scores, axis=0)
    assert mse <= 1.6e-5
    assert ser <= 1e-3


def test_fig_4_with_angles_from_one_sounding(sdk):
    scores, angle_errors = [], []
    for seed in range(12):
        made = sdk.simulate("fig4", snr_db=10, seed=seed)
        sdk.put_cell("sounded", without_angles(made.cell))
        trained = sdk.train("sounded", soundings=made.soundings)
        angle_errors.append(np.array([user.aoa_deg for user in trained.users]) - made.truth.aoa_deg)
        scores.append(score(sdk, "sounded", made.frame, made.truth.cfo, made.truth.bits, "adaf"))
    assert np.sqrt(np.mean(np.square(angle_errors))) <= 1
    assert np.mean(scores, axis=0)[0] <= 2e-5


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_a_noiseless_user_gives_its_cfo(sdk, method):
    made = sdk.simulate(scenario={"aoa_deg": [70], "cfo": [0.1234]}, snr_db=None)
    sdk.put_cell("noiseless", made.cell)
    assert sdk.estimate("noiseless", made.frame[0], method=method).users[0].cfo == pytest.approx(
        0.1234, abs=1e-6
    )


@pytest.mark.parametrize("case", ["uma-los", "uma-nlos", "kuleuven-ula", "new-york"])
def test_frames_made_outside_the_project(sdk, reference_data, case):
    folder = reference_data / "cases" / case
    cell = sdk.put_cell(case, json.loads((folder / "cell.json").read_text()))
    soundings = zip(cell.users, np.load(folder / "sounding.npy"), strict=True)
    sdk.train(case, soundings={user.user_id: block for user, block in soundings})
    with np.load(folder / "truth.npz") as truth:
        inputs = (sdk, case, np.load(folder / "frame.npy"), truth["cfo"], truth["bits"])
    mse, ser = score(*inputs, "adaf")
    assert mse <= (3e-5 if case == "uma-los" else 1e-3)
    assert ser <= 1e-2 or case != "uma-los"
    mse, ser = score(*inputs, "joint")
    assert mse <= 1e-5
    assert ser <= 1e-2


@pytest.mark.parametrize("array", ["ula", "ura", "dis"])
def test_nearly_alike_measured_users_mostly_decode(reference_data, array):
    rates = []
    channels = measured(reference_data / "channels", array)
    for cell, soundings, frame, truth in draws(channels, MEASURED_BINS, -6, 3, 25, False, 6):
        users = Receiver(train(cell, soundings=soundings).cell).detect(frame).users
        rates += [np.mean(user.bits != bits) for user, bits in zip(users, truth.bits, strict=True)]
    assert np.mean(rates) < 0.01


def test_six_nearly_alike_users_have_about_the_sinr_that_they_are_given(reference_data):
    """In the last of these draws, steps from the decisions alone run away."""
    channels, gaps = measured(reference_data / "channels", "ula"), []
    for cell, soundings, frame, truth in list(draws(channels, MEASURED_BINS, -6, 6, 25, False, 7))[-3:]:
        users = Receiver(train(cell, soundings=soundings).cell).detect(frame, include_equalized=True).users
        assert [user.status for user in users] == ["ok"] * 6
        for user, sent in zip(users, truth.symbols, strict=True):
            gaps.append(user.sinr_db + 10 * np.log10(np.mean(np.abs(user.equalized - sent) ** 2)))
    assert np.abs(gaps).mean() < 2
