"""Each user's accuracy for a cell and an SNR, before any frame is sent."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from adaf.analysis.bounds import check_papers_frame
from adaf.analysis.closed_forms import ClosedForms
from adaf.analysis.large_array import retained_information
from adaf.analysis.schedule import Schedule
from adaf.phy.errors import InputError, Notice, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel

# Eq. (23) treats G as a parabola about the truth, which takes this SNR in a beam and an error this small.
_LOW_BEAM_SNR, _SMALL_ERROR = 10, 1e-3
_FLOOR = 20  # An error so many times the bound comes from the other users, and not from noise.

FORMS: dict[str, Callable[[ClosedForms, float], float]] = {
    "finite-sample": ClosedForms.finite_sample,
    "full": ClosedForms.full,
    "separate": ClosedForms.separate,
    "overlapping": ClosedForms.overlapping,
    "large-array": ClosedForms.large_array,
}


@dataclass(frozen=True, slots=True)
class UserPrediction:
    """One user's CFO mean squared errors, in subcarrier spacings squared. None: the form does not hold.

    `mse` predicts method "adaf": it is the paper's derivation without its large-sample shortcuts.
    `mse_full` is its Eq. (24), and `mse_separate`, `mse_overlapping` and `mse_large_array` are its
    Eqs. (29), (39) and (40). `joint_bound` is the Cramér-Rao bound among the other users, which method
    "joint" approaches, and `single_user_bound` is that without them.
    `num_beams` is the paper's Q, and `overlaps` names the users whose sectors overlap this one's.
    """

    user_id: str
    status: str
    num_beams: int | None = None
    overlaps: tuple[str, ...] = ()
    mse: float | None = None
    mse_full: float | None = None
    mse_separate: float | None = None
    mse_overlapping: float | None = None
    mse_large_array: float | None = None
    single_user_bound: float | None = None
    joint_bound: float | None = None


@dataclass(frozen=True, slots=True)
class Prediction:
    """The users' predictions, in the cell's order."""

    users: tuple[UserPrediction, ...]
    warnings: tuple[Notice, ...]


def predict(
    cell: Cell,
    snr_db: float,
    *,
    user_ids: Sequence[str] | None = None,
    power_db: Mapping[str, float] | None = None,
) -> Prediction:
    """Predict the CFO errors from one training block, if `user_ids` (default: all) transmit together.

    `snr_db` is a 0 dB user's symbol power over the noise power, per antenna. `power_db` gives received
    powers by user id, 0 where left out. The model is the paper's: a calibrated linear array, rays
    uniform over each sector, and a uniform delay profile. The same input gives the same result.
    """
    noise_variance, powers = _conditions(cell, snr_db, user_ids, power_db)
    placed = {k: power for k, power in powers.items() if cell.users[k].sector or cell.users[k].training}
    schedule, warnings = Schedule(CellModel(cell), placed), _Warnings(cell)
    retained = {}
    try:
        retained = retained_information(schedule, noise_variance) if placed else {}
    except InputError as refusal:
        warnings.add(refusal.code, f"joint_bound is null: {refusal.detail}", *placed)
    users = []
    for k in powers:
        if k in placed:
            users.append(_predict_user(ClosedForms(schedule, k), noise_variance, retained.get(k), warnings))
        else:
            warnings.add(
                "untrained", "no angles, so no prediction, and the others' ignore this interference", k
            )
            users.append(UserPrediction(cell.users[k].user_id, "untrained"))
    return Prediction(tuple(users), warnings.notices())


def analytical_mse(cell: Cell, snr_db: float, user_id: str, *, form: str = "full") -> float:
    """Return one closed form of the paper's Section IV for one user, with all users sending at 0 dB.

    `form` is "full", "separate", "overlapping", "large-array", or "finite-sample" for `UserPrediction.mse`.
    Outside its range of validity it raises `InputError` with the code "outside_validity".
    """
    if form not in FORMS:
        raise InputError("invalid_value", f"form is {form!r}; expected one of {[*FORMS]}")
    noise_variance, powers = _conditions(cell, snr_db, None, None)
    forms = ClosedForms(Schedule(CellModel(cell), powers), cell.user_indices([user_id])[0])
    return FORMS[form](forms, noise_variance)


class _Warnings:
    """Warnings, each said once with all the users that it concerns."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._users: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, code: str, detail: str, *users: int) -> None:
        self._users[code, detail] += [self._cell.users[k].user_id for k in users]

    def notices(self) -> tuple[Notice, ...]:
        return tuple(Notice(code, f"users {ids}: {detail}") for (code, detail), ids in self._users.items())


def _conditions(
    cell: Cell, snr_db: float, user_ids: Sequence[str] | None, power_db: Mapping[str, float] | None
) -> tuple[float, dict[int, float]]:
    check_number("snr_db", snr_db, -100, 100)
    if not cell.users:
        raise InputError("no_users", "the cell has 0 users; expected at least 1")
    check_papers_frame(cell, "a prediction")
    levels = power_db or {}
    if levels:
        cell.user_indices(list(levels))
    for user_id, level in levels.items():
        check_number(f"power_db of user {user_id!r}", level, -100, 100)
    powers = {k: 10 ** (levels.get(cell.users[k].user_id, 0) / 10) for k in cell.user_indices(user_ids)}
    return 10 ** (-snr_db / 10), powers


def _predict_user(
    forms: ClosedForms, noise_variance: float, retained: float | None, warnings: _Warnings
) -> UserPrediction:
    cell, k = forms.schedule.model.cell, forms.user

    def attempt(form: str) -> float | None:
        try:
            return FORMS[form](forms, noise_variance)
        except InputError as refusal:
            warnings.add(refusal.code, refusal.detail, k)
            return None

    best, full, limit = attempt("finite-sample"), attempt("full"), attempt("large-array")
    # Each user falls under one of the two simplified forms, so the other's absence is no news.
    simplified = attempt("overlapping" if forms.overlaps else "separate")
    bound = forms.single_user_bound(noise_variance)
    if forms.schedule.subspaces[k].beams is None:
        warnings.add("sector_mismatch", "no sector explains the trained channel, so the figures are rough", k)
    if forms.beam_snr(noise_variance) < _LOW_BEAM_SNR or (best or 0) > _SMALL_ERROR:
        warnings.add(
            "low_snr", "the forms assume a high SINR, so the figures are rough; expect missed users", k
        )
    elif best is not None and best > _FLOOR * bound:
        warnings.add(
            "interference_limited",
            f"method 'adaf' cannot null the other users, and is over {_FLOOR} times the bound",
            k,
        )
    return UserPrediction(
        cell.users[k].user_id,
        "ok",
        num_beams=forms.num_beams,
        overlaps=tuple(cell.users[other].user_id for other in forms.overlaps),
        mse=best,
        mse_full=full,
        mse_separate=None if forms.overlaps else simplified,
        mse_overlapping=simplified if forms.overlaps else None,
        mse_large_array=limit,
        single_user_bound=bound,
        joint_bound=None if retained is None else bound / retained,
    )
