"""What to simulate for each figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.methods import method_names
from adaf.simulation.scenario import Scenario

MSE, SER = "mse", "ser"
ALL_METHODS = tuple(method_names())
DEFAULT_SNRS_DB = (-10, -5, 0, 5, 10, 20, 30)


@dataclass(frozen=True)
class Case:
    """A scenario, and the `label` that tells it from others with as many antennas and users."""

    scenario: Scenario
    label: str = ""


@dataclass(frozen=True)
class Figure:
    """One PNG and one CSV. `name` is their stem."""

    name: str
    title: str
    metrics: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Frames of every case at every SNR, and the figures drawn from them.

    `trials` counts frames a point. `forms` names the closed forms to draw beside them.
    """

    name: str
    figures: Sequence[Figure]
    cases: Sequence[Case]
    methods: Sequence[str]
    trials: int
    quick_trials: int
    snrs_db: Sequence[float] = DEFAULT_SNRS_DB
    forms: Sequence[str] = ()
    joint_bound: bool = False
    num_blocks: int = 2

    @property
    def detects(self) -> bool:
        return any(SER in figure.metrics for figure in self.figures)


def scenario_sweep(name: str, scenario: Scenario, num_blocks: int) -> Sweep:
    return Sweep(
        name=name,
        figures=[Figure(name, name, (MSE, SER) if num_blocks > 1 else (MSE,))],
        cases=[Case(scenario, name)],
        methods=ALL_METHODS,
        trials=100,
        quick_trials=10,
        num_blocks=num_blocks,
    )


def _pair(name: str, subject: str) -> list[Figure]:
    return [
        Figure(f"{name}a", f"CFO error: {subject}", (MSE,)),
        Figure(f"{name}b", f"Symbol errors: {subject}", (SER,)),
    ]


def _arrays(preset: str) -> list[Case]:
    return [Case(Scenario.preset(preset, num_antennas=size)) for size in (64, 128)]


def _evenly_spaced(users: int) -> Case:
    return Case(Scenario(aoa_deg=np.linspace(30, 150, users).tolist()))


SWEEPS = (
    Sweep(
        name="fig3",
        figures=[
            Figure("fig3", "Analysis against simulation: nine users, eight of them in close pairs", (MSE,))
        ],
        cases=_arrays("fig3"),
        methods=("joint", "adaf"),
        trials=400,
        quick_trials=30,
        snrs_db=range(0, 31, 5),
        forms=("finite-sample", "full", "simplified", "large-array"),
    ),
    Sweep(
        name="fig4",
        figures=_pair("fig4", "nine users with overlapping sectors"),
        cases=_arrays("fig4"),
        methods=ALL_METHODS,
        trials=80,
        quick_trials=12,
    ),
    Sweep(
        name="fig5",
        figures=_pair("fig5", "nine users whose stated angles are wrong"),
        cases=[
            Case(
                Scenario.preset("fig5", num_antennas=size, angle_error_deg=error),
                f"wrong by up to {error}°" if error else "true angles",
            )
            for size in (64, 128)
            for error in (0, 5, 10)
        ],
        methods=("joint", "adaf", "jsfa"),
        trials=20,
        quick_trials=5,
    ),
    Sweep(
        name="fig7",
        figures=_pair("fig7", "seven users, each with a side cluster in a neighbour's sector"),
        cases=[
            Case(Scenario.preset("fig7", side_cluster_power_db=power), f"side cluster at {power} dB")
            for power in (-15, -10, -5, -3, 0)
        ],
        methods=("joint", "adaf", "jsfa", "ug"),
        trials=20,
        quick_trials=5,
    ),
    Sweep(
        name="users",
        figures=[Figure("users", "More users between 30° and 150°", (MSE, SER))],
        cases=[_evenly_spaced(users) for users in (2, 4, 5, 7, 9, 12, 15, 18, 24)],
        methods=ALL_METHODS,
        trials=40,
        quick_trials=8,
        snrs_db=(10,),
        joint_bound=True,
    ),
)
