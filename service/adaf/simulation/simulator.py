"""Frames with known answers."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import fft

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.pilots import qpsk_pilot, zadoff_chu_pilot
from adaf.phy.frame.qam import BITS_PER_SYMBOL, modulate
from adaf.phy.frame.users import DEFAULT_SPREAD_DEG, User
from adaf.phy.numerics.arrays import Array, Complex, Real
from adaf.simulation.link import Draws, Link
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
CELL_STATES = (*_NUMEROLOGY, "pilots", "angle_error_deg")
_DRAWN_ANGLES_DEG = (30, 150)

# Entry k is user k's array. They are stacked where their shapes agree.
ByUser = Array | tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Truth:
    """What was sent.

    `cfo` [K] holds at the frame's start, and has moved by `cfo_drift` [K] at its end. `symbols[k]` and
    `bits[k]` are shaped as the receiver returns them; for the paper's frame they stack to [K, B-1, A] and
    [K, B-1, A × bits per symbol]. `channels` [K, L, M] (zero for a silent user) are the taps at the
    frame's start, at `tap_delays` [K, L]. `delay` [K] is their mean, weighted by their power.
    """

    cfo: Real
    cfo_drift: Real
    aoa_deg: Real
    symbols: ByUser
    bits: ByUser
    channels: Complex
    noise_variance: float
    tap_delays: Real | None = None
    delay: Real | None = None
    clock_ppm: Real | None = None
    doppler_spread_hz: Real | None = None


@dataclass(frozen=True, eq=False)
class Simulation:
    """A `frame` [B, N, M], and the `stream` [T, M] that it was cut from, which begins with the first prefix.

    `soundings` [K, N, M] are each user alone, sending its first block of pilots under fading of its own.
    """

    cell: Cell
    frame: Complex
    soundings: Complex
    truth: Truth
    stream: Complex


def simulate(
    scenario: Scenario | Cell | str,
    *,
    snr_db: float | None = 10.0,
    num_blocks: int | None = None,
    seed: int = 0,
    **changes: Any,
) -> Simulation:
    """Simulate one frame of a scenario, of a preset's name, or of a cell with its own grid and sectors.

    `snr_db` is a 0 dB user's symbol power over the noise power, per antenna; None adds no noise.
    `num_blocks` is 2 by default, unless the cell's grid states it. `changes` are fields of `Scenario`, such
    as `speed_kmh`. One seed gives one result, and the same cell, channels and CFOs at every SNR and length.
    """
    draws = Draws.of(seed)
    cell = scenario if isinstance(scenario, Cell) else None
    scenario = scenario_of(scenario, draws.setup, **changes)
    cell = cell or _cell_of(scenario, draws.setup)
    grids, symbols, bits = _fill(cell, frame_length(cell.num_blocks, num_blocks), draws.payload)
    link = Link(cell, scenario, snr_db, draws)
    received = link.send(grids)
    firsts = [blocks[0] for blocks in cell.grid.pilot_blocks]
    soundings = link.sound(cell.grid.pilots[np.arange(len(firsts)), firsts])
    tap_powers = np.sum(np.abs(received.channels) ** 2, axis=2) + np.finfo(float).tiny
    truth = Truth(
        link.cfo,
        link.cfo_drift,
        np.array(scenario.aoa_deg, float),
        _stacked(symbols),
        _stacked(bits),
        received.channels,
        link.noise_variance,
        tap_delays=link.profile.delays,
        delay=np.average(link.profile.delays, axis=1, weights=tap_powers),
        clock_ppm=link.clock_ppm,
        doppler_spread_hz=received.doppler_spread * cell.subcarrier_spacing_hz,
    )
    return Simulation(cell, received.frame, soundings, truth, received.stream)


def scenario_of(source: Scenario | Cell | str, rng: np.random.Generator, **changes: Any) -> Scenario:
    """Return the scenario that `source` stands for, with `changes`. `rng` draws angles that a grid lacks."""
    check_changes(changes, CELL_STATES if isinstance(source, Cell) else (), "cell")
    if isinstance(source, str):
        return Scenario.preset(source, **changes)
    if isinstance(source, Scenario):
        return replace(source, **changes) if changes else source
    if not source.users:
        raise InputError("no_users", "the cell has 0 users; expected at least 1")
    angles = changes.pop("aoa_deg") if "aoa_deg" in changes else _angles_of(source, rng)
    if len(angles) != len(source.users):
        raise InputError("wrong_shape", f"aoa_deg has {len(angles)} values; expected {len(source.users)}")
    spreads = [user.angular_spread_deg for user in source.users]
    changes.setdefault("angular_spread_deg", [DEFAULT_SPREAD_DEG if s is None else s for s in spreads])
    return Scenario(aoa_deg=angles, **_numerology(source), **changes)


def check_changes(changes: Iterable[str], stated: Sequence[str], source: str) -> None:
    """Refuse what is no field of a scenario, or is already `stated` by the `source`."""
    known = [field.name for field in fields(Scenario)]
    for name in changes:
        if name not in known:
            raise InputError("unknown_field", f"{name!r} is no field of a scenario; expected one of {known}")
        if name in stated:
            raise InputError(
                "conflicting_fields", f"{name} given with a {source}; expected the {source} to state it"
            )


def draw_angles(count: int, rng: np.random.Generator) -> list[float]:
    """Put each user in the middle half of a span of its own, so that no two coincide."""
    places = rng.permutation(count) + rng.uniform(0.25, 0.75, count)
    angles: list[float] = np.interp(places, (0, count), _DRAWN_ANGLES_DEG).tolist()
    return angles


def frame_length(stated: int | None, num_blocks: int | None) -> int:
    """Return B, from the length that a grid states and the one that was asked for."""
    if num_blocks is None:
        return stated or 2
    check_integer("num_blocks", num_blocks, 1)
    if stated not in (None, num_blocks):
        raise InputError("wrong_shape", f"num_blocks is {num_blocks}; expected the cell's {stated}, or none")
    return num_blocks


def _fill(cell: Cell, blocks: int, rng: np.random.Generator) -> tuple[Complex, list[Array], list[Array]]:
    """Put random data among the pilots. Return the grids [K, B, A], and each user's symbols and bits."""
    grid = cell.grid_of(blocks)
    modulations = [user.modulation or cell.modulation for user in cell.users]
    widths = np.array([BITS_PER_SYMBOL[name] for name in modulations])
    ends = np.cumsum(grid.data.sum(axis=(1, 2)) * widths)
    bits = np.split(rng.integers(0, 2, ends[-1], np.uint8), ends[:-1])
    grids, symbols = grid.pilots.copy(), []
    for k, user in enumerate(cell.users):
        if user.data_mask is None:
            bits[k] = bits[k].reshape(-1, len(cell.bins) * widths[k])
        symbols.append(modulate(bits[k], modulations[k], cell.bit_mapping))
        grids[k][grid.data[k]] = symbols[k].ravel()
        if user.transform_precoding:
            for block in np.flatnonzero(grid.data[k].any(axis=1)):
                row, used = grids[k, block], grid.data[k, block]
                row[used] = fft.fft(row[used], norm="ortho")
    return grids, symbols, bits


def _stacked(arrays: list[Array]) -> ByUser:
    return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else tuple(arrays)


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


def _angles_of(cell: Cell, rng: np.random.Generator) -> list[float]:
    angles = [user.aoa_deg for user in cell.users]
    if None not in angles:
        return [angle for angle in angles if angle is not None]
    if cell.num_blocks is None:
        raise InputError(
            "untrained",
            f"user {cell.users[angles.index(None)].user_id!r} has no aoa_deg to simulate; "
            "give angles or train the cell",
        )
    drawn = draw_angles(len(angles), rng)
    return [other if angle is None else angle for angle, other in zip(angles, drawn, strict=True)]
