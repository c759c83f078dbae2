"""A slot's curves, against what was done to the slot."""

import numpy as np
import pytest

from adaf import simulate_pusch
from adaf.analysis.slot_inspection import inspect_slot
from adaf.analysis.slot_traces import decide, sinr_db
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.phy.frame.qam import modulate

CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=256, num_prb=12, carrier_frequency_hz=3.5e9 + 7e3)
CFOS, ANGLES = (0.2, -0.1), (60, 120)


def grants(**fields):
    return [Grant(user_id=f"u{k}", rnti=7 + k, mcs_index=12, dmrs_ports=[2 * k], **fields) for k in range(2)]


def slot(users, **changes):
    options = {"num_antennas": 8, "aoa_deg": ANGLES, "cfo": CFOS, "snr_db": 25} | changes
    return simulate_pusch(CARRIER, users, **options).samples


@pytest.mark.parametrize("fields", [{}, {"transform_precoding": True}, {"dmrs_length": 2}])
def test_the_curves_peak_at_each_users_delay_angle_and_cfo(fields):
    users = grants(num_prb=12, **fields)
    samples = slot(users, delay_spread=0.01, arrival=[2, 7], angular_spread_deg=1)
    found, decoded = inspect_slot(samples, CARRIER, users), decode_pusch(samples, CARRIER, users)
    for user, expected, *sent in zip(found.users, decoded.users, (2, 7), ANGLES, CFOS, strict=True):
        trace, (arrival, angle, cfo) = user.trace, sent
        assert (user.crc_ok, user.cfo, user.sinr_db) == (True, expected.cfo, expected.sinr_db)
        assert trace.delays[trace.delay_power_db.argmax()] == arrival
        assert found.angles_deg[user.beam_db.argmax()] == pytest.approx(angle, abs=4)
        assert user.cost.cfo[user.cost.cost_db.argmax()] == pytest.approx(cfo, abs=0.05)
        assert np.sqrt(np.nanmean(10 ** (-trace.block_sinr_db / 10))) == pytest.approx(user.evm, rel=0.05)
        assert np.abs(trace.phase_deg).max() < 4


def test_a_step_in_phase_and_a_noisy_symbol_show_where_they_are():
    users, rng = grants(num_prb=12), np.random.default_rng(0)
    samples, firsts = slot(users), CARRIER.symbol_starts - CARRIER.prefixes
    samples[:, firsts[8] :] *= np.exp(1j * np.radians(12))
    noisy = samples[:, firsts[4] : firsts[5]]
    noisy += 0.6 * np.std(samples) * rng.normal(size=noisy.shape)
    for user in inspect_slot(samples, CARRIER, users).users:
        assert np.nanargmin(user.trace.block_sinr_db) == 4
        assert np.diff(user.trace.phase_deg).argmax() == 7
        assert np.diff(user.trace.phase_deg).max() == pytest.approx(12, abs=3)


def test_the_user_with_phase_noise_stands_out():
    users = grants(num_prb=12)
    still, noisy = inspect_slot(slot(users, phase_noise_deg=[0, 4]), CARRIER, users).users
    assert still.phase_noise_deg < 1
    assert 2 < noisy.phase_noise_deg < 6


def test_a_silent_user_has_its_grid_and_a_finite_cost_and_no_trace():
    users = grants(num_prb=4, first_prb=2)
    silent = inspect_slot(slot(users, silent_users=[1]), CARRIER, users).users[1]
    assert (silent.status, silent.trace, silent.beam_db) == ("not_detected", None, None)
    assert np.isfinite(silent.cost.cost_db).all()
    # A tile is two subcarriers.
    assert np.flatnonzero(silent.grid[0]).tolist() == [*range(12, 36)]


@pytest.mark.parametrize(("modulation", "width"), [("qpsk", 2), ("16qam", 4), ("64qam", 6), ("256qam", 8)])
@pytest.mark.parametrize("level_db", [0, 10, 20, 35])
def test_the_sinr_allows_for_wrong_decisions(modulation, width, level_db):
    rng = np.random.default_rng(1)
    sent = modulate(rng.integers(2, size=20_000 * width), modulation)
    np.testing.assert_allclose(decide(sent, width), sent, atol=1e-6)
    received = sent + rng.normal(size=2 * len(sent)).view(complex) * 10 ** (-level_db / 20) / np.sqrt(2)
    error = np.mean(np.abs(received - decide(received, width)) ** 2, keepdims=True)
    assert sinr_db(error, width) == pytest.approx(level_db, abs=0.6)


def test_a_hopping_user_with_uci_and_pi2_bpsk_is_followed_through_both_hops():
    fields = {"transform_precoding": True, "pi2_bpsk": True, "second_hop_prb": 8, "uci": {"harq_ack_bits": 4}}
    grant = Grant(user_id="u", rnti=7, mcs_index=0, num_prb=4, **fields)
    made = simulate_pusch(CARRIER, [grant], num_antennas=4, cfo=[0.2], snr_db=20)
    (user,) = inspect_slot(made.samples, CARRIER, [grant]).users
    assert (user.crc_ok, user.modulation, len(user.harq_ack)) == (True, "pi/2-bpsk", 4)
    assert [np.flatnonzero(user.grid[symbol])[0] for symbol in (6, 7)] == [0, 48]
    assert np.sqrt(np.mean(np.abs(user.equalized - user.symbols) ** 2)) == pytest.approx(user.evm, rel=0.1)
    assert np.abs(user.trace.phase_deg).max() < 4
