"""Moving users, imperfect radios and grids: `python -m benchmarks.frames [--frames N] [ROW...]`."""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed

from adaf import Receiver, Scenario, User, qpsk_pilot, simulate
from adaf.analysis import single_user_bound
from adaf.phy.numerics.runtime import prepare_process

# No constant in the receiver was chosen on these seeds.
FIRST_SEED = 600_000
USUAL = Scenario(
    aoa_deg=(50, 75, 100, 125),
    num_antennas=32,
    num_subcarriers=256,
    active_subcarriers=[*range(-96, 0), *range(1, 97)],
    cp_length=18,
    num_taps=18,
    first_tap=-3,
    delay_spread=2.0,
    subcarrier_spacing_hz=30e3,
)
# Each row gives what it changes of the scenario, its SNR in dB and its blocks.
ROWS = {
    "still": ({}, 15, 14),
    "300-kmh": ({"speed_kmh": 300}, 15, 14),
    "120-kmh-64qam": ({"speed_kmh": 120, "modulation": "64qam"}, 25, 14),
    "20-ppm": ({"clock_ppm": [20, -20, 20, -20]}, 15, 200),
    "phase-noise": ({"phase_noise_deg": 8}, 15, 14),
    "4x4": ({"num_antennas": 4, "angular_spread_deg": 40}, 25, 14),
    "8x8": (
        {"num_antennas": 8, "angular_spread_deg": 30, "aoa_deg": np.linspace(40, 140, 8).tolist()},
        25,
        14,
    ),
}
APART = 9  # Blocks between the two pilot blocks of the row "turns".


def tracked(row: str, frames: int) -> str:
    (changes, snr_db, blocks), rates, codes, spreads, clocks = ROWS[row], [], Counter(), [], []
    for seed in range(FIRST_SEED, FIRST_SEED + frames):
        made = simulate(replace(USUAL, **changes), snr_db=snr_db, num_blocks=blocks, seed=seed)
        detection = Receiver(made.cell).detect(made.frame)
        codes.update(warning.code for warning in detection.warnings)
        for k, user in enumerate(detection.users):
            rates.append(
                1 if user.symbols is None else np.mean(np.abs(user.symbols - made.truth.symbols[k]) > 1e-3)
            )
            spreads.append((user.doppler_spread_hz or 0, made.truth.doppler_spread_hz[k]))
            clocks += [] if user.clock_ppm is None else [user.clock_ppm - made.truth.clock_ppm[k]]
    seen, true = np.mean(spreads, axis=0)
    clock = f"clock error {np.sqrt(np.mean(np.square(clocks))):.1f} ppm" if clocks else "no clock"
    return (
        f"{row:15}SER {np.mean(rates):.1e}, Doppler spread {seen:.0f} Hz of {true:.0f}, "
        f"{clock}, warnings {dict(codes)}"
    )


def turns(frames: int) -> str:
    """Four users with two pilot blocks and no data, CFOs within ±0.45, 5 dB and 32 antennas."""
    errors, stds, bounds = [], [], []
    for seed in range(FIRST_SEED, FIRST_SEED + frames):
        cell, users = simulate(Scenario(aoa_deg=USUAL.aoa_deg, num_antennas=32), seed=seed).cell, []
        for k, user in enumerate(cell.users):
            grid = np.zeros((APART + 1, 64), complex)
            grid[[0, APART]] = qpsk_pilot(128, 4 * seed + k).reshape(2, 64)
            users.append(
                User(user.user_id, pilot_grid=grid, data_mask=np.zeros(grid.shape), aoa_deg=user.aoa_deg)
            )
        made = simulate(replace(cell, users=users), snr_db=5, seed=seed, max_cfo=0.45)
        found = Receiver(made.cell).estimate(frame=made.frame, include_weights=False).users
        errors += [
            np.inf if user.cfo is None else user.cfo - cfo
            for user, cfo in zip(found, made.truth.cfo, strict=True)
        ]
        stds += [user.cfo_std or 0 for user in found]
        bounds += list(single_user_bound(made.cell, made.truth.channels, made.truth.noise_variance))
    wrong = np.abs(errors) > 0.5 * 64 / (80 * APART)
    mse, covered = np.mean(np.square(errors)), np.mean(np.abs(errors) < 2 * np.array(stds))
    return (
        f"{'turns':15}{wrong.sum()} of {len(errors)} on a wrong turn, MSE {mse:.2e} = "
        f"{mse / np.mean(bounds):.2f} bounds, within 2 std {covered:.1%}"
    )


def report(row: str, frames: int) -> str:
    prepare_process()
    return turns(5 * frames) if row == "turns" else tracked(row, frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)} and turns; all by default")
    parser.add_argument("--frames", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    calls = (delayed(report)(row, arguments.frames) for row in arguments.rows or [*ROWS, "turns"])
    for line in Parallel(arguments.jobs, return_as="generator")(calls):
        print(line, flush=True)


if __name__ == "__main__":
    main()
