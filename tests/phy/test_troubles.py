"""Frames that something has befallen: each is recovered, or its blocks and the cause are named."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import Layout, Receiver, Scenario, simulate
from benchmarks.troubles import broken_promises, draw
from tests import oracle
from tests.phy.trials import codes
from tests.slips.helpers import detail, with_users

GUARDED = [*range(-26, 0), *range(1, 27)]
PERIOD, FOURTEEN = 80, Layout(start=0, num_blocks=14)


def scene(snr_db=15, seed=1, **changes):
    scenario = Scenario(aoa_deg=(50, 80, 105, 135), num_antennas=32, **changes)
    return simulate(scenario, snr_db=snr_db, num_blocks=15, seed=seed)


def detect(made, stream=None, cell=None, layout=FOURTEEN, **options):
    stream = made.stream if stream is None else stream
    return Receiver(cell or made.cell).detect(stream, layout=layout, include_llrs=True, **options)


def wrong_bits(detection, made):
    return np.array([user.bits for user in detection.users]) != made.truth.bits[:, :13]


def llrs(detection):
    return np.abs([user.llrs for user in detection.users])


def assert_honest_cfos(detection, made, deviations=3.5):
    for user, cfo in zip(detection.users, made.truth.cfo, strict=True):
        assert abs(user.cfo - cfo) < deviations * user.cfo_std


def bare(stream):
    return stream[: 14 * PERIOD].reshape(14, PERIOD, -1)[:, 16:]


def stepped(made, db, degrees, at):
    stream = made.stream.copy()
    stream[at:] *= 10 ** (db / 20) * np.exp(1j * np.radians(degrees))
    return stream


@pytest.mark.parametrize("method", ["joint", "adaf"])
@pytest.mark.parametrize("lost", [1, 3])
def test_a_few_lost_samples_are_recovered_from(lost, method):
    made = scene()
    detection = detect(made, np.delete(made.stream, np.s_[7 * PERIOD : 7 * PERIOD + lost], 0), method=method)
    assert f"from block 7 the signal comes {lost} sample(s) earlier" in detail(detection, "timing_step")
    assert wrong_bits(detection, made).mean() < 1e-3
    assert_honest_cfos(detection, made)


@pytest.mark.parametrize("method", ["joint", "adaf"])
def test_many_lost_samples_silence_the_blocks_that_follow(method):
    made = scene()
    detection = detect(made, np.delete(made.stream, np.s_[7 * PERIOD : 7 * PERIOD + 37], 0), method=method)
    wrong = wrong_bits(detection, made)
    assert not wrong[:, :6].any()
    assert "blocks 7-13" in detail(detection, "blocks_lost")
    assert not llrs(detection)[:, 6:].any()
    assert_honest_cfos(detection, made)


@pytest.mark.parametrize("lost", [1, 2, 3])
def test_lost_samples_that_noise_hides_in_each_block_show_in_all_together(lost):
    made = scene(-4, seed=lost)
    detection = detect(made, np.delete(made.stream, np.s_[7 * PERIOD : 7 * PERIOD + lost], 0))
    wrong, sure = wrong_bits(detection, made), llrs(detection) > 1
    assert "blocks_lost" in codes(detection)
    assert (wrong & sure)[:, 6:].mean() < 0.03
    assert sure[:, :4].mean() > 0.5


def test_noise_alone_is_not_taken_for_lost_samples():
    assert not any(codes(detect(scene(-4, seed))) & {"blocks_lost", "timing_step"} for seed in range(8))


@pytest.mark.parametrize("seed", range(4))
def test_the_block_inside_which_samples_were_lost_is_not_trusted(seed):
    made = scene(25, seed, modulation="qpsk", active_subcarriers=GUARDED, num_taps=8)
    detection = detect(made, np.delete(made.stream, np.s_[7 * PERIOD + 27 : 7 * PERIOD + 30], 0))
    wrong = wrong_bits(detection, made)
    assert not (wrong & (llrs(detection) > 0)).any()
    assert not np.delete(wrong, 6, axis=1).any()
    assert np.median(np.delete(llrs(detection), 6, axis=1)) > 10


@pytest.mark.parametrize("seed", range(3))
def test_an_interferer_that_starts_among_alike_users_is_nulled(seed):
    alike = Scenario(aoa_deg=np.linspace(80, 100, 6).tolist(), num_antennas=16, num_taps=4)
    made, rng = simulate(alike, snr_db=35, num_blocks=15, seed=seed), np.random.default_rng(seed)
    burst = rng.standard_normal((len(made.stream), 2)).view(complex) * 2
    burst[: 7 * PERIOD] = 0
    detection = detect(made, made.stream + burst * np.exp(-1j * np.pi * np.cos(1.1) * np.arange(16)))
    assert "is in blocks 7-" in detail(detection, "interference")
    assert wrong_bits(detection, made).mean() < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_an_interferer_inside_a_users_sector_is_not_taken_for_movement(seed):
    sizes = {"num_subcarriers": 256, "cp_length": 18, "num_taps": 4, "num_paths": 6}
    made, rng = scene(seed=seed, **sizes), np.random.default_rng(seed)
    burst = rng.standard_normal((len(made.stream), 2)).view(complex) * np.sqrt(5)
    burst[: 7 * 274] = 0
    shared = np.linalg.svd(made.truth.channels[2])[2][1]
    detection = detect(made, made.stream + burst * shared * np.sqrt(32))
    assert "interference" in codes(detection)
    assert wrong_bits(detection, made).mean() < 1e-3


def test_a_longer_prefix_in_mid_frame_is_followed():
    made = scene(num_taps=6)
    detection = detect(made, np.insert(made.stream, 7 * PERIOD, made.stream[7 * PERIOD + 63], 0))
    assert "from block 7 the signal comes 1 sample(s) later" in detail(detection, "timing_step")
    assert not wrong_bits(detection, made).any()


@pytest.mark.parametrize("stated", [0, 20])
def test_a_wrong_prefix_is_named_and_the_cfos_are_right(stated):
    made = scene()
    detection = detect(made, made.frame[:14], replace(made.cell, cp_length=stated), None)
    assert "about 80 samples apart" in detail(detection, "cfo_inconsistent")
    assert not wrong_bits(detection, made).any()
    assert_honest_cfos(detection, made)


@pytest.mark.parametrize(("sent", "stated"), [("qpsk", "16qam"), ("16qam", "64qam"), ("64qam", "16qam")])
def test_a_wrong_modulation_is_named(sent, stated):
    made = scene(modulation=sent)
    detection = detect(made, cell=replace(made.cell, modulation=stated))
    assert f"the data fit {sent}, and not {stated}" in detail(detection, "wrong_modulation")
    assert not llrs(detection).any()
    assert_honest_cfos(detection, made)


@pytest.mark.parametrize(("db", "phase_noise_deg"), [(-7.5, 0), (0, 9)])
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_modulation_shows_through_other_troubles(db, phase_noise_deg, seed):
    made = scene(35, seed, modulation="qpsk", phase_noise_deg=phase_noise_deg)
    detection = detect(made, stepped(made, db, 0, 7 * PERIOD), replace(made.cell, modulation="16qam"))
    assert "the data fit qpsk" in detail(detection, "wrong_modulation")
    assert not llrs(detection).any()


def test_data_that_are_not_random_are_no_other_modulation():
    made = scene()
    symbols = np.concatenate(
        [made.cell.grid.pilots[:, :1], np.full((4, 5, 64), (1 + 1j) / np.sqrt(10))], axis=1
    )
    frame = oracle.received(made.cell, symbols, made.truth.channels, made.truth.cfo)
    frame += 0.05 * np.random.default_rng(0).standard_normal((*frame.shape, 2)).view(complex)[..., 0]
    detection = detect(made, frame, layout=None)
    assert "wrong_modulation" not in codes(detection)
    assert not np.any([user.bits for user in detection.users])


@pytest.mark.parametrize("db", [6, -6])
def test_a_step_of_gain_is_followed(db):
    made = scene()
    detection = detect(made, stepped(made, db, 0, 7 * PERIOD)[: 14 * PERIOD], layout=Layout(start=0))
    assert codes(detection) == {"gain_step"}
    assert f"{db:+d} dB at block 7" in detail(detection, "gain_step")
    assert not wrong_bits(detection, made).any()


@pytest.mark.parametrize(("degrees", "at"), [(30, 7 * PERIOD), (60, 7 * PERIOD), (90, 7 * PERIOD + 48)])
def test_after_a_step_of_phase_the_llrs_admit_the_doubt(degrees, at):
    made = scene()
    detection = detect(made, bare(stepped(made, 0, degrees, at)), layout=None)
    assert "13 in doubt" in detail(detection, "phase_ambiguous")
    assert not wrong_bits(detection, made)[:, :6].any()
    assert llrs(detection)[:, 7:].max() < 0.5 < llrs(detection)[:, :6].min()


@pytest.mark.parametrize("degrees", [90, 180, -60])
@pytest.mark.parametrize("sample", [0, 5, 17, 48, 78])
def test_the_prefixes_show_a_step_of_phase_whole(degrees, sample):
    made = scene(seed=sample)
    detection = detect(made, stepped(made, 0, degrees, 7 * PERIOD + sample))
    assert codes(detection) - {"blocks_lost"} == {"phase_step"}
    assert f"{abs(degrees)}° at block {7 if sample < 40 else 8}" in detail(detection, "phase_step")
    assert not np.delete(wrong_bits(detection, made), 6, axis=1).any()
    assert np.median(llrs(detection)[:, 7:]) > 10
    assert_honest_cfos(detection, made)


def test_one_users_quarter_turn_is_its_own():
    made, without = scene(), scene(silent_users=[2])
    stream = (
        made.stream
        + (stepped(made, 0, 90, 7 * PERIOD) - made.stream)
        - (stepped(without, 0, 90, 7 * PERIOD) - without.stream)
    )
    detection = detect(made, stream[: 14 * PERIOD].reshape(14, PERIOD, -1), layout=None)
    assert detail(detection, "phase_step").startswith("users ['u2']: the phase steps by +90° at block 7.")
    assert not wrong_bits(detection, made).any()


@pytest.mark.parametrize("kind", ["copied", "zeros", "noise", "nan", "huge"])
def test_prefixes_that_were_not_received_change_nothing(kind):
    made = scene()
    blocks, rng = bare(made.stream), np.random.default_rng(0)
    tails = blocks[:, -16:]
    prefixes = {
        "copied": tails,
        "zeros": 0 * tails,
        "noise": rng.permuted(tails, axis=0),
        "nan": np.nan * tails,
        "huge": 1e30 * tails,
    }[kind]
    detection = detect(made, np.concatenate([prefixes, blocks], axis=1), layout=None)
    assert not detection.warnings
    np.testing.assert_allclose(llrs(detection), llrs(detect(made, blocks, layout=None)), rtol=0.01, atol=0.01)


def test_a_users_spoilt_subcarriers_get_small_llrs():
    made, rng = scene(25, modulation="64qam"), np.random.default_rng(0)
    spoilt = made.truth.symbols.copy()
    spoilt[:, :, 20:23] += 0.2 * rng.standard_normal((4, 14, 3, 2)).view(complex)[..., 0]
    sent = np.concatenate([made.cell.grid.pilots[:, :1], spoilt[:, :13]], axis=1)
    frame = oracle.received(made.cell, sent, made.truth.channels, made.truth.cfo)
    detection = detect(
        made, frame + 0.04 * rng.standard_normal((*frame.shape, 2)).view(complex)[..., 0], layout=None
    )
    wrong, promised = (
        each[..., 120:138]
        for each in (wrong_bits(detection, made), 1 / (1 + np.exp(np.minimum(llrs(detection), 50))))
    )
    assert 0.1 < wrong.mean() < 2 * promised.mean()


def test_later_pilots_settle_a_quarter_turn():
    made = scene()
    users = []
    for user in made.cell.users:
        pilots, mask = np.zeros((14, 64), complex), np.ones((14, 64), np.uint8)
        pilots[0], mask[0] = user.pilot, 0
        pilots[1:, ::16], mask[1:, ::16] = 1, 0
        users.append(replace(user, pilot=None, pilot_grid=pilots, data_mask=mask))
    made = simulate(replace(made.cell, users=users), snr_db=15)
    detection = detect(made, bare(stepped(made, 0, 90, 7 * PERIOD)), layout=None)
    assert all(
        np.array_equal(user.bits, bits) for user, bits in zip(detection.users, made.truth.bits, strict=True)
    )


@pytest.mark.parametrize(("db", "degrees"), [(0, 10), (-6, 30)])
def test_a_step_inside_the_training_block_leaves_honest_results(db, degrees):
    made = scene()
    detection = detect(made, stepped(made, db, degrees, 48))
    standing = [k for k, user in enumerate(detection.users) if user.status == "ok"]
    for k in standing:
        user = detection.users[k]
        assert abs(user.cfo - made.truth.cfo[k]) < 4 * user.cfo_std
        assert np.mean((user.bits != made.truth.bits[k, :13]) & (np.abs(user.llrs) > 3)) < 0.01
    assert detection.warnings or len(standing) == 4


@pytest.mark.parametrize("method", ["joint", "adaf"])
@pytest.mark.parametrize("scale", [10 ** (-3 / 20), 23170, 1e-30])
def test_the_pilots_scale_does_not_matter(scale, method):
    made = scene()
    detection = detect(made, cell=with_users(made.cell, pilot=lambda pilot: pilot * scale), method=method)
    assert not wrong_bits(detection, made).any()
    assert codes(detection) <= {"gain_step"}
    assert_honest_cfos(detection, made)


def test_users_that_are_only_noisy_are_seldom_withheld():
    crowded, statuses = Scenario(aoa_deg=np.linspace(30, 150, 18).tolist()), []
    for made in (simulate(crowded, snr_db=10, seed=seed) for seed in range(6)):
        statuses += [user.status for user in Receiver(made.cell).detect(made.frame, method="adaf").users]
    assert statuses.count("ok") > 0.97 * len(statuses)


def test_a_clean_frame_at_a_low_snr_keeps_honest_cfos():
    for seed in range(100, 104):
        made = scene(-5, seed)
        assert_honest_cfos(detect(made), made, 5)


@pytest.mark.parametrize("ppm", [20, 1000])
def test_a_clock_offset_leaves_honest_cfos(ppm):
    made = scene(active_subcarriers=GUARDED, clock_ppm=[ppm, -ppm, ppm / 2, 0], num_taps=8, arrival=2.0)
    detection = detect(made, cell=replace(made.cell, num_taps=None))
    assert not wrong_bits(detection, made).any()
    assert_honest_cfos(detection, made, 4)


def test_bins_counted_from_one_in_a_centred_spectrum_are_named():
    made = scene(active_subcarriers=GUARDED)
    detection = detect(made, cell=replace(made.cell, active_subcarriers=[index + 33 for index in GUARDED]))
    assert "subtract 33 from each entry" in detail(detection, "pilot_order")
    assert {user.status for user in detection.users} == {"pilot_order"}


def test_an_uncalibrated_array_is_named_to_a_method_that_trusts_angles():
    made = scene(phase_error_deg=180)
    assert {user.status for user in detect(made, method="adaf").users} == {"direction_mismatch"}
    assert not wrong_bits(detect(made), made).any()


def test_a_carrier_leak_is_put_down_to_the_transmitters():
    assert codes(detect(scene(active_subcarriers=GUARDED, carrier_leak_db=-10))) == {"carrier_leak"}


def test_late_antennas_are_named():
    made = scene()
    stream = made.stream.copy()
    stream[:, 16:] = np.roll(stream[:, 16:], 1, 0)
    assert "-31 a sample or more later" in detail(detect(made, stream), "antennas_out_of_step")


def test_a_user_who_sounds_and_then_falls_silent_is_withheld():
    made, quiet = scene(), scene(silent_users=[2])
    detection = detect(made, np.concatenate([made.frame[:1], quiet.frame[1:14]]), layout=None)
    assert [user.status for user in detection.users] == ["ok", "ok", "not_detected", "ok"]


# After the first 30: a moving user of another modulation tempts the distortion's fit to run away; samples
# are lost inside the training block; and one user's decisions happen to lock where the others' are lost.
@pytest.mark.parametrize("seed", [*range(30), 720854, 700041, 740468, 741308, 733238])
def test_mixed_troubles_leave_no_wrong_result_ok(seed):
    drawn = draw(seed)
    assert broken_promises(drawn, drawn.detect()) == []


@pytest.mark.parametrize("seed", range(15))
def test_a_healthy_frame_draws_no_warning(seed):
    drawn = draw(seed, healthy=True)
    detection = drawn.detect()
    assert codes(detection) <= {"low_sinr"}
    for user, sent in zip(detection.users, drawn.truth.symbols, strict=True):
        if any(user.user_id in warning.user_ids for warning in detection.warnings):
            assert np.mean(np.abs(user.symbols - sent[: drawn.blocks - 1]) > 1e-3) > 0.07
    assert {user.status for user in detection.users} == {"ok"}
