"""The slot receiver's stages against their plain equations."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import simulate_pusch
from adaf.nr import transmit
from adaf.nr.slot import basis, channels, decisions, layout, ofdm, offsets, tracking
from adaf.nr.slot.equalization import equalize
from adaf.nr.slot.group import ALL_SYMBOLS, Group
from adaf.nr.slot.records import Offset, Symbols
from adaf.phy.frame.qam import constellation
from tests.nr.slots import carrier_with, grant_with, noise, random_block, random_slot


def group_of(carrier, grants):
    return Group(
        range(len(grants)), tuple(grants), layout.layout_of(carrier, tuple(grants)), ofdm.timing_of(carrier)
    )


def planar(values):
    return np.stack([values.real, values.imag]).astype(np.float32)


@pytest.mark.parametrize("seed", range(8))
def test_the_spectrum_is_the_grid_that_was_sent(seed):
    carrier, grant = random_slot(seed)
    sent = transmit(carrier, grant, random_block(grant))
    samples = np.pad(sent.samples, ((0, 0), (7, 3))) * np.exp(
        2j * np.pi * 0.3 * np.arange(-7, carrier.num_samples + 3) / carrier.fft_size
    )
    slot = ofdm.open_slot(samples, carrier, 7)
    view = ofdm.demodulate(slot, 5, 0.3, False)
    heard = view.spectrum[..., : carrier.num_subcarriers] / slot.gain
    np.testing.assert_allclose(
        heard, sent.grid * np.exp(-2j * np.pi * carrier.bins * 5 / carrier.fft_size), atol=1e-4
    )
    # Sending that spectrum again cancels the samples.
    rest, turned = slot.samples.copy(), np.exp(2j * np.pi * 0.3 * view.times)[:, None]
    ofdm.modulate(slot, (view.spectrum * turned).astype(np.complex64), 5, 0.3, 0, rest)
    assert np.abs(rest).max() < 1e-3


@pytest.mark.parametrize("cfo", [-0.45, 0.02, 0.3])
def test_leakage_is_the_dirichlet_kernel(cfo):
    carrier, rng = carrier_with(), np.random.default_rng(0)
    view = ofdm.demodulate(ofdm.open_slot(noise(rng, (1, carrier.num_samples), 1), carrier, 0), 0, 0.0, False)
    values, lags = noise(rng, (1, 2, 144), 1).astype(np.complex64), np.arange(144) - np.arange(144)[:, None]
    kernel = np.sin(np.pi * cfo) / np.sin(np.pi * (cfo - lags) / 256) / 256 * np.exp(1j * np.pi * lags / 256)
    np.testing.assert_allclose(offsets.leak(values, np.array([cfo]), view), values @ kernel, atol=1e-4)


@pytest.mark.parametrize("radius", [0.0, 0.003, 0.02, 0.05])
def test_the_basis_holds_every_echo_within_its_radius(radius):
    streams = group_of(carrier_with(fft_size=512, num_prb=24), [grant_with(num_prb=24)]).layout.streams
    patches, _ = basis.cut_patches(streams, np.array([radius]))
    functions = basis.functions_of(patches, 0, 288, basis.prolates())
    echoes = np.exp(-2j * np.pi * np.outer(np.arange(288), np.linspace(-radius, radius, 21)))
    rest = echoes - functions.T @ np.linalg.lstsq(functions.T, echoes)[0]
    assert np.mean(np.abs(rest) ** 2) < 1e-4
    assert len(functions) < 2.6 * radius * 288 + 6


def read(num_antennas=6, snr_db=30, **changes):
    """Three layers that overlap in part, two of them on one comb."""
    carrier = carrier_with(fft_size=512, num_prb=32)
    grants = [
        grant_with(num_prb=30, dmrs_ports=[0, 1]),
        grant_with(user_id="b", first_prb=20, dmrs_ports=[2]),
    ]
    made = simulate_pusch(carrier, grants, snr_db=snr_db, num_antennas=num_antennas, cfo=[0, 0], **changes)
    group, slot = group_of(carrier, grants), ofdm.open_slot(made.samples, carrier, 0)
    view = ofdm.demodulate(slot, 4, 0.0, False)
    sync = channels.find_delays(group, view, channels.assume(np.zeros(2), view))
    return group, channels.estimate(group, view, sync), made, slot


def test_the_fit_leaves_the_noise_and_finds_the_delays():
    group, reading, made, slot = read(angular_spread_deg=60, snr_db=20)
    assert reading.fit.noise == pytest.approx(made.truth.noise_variance * slot.gain**2, rel=0.15)
    assert not reading.fit.coloured.any()
    delays = [channels.mean_delay(reading, user) for user in range(len(group.grants))]
    assert delays == pytest.approx([user.delay for user in made.truth.users], abs=1)


@pytest.mark.parametrize("speed_kmh", [0, 200])
def test_the_equaliser_is_lmmse_with_priors(speed_kmh):
    group, reading, *_ = read(speed_kmh=speed_kmh)
    streams, rng, fit = group.layout.streams, np.random.default_rng(0), reading.fit
    assert bool(reading.course.dopplers.all()) == bool(speed_kmh)
    means = noise(rng, (3, 14, 360), 1).astype(np.complex64)
    variances = np.repeat(rng.uniform(0.1, 1, (3, 1)), 14, 1).astype(np.float32)
    values, precisions = equalize(reading, streams, ALL_SYMBOLS, means, variances)
    whitened = replace(reading, fit=fit._replace(taps=fit.filters))
    for symbol, subcarrier in ((0, 250), (6, 300), (13, 359)):
        places = subcarrier - streams.firsts
        h, w = (
            np.array([group.channel(r, k)[:, symbol, places[k]] for k in range(3)])
            for r in (reading, whitened)
        )
        w = w / (1 + reading.course.errors[streams.users, symbol].sum())
        rest = reading.view.spectrum[:, symbol, subcarrier] - means[range(3), symbol, places] @ h
        covariance = np.linalg.inv(w.conj() @ h.T + np.diag(1 / variances[:, 0]))
        gains = 1 - np.diag(covariance).real / variances[:, 0]
        np.testing.assert_allclose(
            values[range(3), symbol, places], covariance @ w.conj() @ rest / gains, rtol=2e-3
        )
        np.testing.assert_allclose(
            precisions[range(3), symbol, places], gains / np.diag(covariance).real, rtol=2e-3
        )


@pytest.mark.parametrize(("mcs_index", "precision"), [(2, 0.5), (12, 6), (25, 40)])
def test_soft_decisions_are_the_posterior_means(mcs_index, precision):
    grant, rng = grant_with(mcs_index=mcs_index), np.random.default_rng(0)
    place, levels = group_of(carrier_with(), [grant]).layout.places[0], constellation(grant.modulation).levels
    values = planar(noise(rng, (grant.num_data_symbols,), 1.3))
    symbols = Symbols(values, np.full(grant.num_data_symbols, precision, np.float32))
    belief = decisions.believe(symbols, place, 0 * values, np.zeros(grant.num_data_symbols, bool))
    odds = np.exp(-precision * (values[..., None].astype(float) - levels) ** 2)
    np.testing.assert_allclose(belief.means, odds @ levels / odds.sum(axis=-1), atol=1e-3)


def test_tracking_finds_a_turn_that_the_dmrs_hide_and_a_step():
    carrier, grant, rng = carrier_with(), grant_with(mcs_index=20), np.random.default_rng(0)
    place, sent = group_of(carrier, [grant]).layout.places[0], transmit(carrier, grant, random_block(grant))
    times = carrier.symbol_starts / carrier.fft_size
    turn, certainties = 2 / (times[11] - times[2]), 1e4 * np.isin(ALL_SYMBOLS, grant.dmrs_symbols)
    phases = 2 * np.pi * turn * (times - times[2]) + 0.5 * (ALL_SYMBOLS > 11)
    heard = (sent.grid[0] * np.exp(1j * phases)[:, None])[place.data] + noise(
        rng, (grant.num_data_symbols,), 0.005
    )
    symbols = Symbols(planar(heard), np.full(len(heard), 200, np.float32))
    found = tracking.track(symbols, place, times, certainties, Offset(0.0, 0.1))[0]
    assert found.turn == pytest.approx(turn, abs=1e-3)
    assert np.abs(np.angle(np.exp(1j * (found.phases - phases)))).max() < 0.04


def test_grants_are_grouped_by_what_they_share():
    grants = [
        grant_with(user_id="a", num_prb=4),
        grant_with(user_id="b", first_prb=4, num_prb=2, second_hop_prb=10),
        grant_with(user_id="c", first_prb=10, num_prb=2, mapping_type="B", num_symbols=7),
        grant_with(user_id="d", first_prb=3, num_prb=1, dmrs_ports=[1]),
        grant_with(user_id="e", first_prb=8, num_prb=3, mapping_type="B", first_symbol=7, num_symbols=7),
    ]
    assert layout.find_groups(grants) == [[0, 3], [1, 4], [2]]
