from dataclasses import replace

import numpy as np
import pytest

from adaf import Receiver, Scenario, simulate
from adaf.phy.methods.joint.estimator import Joint
from tests.phy.trials import codes, untrained

CROWDED = Scenario(aoa_deg=(50, 75, 100, 125), num_antennas=48)
ROOMY = Scenario(aoa_deg=(50, 75, 100, 125), num_antennas=16, num_subcarriers=256, num_taps=4, cp_length=32)


@pytest.fixture(autouse=True)
def refitted(monkeypatch):
    """Results are compared after the same stage, which a start from the frame before may otherwise spare."""
    monkeypatch.setattr("adaf.phy.passes.forward._WORTHWHILE", 0)


@pytest.fixture
def fresh_starts(monkeypatch):
    starts, run = [], Joint.cold
    monkeypatch.setattr(Joint, "cold", lambda *args, **kw: starts.append(1) or run(*args, **kw))
    return starts


def receiver_for(scenario):
    made = simulate(scenario)
    cell = untrained(made)
    return made.cell, Receiver(replace(cell, num_taps=None) if scenario is ROOMY else cell)


def assert_as_good(found, alone, truth):
    assert [user.status for user in found.users] == [user.status for user in alone.users]
    assert codes(found) == codes(alone)
    for user, other, sent in zip(found.users, alone.users, truth.symbols, strict=True):
        if user.status == "ok":
            assert abs(user.cfo - other.cfo) < other.cfo_std
            assert user.sinr_db > other.sinr_db - 0.3
            np.testing.assert_allclose(user.symbols, sent, atol=1e-3)


@pytest.mark.parametrize("scenario", [CROWDED, ROOMY])
def test_later_frames_start_from_the_first_and_lose_nothing(scenario, fresh_starts):
    cell, receiver = receiver_for(scenario)
    frames, found = [simulate(cell, snr_db=15, seed=seed) for seed in range(4)], []
    for made in frames:
        found.append(receiver.detect(made.frame, last=found[-1].states if found else None))
    assert len(fresh_starts) == 1
    for detection, made in zip(found, frames, strict=True):
        assert_as_good(detection, receiver.detect(made.frame), made.truth)
    assert len(fresh_starts) == 1 + len(frames)


@pytest.mark.parametrize("scenario", [CROWDED, ROOMY])
@pytest.mark.parametrize("change", ["moves", "falls silent", "begins", "is late", "loses an antenna"])
def test_a_stale_start_does_no_harm(scenario, change):
    cell, receiver = receiver_for(scenario)
    first, later = simulate(cell, snr_db=15, seed=1), simulate(cell, snr_db=15, seed=2)
    if change == "moves":
        moved = replace(cell, users=[replace(cell.users[0], aoa_deg=150), *cell.users[1:]])
        later = simulate(moved, snr_db=15, seed=2)
    elif change == "falls silent":
        later = simulate(cell, snr_db=15, seed=2, silent_users=(1,))
    elif change == "begins":
        first = simulate(cell, snr_db=15, seed=1, silent_users=(1,))
    elif change == "is late":
        later = simulate(replace(cell, first_tap=6 * (scenario is ROOMY)), snr_db=15, seed=2)
    ignored = [3] * (change == "loses an antenna")
    states = receiver.detect(first.frame).states
    found, alone = (
        receiver.detect(later.frame, ignore_antennas=ignored, last=last) for last in (states, None)
    )
    assert sum(user.status == "ok" for user in found.users) == 4 - (change == "falls silent")
    assert_as_good(found, alone, later.truth)
