"""Random multipath channels and array errors."""

from dataclasses import dataclass

import numpy as np

from adaf.phy.frame.geometry import spatial_frequency
from adaf.phy.numerics.arrays import Complex, Real
from adaf.simulation.scenario import Scenario

SPREAD_PATHS = 12
_LONGEST_SPREADS = 4


@dataclass(frozen=True, eq=False)
class Profile:
    """The taps' `delays` [K, L] in samples, and their `powers` [L], which sum to 1.

    The paper's taps never reach into another block, so what they have of delay outside the prefix,
    `cyclic` [L], turns each block round in place.
    """

    delays: Real
    powers: Real
    cyclic: Real


class Rays:
    """One user's P rays a tap: `gains` and Doppler `shifts` (in subcarrier spacings), each [L, P]."""

    def __init__(self, gains: Complex, frequencies: Real, shifts: Real, calibration: Complex) -> None:
        self.gains, self.shifts, self._calibration = gains, shifts, calibration
        # Antenna m = side·i + j, so each ray needs 2√M powers of its phase step and not M.
        side = int(np.ceil(np.sqrt(len(calibration))))
        step = np.exp(-2j * np.pi * frequencies)
        self._fine = _powers(step, side)
        self._coarse = _powers(self._fine[..., -1] * step, side).transpose(0, 2, 1)

    def taps(self, gains: Complex) -> Complex:
        """Sum the rays, with `gains` [..., L, P], into taps [..., L, M]."""
        square = (self._coarse * gains[..., None, :]) @ self._fine
        taps: Complex = square.reshape(*gains.shape[:-1], -1)[..., : len(self._calibration)]
        return taps * self._calibration


def draw_profile(scenario: Scenario, rng: np.random.Generator) -> Profile:
    arrivals = np.array(scenario.each(scenario.arrival), float)[:, None]
    listed = [1.0] * (scenario.num_taps or 0) if scenario.delay_profile is None else scenario.delay_profile
    if len(listed) and scenario.delay_spread is None:
        taps = scenario.first_tap + np.arange(len(listed))
        outside = taps - np.clip(taps, 0, scenario.cp_length)
        return Profile(arrivals + taps, np.array(listed) / sum(listed), outside.astype(float))
    spread = scenario.cp_length / 8 if scenario.delay_spread is None else scenario.delay_spread
    # One path from each equally likely slice of the profile, so that every draw has about the stated spread.
    quantiles = (np.arange(SPREAD_PATHS) + rng.random((len(arrivals), SPREAD_PATHS))) / SPREAD_PATHS
    excess = np.minimum(-np.log1p(-quantiles), _LONGEST_SPREADS)
    first = 0 if scenario.num_taps else scenario.first_tap
    delays = first + arrivals + spread * (excess - excess[:, :1])
    return Profile(delays, np.full(SPREAD_PATHS, 1 / SPREAD_PATHS), np.zeros(SPREAD_PATHS))


def draw_rays(
    scenario: Scenario,
    user: int,
    powers: Real,
    calibration: Complex,
    fading: np.random.Generator,
    motion: np.random.Generator,
) -> Rays:
    """Draw a user's main cluster and any side cluster, at the user's power."""
    clusters = [(scenario.aoa_deg[user], scenario.spreads_deg[user], 0.0)]
    if scenario.side_cluster_aoa_deg is not None:
        side = scenario.side_cluster_aoa_deg[user]
        clusters.append((side, scenario.side_cluster_spread_deg, scenario.side_cluster_power_db))
    own_db = 0.0 if scenario.power_db is None else scenario.power_db[user]
    shape = (len(powers), scenario.num_paths)
    drawn, angles = [], []
    for aoa_deg, spread_deg, level_db in clusters:
        variances = powers[:, None] * 10 ** ((own_db + level_db) / 10) / scenario.num_paths
        drawn.append(complex_noise(shape, fading) * np.sqrt(variances))
        angles.append(aoa_deg + spread_deg * fading.uniform(-1, 1, shape))
    gains = np.hstack(drawn)
    shifts = scenario.max_dopplers[user] * np.cos(np.pi * motion.random(gains.shape))
    shifts -= np.average(shifts, weights=np.abs(gains) ** 2)
    return Rays(gains, spatial_frequency(np.hstack(angles), scenario.antenna_spacing), shifts, calibration)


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


def _powers(base: Complex, count: int) -> Complex:
    return np.vander(base.ravel(), count, increasing=True).reshape(*base.shape, count)
