"""What to simulate, and the paper's layouts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.numerics.arrays import Real

PILOT_KINDS = ("qpsk", "zadoff-chu")
_LIGHT_KMH = 299_792_458 * 3.6

PerUser = float | Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Users around a linear array, under the paper's one-ring channel. Defaults are those of its Section V.

    Lists hold one value per user, in the order of `aoa_deg`, unless said otherwise. A `PerUser`
    field takes such a list, or one value for all.

    Attributes:
        num_taps: The cell's L. With None the cell states none, and the channel follows `delay_profile`
            or `delay_spread`, which is then an eighth of the prefix by default.
        angular_spread_deg: The sectors' half-width.
        max_cfo: CFOs are drawn uniformly within ± this, unless `cfo` lists them.
        cfo_drift: Each CFO moves by this much over the frame, linearly, up or down at random.
        power_db: Received powers. The SNR is that of a 0 dB user.
        delay_profile: Relative linear power of each of the L taps; uniform by default.
        num_paths: Rays per tap and cluster (the paper's P).
        angle_error_deg: The angles stated in the cell are wrong by up to this, uniformly.
        side_cluster_aoa_deg: A second cluster per user, `side_cluster_power_db` above the main one.
        phase_error_deg: Each antenna's phase is off by up to this, uniformly; 180 is uncalibrated.
        gain_error_db: Each antenna's gain is off by up to this, uniformly.
        silent_users: Indices of users who are sounded but send nothing in the frame.
        pilots: "qpsk" or "zadoff-chu".
        speed_kmh: Gives each ray a Doppler shift (Clarke's model) at `carrier_frequency_hz`. The shifts
            are centred on the CFO, which is thus the signal's mean shift.
        delay_spread: In samples. In place of the L taps, paths lie at fractional delays from 0 on,
            drawn from an exponential profile of this RMS width, cut at four times that.
        arrival: Delays the whole signal by this many samples, whole or not.
        clock_ppm: The sample clock's offset. A positive one is fast, so that blocks come ever earlier.
        phase_noise_deg: The RMS step, over one block and its prefix, of a random walk in phase.
        tx_image_db: The image that each user's IQ imbalance makes, relative to its signal.
        rx_image_db: The same for each antenna.
        carrier_leak_db: Each user's unmodulated carrier, relative to its mean power over the frame.
        adc_bits: Quantises I and Q, with the full scale near that of least error for a Gaussian signal.
    """

    aoa_deg: Sequence[float]
    num_antennas: int = 128
    num_subcarriers: int = 64
    num_taps: int | None = 10
    cp_length: int = 16
    subcarrier_spacing_hz: float = 15000.0
    antenna_spacing: float = 0.5
    first_tap: int = 0
    modulation: str = "16qam"
    active_subcarriers: Sequence[int] | None = None
    angular_spread_deg: PerUser = 10.0
    max_cfo: float = 0.2
    cfo: Sequence[float] | None = None
    cfo_drift: float = 0.0
    power_db: Sequence[float] | None = None
    delay_profile: Sequence[float] | None = None
    num_paths: int = 50
    angle_error_deg: float = 0.0
    side_cluster_aoa_deg: Sequence[float] | None = None
    side_cluster_power_db: float = 0.0
    side_cluster_spread_deg: float = 2.0
    phase_error_deg: float = 0.0
    gain_error_db: float = 0.0
    silent_users: Sequence[int] = ()
    pilots: str = "qpsk"
    speed_kmh: PerUser = 0.0
    carrier_frequency_hz: float = 3.5e9
    delay_spread: float | None = None
    arrival: PerUser = 0.0
    clock_ppm: PerUser = 0.0
    phase_noise_deg: PerUser = 0.0
    tx_image_db: float | None = None
    rx_image_db: float | None = None
    carrier_leak_db: float | None = None
    adc_bits: int | None = None

    def __post_init__(self) -> None:
        users = len(self.aoa_deg)
        check_integer("the number of angles in aoa_deg", users, 1)
        check_integer("num_subcarriers", self.num_subcarriers, 4)
        check_integer("num_paths", self.num_paths, 1, 1000)
        half = self.num_subcarriers / 2
        for name, low, high in (
            ("max_cfo", 0, half),
            ("cfo_drift", -1, 1),
            ("angle_error_deg", 0, 180),
            ("side_cluster_power_db", -100, 100),
            ("side_cluster_spread_deg", 0, 90),
            ("phase_error_deg", 0, 180),
            ("gain_error_db", 0, 60),
        ):
            check_number(name, getattr(self, name), low, high)
        _check_list("aoa_deg", self.aoa_deg, users, 0, 180)
        _check_list("angular_spread_deg", self.spreads_deg, users, 0, 90)
        _check_list("cfo", self.cfo, users, -half, half)
        _check_list("power_db", self.power_db, users, -100, 100)
        _check_list("side_cluster_aoa_deg", self.side_cluster_aoa_deg, users, 0, 180)
        for index in self.silent_users:
            check_integer("an entry of silent_users", index, 0, users - 1)
        if self.pilots not in PILOT_KINDS:
            raise InputError("invalid_value", f"pilots is {self.pilots!r}; expected one of {[*PILOT_KINDS]}")
        self._check_delays()
        self._check_impairments()

    @property
    def spreads_deg(self) -> list[float]:
        """Each user's half-width."""
        return self.each(self.angular_spread_deg)

    @property
    def max_dopplers(self) -> Real:
        """Each user's largest Doppler shift [K], in subcarrier spacings."""
        hertz: Real = np.array(self.each(self.speed_kmh)) / _LIGHT_KMH * self.carrier_frequency_hz
        return hertz / self.subcarrier_spacing_hz

    def each(self, value: PerUser) -> list[float]:
        """Return a `PerUser` value as a list."""
        return [*value] if isinstance(value, Iterable) else [value] * len(self.aoa_deg)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Scenario":
        """Return the layout of a figure of the paper ("fig3", "fig4", "fig5", "fig7"), with `changes`."""
        if name not in PRESETS:
            raise InputError("unknown_preset", f"preset is {name!r}; expected one of {[*PRESETS]}")
        return replace(PRESETS[name], **changes)

    def _check_delays(self) -> None:
        size = self.num_subcarriers
        _check_list("arrival", self.each(self.arrival), len(self.aoa_deg), -size, size)
        if self.delay_spread is not None:
            check_number("delay_spread (samples)", self.delay_spread, 0, size / 4)
        if self.delay_profile is None:
            return
        if self.delay_spread is not None:
            raise InputError("conflicting_fields", "delay_profile and delay_spread given; expected one")
        taps = self.num_taps or min(len(self.delay_profile), size)
        _check_list("delay_profile", self.delay_profile, taps, 0, 1e30)
        if not any(self.delay_profile):
            raise InputError("all_zeros", "delay_profile is all zeros; expected power in at least one tap")

    def _check_impairments(self) -> None:
        check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 1e-6, 1e12)
        check_number("carrier_frequency_hz", self.carrier_frequency_hz, 1, 1e13)
        # At this speed the Doppler shift is a whole subcarrier spacing.
        fastest = _LIGHT_KMH * self.subcarrier_spacing_hz / self.carrier_frequency_hz
        for name, low, high in (
            ("speed_kmh", 0, fastest),
            ("clock_ppm", -10_000, 10_000),
            ("phase_noise_deg", 0, 180),
        ):
            _check_list(name, self.each(getattr(self, name)), len(self.aoa_deg), low, high)
        for name in ("tx_image_db", "rx_image_db", "carrier_leak_db"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), -200, 0)
        if self.adc_bits is not None:
            check_integer("adc_bits", self.adc_bits, 1, 24)


def _check_list(field: str, values: Sequence[float] | None, count: int, low: float, high: float) -> None:
    if values is None:
        return
    if len(values) != count:
        raise InputError("wrong_shape", f"{field} has {len(values)} values; expected {count}")
    for value in values:
        check_number(f"an entry of {field}", value, low, high)


_EVENLY_SPACED = (30, 45, 60, 75, 90, 105, 120, 135, 150)

PRESETS = {
    "fig3": Scenario(aoa_deg=(38, 50, 70, 75, 95, 97, 117, 122, 142)),
    "fig4": Scenario(aoa_deg=_EVENLY_SPACED),
    "fig5": Scenario(aoa_deg=_EVENLY_SPACED, angle_error_deg=10),
    "fig7": Scenario(
        aoa_deg=(36, 54, 72, 90, 108, 126, 144), side_cluster_aoa_deg=(54, 72, 90, 108, 126, 144, 36)
    ),
}
