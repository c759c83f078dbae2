"""Random multipath channels and array errors."""

import numpy as np

from adaf.phy.frame.geometry import spatial_frequency, steering
from adaf.phy.numerics.arrays import Complex, Real
from adaf.simulation.scenario import Scenario


def draw_channels(scenario: Scenario, rng: np.random.Generator) -> Complex:
    """Draw every user's taps [K, L, M]: the main cluster, any side cluster, and the user's power."""
    channels = []
    for user, (aoa, spread) in enumerate(zip(scenario.aoa_deg, scenario.spreads_deg, strict=True)):
        taps = _one_ring(scenario, aoa, spread, rng)
        if scenario.side_cluster_aoa_deg is not None:
            side = _one_ring(
                scenario, scenario.side_cluster_aoa_deg[user], scenario.side_cluster_spread_deg, rng
            )
            taps += 10 ** (scenario.side_cluster_power_db / 20) * side
        channels.append(taps * (1 if scenario.power_db is None else 10 ** (scenario.power_db[user] / 20)))
    return np.stack(channels)


def draw_calibration(scenario: Scenario, rng: np.random.Generator) -> Complex:
    """Draw each antenna's complex gain [M], at unit mean power."""
    phase, level = rng.uniform(-1, 1, (2, scenario.num_antennas))
    gains = 10 ** (level * scenario.gain_error_db / 20) * np.exp(
        1j * np.radians(phase * scenario.phase_error_deg)
    )
    normalised: Complex = gains / np.sqrt(np.mean(np.abs(gains) ** 2))
    return normalised


def complex_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Draw unit-power circular Gaussian values."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


def _one_ring(scenario: Scenario, aoa_deg: float, spread_deg: float, rng: np.random.Generator) -> Complex:
    shape = (scenario.num_taps, scenario.num_paths)
    profile: Real = np.array(
        scenario.delay_profile if scenario.delay_profile is not None else [1.0] * shape[0]
    )
    gains = complex_noise(shape, rng) * np.sqrt(profile / profile.sum() / shape[1])[:, None]
    frequencies = spatial_frequency(
        aoa_deg + spread_deg * rng.uniform(-1, 1, shape), scenario.antenna_spacing
    )
    # Antenna m = side·i + j, so each ray needs 2√M exponentials and not M.
    side = int(np.ceil(np.sqrt(scenario.num_antennas)))
    coarse = steering(side * np.arange(side), frequencies) * gains[..., None]
    taps: Complex = coarse.transpose(0, 2, 1) @ steering(np.arange(side), frequencies)
    return taps.reshape(shape[0], -1)[:, : scenario.num_antennas]
