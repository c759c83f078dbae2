"""The way from the users' grids to the receiver's samples: radios, channels and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from adaf.phy.errors import check_integer, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real
from adaf.simulation.channels import Rays, complex_noise, draw_calibration, draw_profile, draw_rays
from adaf.simulation.scenario import Scenario
from adaf.simulation.waveform import Waveform

# A moving channel is a Taylor series over spans in which no ray turns by more than ±0.25 rad: good to 1e-5.
TAYLOR_TERMS, SPAN_RADIANS = 5, 0.5
_SPAN_VALUES = 2**18
# Leaves room in single precision for the users' gains and the FFT's.
_LARGEST_SYMBOL = 1e25


class Draws(NamedTuple):
    """A generator for each purpose, so that one option never changes what another draws."""

    setup: np.random.Generator
    fading: np.random.Generator
    payload: np.random.Generator
    noise: np.random.Generator
    sounding: np.random.Generator
    delays: np.random.Generator
    motion: np.random.Generator
    radios: np.random.Generator
    phase_noise: np.random.Generator
    prefix_noise: np.random.Generator

    @classmethod
    def of(cls, seed: int) -> "Draws":
        check_integer("seed", seed, 0)
        return cls._make([*np.random.default_rng(seed).spawn(9), np.random.default_rng([seed, 1])])


@dataclass(frozen=True, eq=False)
class Reception:
    """The `stream` [T, M] from the first prefix on, and its blocks without their prefixes, `frame` [B, N, M].

    `channels` [K, L, M] are the taps at the frame's start. `doppler_spread` [K] is in subcarrier spacings.
    """

    stream: Complex
    frame: Complex
    channels: Complex
    doppler_spread: Real


class Link:
    """A scenario's users and radios, drawn once. Of `cell`, only the numerology is used."""

    def __init__(self, cell: Cell, scenario: Scenario, snr_db: float | None, draws: Draws) -> None:
        if snr_db is not None:
            check_number("snr_db", snr_db, -100, 300)
        self._cell, self._scenario, self._draws = cell, scenario, draws
        users = len(scenario.aoa_deg)
        self.noise_variance = 0.0 if snr_db is None else 10 ** (-snr_db / 10)
        drawn = draws.fading.uniform(-scenario.max_cfo, scenario.max_cfo, users)
        self.cfo: Real = drawn if scenario.cfo is None else np.array(scenario.cfo, float)
        self.cfo_drift: Real = scenario.cfo_drift * draws.fading.choice([-1.0, 1.0], users)
        self.clock_ppm: Real = np.array(scenario.each(scenario.clock_ppm), float)
        self.profile = draw_profile(scenario, draws.delays)
        self._calibration = draw_calibration(scenario, draws.setup)
        self._tx_images = _phasors(scenario.tx_image_db, users, draws.radios)
        self._leaks = _phasors(scenario.carrier_leak_db, users, draws.radios)
        self._rx_images = _phasors(scenario.rx_image_db, cell.num_antennas, draws.radios)

    def send(self, grids: Complex, senders: Sequence[int] | None = None) -> Reception:
        """Send symbols [K, B, A] together, each grid from a user of its own unless `senders` names them.

        One user's grids come together. They share its oscillator, clock and delays, and fade apart.
        """
        check_number("the largest pilot or symbol", float(np.abs(grids).max()), 0, _LARGEST_SYMBOL)
        cell, draws = self._cell, self._draws
        prefixes = cell.prefixes_of(grids.shape[1])
        body = _bodies(prefixes, cell.num_subcarriers)
        stream = np.zeros((len(body), cell.num_antennas), np.complex64)
        channels = np.zeros((len(grids), len(self.profile.powers), cell.num_antennas), np.complex128)
        spreads = np.zeros(len(grids))
        times = np.arange(len(body)) - prefixes[0]
        oscillator = lru_cache(1)(lambda user: self._oscillator(user, times, float(self.cfo_drift[user])))
        for k, user in enumerate(senders or range(len(grids))):
            rays = self._rays(user, draws.fading)
            if user not in self._scenario.silent_users:
                channels[k] = rays.taps(rays.gains)
                spreads[k] = np.sqrt(np.average(rays.shifts**2, weights=np.abs(rays.gains) ** 2))
                self._add(
                    stream, self._echoes(user, grids[k], prefixes, times), oscillator(user), times, rays
                )
        if self.noise_variance:
            for rows, rng in ((body, draws.noise), (~body, draws.prefix_noise)):
                stream[rows] += self._noise((int(rows.sum()), cell.num_antennas), rng)
        stream = self._digitised(stream)
        return Reception(
            stream, stream[body].reshape(len(prefixes), -1, cell.num_antennas), channels, spreads
        )

    def sound(self, pilots: Complex) -> Complex:
        """Send each user's symbols [K, A] alone, under fading of their own. Return the blocks [K, N, M]."""
        cell, rng = self._cell, self._draws.sounding
        blocks = np.zeros((len(pilots), cell.num_subcarriers, cell.num_antennas), np.complex64)
        times = np.arange(cell.num_subcarriers)
        for user, block in enumerate(blocks):
            echoes = self._echoes(user, pilots[[user]], np.array([cell.cp_length]), times)
            self._add(block, echoes, self._oscillator(user, times, 0.0), times, self._rays(user, rng))
        if self.noise_variance:
            blocks += self._noise(blocks.shape, rng)
        return np.stack([self._digitised(block) for block in blocks])

    def _rays(self, user: int, fading: np.random.Generator) -> Rays:
        powers = self.profile.powers
        return draw_rays(self._scenario, user, powers, self._calibration, fading, self._draws.motion)

    def _oscillator(self, user: int, times: Integer, drift: float) -> Complex:
        size, length = self._cell.num_subcarriers, len(times)
        phases = 2 * np.pi / size * times * (self.cfo[user] + drift * times / (2 * length))
        if step_deg := self._scenario.each(self._scenario.phase_noise_deg)[user]:
            step = math.radians(step_deg) / math.sqrt(size + self._cell.cp_length)
            phases += np.cumsum(self._draws.phase_noise.normal(0, step, len(times)))
        carrier: Complex = np.exp(1j * phases).astype(np.complex64)
        return carrier

    def _add(self, out: Complex, echoes: list[Complex], carrier: Complex, times: Integer, rays: Rays) -> None:
        """Add one signal, at `times`, to `out` [T, M]."""
        speeds = 2 * np.pi / self._cell.num_subcarriers * rays.shifts
        fastest = float(np.abs(speeds).max())
        terms = TAYLOR_TERMS if fastest else 1
        span = _SPAN_VALUES / max(terms * len(echoes), out.shape[1])
        span = math.ceil(min(span, SPAN_RADIANS / fastest) if fastest else span)
        orders = np.arange(terms)[:, None, None]
        series = rays.gains * (1j * speeds * span) ** orders / np.maximum(orders, 1).cumprod(axis=0)
        for begin in range(0, len(times), span):
            checkpoint()
            part = slice(begin, begin + span)
            middle = times[part].mean()
            if fastest or not begin:
                taps = rays.taps(series * np.exp(1j * speeds * middle)).astype(np.complex64)
            powers = (((times[part] - middle) / span) ** orders).astype(np.float32) * carrier[part]
            sent = powers * np.stack([echo[part] for echo in echoes])
            out[part] += sent.reshape(-1, sent.shape[-1]).T @ taps.reshape(-1, out.shape[1])

    def _echoes(self, user: int, symbols: Complex, prefixes: Integer, times: Integer) -> list[Complex]:
        """Return what the user's radio sends, at `times`, under each tap's delay."""
        size, cyclic = self._cell.num_subcarriers, self.profile.cyclic
        waveform = Waveform(symbols, self._cell.bins, size, prefixes, 1 + self.clock_ppm[user] * 1e-6)
        leak = self._leaks[user] * math.sqrt(
            np.square(np.abs(symbols), dtype=float).sum() / (len(symbols) * size)
        )
        delays = self.profile.delays[user] - cyclic
        whole = np.floor(delays).astype(int)
        latest, reach = int(whole.max()), int(np.ptp(whole))
        # Taps that lie whole samples apart read one signal.
        keys = list(zip((delays - whole).round(9), cyclic, strict=True))
        signals = {}
        for key in set(keys):
            checkpoint()
            signal = waveform.sampled(*key, first=int(times[0]) - latest, count=len(times) + reach)
            signals[key] = signal + self._tx_images[user] * signal.conj() + leak
        return [signals[key][latest - lag :][: len(times)] for key, lag in zip(keys, whole, strict=True)]

    def _noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
        return math.sqrt(self.noise_variance) * complex_noise(shape, rng)

    def _digitised(self, samples: Complex) -> Complex:
        if self._scenario.rx_image_db is not None:
            samples = samples + self._rx_images * samples.conj()
        bits = self._scenario.adc_bits
        return samples if bits is None or not samples.any() else _quantised(samples, bits)


def _quantised(samples: Complex, bits: int) -> Complex:
    parts, top = samples.view(np.float32), 2 ** (bits - 1)
    # A full scale of √(2·bits) standard deviations balances rounding against clipping.
    step = math.sqrt(2 * bits * np.square(parts, dtype=float).mean()) / top
    levels: Complex = ((np.floor(parts / step).clip(-top, top - 1) + 0.5) * step).view(np.complex64)
    return levels


def _phasors(level_db: float | None, count: int, rng: np.random.Generator) -> Complex:
    phases = np.exp(2j * np.pi * rng.random(count))
    phasors: Complex = (phases * (0 if level_db is None else 10 ** (level_db / 20))).astype(np.complex64)
    return phasors


def _bodies(prefixes: Integer, size: int) -> Mask:
    """Mark the stream's samples that belong to no prefix."""
    lengths = np.column_stack([prefixes, np.full(len(prefixes), size)]).ravel()
    return np.repeat(np.tile([False, True], len(prefixes)), lengths)
