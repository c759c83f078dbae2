"""Finds each user alone, in a subspace of its own, by ADAF's cost; and judges what was found."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beamformers import Beams, beamform
from adaf.phy.methods.adaf.beams import Subspace, most_branches
from adaf.phy.methods.adaf.newton import Goal
from adaf.phy.methods.adaf.outputs import BeamOutputs
from adaf.phy.methods.adaf.solver import Users, solve
from adaf.phy.methods.adaf.statistics import CONVINCING, statistics_of, trades_cfo_for_delay
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.peaks import EDGE_MARGIN, Peak

# Evidence, in standard deviations of what white noise gives by chance. Other users' pilots give more: at
# DETECTED, about one silent user in a thousand passes among them, and at DETECTED_IN_NOISE among noise.
DETECTED, DETECTED_IN_NOISE = 8.5, 5.5
_PER_LOG_WIDTH = 0.5  # A wider search gives chance more tries. This offsets them for a tail of exp(-2·score).
_DISTINCT = 3.0  # Peaks whose scores differ by less are equally good.
_WIDEST_SINGLE_PEAK = 0.75  # A wider search can hold several good peaks, so it tries them all.
_ALIAS_REACH = 4.0  # How far past `max_cfo` to look for the truth behind a pilot's delay-CFO alias.
_ROUGH = 1.0  # At this tolerance one step is enough, and single precision for it.


class Acquisition:
    """The search for the users that `subspaces` lists, by their index in the cell."""

    def __init__(self, model: CellModel, subspaces: Mapping[int, Subspace]) -> None:
        self._model, self._subspaces, users = model, subspaces, range(len(model.cell.users))
        self._outputs = BeamOutputs(model, [subspaces[user] for user in sorted(subspaces)])
        counts = [len(subspaces[user].rows) if user in subspaces else 0 for user in users]
        self._branches = [min(counts[user], most_branches(model, user)) for user in users]
        self.reduced = [user for user in users if self._branches[user] < counts[user]]
        self._aliased = {user for user in subspaces if trades_cfo_for_delay(model, user)}
        statistics = statistics_of(model, self._branches)
        convincing = statistics.chance + CONVINCING * statistics.spread
        convincing[list(self._aliased)] = np.inf
        self._rough = Users(
            beams=self._outputs.rows,
            starts=np.cumsum([0, *counts]),
            statistics=statistics,
            single=model.single_vectors,
            double=np.empty((len(users), 0, 0), np.complex128),
            convincing=convincing,
        )

    @cached_property
    def _precise(self) -> Users:
        return self._rough._replace(double=self._model.pilot_vectors)

    @cached_property
    def _beams(self) -> Beams:
        model, users, directions = self._model, self._rough, self._outputs.weight_basis
        return Beams(directions, users.starts, users.statistics, model.pilot_responses, model.delay_forms)

    def find(
        self,
        block: Complex,
        users: Sequence[int],
        max_cfo: float,
        *,
        weights: bool,
        gain: float = 1.0,
        tolerance: float = 1e-2,
        threshold: float = DETECTED,
    ) -> list[Peak]:
        """Search `block` [N, M] for each of `users`. Weights are multiplied by `gain`.

        Newton's steps end when one, over the peak's width, has a square under `tolerance`.
        """
        outputs, goal = self._outputs(block), Goal(max_cfo + EDGE_MARGIN, tolerance)
        threshold += _PER_LOG_WIDTH * math.log(max(2 * max_cfo, 1))
        peaks = self._search(outputs, users, goal, threshold, gain if weights else None)
        for index, user in enumerate(users):
            if user in self._aliased and peaks[index].status == "ok":
                # Such a pilot fits almost as well a whole subcarrier from the truth, so look further out.
                (far,) = self._search(
                    outputs, [user], Goal(goal.limit + _ALIAS_REACH, tolerance), threshold, None
                )
                if abs(far.cfo) > goal.limit and far.score > peaks[index].score + _DISTINCT:
                    peaks[index] = far._replace(status="cfo_out_of_range")
        return peaks

    def _search(
        self, outputs: Complex, users: Sequence[int], goal: Goal, threshold: float, gain: float | None
    ) -> list[Peak]:
        known = self._rough if gain is None and goal.tolerance >= _ROUGH else self._precise
        if goal.limit >= _WIDEST_SINGLE_PEAK:
            known = known._replace(convincing=known.convincing + np.inf)
        wanted, peaks = np.array(users, np.int64), []
        table, whiteners, correlations = solve(outputs, known, wanted, goal)
        extras: list[tuple[float | None, Complex | None, float | None]] = [(None, None, None)] * len(users)
        if gain is not None:
            weights, sinrs, delays = beamform(self._beams, wanted, whiteners, correlations, gain)
            rows, end, extras = self._beams.directions.shape[1], 0, []
            for user, sinr, delay in zip(users, sinrs.tolist(), delays.tolist(), strict=True):
                start, end = end, end + rows * self._branches[user]
                own = self._outputs.at_antennas(self._subspaces[user], weights[start:end].reshape(rows, -1))
                extras.append((sinr, own, delay))
        for (cfo, cfo_std, score, lead, weak, energy), extra in zip(table.tolist(), extras, strict=True):
            status = "ambiguous_cfo" if lead < _DISTINCT else "ok"
            status = "cfo_out_of_range" if abs(cfo) >= goal.limit else status
            status = status if score > threshold else "not_detected"
            peaks.append(Peak(status, cfo, cfo_std, score, weak > 0, energy, *extra))
        return peaks
