"""Frames with known answers."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.pilots import qpsk_pilot, zadoff_chu_pilot
from adaf.phy.frame.qam import BITS_PER_SYMBOL, modulate
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.simulation.channels import complex_noise, draw_calibration, draw_channels
from adaf.simulation.scenario import Scenario

# The fields that a scenario and a cell share.
_NUMEROLOGY = (
    "num_antennas",
    "num_subcarriers",
    "num_taps",
    "cp_length",
    "subcarrier_spacing_hz",
    "antenna_spacing",
    "first_tap",
    "modulation",
    "active_subcarriers",
)


@dataclass(frozen=True, eq=False)
class Truth:
    """What was sent.

    `cfo` [K] holds at the frame's start, and has moved by `cfo_drift` [K] at its end. `symbols` is
    [K, B-1, A], `bits` [K, B-1, A × bits per symbol] and `channels` [K, L, M] (zero for a silent user).
    """

    cfo: Real
    cfo_drift: Real
    aoa_deg: Real
    symbols: Complex
    bits: Integer
    channels: Complex
    noise_variance: float


@dataclass(frozen=True, eq=False)
class Simulation:
    """A `frame` [B, N, M], and `soundings` [K, N, M] of each user alone, under fading of their own."""

    cell: Cell
    frame: Complex
    soundings: Complex
    truth: Truth


def simulate(
    scenario: Scenario | Cell | str, *, snr_db: float | None = 10.0, num_blocks: int = 2, seed: int = 0
) -> Simulation:
    """Simulate one frame of a scenario, of a preset's name, or of a cell with its own pilots and sectors.

    `snr_db` is a 0 dB user's symbol power over the noise power, per antenna; None adds no noise. One
    seed gives one result, and the same cell, channels and CFOs at every SNR and frame length.
    """
    check_integer("num_blocks", num_blocks, 1)
    check_integer("seed", seed, 0)
    if snr_db is not None:
        check_number("snr_db", snr_db, -100, 300)
    setup, fading, payload, noise, sounding = np.random.default_rng(seed).spawn(5)
    if isinstance(scenario, Cell):
        cell, scenario = scenario, _scenario_of(scenario)
    else:
        scenario = Scenario.preset(scenario) if isinstance(scenario, str) else scenario
        cell = _cell_of(scenario, setup)
    model, users = CellModel(cell), len(cell.users)

    cfo = fading.uniform(-scenario.max_cfo, scenario.max_cfo, users)
    if scenario.cfo is not None:
        cfo = np.array(scenario.cfo, float)
    drift = scenario.cfo_drift * fading.choice([-1.0, 1.0], users)
    calibration = draw_calibration(scenario, setup)
    channels = draw_channels(scenario, fading) * calibration
    channels[list(scenario.silent_users)] = 0
    width = len(cell.bins) * BITS_PER_SYMBOL[cell.modulation]
    bits = payload.integers(0, 2, (users, num_blocks - 1, width), np.uint8)
    symbols = modulate(bits, cell.modulation)
    pilots = np.stack([user.pilot for user in cell.users])[:, None]
    variance = 0.0 if snr_db is None else 10 ** (-snr_db / 10)

    frame = transmit(model, np.concatenate([pilots, symbols], axis=1), channels, cfo, drift)
    frame += math.sqrt(variance) * complex_noise(frame.shape, noise)
    earlier = draw_channels(scenario, sounding) * calibration
    soundings = np.concatenate([transmit(model, pilots[[k]], earlier[[k]], cfo[[k]]) for k in range(users)])
    soundings += math.sqrt(variance) * complex_noise(soundings.shape, sounding)
    truth = Truth(cfo, drift, np.array(scenario.aoa_deg, float), symbols, bits, channels, variance)
    return Simulation(cell, frame, soundings, truth)


def transmit(
    model: CellModel, symbols: Complex, channels: Complex, cfo: Real, drift: Real | None = None
) -> Complex:
    """Return the noiseless frame [B, N, M] for symbols [K, B, A] sent through taps [K, L, M]."""
    size, blocks = model.cell.num_subcarriers, symbols.shape[1]
    period = size + model.cell.cp_length
    frame = np.empty((blocks, size, channels.shape[-1]), np.complex64)
    for block in range(blocks):
        sample = block * period + np.arange(size)
        cycles = np.outer(cfo, sample)
        if drift is not None:
            cycles += np.outer(drift, sample**2 / (2 * blocks * period))
        sent = np.exp(2j * np.pi * cycles / size)[..., None] * model.convolution_matrix(symbols[:, block])
        frame[block] = np.tensordot(sent, channels, ([0, 2], [0, 1]))
    return frame


def _numerology(source: Scenario | Cell) -> dict[str, Any]:
    return {name: getattr(source, name) for name in _NUMEROLOGY}


def _cell_of(scenario: Scenario, rng: np.random.Generator) -> Cell:
    length, count = len(Cell(users=(), **_numerology(scenario)).bins), len(scenario.aoa_deg)
    seeds = rng.integers(2**62, size=count)
    if scenario.pilots == "qpsk":
        pilots = [qpsk_pilot(length, int(seed)) for seed in seeds]
    else:
        roots = list(islice((root for root in range(1, length) if math.gcd(root, length) == 1), count))
        if len(roots) < count:
            raise InputError(
                "invalid_pilot",
                f"aoa_deg lists {count} users; length {length} has {len(roots)} Zadoff-Chu roots",
            )
        pilots = [zadoff_chu_pilot(length, root) for root in roots]
    stated = np.clip(
        np.array(scenario.aoa_deg) + scenario.angle_error_deg * rng.uniform(-1, 1, count), 0, 180
    )
    users = [
        User(f"u{k}", pilots[k], aoa_deg=float(stated[k]), angular_spread_deg=float(scenario.spreads_deg[k]))
        for k in range(count)
    ]
    return Cell(users=users, **_numerology(scenario))


def _scenario_of(cell: Cell) -> Scenario:
    sectors = []
    for user in cell.users:
        if user.sector is None:
            raise InputError(
                "untrained",
                f"user {user.user_id!r} has no aoa_deg to simulate; give angles or train the cell",
            )
        sectors.append(user.sector)
    return Scenario(
        aoa_deg=[aoa for aoa, _ in sectors],
        angular_spread_deg=[spread for _, spread in sectors],
        **_numerology(cell),
    )
