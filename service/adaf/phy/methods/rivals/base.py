"""The frame of a rival method: fit each group of users over its directions, then judge and report."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.rivals.channels import (
    Channels,
    data_sinr_db,
    estimate_channels,
    mean_delay,
    nulling_weights,
)
from adaf.phy.methods.rivals.least_squares import Solution, energy, refine
from adaf.phy.methods.rivals.significance import GroupFit, cfo_deviations, disturbance, pilot_bins, settle
from adaf.phy.methods.verdicts import status_notices, users_notice
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.records import ChannelEstimate
from adaf.phy.sync.peaks import EDGE_MARGIN

# A forced fit has no residual to measure its error by; the phase tracker starts from this.
_FORCED_CFO_STD = 0.02
# The share of a user's energy that can leak into another sector's beams.
_LEAKAGE = 0.03
_ROUNDING = 1e-6  # Of the strongest branch: what single precision leaves of a noiseless one.
_UNDERDETERMINED = (
    "are fitted together, which takes {} unknowns ({} taps and a CFO each) from {} pilots; use method "
    "'joint' or 'adaf', or schedule fewer users"
)
_MOVING = "were still moving when their fit ended"


@dataclass(frozen=True, eq=False)
class Group:
    """Users fitted together over orthonormal `directions` [M, Q]; None stands for the antennas themselves."""

    users: Sequence[int]
    directions: Complex | None

    def project(self, samples: Complex) -> Complex:
        return samples if self.directions is None else samples @ self.directions

    def weights(self, combination: Complex) -> Complex:
        full = combination if self.directions is None else self.directions @ combination
        return np.ascontiguousarray(full, np.complex64)


class Rival(ABC):
    """A method is its `groups` and its starting CFOs. By default each group is detected jointly.

    With `force`, an underdetermined group still gets CFOs and data, so that figures can show the failure.
    """

    def __init__(self, model: CellModel, groups: Sequence[Group], force: bool) -> None:
        self._model, self._groups, self._force = model, groups, force

    @abstractmethod
    def _start(self, group: Group, block: Complex, limit: float) -> Real:
        """Return the CFOs from which the group's fit descends."""

    def _branches(self, group: Group, solution: Solution) -> tuple[Group, Solution]:
        """Return the directions in which data are combined, and the fit over them."""
        return group, solution

    def _weights(self, group: Group, channels: Channels, index: int) -> Complex:
        return group.weights(nulling_weights(self._model, channels, index))

    def _link(
        self, group: Group, block: Complex, solution: Solution, stds: Real, channels: Channels
    ) -> ChannelEstimate:
        model, cfos = self._model, solution.cfos
        return ChannelEstimate(
            model=model,
            users=list(solution.users),
            blocks=np.zeros(1, int),
            origins=np.zeros(len(cfos)),
            cfos=cfos,
            within_cfos=cfos,
            within_stds=stds,
            taps=(channels.taps * model.centred_rotation(cfos)[:, :1, None].conj()).astype(np.complex64),
            noise=np.full(len(cfos), channels.noise_variance + channels.error_variance),
            combiner=None if group.directions is None else group.directions.astype(np.complex64),
        )

    def fit(self, frame: Complex, search: Search) -> Fit:
        cell, warnings, suspect = self._model.cell, [], False
        links: list[ChannelEstimate] = []
        found: dict[int, UserFit] = {}
        for group in self._groups:
            if set(group.users).isdisjoint(search.users):
                continue
            checkpoint()
            unknowns, pilots = (
                len(group.users) * (len(cell.delays) + 1),
                len(pilot_bins(self._model, group.users)),
            )
            result = self._fit(group, frame[0], search.max_cfo + EDGE_MARGIN, unknowns > pilots)
            if unknowns > pilots:
                detail = _UNDERDETERMINED.format(unknowns, cell.num_taps, pilots)
                warnings.append(users_notice(cell, "underdetermined", group.users, detail, "method"))
            else:
                suspect |= result.weak or any(status != "ok" for status in result.statuses.values())
            if not result.converged:
                warnings.append(users_notice(cell, "not_converged", group.users, _MOVING, "method"))
            found |= {user: UserFit(status) for user, status in result.statuses.items()}
            if result.solution is not None:
                fits, own = self._describe(group, frame[0], result.solution, search, result.statuses)
                found, links = found | fits, links + own
        users = tuple(found.get(user) or UserFit("untrained") for user in search.users)
        directed = all(group.directions is not None for group in self._groups)
        return Fit(
            users,
            (*warnings, *status_notices(cell, search, users)),
            suspect,
            tuple(links),
            directed=directed,
            stage="acquisition",
        )

    def _fit(self, group: Group, block: Complex, limit: float, underdetermined: bool) -> GroupFit:
        refused = dict.fromkeys(group.users, "underdetermined")
        if underdetermined and not self._force:
            return GroupFit(None, refused)
        signals = group.project(block).astype(np.complex128)
        start = Solution(self._model, group.users, signals, self._start(group, block, limit))
        if underdetermined:
            # Once the taps alone fill the pilots, every CFO fits perfectly and there is no way downhill.
            full = len(start.gram) >= len(pilot_bins(self._model, group.users))
            return GroupFit(start if full else refine(start, limit)[0], refused)
        result = settle(start, limit)
        self._doubt_shared_pilots(result, block)
        return result

    def _doubt_shared_pilots(self, result: GroupFit, block: Complex) -> None:
        """A pilot cannot say which of its two users sent it; only separate directions can."""
        solution = result.solution
        if solution is None:
            return
        for pair in self._model.cell.lookalikes:
            fitted = [index for index, user in enumerate(solution.users) if user in pair]
            if fitted and all(user in result.statuses for user in pair):
                result.statuses |= dict.fromkeys(pair, "ambiguous_cfo")
            elif fitted:
                span = solution.spans[fitted[0]]
                if energy(solution.matched[span]) < _LEAKAGE * energy(
                    solution.columns[:, span].conj().T @ block
                ):
                    result.statuses[solution.users[fitted[0]]] = "not_detected"

    def _describe(
        self, group: Group, block: Complex, solution: Solution, search: Search, statuses: dict[int, str]
    ) -> tuple[dict[int, UserFit], list[ChannelEstimate]]:
        forced, fits = statuses[solution.users[0]] == "underdetermined", {}
        stds = np.full(len(solution.users), _FORCED_CFO_STD) if forced else cfo_deviations(solution)
        group, solution = self._branches(group, solution)
        channels = estimate_channels(solution)
        sinrs = None if forced else data_sinr_db(self._model, channels, disturbance(solution, 0).covariance)
        for index, user in enumerate(solution.users):
            if user not in search.users or not (forced or statuses[user] == "ok"):
                continue
            weights, own = None, solution.columns[:, solution.spans[index]]
            if search.include_weights:
                weights = search.gain * _noise_equalised(self._weights(group, channels, index), block, own)
            cfo, sinr = float(solution.cfos[index]), None if sinrs is None else float(sinrs[index])
            delay = mean_delay(self._model, channels.taps[index])
            fits[user] = UserFit(statuses[user], cfo, float(stds[index]), sinr, weights, delay)
        return fits, [self._link(group, block, solution, stds, channels)] if search.detecting else []


def _noise_equalised(weights: Complex, block: Complex, pilot_basis: Complex) -> Complex:
    """Scale each branch so that what the pilot leaves of it has unit energy, and put the strongest first."""
    branches = block @ weights
    explained = pilot_basis @ (pilot_basis.conj().T @ branches)
    signal = np.linalg.norm(explained, axis=0)
    left = np.maximum(np.linalg.norm(branches - explained, axis=0), _ROUNDING * signal.max())
    return np.ascontiguousarray((weights / left)[:, np.argsort(-signal / left)], np.complex64)
