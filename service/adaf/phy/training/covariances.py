"""Learns where each user's signal comes from: its sector and its spatial covariance.

`observe` does the signal processing and `blend` folds the result into a cell, so that a store can
repeat the cheap second step on a newer version of the cell.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.errors import InputError, Notice, check_number
from adaf.phy.estimation.angles import fit_sector
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import Training, User
from adaf.phy.frame.views import lone_view
from adaf.phy.intake.framing import Layout, to_frame, to_pilots
from adaf.phy.intake.screening import screen
from adaf.phy.methods.adaf.beams import sector_share
from adaf.phy.methods.protocol import Search
from adaf.phy.monitor.causes import Case, diagnose
from adaf.phy.numerics.arrays import Complex
from adaf.phy.records import Diagnosis
from adaf.phy.training.channels import covariance_of, from_frame, from_sounding

DEFAULT_FORGETTING = 0.8
_MEANINGFUL_SHARE = 0.5  # Angles say little of a user if their sector holds under this share of its power.


@dataclass(frozen=True, eq=False)
class Observation:
    """The covariances [M, M], of trace M, that one call saw of the users of `cell`, by id."""

    cell: Cell
    covariances: Mapping[str, Complex]
    warnings: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class TrainResult:
    cell: Cell
    warnings: tuple[Notice, ...]


def train(
    cell: Cell,
    *,
    soundings: Mapping[str, ArrayLike] | Complex | None = None,
    training_block: ArrayLike | None = None,
    frame: ArrayLike | None = None,
    forgetting: float = DEFAULT_FORGETTING,
    max_cfo: float = 0.5,
    ignore_antennas: Sequence[int] = (),
    layout: Layout | None = None,
) -> TrainResult:
    """Return the cell with each heard user's angles and covariance updated.

    Give one of `soundings`, blocks [N, M] or [B, N, M] in which one user alone sends its pilot (by user
    id, or stacked in the cell's order); a `training_block` [N, M] with all users present; or an ordinary
    `frame`, of any grid.
    `forgetting`, from 0 to 1, is the weight that earlier training keeps: 0 replaces it.
    """
    observation = observe(
        cell,
        soundings=soundings,
        training_block=training_block,
        frame=frame,
        max_cfo=max_cfo,
        ignore_antennas=ignore_antennas,
        layout=layout,
    )
    return TrainResult(blend(cell, observation, forgetting), observation.warnings)


def observe(
    cell: Cell,
    *,
    soundings: Mapping[str, ArrayLike] | Complex | None = None,
    training_block: ArrayLike | None = None,
    frame: ArrayLike | None = None,
    max_cfo: float = 0.5,
    ignore_antennas: Sequence[int] = (),
    layout: Layout | None = None,
) -> Observation:
    """Measure the users' covariances. An unheard user gets a warning; nobody heard is an error."""
    cell.check_search(max_cfo)
    named: dict[str, Any] = {"soundings": soundings, "training_block": training_block, "frame": frame}
    given = [name for name, samples in named.items() if samples is not None]
    if len(given) != 1:
        raise InputError(
            "invalid_value", f"{' and '.join(given) or 'no samples'} came; expected exactly one of {[*named]}"
        )
    sources = [(given[0], cell.in_scale(), named[given[0]])]
    if soundings is not None:
        sources = [
            (f"the sounding of user {user.user_id!r}", _alone(cell, user), samples)
            for user, samples in _paired(cell, soundings)
        ]
    covariances, warnings, unheard = {}, [], {}
    for field, heard, samples in sources:
        if soundings is None:
            framed = to_pilots(samples, heard, layout, field=field, max_cfo=max_cfo)
        else:
            framed = to_frame(samples, heard, layout, field=field, max_cfo=max_cfo)
        clean = screen(framed.frame, heard, ignore_antennas, field=field)
        model = CellModel(heard, clean.dropped)
        search = Search(range(len(heard.users)), max_cfo)
        fit, channels = (from_frame if soundings is None else from_sounding)(model, clean.frame, search)
        found = Diagnosis(tuple(fit.warnings))
        if fit.suspect or any(result.status != "ok" for result in fit.users):
            found = diagnose(Case(model, clean.frame, search, fit, found.warnings, faults=clean.warnings))
        warnings += [*framed.warnings, *clean.warnings, *found.warnings]
        for index, (user, result) in enumerate(zip(heard.users, fit.users, strict=True)):
            if (status := found.withdrawn.get(index, result.status)) == "ok":
                covariances[user.user_id] = covariance_of(model, channels[index])
            else:
                unheard[user.user_id] = status
    warnings = list(dict.fromkeys(warnings))
    if not covariances:
        code = max(unheard.values(), key=lambda status: status != "not_detected")
        why = next(
            (notice.detail for notice in warnings if notice.code == code), "their pilots were not found"
        )
        raise InputError(code, f"users {[*unheard]} could not be trained: {why}")
    if unheard:
        warnings.append(
            Notice("not_trained", f"these users were left as they were, for these reasons: {unheard}")
        )
    observation = Observation(cell, covariances, ())
    return replace(
        observation, warnings=(*warnings, *_angle_notices(blend(cell, observation, 0), covariances))
    )


def blend(cell: Cell, observation: Observation, forgetting: float = DEFAULT_FORGETTING) -> Cell:
    """Fold an observation into `cell`, which may be a later version of the one observed."""
    check_number("forgetting", forgetting, 0, 1)
    if _conditions(cell, observation) != _conditions(observation.cell, observation):
        raise InputError(
            "cell_changed", "the cell's pilots or numerology changed during training; train again"
        )
    users = []
    for user in cell.users:
        covariance = observation.covariances.get(user.user_id)
        if covariance is not None:
            past = forgetting * user.training.weight if user.training else 0.0
            if user.training:
                covariance = ((past * user.training.covariance + covariance) / (past + 1)).astype(
                    np.complex64
                )
            aoa, spread = fit_sector(covariance, cell.antenna_spacing, user.aoa_deg)
            user = replace(
                user, aoa_deg=aoa, angular_spread_deg=spread, training=Training(covariance, past + 1)
            )
        users.append(user)
    return replace(cell, users=users)


def _paired(cell: Cell, soundings: Mapping[str, ArrayLike] | Complex | None) -> list[tuple[User, ArrayLike]]:
    if isinstance(soundings, Mapping):
        if not soundings:
            raise InputError("invalid_value", "soundings is empty; expected at least one user's block")
        users = [cell.users[index] for index in cell.user_indices(list(soundings))]
        return [(user, soundings[user.user_id]) for user in users]
    stacked = np.asarray(soundings)
    if stacked.ndim < 3 or len(stacked) != len(cell.users):
        raise InputError(
            "wrong_shape",
            f"soundings has shape {list(stacked.shape)}; "
            f"expected one block for each of {len(cell.users)} users",
        )
    return list(zip(cell.users, stacked, strict=True))


def _alone(cell: Cell, user: User) -> Cell:
    """Return the cell of a sounding: the user's richest pilot block, and nothing known of its directions."""
    alone = lone_view(cell, cell.users.index(user)).cell
    return replace(alone, users=[User(user.user_id, alone.users[0].pilot)])


def _angle_notices(cell: Cell, heard: Mapping[str, Complex]) -> list[Notice]:
    """Say where the reported angles mean less than they seem to."""
    model, notices = CellModel(cell), []
    vague = [
        user.user_id
        for user in cell.users
        if user.user_id in heard and sector_share(model, user) < _MEANINGFUL_SHARE
    ]
    if vague:
        detail = (
            f"one sector does not hold the energy of users {vague} (several clusters, or an array that "
            "is not a calibrated line), so their angles mean little; the receiver uses their trained "
            "covariances instead"
        )
        notices.append(Notice("angles_unreliable", detail))
    if cell.antenna_spacing > 0.5:
        detail = (
            f"at antenna_spacing {cell.antenna_spacing:g} several angles look alike; each user got the "
            "one nearest its earlier angle, or broadside. The receiver's results do not depend on the choice"
        )
        notices.append(Notice("angles_aliased", detail))
    return notices


def _conditions(cell: Cell, observation: Observation) -> tuple[object, ...]:
    """Return all that an observation depends on."""
    pilots = {
        user.user_id: user.known_symbols.tobytes()
        for user in cell.users
        if user.user_id in observation.covariances
    }
    return cell.num_antennas, cell.antenna_spacing, cell.num_subcarriers, cell.bins.tobytes(), pilots
