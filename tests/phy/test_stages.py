"""A frame climbs only as far as it must, and neither later blocks nor later passes spoil earlier ones."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError, Layout, Receiver, Scenario, simulate
from adaf.phy.frame.users import PrecodedUser
from adaf.phy.interruption import watched
from adaf.phy.passes import interval, refinement
from adaf.phy.tracking import track
from benchmarks.frames import USUAL
from tests.phy.trials import codes, symbol_error_rate

BURST = Scenario(aoa_deg=Scenario.preset("fig4").aoa_deg[:4], num_antennas=8)


def stages(result):
    return {user.stage for user in result.users}


def warning(result, code):
    (found,) = (each for each in result.warnings if each.code == code)
    return found


def noise_like(made, blocks, seed=0):
    shape = (blocks, *made.frame.shape[1:], 2)
    return (
        np.random.default_rng(seed)
        .normal(0, np.sqrt(made.truth.noise_variance / 2), shape)
        .view(complex)[..., 0]
    )


@pytest.mark.parametrize(
    ("changes", "snr_db", "stage"),
    [({}, 15, "one_pass"), ({}, 0, "decision_directed"), ({"speed_kmh": 30}, 15, "decision_directed")],
)
def test_the_reply_names_the_stage_that_answered(changes, snr_db, stage):
    made = simulate(replace(USUAL, **changes), snr_db=snr_db, num_blocks=14)
    assert stages(Receiver(made.cell).detect(made.frame)) == {stage}


def test_a_result_that_is_withdrawn_names_the_diagnosis():
    made = simulate(Scenario(aoa_deg=(50, 100), num_antennas=32), snr_db=20)
    detection = Receiver(made.cell).detect(made.frame.conj())
    assert stages(detection) == {"diagnosis"}
    assert not detection.states


@pytest.mark.parametrize(("snr_db", "seed"), [(15, 0), (15, 1), (15, 2), (15, 3), (8, 4)])
def test_noise_after_a_burst_leaves_the_burst_as_it_was(snr_db, seed):
    made = simulate(BURST, snr_db=snr_db, num_blocks=14, seed=seed)
    receiver, padded = Receiver(made.cell), np.concatenate([made.frame, noise_like(made, 186, seed)])
    alone, followed = (receiver.detect(frame, include_llrs=True) for frame in (made.frame, padded))
    assert codes(followed) - codes(alone) == {"fell_silent"}
    assert warning(followed, "fell_silent").blocks == tuple(range(14, 200))
    for one, other, sent in zip(alone.users, followed.users, made.truth.bits, strict=True):
        assert other.status == "ok"
        assert np.mean(other.bits[:13] != sent) < 1.2 * np.mean(one.bits != sent) + 1e-3
        assert other.sinr_db > one.sinr_db - 0.3
        assert other.evm < 1.1 * one.evm
        assert abs(other.cfo - one.cfo) < 2 * one.cfo_std
        assert not other.llrs[13:].any()


def test_a_user_who_pauses_is_heard_again():
    made, quiet = (simulate(USUAL, snr_db=15, num_blocks=20, silent_users=silent) for silent in ((), (2,)))
    frame = np.concatenate([made.frame[:6], quiet.frame[6:12], made.frame[12:]])
    detection = Receiver(made.cell).detect(frame)
    silence = warning(detection, "fell_silent")
    assert (codes(detection), silence.user_ids, silence.blocks) == (
        {"fell_silent"},
        ("u2",),
        tuple(range(6, 12)),
    )
    wrong = np.array([user.bits for user in detection.users]) != made.truth.bits
    wrong[2, 5:11] = False
    assert not wrong.any()


@pytest.mark.parametrize("speed_kmh", [0, 120])
def test_the_blocks_that_are_tracked_grow_as_the_frame_does(speed_kmh, monkeypatch):
    tracked, follow = [], track.follow
    monkeypatch.setattr(
        track, "follow", lambda series, *rest: tracked.append(len(series.times)) or follow(series, *rest)
    )
    totals = []
    for blocks in (150, 450):
        scenario = Scenario(aoa_deg=(60, 110), num_antennas=8, num_taps=4, speed_kmh=speed_kmh)
        made = simulate(scenario, snr_db=20, num_blocks=blocks)
        assert symbol_error_rate(Receiver(made.cell).detect(made.frame), made.truth) < 1e-3
        totals.append(sum(tracked) - sum(totals))
    assert totals[1] < 4 * totals[0]


@pytest.mark.parametrize(("lost", "at"), [(5, 270), (10, 240), (10, 270), (23, 270), (50, 270), (100, 270)])
def test_lost_samples_cost_only_the_blocks_from_their_own(lost, at):
    made = simulate("fig4", snr_db=15, num_blocks=15 + (lost > 80), seed=2)
    stream = np.delete(made.stream, np.s_[at : at + lost], 0)
    detection = Receiver(made.cell).detect(stream, layout=Layout(start=0, num_blocks=14), include_llrs=True)
    assert min(block for each in detection.warnings for block in each.blocks) == 3
    for user, sent in zip(detection.users, made.truth.bits, strict=True):
        np.testing.assert_array_equal(user.bits[:2], sent[:2])
        assert np.abs(user.llrs[:2]).min() > 10


def test_a_later_pass_that_is_worse_is_dropped(monkeypatch):
    made = simulate(USUAL, snr_db=0, num_blocks=6)
    monkeypatch.setattr(refinement, "_PASSES", 0)
    first = Receiver(made.cell).detect(made.frame, include_llrs=True)
    monkeypatch.undo()
    spoiled = []
    monkeypatch.setattr(
        refinement,
        "later_pass",
        lambda *given: spoiled.append(1) or interval.later_pass(*given[:-1], 3 * given[-1]),
    )
    kept = Receiver(made.cell).detect(made.frame, include_llrs=True)
    assert spoiled
    np.testing.assert_array_equal([user.llrs for user in kept.users], [user.llrs for user in first.users])


@pytest.mark.parametrize("users", [96, 128])
def test_more_users_than_antennas_each_get_a_status(users):
    crowd = Scenario(aoa_deg=np.linspace(20, 160, users), num_antennas=32, num_subcarriers=256, num_taps=1)
    made = simulate(crowd, snr_db=15, num_blocks=3, seed=1)
    detection = Receiver(made.cell).detect(made.frame, include_llrs=True, include_equalized=True)
    assert "low_sinr" in codes(detection)
    assert {user.status for user in detection.users} <= {"ok", "low_sinr"}
    found = [
        (user, sent)
        for user, sent in zip(detection.users, made.truth.bits, strict=True)
        if user.status == "ok"
    ]
    wrong = np.mean([user.bits != sent for user, sent in found])
    assert wrong == pytest.approx(
        np.mean([1 / (1 + np.exp(np.abs(user.llrs))) for user, _ in found]), abs=0.05
    )


def test_many_symbol_errors_draw_a_warning_for_their_users_alone():
    made = simulate(Scenario(aoa_deg=(60, 110), num_antennas=32, power_db=(0, -14)), snr_db=10, num_blocks=14)
    detection = Receiver(made.cell).detect(made.frame)
    rates = np.mean(
        np.abs([user.symbols for user in detection.users] - made.truth.symbols) > 1e-3, axis=(1, 2)
    )
    assert rates[0] == 0
    assert rates[1] > 0.15
    assert warning(detection, "low_sinr").user_ids == ("u1",)


def test_the_papers_method_on_a_small_array_is_warned_of_its_errors():
    made = simulate(Scenario.preset("fig4", num_antennas=16))
    detection = Receiver(made.cell).detect(made.frame, method="adaf")
    standing = tuple(user.user_id for user in detection.users if user.status == "ok")
    assert standing
    assert warning(detection, "low_sinr").user_ids == standing


@pytest.mark.parametrize("method", ["joint", "adaf"])
def test_a_user_whose_data_drown_is_not_ok(method):
    made = simulate(Scenario(aoa_deg=(60, 110), num_antennas=32), snr_db=15, num_blocks=4)
    frame = np.concatenate([made.frame[:1], made.frame[1:] + 1e4 * noise_like(made, 3)])
    assert "ok" not in {user.status for user in Receiver(made.cell).detect(frame, method=method).users}


@pytest.mark.parametrize("speed_kmh", [30, 120])
def test_a_clock_that_motion_hides_is_not_reported(speed_kmh):
    made = simulate(replace(USUAL, speed_kmh=speed_kmh, clock_ppm=[10, -10, 5, 0]), snr_db=15, num_blocks=14)
    assert [user.clock_ppm for user in Receiver(made.cell).detect(made.frame).users] == [None] * 4


def test_a_long_frame_can_be_stopped_between_its_blocks():
    made, calls = simulate(replace(USUAL, speed_kmh=300), snr_db=15, num_blocks=20), []
    with watched(lambda: calls.append(1)):
        Receiver(made.cell).detect(made.frame)
    assert len(calls) > 20

    def stop():
        calls.pop()
        if len(calls) == 15:
            raise TimeoutError

    with watched(stop), pytest.raises(TimeoutError):
        Receiver(made.cell).detect(made.frame)


def test_transform_precoding_is_refused_by_name():
    made = simulate(Scenario(aoa_deg=[60], num_antennas=4))
    cell = replace(made.cell, users=[PrecodedUser("u0", made.cell.users[0].pilot)])
    with pytest.raises(InputError, match="transform precoding"):
        Receiver(cell).detect(made.frame)
