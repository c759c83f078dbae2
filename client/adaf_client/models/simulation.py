"""Frames with known answers."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from adaf_client.models.base import (
    CellId,
    Flag,
    Integer,
    Items,
    Modulation,
    Number,
    Reply,
    Request,
    Result,
    one_fault,
)
from adaf_client.models.cells import Cell
from adaf_client.models.pusch import Carrier, Grant, NrRequest, PuschRequest
from adaf_client.models.receiver import Sounding
from adaf_client.validation import Refusal

Preset = Literal["fig3", "fig4", "fig5", "fig7"]
PuschPreset = Literal["nr-terrestrial", "nr-large-cfo"]
PerUser = Annotated[Number | Items[Number] | None, one_fault("a number or a list of them")]


class Scenario(Request):
    """Users around a linear array, under the one-ring channel. Lists hold one value per user.

    A field that is left out or null takes the preset's value, or else the default in its description.
    """

    aoa_deg: Items[Number] | None = None
    """The users' mean angles. Needed unless there is a preset or a cell."""
    num_antennas: Integer | None = None
    """M (128)."""
    num_subcarriers: Integer | None = None
    """N (64)."""
    num_taps: Integer | None = None
    """L (10)."""
    cp_length: Integer | None = None
    """In samples (16)."""
    subcarrier_spacing_hz: Number | None = None
    """As in a cell (15000)."""
    antenna_spacing: Number | None = None
    """In wavelengths (0.5)."""
    first_tap: Integer | None = None
    """The first tap's delay (0)."""
    modulation: Modulation | None = None
    """Of the data blocks (`16qam`)."""
    active_subcarriers: Items[Integer] | None = None
    """FFT bins (all)."""
    angular_spread_deg: PerUser = None
    """The sectors' half-width: one value or a list (10)."""
    max_cfo: Number | None = None
    """CFOs are drawn uniformly within ± this (0.2)."""
    cfo: Items[Number] | None = None
    """The CFOs, in place of drawn ones."""
    cfo_drift: Number | None = None
    """Each CFO moves by this much over the frame, up or down (0)."""
    power_db: Items[Number] | None = None
    """Received powers. The SNR is that of a 0 dB user (0)."""
    delay_profile: Items[Number] | None = None
    """The relative linear power of each of the L taps (uniform)."""
    num_paths: Integer | None = None
    """Rays per tap and cluster (50)."""
    angle_error_deg: Number | None = None
    """The angles stated in the cell are wrong by up to this (0)."""
    side_cluster_aoa_deg: Items[Number] | None = None
    """A second cluster per user (none)."""
    side_cluster_power_db: Number | None = None
    """Relative to the main cluster (0)."""
    side_cluster_spread_deg: Number | None = None
    """The side clusters' half-width (2)."""
    phase_error_deg: Number | None = None
    """Each antenna's phase is off by up to this; 180 is uncalibrated (0)."""
    gain_error_db: Number | None = None
    """Each antenna's gain is off by up to this (0)."""
    silent_users: Items[Integer] | None = None
    """Indices of users who are sounded but send nothing in the frame (none)."""
    pilots: Literal["qpsk", "zadoff-chu"] | None = None
    """The kind of pilots (`qpsk`)."""
    speed_kmh: PerUser = None
    """Gives each ray a Doppler shift, centred on the CFO: one value or a list (0)."""
    carrier_frequency_hz: Number | None = None
    """Turns speed into Doppler shift (3.5e9)."""
    delay_spread: Number | None = None
    """In samples. In place of the L taps, paths at fractional delays from 0 on, with this RMS spread (none,
    or an eighth of the prefix for a cell with no `num_taps`)."""
    arrival: PerUser = None
    """Delays the whole signal by this many samples, whole or not: one value or a list (0)."""
    clock_ppm: PerUser = None
    """The sample clock's offset; positive is fast: one value or a list (0)."""
    phase_noise_deg: PerUser = None
    """The RMS step over one block of a random walk in phase: one value or a list (0)."""
    tx_image_db: Number | None = None
    """The image that each user's IQ imbalance makes, relative to its signal (none)."""
    rx_image_db: Number | None = None
    """The same for each antenna (none)."""
    carrier_leak_db: Number | None = None
    """Each user's unmodulated carrier, relative to its mean power (none)."""
    adc_bits: Integer | None = None
    """Quantises I and Q to so many bits (none)."""


class SimulateRequest(Request):
    """A scenario, or a preset or a stored cell, with or without changes."""

    preset: Preset | None = None
    """The layout of one of the paper's figures."""
    scenario: Scenario | None = None
    """A layout of your own, or changes to the preset, or the channels and radios of the cell."""
    cell_id: CellId | None = None
    """A stored cell. Angles that a grid's users lack are drawn."""
    snr_db: Number | None = 10.0
    """A 0 dB user's symbol power over the noise power, per antenna. Null adds no noise."""
    num_blocks: Integer | None = None
    """B, the training block included. Null means that of the cell's grid, or else 2."""
    seed: Integer = 0
    """One seed gives one result."""
    include_stream: Flag = False
    """Return the continuous stream too."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.preset is not None or self.cell_id is not None:
            self._require_one("preset", "cell_id")
        else:
            self._require_one("preset", "scenario", "cell_id")
            if self.scenario is not None and self.scenario.aoa_deg is None:
                raise Refusal("missing_field", "scenario.aoa_deg is missing; expected angles, or a preset")
        return self


class Truth(Reply):
    """What was sent. Users are in the cell's order."""

    cfo: list[float]
    """At the frame's start, in subcarrier spacings."""
    cfo_drift: list[float]
    """How far each CFO has moved at the frame's end."""
    aoa_deg: list[float]
    """The true mean angles."""
    symbols: Result | list[Result]
    """complex64. Entry k is shaped as `/detect` returns user k's: `[K, B-1, A]` for the paper's frame. It is
    a list where the users' shapes differ."""
    bits: Result | list[Result]
    """uint8, likewise: `[K, B-1, A × bits per symbol]`."""
    channels: Result
    """complex64 `[K, L, M]`: the taps, at the frame's start."""
    noise_variance: float
    """Per sample and antenna."""
    tap_delays: list[list[float]] | None = None
    """`[K, L]`, in samples."""
    delay: list[float] | None = None
    """The taps' mean delay, weighted by their power."""
    clock_ppm: list[float] | None = None
    """The sample clocks' offsets."""
    doppler_spread_hz: list[float] | None = None
    """The RMS width of the rays' Doppler shifts."""


class Simulation(Reply):
    """A cell, a frame, and the answers."""

    cell: Cell
    """Ready to `PUT`."""
    frame: Result
    """complex64 `[B, N, M]`."""
    stream: Result | None = None
    """With `include_stream`: complex64 `[T, M]`, from the first block's prefix on."""
    soundings: list[Sounding]
    """Each user alone, under fading of its own; ready for `/train`."""
    truth: Truth
    """What was sent."""


class SimulatePuschRequest(NrRequest):
    """A preset, or a carrier and grants, or a preset with some of them replaced."""

    preset: PuschPreset | None = None
    """Four users on the same 24 PRBs, with CFOs within ±0.02, or from ±0.3 to ±0.45."""
    carrier: Carrier | None = None
    """As in `/pusch`."""
    users: Annotated[Items[Grant], Field(min_length=1)] | None = None
    """The grants, as in `/pusch`. Each sends random bits."""
    scenario: Scenario | None = None
    """The array (M = 32), channels and radios. Lists hold one value a grant. Missing angles are drawn."""
    snr_db: Number | None = 10.0
    """A 0 dB user's power over the noise's, per layer, antenna and resource element. Null adds no noise."""
    seed: Integer = 0
    """One seed gives one result."""
    transport_blocks: dict[str, Result] | None = None
    """By `user_id`, a block to send instead of a random one, as for a retransmission."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("carrier", "users"):
            if self.preset is None and getattr(self, name) is None:
                raise Refusal("missing_field", f"{name} is missing; expected a value, or a preset")
        return self


class SentUser(Reply):
    """What one user sent."""

    user_id: str
    """As in the grant."""
    cfo: float
    """At the slot's start, in subcarrier spacings. The user's layers share it."""
    delay: float
    """The paths' mean delay in samples, weighted by their power."""
    aoa_deg: float
    """The true mean angle."""
    transport_block: Result
    """uint8, one bit a byte, with no CRC."""
    coded_bits: Result
    """uint8, scrambled: the bits of `/pusch`'s `llrs`."""
    harq_ack: Result | None = None
    """uint8, one bit a byte. Null if the grant has none."""
    csi1: Result | None = None
    """As `harq_ack`."""
    csi2: Result | None = None
    """As `harq_ack`."""


class PuschTruth(Reply):
    """The answers."""

    users: list[SentUser]
    """In the grants' order."""
    noise_variance: float
    """Per sample and antenna."""


class PuschSimulation(Reply):
    """A slot, and the answers."""

    request: PuschRequest
    """Ready to send to `/pusch`. Its `samples` are complex64 `[M, T]`."""
    truth: PuschTruth
    """What was sent."""
