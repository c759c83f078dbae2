"""Random draws of users over measured and ray-traced channels: `python -m benchmarks.channels [DRAWS]`.

Reads `channels/` under ADAF_REFERENCE_DATA. CFOs, data and noise are synthetic. Channels are cut to the
cell's taps, except in the "raw" row, which keeps what lies outside them: mostly the measurement's own noise.
"""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from adaf import Cell, Receiver, User, qpsk_pilot, train
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import modulate
from adaf.phy.numerics.runtime import prepare_process
from adaf.simulation.channels import complex_noise
from adaf.simulation.simulator import Truth
from benchmarks.accuracy import FIRST_SEED, METHODS, Tally

SIZE, TAPS, BLOCKS = 128, 16, 4
MEASURED_BINS, TRACED_BINS = np.arange(-50, 50), np.r_[-54:0, 1:55]
TRACED_SPACING_HZ = 30e3


def measured(folder: Path, array: str) -> list[np.ndarray]:
    """Return each position's response [A, M]."""
    return [np.load(path).T for path in sorted(folder.glob(f"kuleuven/{array}_*.npy"))]


def traced(folder: Path) -> list[np.ndarray]:
    """Return responses at a 64-antenna line along the y axis, with each position's first ray at delay 0."""
    responses = []
    for position in loadmat(folder / "deepmimo_new_york.mat")["channels"][0]:
        if (rays := position[0, 0][0]).size:
            phase, delay, power_db, _, _, azimuth, zenith = rays[:7].astype(float)
            gains = 10 ** (power_db / 20) * np.exp(1j * np.radians(phase))
            tones = np.exp(-2j * np.pi * np.outer(TRACED_BINS * TRACED_SPACING_HZ, delay - delay.min()))
            cosines = np.sin(np.radians(zenith)) * np.sin(np.radians(azimuth))
            responses.append((tones * gains) @ np.exp(-1j * np.pi * np.outer(cosines, np.arange(64))))
    return responses


def draws(
    responses: list[np.ndarray],
    bins: np.ndarray,
    first_tap: int,
    users: int,
    snr_db: float,
    raw: bool,
    count: int,
) -> Iterator[tuple[Cell, np.ndarray, np.ndarray, Truth]]:
    """Yield an untrained cell, its soundings, a frame and the truth."""
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        rng = np.random.default_rng(seed)
        chosen = np.stack([responses[index] for index in rng.choice(len(responses), users, replace=False)])
        chosen = chosen / np.sqrt(np.mean(np.abs(chosen) ** 2, axis=(1, 2), keepdims=True))
        pilots = np.stack([qpsk_pilot(len(bins), seed * users + k) for k in range(users)])
        cell = Cell(
            num_antennas=64,
            num_subcarriers=SIZE,
            num_taps=TAPS,
            cp_length=TAPS,
            first_tap=first_tap,
            active_subcarriers=bins.tolist(),
            users=[User(f"u{k}", pilot) for k, pilot in enumerate(pilots)],
        )
        model, cfo, noise = CellModel(cell), rng.uniform(-0.2, 0.2, users), 10 ** (-snr_db / 10)
        taps = np.linalg.pinv(model.tap_responses.T) @ chosen
        chosen = chosen if raw else model.tap_responses.T @ taps
        bits = rng.integers(0, 2, (users, BLOCKS - 1, 4 * len(bins)), np.uint8)
        symbols = modulate(bits, "16qam")
        sent = (
            np.concatenate([pilots[:, None], symbols], axis=1)[:, :, None]
            * chosen.transpose(0, 2, 1)[:, None]
        )
        turns = (
            np.exp(
                1j
                * 2
                * np.pi
                * (1 + cell.cp_length / cell.num_subcarriers)
                * np.outer(cfo, np.arange(BLOCKS))
            )[..., None]
            * model.rotation(cfo)[:, None]
        )
        alone = model.time_signal(sent).transpose(0, 1, 3, 2) * turns[..., None]
        soundings, frame = (
            x + np.sqrt(noise) * complex_noise(x.shape, rng) for x in (alone[:, 0], alone.sum(axis=0))
        )
        yield cell, soundings, frame, Truth(cfo, 0 * cfo, np.nan * cfo, symbols, bits, taps, noise)


def main() -> None:
    prepare_process()
    folder = Path(os.environ["ADAF_REFERENCE_DATA"], "channels")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for name, *setting in [
        ("measured line", measured(folder, "ula"), MEASURED_BINS, -6, 3, 25, False),
        ("measured line", measured(folder, "ula"), MEASURED_BINS, -6, 6, 25, False),
        ("measured line, raw", measured(folder, "ula"), MEASURED_BINS, -6, 6, 25, True),
        ("measured planar", measured(folder, "ura"), MEASURED_BINS, -6, 3, 25, False),
        ("measured distributed", measured(folder, "dis"), MEASURED_BINS, -6, 3, 25, False),
        ("ray-traced", traced(folder), TRACED_BINS, -4, 8, 15, False),
    ]:
        tallies, warnings = {method: Tally() for method in METHODS}, Counter[str]()
        for cell, soundings, frame, truth in draws(*setting, count):
            receiver = Receiver(train(cell, soundings=soundings).cell)
            for method, tally in tallies.items():
                estimate = receiver.estimate(frame[0], method=method)
                tally.add(cell, truth, estimate, receiver.detect(frame, method=method))
                warnings.update(f"{method}: {warning.code}" for warning in estimate.warnings)
        for method, tally in tallies.items():
            print(f"{name}, {setting[3]} users, {setting[4]} dB, {method}: {tally}")
        print(f"  warnings in {count} draws: {dict(warnings)}", flush=True)


if __name__ == "__main__":
    main()
