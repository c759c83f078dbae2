"""Frames with pilots anywhere."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError, Layout, Receiver, Scenario, User, simulate, train
from adaf.analysis import single_user_bound
from tests.phy.grids import GRIDS, blank, cell_of, combs, in_turn, scattered, sequence
from tests.phy.trials import codes

CHANNEL = {"delay_spread": 1.0, "arrival": 2.0}


def assert_decoded(detection, truth, tolerance=2e-3):
    assert [user.status for user in detection.users] == ["ok"] * len(truth.cfo)
    for user, bits in zip(detection.users, truth.bits, strict=True):
        np.testing.assert_array_equal(user.bits, bits)
    np.testing.assert_allclose([user.cfo for user in detection.users], truth.cfo, atol=tolerance)


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_grid_decodes_with_no_taps_and_no_angles(name, seed):
    cell = GRIDS[name]()
    made = simulate(cell, snr_db=20, seed=seed, max_cfo=0.15, **CHANNEL)
    detection = Receiver(cell).detect(made.frame)
    assert_decoded(detection, made.truth)
    assert codes(detection) <= {"untrained"}
    np.testing.assert_allclose([user.delay for user in detection.users], made.truth.delay, atol=0.6)


@pytest.mark.parametrize("name", GRIDS)
def test_the_start_is_found_from_the_whole_grid(name):
    cell = GRIDS[name]()
    made = simulate(cell, snr_db=20, max_cfo=0.15, **CHANNEL)
    stream = np.pad(made.stream, ((333, 200), (0, 0)))
    stream += 0.07 * np.random.default_rng(0).standard_normal((*stream.shape, 2)).view(complex)[..., 0]
    assert_decoded(Receiver(cell).detect(stream, layout=Layout(start="auto")), made.truth)


@pytest.mark.parametrize("silent", [0, 1])
def test_users_who_sound_in_turn_are_not_taken_for_each_other(silent):
    cell = in_turn()
    made = simulate(cell, snr_db=20, silent_users=[silent], **CHANNEL)
    stream = np.pad(made.stream, ((400, 400), (0, 0)))
    stream += 0.07 * np.random.default_rng(0).standard_normal((*stream.shape, 2)).view(complex)[..., 0]
    users = Receiver(cell).detect(stream, layout=Layout(start="auto")).users
    assert users[silent].status == "not_detected"
    np.testing.assert_array_equal(users[1 - silent].bits, made.truth.bits[1 - silent])


def test_a_stated_start_keeps_its_meaning_for_the_delay():
    cell = in_turn()
    made = simulate(cell, snr_db=25, **CHANNEL)
    stream = np.pad(made.stream, ((50, 0), (0, 0)))
    for early in (0, 3):
        users = Receiver(cell).detect(stream, layout=Layout(start=50 - early)).users
        np.testing.assert_allclose([user.delay for user in users], made.truth.delay + early, atol=0.5)


def test_each_user_has_its_own_modulation_and_bit_order():
    cell = combs(bit_mapping="802.11")
    cell = replace(
        cell,
        users=[
            replace(user, modulation=own) for user, own in zip(cell.users, ("qpsk", "64qam"), strict=True)
        ],
    )
    made = simulate(cell, snr_db=25, **CHANNEL)
    detection = Receiver(cell).detect(made.frame, include_llrs=True, include_block_sinr=True)
    assert_decoded(detection, made.truth)
    first = detection.users[0]
    # IEEE 802.11 sends bit 1 as the positive level.
    np.testing.assert_array_equal(first.bits[::2], first.symbols.real > 0)
    np.testing.assert_array_equal(first.llrs < 0, first.bits)
    assert [block for block, sinr in enumerate(first.block_sinr_db) if sinr is None] == [2, 7]


def test_pilots_far_apart_give_the_fine_cfo_on_the_right_turn():
    pilots, masks = blank(4, 10)
    pilots[:, [0, 9]] = [[sequence(k), sequence(k + 9)] for k in range(4)]
    cell, errors, bounds = cell_of(pilots, masks, angles=True, num_antennas=32, num_taps=6), [], []
    for seed in range(12):
        made = simulate(cell, snr_db=5, seed=seed, max_cfo=0.45)
        errors += list(
            [user.cfo for user in Receiver(cell).estimate(frame=made.frame).users] - made.truth.cfo
        )
        bounds += list(single_user_bound(cell, made.truth.channels, made.truth.noise_variance))
    assert np.mean(np.square(errors)) < 2 * np.mean(bounds)


@pytest.mark.parametrize("method", ["adaf", "joint"])
def test_the_papers_frame_loses_little_with_no_taps_stated(method):
    errors = np.zeros(2)
    for seed in range(3):
        made = simulate("fig4", snr_db=20, num_blocks=1, seed=seed)
        for index, cell in enumerate([made.cell, replace(made.cell, num_taps=None)]):
            users = Receiver(cell).estimate(made.frame[0], method=method).users
            errors[index] += np.sum(([user.cfo for user in users] - made.truth.cfo) ** 2)
            np.testing.assert_allclose([user.delay for user in users], made.truth.delay, atol=1)
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize("echo_db", [-12, -16, -20, -24])
def test_a_lone_faint_echo_is_found_under_the_other_users(echo_db, monkeypatch):
    monkeypatch.setattr(
        "adaf.phy.passes.forward._WORTHWHILE", 0
    )  # The SINR below is that of refitted channels.
    profile = [1, *[0] * 29, 10 ** (echo_db / 10)]
    sizes = {"num_subcarriers": 256, "cp_length": 32, "num_taps": 31, "num_antennas": 16}
    made = simulate(Scenario(aoa_deg=(70, 80, 90, 100), delay_profile=profile, **sizes), snr_db=30)
    users = Receiver(replace(made.cell, num_taps=None)).detect(made.frame).users
    assert min(user.sinr_db for user in users) > 35


def test_the_papers_frame_is_a_grid_like_any_other():
    made = simulate(Scenario(aoa_deg=(60, 100), num_antennas=16), snr_db=15, num_blocks=4)
    users = [
        replace(user, pilot=None, pilot_grid=np.pad(user.pilot[None], ((0, 3), (0, 0))))
        for user in made.cell.users
    ]
    cells = made.cell, replace(made.cell, users=users)
    plain, grid = (Receiver(cell).detect(made.frame, include_llrs=True).users for cell in cells)
    for one, other in zip(plain, grid, strict=True):
        assert one.cfo == other.cfo
        np.testing.assert_array_equal(one.llrs, other.llrs)


@pytest.mark.parametrize("method", ["adaf", "jsfa", "ug", "rmce-iic"])
def test_the_other_methods_need_a_block_of_pilots_alone(method):
    made = simulate(in_turn(angles=True, num_antennas=64), snr_db=25, **CHANNEL)
    detection = Receiver(made.cell).detect(made.frame, method=method)
    assert_decoded(detection, made.truth)
    made = simulate(scattered(angles=True), snr_db=25, **CHANNEL)
    estimate = Receiver(made.cell).estimate(frame=made.frame, method=method)
    assert [user.status for user in estimate.users] == ["no_training_block"] * 2
    assert "no_training_block" in codes(estimate)


@pytest.mark.parametrize("name", ["in_turn", "combs", "scattered"])
def test_training_learns_from_an_ordinary_frame(name):
    made = simulate(GRIDS[name](angles=True, num_antennas=64), snr_db=20, **CHANNEL)
    trained = train(GRIDS[name](num_antennas=64), frame=made.frame).cell
    np.testing.assert_allclose([user.aoa_deg for user in trained.users], made.truth.aoa_deg, atol=4)
    assert_decoded(Receiver(trained).detect(made.frame), made.truth)


def faulty(change):
    pilots, masks = blank(2, 4)
    pilots[0, 0], pilots[1, 1], masks[:, 2:] = sequence(0), sequence(0), 1
    fields = change(pilots, masks)
    return cell_of(pilots, masks, **fields or {})


@pytest.mark.parametrize(
    ("code", "named", "change"),
    [
        ("all_zeros", "u1", lambda p, m: p[1].fill(0)),
        ("pilot_on_data", "u1", lambda p, m: m[1, 1].fill(1)),
        ("data_without_pilots", "u0", lambda p, m: p[0, 0, 20:].fill(0)),
        ("identical_pilots", "u1", lambda p, m: np.copyto(p[1], 1j * p[0])),
        ("wrong_shape", "u0", lambda p, m: {"prefixes": [16] * 5}),
        ("invalid_value", "u1", lambda p, m: m[1, 3].fill(2)),
    ],
)
def test_a_grid_that_cannot_work_is_refused_by_name(code, named, change):
    with pytest.raises(InputError, match=named) as caught:
        faulty(change)
    assert caught.value.code == code


def test_a_frame_must_be_as_long_as_its_grid():
    made = simulate(combs())
    with pytest.raises(InputError, match="at least 10, as the cell's grid has"):
        Receiver(made.cell).detect(made.frame[:9])
    assert Receiver(made.cell).estimate(frame=made.frame[:8]).users[0].status == "ok"
    with pytest.raises(InputError, match="both pilot and pilot_grid"):
        User("u", sequence(0), pilot_grid=sequence(0)[None])
