"""The figures of docs/accuracy.md: `python -m benchmarks.accuracy [--frames N] [GROUP...]`."""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from joblib import Parallel, delayed

from adaf import Cell, Receiver, Scenario, User, simulate, train
from adaf.analysis import single_user_bound
from adaf.phy.numerics.runtime import prepare_process
from adaf.phy.results import Detection, Estimate
from adaf.simulation.simulator import Truth

METHODS = ("adaf", "joint")
# No constant in the receiver was chosen on these seeds.
FIRST_SEED = 500_000


@dataclass(frozen=True)
class Point:
    name: str
    scenario: Scenario
    snrs_db: tuple[float, ...] = (10,)
    blocks: int = 2
    knows: str = "angles"  # Or "soundings", or "nothing".
    max_cfo: float = 0.5
    taps_stated: bool = True
    thinning: int = 1  # Slow points use this many times fewer frames.


def fig4(**changes: object) -> Scenario:
    return Scenario.preset("fig4", **changes)


SWEEP, WIDE_SWEEP = (0, 10, 20, 30), (-5, 0, 10, 20, 30)
UNCALIBRATED = fig4(phase_error_deg=180, gain_error_db=3)
GROUPS = {
    "paper": [
        Point(f"{name}, M={size}", Scenario.preset(name, num_antennas=size), SWEEP)
        for name in ("fig3", "fig4")
        for size in (64, 128)
    ],
    "untapped": [
        Point(
            f"{name}, M={size}, no taps", Scenario.preset(name, num_antennas=size), SWEEP, taps_stated=False
        )
        for name in ("fig3", "fig4")
        for size in (64, 128)
    ],
    "crowded": [
        Point("18 users", Scenario(aoa_deg=np.linspace(30, 150, 18).tolist())),
        Point("shared angles", Scenario(aoa_deg=(60, 60, 90, 90, 90, 120, 120), num_antennas=64)),
    ],
    "mismatch": [
        Point("10 deg errors", Scenario.preset("fig5"), WIDE_SWEEP),
        Point("side clusters", Scenario.preset("fig7"), WIDE_SWEEP),
        Point("20 dB spread", fig4(power_db=(10, -10, 5, -5, 7.5, -7.5, 0, 2.5, -2.5)), WIDE_SWEEP),
    ],
    "frames": [
        Point("14 blocks", fig4(), (0, 10), blocks=14),
        Point("200 blocks, drift", fig4(cfo_drift=0.01), blocks=200, thinning=10),
    ],
    "training": [
        Point("sounded", fig4(), knows="soundings"),
        Point("untrained", fig4(), knows="nothing", thinning=5),
        Point("uncalibrated", UNCALIBRATED, knows="soundings", thinning=5),
    ],
    "other": [
        Point("3 silent", Scenario.preset("fig3", silent_users=(1, 4, 7)), (0, 10, 30), blocks=1),
        Point("CFO to 4", fig4(max_cfo=4), max_cfo=4, thinning=4),
        Point("steep profile", fig4(delay_profile=(0.4 ** np.arange(10)).tolist()), thinning=4),
        Point("M=16, 3 users", Scenario(aoa_deg=(50, 90, 130), num_antennas=16), (20,)),
        Point("M=512", fig4(num_antennas=512), thinning=10),
    ],
}


@dataclass
class Tally:
    """Per-user outcomes. A missed user is counted, and adds to no mean."""

    values: dict[str, list[float]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, cell: Cell, truth: Truth, estimate: Estimate, detection: Detection | None) -> None:
        bounds = single_user_bound(cell, truth.channels, truth.noise_variance)
        for k, user in enumerate(estimate.users):
            present = np.isfinite(bounds[k])
            self.counts["present" if present else "silent"] += 1
            self.counts["missed" if present else "invented"] += present == (user.cfo is None)
            if not present or user.cfo is None or user.cfo_std is None:
                continue
            error = user.cfo - truth.cfo[k]
            self.note(mse=error**2, bound=bounds[k], covered=abs(error) < 2 * user.cfo_std)
            if detection is not None:
                decoded = detection.users[k]
                if decoded.symbols is None or decoded.cfo is None:
                    self.note(ser=1.0)
                    continue
                frame_error = decoded.cfo - truth.cfo[k] - truth.cfo_drift[k] / 2
                self.note(
                    ser=np.mean(np.abs(decoded.symbols - truth.symbols[k]) > 1e-3), frame=frame_error**2
                )

    def note(self, **values: float) -> None:
        for name, value in values.items():
            self.values.setdefault(name, []).append(value)

    def __str__(self) -> str:
        mean = {
            name: np.mean(self.values.get(name, np.nan))
            for name in ("mse", "bound", "covered", "ser", "frame")
        }
        counts = self.counts
        return (
            f"MSE {mean['mse']:.2e} = {mean['mse'] / mean['bound']:6.2f} bounds, SER {mean['ser']:.1e}, "
            f"detect MSE {mean['frame']:.1e}, within 2 std {mean['covered']:.1%}, "
            f"missed {counts['missed']}/{counts['present']}, invented {counts['invented']}/{counts['silent']}"
        )


def run(point: Point, frames: int, first_seed: int) -> Iterator[str]:
    tallies = {(snr_db, method): Tally() for snr_db in point.snrs_db for method in METHODS}
    angles = Tally()
    for seed in range(first_seed, first_seed + max(frames // point.thinning, 1)):
        receiver = None
        for snr_db in point.snrs_db:
            made = simulate(point.scenario, snr_db=snr_db, num_blocks=point.blocks, seed=seed)
            cell = made.cell
            if point.knows != "angles":
                cell = replace(cell, users=[User(user.user_id, user.pilot) for user in cell.users])
            if point.knows == "soundings":
                cell, receiver = train(cell, soundings=made.soundings).cell, None
                angles.note(error=np.mean(([user.aoa_deg for user in cell.users] - made.truth.aoa_deg) ** 2))
            receiver = receiver or Receiver(cell if point.taps_stated else replace(cell, num_taps=None))
            for method in METHODS:
                options = {"method": method, "max_cfo": point.max_cfo}
                estimate = receiver.estimate(made.frame[0], include_weights=False, **options)
                detection = receiver.detect(made.frame, **options) if point.blocks > 1 else None
                tallies[snr_db, method].add(cell, made.truth, estimate, detection)
    for (snr_db, method), tally in tallies.items():
        yield f"{point.name:22}{snr_db:3} dB {method:6}{tally}"
    if angles.values:
        yield f"{point.name:22} angle error {np.sqrt(np.mean(angles.values['error'])):.2f} deg RMS"


def report(point: Point, frames: int, first_seed: int) -> str:
    prepare_process()
    return "\n".join(run(point, frames, first_seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    points = [point for group in arguments.groups or GROUPS for point in GROUPS[group]]
    for lines in Parallel(arguments.jobs, return_as="generator")(
        delayed(report)(point, arguments.frames, arguments.first_seed) for point in points
    ):
        print(lines, flush=True)


if __name__ == "__main__":
    main()
