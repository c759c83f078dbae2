"""What the receiver says of its own results must match the errors seen."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaf import InputError, Receiver, Scenario, simulate, train
from tests import oracle
from tests.phy.trials import codes, run, untrained

both_methods = pytest.mark.parametrize("method", ["adaf", "joint"])


@both_methods
@pytest.mark.parametrize("snr_db", [0, 20])
def test_cfo_std_covers_the_errors(method, snr_db):
    assert (
        0.92
        <= run(Scenario.preset("fig4", num_antennas=64), method, snr_db=snr_db, frames=50).coverage
        <= 0.98
    )


@both_methods
def test_sinr_and_llrs_match_the_errors(method):
    predicted, measured, true, llrs, bits = [], [], [], [], []
    for seed in range(4):
        made = simulate("fig4", snr_db=-4, num_blocks=8, seed=seed)
        receiver = Receiver(made.cell)
        users = receiver.detect(made.frame, method=method, include_llrs=True, include_equalized=True).users
        predicted += [user.sinr_db for user in receiver.estimate(made.frame[0], method=method).users]
        measured += [user.sinr_db for user in users]
        errors = np.array([user.equalized for user in users]) - made.truth.symbols
        true += list(-10 * np.log10(np.mean(np.abs(errors) ** 2, axis=(1, 2))))
        llrs.append([user.llrs for user in users])
        bits.append(made.truth.bits)
    assert np.mean(predicted) == pytest.approx(np.mean(true), abs=1)
    np.testing.assert_allclose(measured, true, atol=1.2)
    llrs, bits = np.array(llrs), np.array(bits)
    assert np.mean(1 / (1 + np.exp(np.minimum(np.abs(llrs), 50)))) == pytest.approx(
        np.mean((llrs < 0) != bits), rel=0.2
    )


@both_methods
@pytest.mark.parametrize("snr_db", [0, 30])
def test_silent_users_are_not_detected_and_the_others_are(method, snr_db):
    for seed in range(8):
        made = simulate(
            Scenario.preset("fig3", silent_users=(0, 4, 7)), snr_db=snr_db, num_blocks=1, seed=seed
        )
        estimate = Receiver(made.cell).estimate(made.frame[0], method=method)
        assert [k for k, user in enumerate(estimate.users) if user.status != "ok"] == [0, 4, 7]
        silent = estimate.users[4]
        assert (silent.status, silent.cfo, silent.cfo_std, silent.weights) == (
            "not_detected",
            None,
            None,
            None,
        )


@both_methods
def test_noise_alone_gives_no_user(method):
    made = simulate(Scenario.preset("fig4", silent_users=range(9)))
    assert {user.status for user in Receiver(made.cell).detect(made.frame, method=method).users} == {
        "not_detected"
    }


@both_methods
def test_another_cells_pilots_give_no_user_and_a_reason(method):
    block = simulate("fig4", snr_db=20, num_blocks=1).frame[0]
    for seed in range(1, 5):
        estimate = Receiver(simulate("fig4", num_blocks=1, seed=seed).cell).estimate(block, method=method)
        assert [user.cfo for user in estimate.users] == [None] * 9
        assert codes(estimate) == {"no_pilots_found"}


@both_methods
@pytest.mark.parametrize("silent", [False, True])
def test_a_pilot_can_be_reused_in_another_sector(method, silent):
    made = simulate(Scenario(aoa_deg=(60, 120)), num_blocks=1)
    first, second = made.cell.users
    cell = replace(made.cell, users=[first, replace(second, pilot=first.pilot)])
    channels = made.truth.channels * np.array([1, not silent])[:, None, None]
    block = oracle.received(cell, np.stack([first.pilot, first.pilot])[:, None], channels, [0.1, -0.2])[0]
    block += 0.05 * np.random.default_rng(0).standard_normal((*block.shape, 2)).view(complex)[..., 0]
    one, other = Receiver(cell).estimate(block, method=method).users
    assert one.cfo == pytest.approx(0.1, abs=0.01)
    assert other.cfo == (None if silent else pytest.approx(-0.2, abs=0.01))


@both_methods
@pytest.mark.parametrize("pilots", ["qpsk", "zadoff-chu"])
def test_a_wide_search_finds_cfos_of_several_subcarriers(method, pilots):
    trials = run(
        Scenario.preset("fig4", max_cfo=4, pilots=pilots), method, snr_db=30, frames=25, blocks=2, max_cfo=4
    )
    assert trials.mse < 15 * trials.bound
    assert trials.ser <= 1e-3


@both_methods
@pytest.mark.parametrize("pilots", ["qpsk", "zadoff-chu"])
@pytest.mark.parametrize("cfo", [0.7, 1.5, -3.3])
def test_a_cfo_beyond_the_search_is_never_given_as_another(method, pilots, cfo):
    made = simulate(Scenario(aoa_deg=(60, 100), cfo=(cfo, 0.1), pilots=pilots, num_antennas=64), snr_db=20)
    estimate = Receiver(made.cell).estimate(made.frame[0], method=method)
    assert [user.status for user in estimate.users] == ["cfo_out_of_range", "ok"]
    assert "cfo_out_of_range" in codes(estimate)


@both_methods
def test_a_pilot_that_trades_cfo_for_delay_is_called_ambiguous(method):
    profile = [0, 0, 0, 1, 1, 1, 0, 0, 0, 0]
    made = simulate(Scenario(aoa_deg=[70], pilots="zadoff-chu", delay_profile=profile), num_blocks=1)
    receiver = Receiver(made.cell)
    assert receiver.estimate(made.frame[0], method=method, max_cfo=4).users[0].status == "ambiguous_cfo"
    assert receiver.estimate(made.frame[0], method=method).users[0].cfo == pytest.approx(
        made.truth.cfo[0], abs=0.03
    )


@st.composite
def odd_cases(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    size, users = pick(4, 9, 16, 64), pick(1, 2, 5)
    active = pick(size, max(4, size // 2))
    scenario = Scenario(
        aoa_deg=[pick(0, 33.3, 90, 180) for _ in range(users)],
        num_antennas=pick(1, 2, 4, 17),
        num_subcarriers=size,
        num_taps=draw(st.integers(1, min(active - 3, 3 * active // 4))),
        cp_length=pick(0, size),
        first_tap=pick(0, -size),
        antenna_spacing=pick(0.01, 0.5, 10),
        angular_spread_deg=pick(0, 10, 90),
        modulation=pick("qpsk", "256qam"),
        active_subcarriers=range(active),
        power_db=[pick(0, -100, 60) for _ in range(users)],
    )
    return (
        scenario,
        pick(None, -100, 20),
        pick("frame", "impulse", "rank one"),
        pick(1e-6, 0.5, size / 2),
        pick(0, 1),
    )


@settings(max_examples=150)
@given(odd_cases())
def test_odd_input_gives_finite_numbers_or_a_refusal(case):
    scenario, snr_db, kind, max_cfo, blind = case
    try:
        made = simulate(scenario, snr_db=snr_db)
        frame = {
            "frame": made.frame,
            "impulse": np.eye(1, made.frame.size, dtype=complex).reshape(made.frame.shape),
            "rank one": made.frame[..., :1].repeat(scenario.num_antennas, axis=2),
        }[kind]
        receiver, results = Receiver(untrained(made) if blind else made.cell), []
        for method in ("adaf", "joint"):
            results += receiver.estimate(frame[0], method=method, max_cfo=max_cfo).users
            results += receiver.detect(frame, method=method, max_cfo=max_cfo, include_llrs=True).users
    except InputError:
        return
    for source in ({"training_block": frame[0]}, {"soundings": made.soundings}):
        try:
            trained = Receiver(train(receiver.cell, max_cfo=max_cfo, **source).cell)
            results += trained.estimate(made.frame[0], ignore_antennas=[0][: scenario.num_antennas - 1]).users
        except InputError:
            continue
    for user in results:
        values = [
            getattr(user, name) for name in user.__slots__ if name not in ("user_id", "status", "stage")
        ]
        assert all(np.isfinite(value).all() for value in values if value is not None)
        assert (user.cfo is not None) == (user.status == "ok")
