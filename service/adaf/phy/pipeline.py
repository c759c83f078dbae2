"""The receiver's stages in order. A frame climbs only as far as it must:

1. one pass: the method fits the pilots from the last known CFOs, and the data are equalised once;
2. acquisition: the method searches for users, CFOs and delays, and fits them jointly;
3. decision-directed passes and non-linear detection, which `passes` holds;
4. diagnosis, after a failure or a contradiction.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import decodable_variance
from adaf.phy.intake.screening import Screened
from adaf.phy.interruption import checkpoint
from adaf.phy.methods import METHODS, build_method
from adaf.phy.methods.protocol import Fit, Method, Search
from adaf.phy.monitor.causes import DAMAGE, Case, diagnose
from adaf.phy.monitor.notices import summarise
from adaf.phy.monitor.quality import Detected
from adaf.phy.numerics.arrays import Complex
from adaf.phy.passes.detector import detect
from adaf.phy.records import Diagnosis
from adaf.phy.results import Stage


@dataclass(frozen=True, eq=False)
class Task:
    """What to do with the `clean` blocks. `prefixes` are as in `Framed`, at the blocks' scale."""

    method: str
    search: Search
    clean: Screened
    prefixes: Complex | None = None


@dataclass(frozen=True, eq=False)
class Reception:
    """What the stages made of a frame. `statuses` and `stages` are by index in the cell."""

    fit: Fit
    detected: Detected
    statuses: Mapping[int, str]
    stages: Mapping[int, Stage]
    warnings: tuple[Notice, ...]

    @property
    def errors(self) -> dict[int, float]:
        """The error variance of each detected user's data, which is NaN if it has none."""
        return {k: user.variance for k, user in self.detected.users.items()}


class Pipeline:
    """Keeps what depends only on the `cell`. Threads may share it."""

    def __init__(self, cell: Cell) -> None:
        self.cell, models = cell, lru_cache(maxsize=2)(partial(CellModel, cell))
        self.model: Callable[[tuple[int, ...]], CellModel] = models
        self.method: Callable[[str, tuple[int, ...]], Method] = lru_cache(maxsize=len(METHODS) + 1)(
            lambda method, dropped: build_method(method, models(dropped))
        )

    def receive(self, task: Task) -> Reception:
        reception = self._climb(task)
        if not self._in_doubt(reception):
            return reception
        checkpoint()
        diagnosis = self._diagnose(task, reception)
        return replace(
            reception,
            statuses={**reception.statuses, **diagnosis.withdrawn},
            stages={**reception.stages, **dict.fromkeys(diagnosis.withdrawn, "diagnosis")},
            warnings=diagnosis.warnings,
        )

    def _climb(self, task: Task) -> Reception:
        """Run the first three stages."""
        fit = self._fit(task, task.search)
        reception = self._detect(task, fit)
        if fit.stage == "one_pass" and task.search.last and self._undecodable(reception):
            # A start from the frame before may have held the fit in the wrong place.
            again = self._detect(task, self._fit(task, replace(task.search, last={}, thorough=True)))
            reception = min(reception, again, key=_shortfall)
        return reception

    def _fit(self, task: Task, search: Search) -> Fit:
        checkpoint()
        return self.method(task.method, task.clean.dropped).fit(task.clean.frame, search)

    def _detect(self, task: Task, fit: Fit) -> Reception:
        frame, search, detected = task.clean.frame, task.search, Detected()
        for link in fit.links:
            checkpoint()
            detected |= detect(self.cell, link, frame, with_data=search.with_data, prefixes=task.prefixes)
        fits = dict(zip(search.users, fit.users, strict=True))
        found = [k for k, user in fits.items() if user.cfo is not None]
        statuses = {k: user.status for k, user in fits.items()}
        judged = {k: detected.users[k].status for k in found if search.with_data and k in detected.users}
        statuses |= {k: status for k, status in judged.items() if status != "ok"}
        stages = dict.fromkeys(fits, fit.stage)
        stages |= {k: "decision_directed" for k in found if k in detected.users and detected.users[k].climbed}
        notices = summarise(self.cell, [each for each in detected.troubles if each.user in found])
        return Reception(fit, detected, statuses, stages, (*fit.warnings, *notices))

    def _undecodable(self, reception: Reception) -> bool:
        return any(
            error > decodable_variance(self.cell.users[k].modulation or self.cell.modulation)
            for k, error in reception.errors.items()
        )

    def _in_doubt(self, reception: Reception) -> bool:
        """Say whether something has failed, or contradicts the cell."""
        fit = reception.fit
        if fit.taps and fit.links and not reception.warnings and not fit.left_over:
            # Delays that were found, and data that fit, leave nothing to explain but noise.
            return any(user.cfo is None for user in fit.users)
        return (
            fit.suspect
            or any(user.status == "not_detected" for user in fit.users)
            or any(warning.code in DAMAGE for warning in reception.warnings)
            or self._undecodable(reception)
        )

    def _diagnose(self, task: Task, reception: Reception) -> Diagnosis:
        clean, fit, warnings = task.clean, reception.fit, reception.warnings
        model = self.model(clean.dropped)
        return diagnose(Case(model, clean.frame, task.search, fit, warnings, task.prefixes, clean.warnings))


def _shortfall(reception: Reception) -> tuple[int, float]:
    """Rank receptions by the users that they lack, and then by the errors of the rest."""
    errors = reception.errors
    ok = [k for k, status in reception.statuses.items() if status == "ok"]
    return -len(ok), float(np.nansum(np.log([errors.get(k, np.nan) for k in ok])))
