"""The slot receiver on ordinary and awkward links: which stage answers, and how true its figures are."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from adaf import simulate_pusch
from adaf.nr import decode_pusch, transmit
from adaf.phy.interruption import watched
from tests.nr.slots import carrier_with, grant_with, noise

CARRIER = carrier_with(fft_size=512, num_prb=24, carrier_frequency_hz=3.5e9)


def users(count, **fields):
    usual = {"num_prb": 24, "mcs_index": 20}
    return [
        grant_with(**usual | {"user_id": f"u{k}", "rnti": 1 + k, "dmrs_ports": [k]} | fields)
        for k in range(count)
    ]


def send(grants, **changes):
    usual = {"snr_db": 20, "num_antennas": 8, "max_cfo": 0.02, "angular_spread_deg": 30}
    return simulate_pusch(CARRIER, grants, **usual | changes)


def receive(made, samples=None, grants=None, **options):
    """Return the results, all of whose blocks must be those that were sent."""
    samples = made.samples if samples is None else samples
    results = decode_pusch(samples, made.carrier, grants or made.grants, diagnose=False, **options).users
    for user, sent in zip(results, made.truth.users, strict=True):
        assert np.array_equal(user.transport_block, sent.transport_block), user
    return results


def test_an_ordinary_slot_and_a_lone_large_cfo_take_one_pass():
    assert {user.stage for user in receive(send(users(4)))} == {"one_pass"}
    (user,) = receive(made := send(users(1), cfo=[0.43], num_antennas=2, snr_db=35))
    (still,) = receive(send(users(1), cfo=[0.0], num_antennas=2, snr_db=35))
    assert (user.stage, user.cfo) == ("one_pass", pytest.approx(made.truth.users[0].cfo, abs=1e-4))
    assert user.sinr_db == pytest.approx(still.sinr_db, abs=0.5)


def test_a_hint_saves_acquisition_and_a_wrong_one_changes_nothing():
    cfos = [0.45, -0.3, 0.35, -0.4]
    made = send(users(4, mcs_index=14), cfo=cfos, num_antennas=32, snr_db=10)
    unknown = receive(made)
    hinted = receive(
        made, grants=[g.with_cfo_hint(cfo + 0.005) for g, cfo in zip(made.grants, cfos, strict=True)]
    )
    assert [{user.stage for user in each} for each in (unknown, hinted)] == [{"acquisition"}, {"one_pass"}]
    for hints in ([-0.2] * 4, cfos[::-1], np.add(cfos, -0.104), [7.0] * 4):
        misled = receive(
            made, grants=[g.with_cfo_hint(float(h)) for g, h in zip(made.grants, hints, strict=True)]
        )
        assert [user.cfo for user in misled] == pytest.approx([user.cfo for user in unknown], abs=2e-4)


@pytest.mark.parametrize(("max_cfo", "stage"), [(0.01, "one_pass"), (0.4, "acquisition")])
def test_cfo_std_is_the_scatter_of_the_cfo(max_cfo, stage):
    carrier, scores, stages = carrier_with(), [], []
    for seed in range(60):
        made = simulate_pusch(
            carrier, users(2, num_prb=12, mcs_index=9), snr_db=14, num_antennas=4, max_cfo=max_cfo, seed=seed
        )
        for user, sent in zip(receive(made), made.truth.users, strict=True):
            scores.append((user.cfo - sent.cfo) / user.cfo_std)
            stages.append(user.stage)
    assert stages.count(stage) > 80
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.2)


def test_sinr_is_the_error_of_the_equalised_symbols():
    made = send(users(2), cfo=[0.2, -0.1], snr_db=25)
    for user, grant in zip(receive(made, include_equalized=True), made.grants, strict=True):
        grid = transmit(CARRIER, grant, user.transport_block).grid[0]
        error = np.mean(np.abs(user.equalized - np.delete(grid, grant.dmrs_symbols, axis=0).ravel()) ** 2)
        assert user.sinr_db == pytest.approx(-10 * np.log10(error), abs=0.1)
        assert user.sinr_db > 28  # Eight antennas at 25 dB, with one user to null.


def interfere(samples, rng):
    return samples + noise(rng, (len(samples), 1), 9) * noise(rng, (1, samples.shape[1]), 1)


def offset(samples, rng):
    return samples + 0.1 * np.exp(2j * np.pi * rng.random((len(samples), 1)))


def step(samples, _):
    return samples * np.where(np.arange(samples.shape[1]) < 8 + 7 * 548, 1, 0.5 * np.exp(0.7j))


def unbalance(samples, rng):
    return samples * 10 ** rng.uniform(-1, 1, (len(samples), 1)) * (np.arange(len(samples)) != 1)[:, None]


@pytest.mark.parametrize(
    ("grants", "changes", "harm"),
    [
        (users(1), {"speed_kmh": 250, "num_antennas": 4}, None),
        (users(2, mcs_index=14), {"arrival": [0, 58], "delay_spread": 1.5}, None),
        (users(2), {"arrival": [0, -19], "delay_spread": 1.5}, None),
        (users(2, mcs_index=14), {"phase_noise_deg": 10}, None),
        (users(2, mcs_index=2), {"snr_db": -17, "num_antennas": 64, "angular_spread_deg": 10}, None),
        (users(4, mcs_index=27), {"snr_db": 32, "max_cfo": 0.4}, None),
        (users(8, mcs_index=14, dmrs_length=2), {"snr_db": 10, "max_cfo": 0.3, "num_antennas": 32}, None),
        (users(4, num_prb=1), {"snr_db": 25}, None),
        (users(2, transform_precoding=True), {"max_cfo": 0.3}, None),
        (users(2, dmrs_cdm_groups_without_data=1, dmrs_additional_position=0), {"max_cfo": 0.4}, None),
        ([users(1)[0], users(2, dmrs_type_a_position=3, dmrs_additional_position=0)[1]], {}, None),
        (users(2), {"snr_db": 15}, interfere),
        (users(1, mcs_index=27), {"snr_db": 28, "num_antennas": 2}, offset),
        (users(2), {}, step),
        (users(2), {}, unbalance),
    ],
    ids="fast late early noisy faint dense double narrow precoded shared apart jammed dc step gains".split(),  # noqa: SIM905
)
def test_awkward_links_decode(grants, changes, harm):
    for seed in range(2):
        made = send(grants, seed=seed, **changes)
        results = receive(made, harm(made.samples, np.random.default_rng(seed)) if harm else None)
        for user, sent in zip(results, made.truth.users, strict=True):
            assert abs(user.cfo - sent.cfo) < 5 * user.cfo_std
            assert user.delay == pytest.approx(sent.delay, abs=4 if grants[0].num_prb == 1 else 3)


def test_a_drifting_clock_is_followed_and_not_taken_for_a_cfo():
    carrier, grant = carrier_with(fft_size=2048, num_prb=106), grant_with(num_prb=106, mcs_index=27)
    made = simulate_pusch(carrier, [grant], snr_db=30, num_antennas=2, clock_ppm=25, cfo=[0.1])
    (user,) = receive(made)
    assert (user.stage, user.cfo) == ("one_pass", pytest.approx(0.1, abs=2e-4))
    (steady,) = receive(simulate_pusch(carrier, [grant], snr_db=30, num_antennas=2, cfo=[0.1]))
    assert user.sinr_db > steady.sinr_db - 1.5


def test_neighbours_with_large_cfos_are_cancelled_and_a_silent_one_harms_nobody():
    grants = [grant_with(user_id=f"u{k}", first_prb=4 * k, num_prb=4, mcs_index=24) for k in range(6)]
    receive(send(grants, snr_db=25, num_antennas=4, max_cfo=0.4, power_db=[0, 10, 0, 0, 6, 0]))
    made = send(grants, snr_db=25, num_antennas=4, silent_users=[2])
    results = decode_pusch(made.samples, CARRIER, grants).users
    assert [user.crc_ok for user in results] == [True, True, False, True, True, True]
    assert (results[2].status, results[2].cfo) == ("not_detected", None)
    alone = decode_pusch(made.samples, CARRIER, grants[5:]).users[0]
    assert (results[5].cfo, results[5].sinr_db) == pytest.approx((alone.cfo, alone.sinr_db), abs=1e-2)


def test_another_senders_dmrs_is_not_taken_for_the_grants():
    made = send(users(1), snr_db=30)
    (user,) = decode_pusch(
        made.samples, CARRIER, [replace(made.grants[0], dmrs_scrambling_id=9)], diagnose=False
    ).users
    assert user.status == "not_detected"


def test_a_block_with_undecided_bits_is_not_refused():
    carrier, grant = carrier_with(fft_size=4096, num_prb=273), grant_with(num_prb=273, mcs_index=20)
    receive(
        simulate_pusch(carrier, [grant], snr_db=20, num_antennas=4, delay_spread=4.096, cfo=[0.005], seed=2)
    )


@pytest.mark.parametrize("scale", [1e-25, 3e4, 1e25])
def test_scale_type_and_axes_change_nothing(scale):
    made = send(users(2), max_cfo=0.3)
    usual, other = receive(made), receive(made, (made.samples.astype(complex) * scale).T)
    assert [user.cfo for user in other] == pytest.approx([user.cfo for user in usual], abs=1e-5)


def test_threads_share_nothing_that_changes_and_can_be_stopped():
    slots = [send(users(2), max_cfo=0.3, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(receive, slots * 3))
    assert [[u.cfo for u in each] for each in together] == [
        [u.cfo for u in receive(made)] for made in slots
    ] * 3
    with watched(lambda: 1 / 0), pytest.raises(ZeroDivisionError):
        receive(slots[0])
