"""How much faster two workers decode a long recording than one: `python -m benchmarks.workers`.

Whole commands are timed, with their start and their search for each frame. It needs two idle cores.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

from adaf import simulate
from adaf.cli.endpoints import load_cell

CELL = Path(__file__).parents[1] / "examples" / "cells" / "renew.yaml"
TARGET = 1.6
_DISTINCT_FRAMES, _TRIAL_FRAMES = 16, 48


def write_recording(path: Path, frames: int) -> None:
    """Write bursts with pauses of any length between them."""
    cell, rng = load_cell(CELL)[1], np.random.default_rng(0)
    made = [simulate(cell, snr_db=20, seed=seed) for seed in range(_DISTINCT_FRAMES)]
    with path.open("wb") as file:
        for number in range(frames):
            each = made[number % len(made)]
            pause = rng.normal(size=(rng.integers(50, 400), 2 * cell.num_antennas)).view(complex)
            stream = np.concatenate([pause * np.sqrt(each.truth.noise_variance / 2), each.stream])
            file.write(stream.astype("<c8").tobytes())


def decode(path: Path, jobs: int) -> tuple[float, dict[str, bytes]]:
    """Return the command's seconds, and all that it saved."""
    out = path.with_suffix(".npz")
    words = ["detect", path, "--cell", CELL, "--start", "auto", "--jobs", jobs, "--out", out, "--force"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "adaf", *map(str, words)], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    with np.load(out) as saved:
        return seconds, {name: saved[name].tobytes() for name in saved}


def frames_for(path: Path, seconds: float) -> int:
    """Return about how many frames one worker decodes in that time. The first run may compile kernels."""
    times = []
    for frames in (1, 1, 1 + _TRIAL_FRAMES):
        write_recording(path, frames)
        times.append(decode(path, 1)[0])
    return round(seconds * _TRIAL_FRAMES / max(times[2] - times[1], 0.2))


@click.command()
@click.option("--seconds", default=150.0, show_default=True, help="About how long one worker should take.")
@click.option("--frames", type=click.IntRange(1), help="The recording's length, in place of --seconds.")
@click.option("--runs", default=1, show_default=True)
def main(seconds: float, frames: int | None, runs: int) -> None:
    """Fail if a run misses the target, or if the workers change a result."""
    ratios = []
    with TemporaryDirectory(prefix="adaf-") as folder:
        path = Path(folder, "long.fc32")
        frames = frames or frames_for(path, seconds)
        write_recording(path, frames)
        for _ in range(runs):
            (one, alone), (two, shared) = decode(path, 1), decode(path, 2)
            found = len(np.frombuffer(alone["start"]))
            if alone != shared or found != frames:
                raise click.ClickException(
                    f"found {found} of {frames} frames; same results: {alone == shared}"
                )
            ratios.append(one / two)
            click.echo(f"{frames} frames: one worker {one:.1f} s, two {two:.1f} s, ratio {ratios[-1]:.2f}")
    if min(ratios) < TARGET:
        raise click.ClickException(f"the target is {TARGET}")


if __name__ == "__main__":
    main()
