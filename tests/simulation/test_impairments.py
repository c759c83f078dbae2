import numpy as np
import pytest
from scipy import special

from adaf import Scenario, simulate

FLAT = Scenario(aoa_deg=[70], num_antennas=2, num_taps=1, cfo=[0])


def clean(num_blocks=6, seed=0, **changes):
    return simulate(FLAT, snr_db=None, num_blocks=num_blocks, seed=seed, **changes)


def sent_at(made, times):
    """The first user's signal in continuous time, as a plain sum of tones."""
    size, period = made.cell.num_subcarriers, made.cell.num_subcarriers + made.cell.cp_length
    grid = np.vstack([made.cell.users[0].pilot, made.truth.symbols[0], np.zeros(size)])
    blocks = np.floor((times + made.cell.cp_length + 0.5) / period).astype(int)
    tones = np.exp(2j * np.pi * np.outer(times - period * blocks, np.fft.fftfreq(size)))
    return np.sum(grid[blocks] * tones, axis=1) / np.sqrt(size)


def gains(made, still):
    """What an option has multiplied each sample by, [T, M]."""
    return made.stream / still.stream * still.truth.channels[0, 0]


@pytest.mark.parametrize("size", [64, 45])
@pytest.mark.parametrize(("ppm", "arrival"), [(0, 2.3), (0, -7.6), (20, 0.1), (9000, 30.2), (-9000, -1.3)])
def test_delays_and_clocks_sample_the_continuous_signal(size, ppm, arrival):
    made = clean(num_subcarriers=size, clock_ppm=ppm, arrival=arrival, delay_spread=3)
    times = np.arange(len(made.stream)) - 16
    echoes = [sent_at(made, (1 + ppm * 1e-6) * (times - delay)) for delay in made.truth.tap_delays[0]]
    np.testing.assert_allclose(made.stream, np.transpose(echoes) @ made.truth.channels[0], atol=2e-5)


def test_a_fast_clock_brings_blocks_earlier():
    fast, true = (clean(26, clock_ppm=ppm).stream[-80:, 0] for ppm in (1000, 0))
    assert np.argmax(np.abs(np.correlate(fast, true, "full"))) - 79 == -2


def test_paths_have_the_stated_spread_and_mean():
    truth = simulate(Scenario(aoa_deg=[70] * 50, delay_spread=2, arrival=3), num_blocks=1).truth
    assert (truth.tap_delays.min(axis=1) == 3).all()
    assert np.sqrt(truth.tap_delays.var(axis=1).mean()) == pytest.approx(2, rel=0.1)
    assert truth.delay.mean() == pytest.approx(5, abs=0.25)


def test_a_moving_channel_has_clarkes_correlation():
    # This speed shifts 3.5 GHz by 1.5 kHz, a tenth of a spacing.
    options = {"num_antennas": 64, "angular_spread_deg": 60, "num_paths": 1000, "num_blocks": 12}
    made = clean(speed_kmh=462.5, **options)
    channel, lags = gains(made, clean(**options)), np.arange(0, 600, 50)
    found = np.array([np.vdot(channel[:400], channel[lag : lag + 400]) for lag in lags])
    np.testing.assert_allclose(found / found[0], special.j0(2 * np.pi * 0.1 * lags / 64), atol=0.2)
    np.testing.assert_allclose(channel[16], made.truth.channels[0, 0], atol=1e-3)
    assert made.truth.doppler_spread_hz[0] == pytest.approx(1500 / np.sqrt(2), rel=0.05)


def test_two_moving_rays_are_two_pure_tones():
    channel = gains(clean(num_paths=2, speed_kmh=2000), clean(num_paths=2))[:, 0]
    # Two tones obey one recurrence of second order, whose roots lie on the unit circle.
    past = np.column_stack([channel[20:-20], channel[:-40]])
    weights = np.linalg.lstsq(past, channel[40:])[0]
    np.testing.assert_allclose(past @ weights, channel[40:], atol=1e-3)
    np.testing.assert_allclose(np.abs(np.roots([1, *-weights])), 1, atol=1e-3)
    assert np.ptp(np.abs(channel)) > 0.1


def test_phase_noise_is_a_walk_with_the_stated_step():
    turn = clean(1000, phase_noise_deg=5).stream[:, 0] / clean(1000).stream[:, 0]
    np.testing.assert_allclose(np.abs(turn), 1, atol=1e-3)
    phases = np.degrees(np.unwrap(np.angle(turn)))
    assert [np.diff(phases[::lag]).std() for lag in (80, 20)] == pytest.approx([5, 2.5], rel=0.07)


@pytest.mark.parametrize(("field", "turns"), [("tx_image_db", 0), ("rx_image_db", -2)])
def test_an_image_mirrors_the_signal_before_or_after_the_cfo(field, turns):
    ideal, made = (clean(cfo=[0.3], **changes) for changes in ({}, {field: -20}))
    times = np.arange(-16, 464)
    mirror = sent_at(ideal, times).conj() * np.exp(2j * np.pi * 0.3 * (1 + turns) * times / 64)
    extra, gain = (made.stream - ideal.stream)[:, 0], abs(ideal.truth.channels[0, 0, 0])
    weight = np.vdot(mirror, extra) / np.vdot(mirror, mirror)
    np.testing.assert_allclose(extra, weight * mirror, atol=1e-5)
    assert abs(weight) == pytest.approx(0.1 * gain, rel=1e-3)


def test_a_leak_is_a_tone_at_the_users_carrier():
    ideal, made = (clean(cfo=[0.3], **changes) for changes in ({}, {"carrier_leak_db": -20}))
    tone = (made.stream - ideal.stream)[:, 0] * np.exp(-2j * np.pi * 0.3 * np.arange(480) / 64)
    np.testing.assert_allclose(tone, tone[0], atol=1e-5)
    assert abs(tone[0]) ** 2 == pytest.approx(0.01 * np.mean(np.abs(ideal.frame[..., 0]) ** 2), rel=1e-3)


# The least errors of uniform quantisers: J. Max, "Quantizing for minimum distortion", 1960, Table II.
@pytest.mark.parametrize(("bits", "error"), [(2, 0.1188), (3, 0.03744), (4, 0.01154), (5, 0.003490)])
def test_an_adc_has_its_levels_and_nearly_the_least_error(bits, error):
    exact, made = (simulate(FLAT, snr_db=-30, num_blocks=400, adc_bits=b).stream for b in (None, bits))
    assert len(np.unique(made.real)) == 2**bits
    assert np.var(made - exact) / np.var(exact) == pytest.approx(error, rel=0.06)
