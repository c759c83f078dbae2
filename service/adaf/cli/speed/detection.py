"""`joint` detection against a conventional equaliser, and an untrained cell against a trained one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from adaf.cli.speed.conventional import Conventional
from adaf.cli.speed.timing import Task, interleaved, matmul_rate
from adaf.phy.frame.cell import Cell
from adaf.phy.receiver import Receiver
from adaf.phy.training.covariances import train
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import Simulation, simulate

BLOCKS = 14


@dataclass(frozen=True)
class Case:
    """It is timed in one of `stride` rounds. With `untrained`, also with no angles and after training."""

    scenario: Scenario
    snr_db: float
    stride: int
    untrained: bool = True


@dataclass(frozen=True)
class Row:
    """Median times in seconds. `share` is of the multiply rate, counting the equaliser's operations alone."""

    name: str
    seconds: float
    reference: str
    reference_seconds: float
    share: float
    on_air: float
    symbol_error_rate: float


def _wideband(
    angles: list[float], antennas: int, size: int, active: int, taps: int, spread: float
) -> Scenario:
    return Scenario(
        aoa_deg=angles,
        num_antennas=antennas,
        num_subcarriers=size,
        active_subcarriers=[*range(-active // 2, 0), *range(1, active // 2 + 1)],
        num_taps=taps,
        first_tap=-3,
        cp_length=9 * size // 128,
        subcarrier_spacing_hz=30e3,
        delay_spread=spread,
        # 72 rays a user. Richer channels make users easier to tell apart.
        num_paths=6,
    )


_LARGE = _wideband(np.linspace(30, 150, 16).tolist(), 64, 2048, 1200, 64, 10)
QUICK = {
    "fig4": Case(Scenario.preset("fig4"), 10, 20),
    "8 antennas": Case(_wideband([50, 75, 100, 125], 8, 512, 288, 24, 2), 28, 20),
}
SLOW = {
    "5G size": Case(_LARGE, 10, 70),
    "5G size, 120 km/h": Case(replace(_LARGE, speed_kmh=120), 10, 70, untrained=False),
}


def compare(name: str, case: Case, rounds: int, tick: Callable[[], object]) -> list[Row]:
    """Time one frame of the case. `tick` is called `rounds` + 1 times."""
    made = simulate(case.scenario, snr_db=case.snr_db, num_blocks=BLOCKS)
    conventional, cells = Conventional(made), {name: made.cell}
    references = {name: "equaliser"}
    if case.untrained:
        users = [replace(user, aoa_deg=None, angular_spread_deg=None) for user in made.cell.users]
        cells[f"{name}, untrained"] = blank = replace(made.cell, users=users)
        cells["trained"] = train(blank, soundings=made.soundings).cell
        references[f"{name}, untrained"] = "trained"
    detectors = {label: _Detector(cell, made) for label, cell in cells.items()}
    tasks: dict[str, Task] = {"equaliser": lambda _: conventional.detect(made.frame), **detectors}
    medians = {label: timing.median for label, timing in interleaved(tasks, rounds, tick).items()}
    least = conventional.operations(made.frame) / matmul_rate(np.complex64)
    return [
        Row(
            label,
            medians[label],
            reference,
            medians[reference],
            least / medians[label],
            seconds_on_air(made.cell),
            detectors[label].symbol_error_rate(),
        )
        for label, reference in references.items()
    ]


def seconds_on_air(cell: Cell) -> float:
    return BLOCKS * (1 + cell.cp_length / cell.num_subcarriers) / cell.subcarrier_spacing_hz


class _Detector:
    def __init__(self, cell: Cell, made: Simulation) -> None:
        self._receiver, self._made = Receiver(cell), made

    def __call__(self, _: int) -> None:
        self._found = self._receiver.detect(self._made.frame)

    def symbol_error_rate(self) -> float:
        """A user with no result has every symbol wrong."""
        rates = [
            1.0 if user.symbols is None else float(np.mean(np.abs(user.symbols - sent) > 1e-3))
            for user, sent in zip(self._found.users, self._made.truth.symbols, strict=True)
        ]
        return float(np.mean(rates))
