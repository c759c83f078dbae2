"""One frame's outcome under each method, and one cell's closed forms. Workers run these."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from adaf.analysis.bounds import single_user_bound
from adaf.analysis.closed_forms import ClosedForms
from adaf.analysis.figures.catalogue import MSE, SER, Sweep
from adaf.analysis.large_array import retained_information
from adaf.analysis.prediction import FORMS
from adaf.analysis.schedule import Schedule
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.protocol import Method
from adaf.phy.methods.rivals.rmce_iic import RmceIic
from adaf.phy.methods.rivals.ug import UserGrouping
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.runtime import prepare_process
from adaf.phy.receiver import Receiver
from adaf.phy.results import UserDetection, UserEstimate
from adaf.simulation.channels import complex_noise
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import Truth, simulate

BOUND, JOINT_BOUND = "single-user-bound", "joint-bound"

_FORCED = {"ug": UserGrouping, "rmce-iic": RmceIic}


@dataclass(frozen=True, slots=True)
class Sample:
    """A mean over one frame's `users`, and how many of them had each status other than "ok"."""

    value: float
    users: int
    failures: Counter[str] = field(default_factory=Counter)


# Keyed by metric, series (a method or a theoretical curve) and SNR.
Samples = dict[tuple[str, str, float], Sample]


class ForcingReceiver(Receiver):
    """Makes underdetermined methods answer anyway, so that a figure can show how they fail."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        usual, model = self._pipeline.method, self._pipeline.model

        @cache
        def method_of(method: str, dropped: tuple[int, ...]) -> Method:
            return (
                _FORCED[method](model(dropped), force=True) if method in _FORCED else usual(method, dropped)
            )

        self._pipeline.method = method_of


def run_frame(sweep: Sweep, scenario: Scenario, seed: int) -> Samples:
    """Send one draw of pilots, channels, CFOs, data and noise through every method at every SNR."""
    _prepare_once()
    clean = simulate(scenario, snr_db=None, num_blocks=sweep.num_blocks if sweep.detects else 1, seed=seed)
    noise = complex_noise(clean.frame.shape, np.random.default_rng([seed, 1]))
    receiver, truth = ForcingReceiver(clean.cell), clean.truth
    present = _present_users(scenario)
    bounds = single_user_bound(clean.cell, truth.channels, 1)[present]
    # The receiver is told the oscillators' tolerance, as it would be in service, and not the CFOs.
    max_cfo = max(0.5, scenario.max_cfo if scenario.cfo is None else float(np.abs(scenario.cfo).max()))
    samples: Samples = {}
    for snr_db in sweep.snrs_db:
        variance = 10 ** (-snr_db / 10)
        frame = clean.frame + variance**0.5 * noise
        samples[MSE, BOUND, snr_db] = Sample(variance * float(bounds.mean()), len(present))
        if sweep.joint_bound:
            schedule = Schedule(CellModel(clean.cell), dict.fromkeys(present, 1.0))
            shares = list(retained_information(schedule, variance).values())
            samples[MSE, JOINT_BOUND, snr_db] = Sample(
                variance * float(np.mean(bounds / shares)), len(present)
            )
        for method in sweep.methods:
            if sweep.detects:
                detected = receiver.detect(frame, method=method, max_cfo=max_cfo).users
                wrong = [_symbol_error_rate(detected[k].symbols, truth.symbols[k]) for k in present]
                samples[SER, method, snr_db] = _sample(wrong, detected, present)
            users = receiver.estimate(frame[0], method=method, max_cfo=max_cfo, include_weights=False).users
            samples[MSE, method, snr_db] = _sample(_squared_errors(users, truth, present), users, present)
    return samples


def run_theory(sweep: Sweep, scenario: Scenario, seed: int) -> Samples:
    """Evaluate the sweep's closed forms for one draw of pilots. One that fails any user is left out."""
    _prepare_once()
    model = CellModel(simulate(scenario, snr_db=None, num_blocks=1, seed=seed).cell)
    schedule = Schedule(model, dict.fromkeys(_present_users(scenario), 1.0), seed)
    users = [ClosedForms(schedule, k) for k in schedule.powers]
    samples: Samples = {}
    for snr_db in sweep.snrs_db:
        variance = 10 ** (-snr_db / 10)
        for name in sweep.forms:
            try:
                form = _simplified if name == "simplified" else FORMS[name]
                samples[MSE, name, snr_db] = Sample(
                    float(np.mean([form(u, variance) for u in users])), len(users)
                )
            except InputError:
                continue
    return samples


_prepare_once: Callable[[], None] = cache(prepare_process)


def _simplified(forms: ClosedForms, noise_variance: float) -> float:
    return forms.overlapping(noise_variance) if forms.overlaps else forms.separate(noise_variance)


def _present_users(scenario: Scenario) -> list[int]:
    present = [k for k in range(len(scenario.aoa_deg)) if k not in scenario.silent_users]
    if not present:
        raise InputError("no_users", "silent_users lists every user; expected at least one who transmits")
    return present


def _squared_errors(
    users: Sequence[UserEstimate | UserDetection], truth: Truth, present: list[int]
) -> list[float]:
    """A user with no estimate goes uncompensated, so its error is its whole CFO."""
    return [((users[k].cfo or 0.0) - truth.cfo[k]) ** 2 for k in present]


def _symbol_error_rate(decided: Complex | None, sent: Complex) -> float:
    return 1.0 if decided is None else float(np.mean(np.abs(decided - sent) > 1e-3))


def _sample(values: list[float], users: Sequence[UserEstimate | UserDetection], present: list[int]) -> Sample:
    failures = Counter(users[k].status for k in present if users[k].status != "ok")
    failures.update("false_alarm" for k, user in enumerate(users) if k not in present and user.status == "ok")
    return Sample(float(np.mean(values)), len(present), failures)
