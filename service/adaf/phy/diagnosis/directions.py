"""Slips that leave the pilots whole, but put the users in other directions than the cell says."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from adaf.phy.diagnosis.case import Case, Slip
from adaf.phy.errors import InputError
from adaf.phy.frame.geometry import sector_beams
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import User
from adaf.phy.intake.pilot_search import STRONG_EVIDENCE
from adaf.phy.methods import build_method
from adaf.phy.methods.adaf.beams import beam_subspace
from adaf.phy.methods.protocol import Search, UserFit
from adaf.phy.numerics.arrays import Complex

Sector = tuple[float, float]

# An angle that moves less than this may be merely inaccurate.
_LEAST_MOVE_DEG = 15.0
_REVERSED = (
    "the users arrive from the mirror images of their directions, 180° - aoa_deg: the antennas seem to be "
    "in reverse order, or the angles measured from the other end. Reverse the antenna axis, or train afresh"
)
# A sector this empty holds no more of its user than any other would.
_BY_CHANCE = 0.25
_ELSEWHERE = (
    "the users arrive mostly from outside their stated or trained directions, where this method looks for "
    "them: the angles are wrong, or the array is not a calibrated line. Train the cell, or use method 'joint'"
)
_BROADSIDE = "the users arrive from 90° {} aoa_deg, as if it were measured from broadside"
_ADVICE = "; give degrees from the array axis, with broadside at 90, or train the cell"


def _from_radians(aoa: float, spread: float) -> Sector:
    return math.degrees(aoa), math.degrees(spread) if spread < 1 else spread


def _from_broadside(sign: int, aoa: float, spread: float) -> Sector:
    return 90 + sign * aoa, spread


def wrong_directions(case: Case) -> Slip | None:
    heard = [k for k in np.flatnonzero(case.evidence > 8).tolist() if case.rows(k) is not None]
    if not heard or case.stated.joint_evidence(0) < STRONG_EVIDENCE:
        return None
    cfos = case.stated.cfos[case.stated.shares[..., 0].argmax(axis=1)]
    taps = [case.taps(k, cfos[k]) for k in heard]

    def held(rows: list[Complex | None]) -> float:
        return float(np.mean([_held(case.block, *pair) for pair in zip(taps, rows, strict=True)]))

    stated = held([case.rows(k) for k in heard])
    if stated > 0.45:
        return None
    least, found = max(0.6, stated + 0.4), None
    users = [case.cell.users[k] for k in heard]
    if _moves(users, lambda aoa, spread: (180 - aoa, spread)) or any(user.training for user in users):
        mirrored = [_reversed(case.model, rows) for k in heard if (rows := case.rows(k)) is not None]
        if (share := held([*mirrored])) > least:
            least, found = share + 0.1, ("antennas_reversed", _REVERSED, None)
    better: tuple[str, str, Callable[[float, float], Sector] | None] | None = found
    for code, detail, convert in _conventions(case):
        if (
            _moves(users, convert)
            and (share := held([_sector_rows(case, u, convert) for u in users])) > least
        ):
            least, better = share + 0.1, (code, detail + _ADVICE, convert)
    if better is not None:
        return Slip(better[0], better[1], _spoiled(case, better[2]))
    return Slip("direction_mismatch", _ELSEWHERE, heard) if stated < _BY_CHANCE and case.directed else None


def _conventions(case: Case) -> Iterator[tuple[str, str, Callable[[float, float], Sector]]]:
    angles = [user.aoa_deg for user in case.cell.users if user.aoa_deg is not None and user.training is None]
    if not angles:
        return
    if max(angles) <= math.pi:
        yield "angles_in_radians", "the users arrive as if aoa_deg were in radians", _from_radians
    for sign, symbol in ((-1, "-"), (1, "+")):
        if max(angles) <= math.pi / 2:
            detail = _BROADSIDE.format(symbol) + ", and in radians"
            yield (
                "angles_in_radians",
                detail,
                lambda *given, s=sign: _from_broadside(s, *_from_radians(*given)),
            )
        if max(angles) <= 90:
            yield "angles_from_broadside", _BROADSIDE.format(symbol), partial(_from_broadside, sign)


def _converted(user: User, convert: Callable[[float, float], Sector]) -> Sector | None:
    """Angles that training found are right as they are."""
    return user.sector if user.sector is None or user.training else convert(*user.sector)


def _moves(users: list[User], convert: Callable[[float, float], Sector]) -> bool:
    pairs = [(user.sector, _converted(user, convert)) for user in users]
    return any(old and new and abs(new[0] - old[0]) > _LEAST_MOVE_DEG for old, new in pairs)


def _sector_rows(case: Case, user: User, convert: Callable[[float, float], Sector]) -> Complex | None:
    if (sector := _converted(user, convert)) is None:
        return None
    beams = sector_beams(case.cell.num_antennas, case.cell.antenna_spacing, sector[0], sector[1] + 2)
    return beam_subspace(case.model, beams).rows


def _held(block: Complex, taps: Complex, rows: Complex | None) -> float:
    """Return the part of a pilot's energy, above what others leak into its `taps`, that lies in `rows`."""
    if rows is None:
        return 0.0

    def excess(pilot: Complex, everything: Complex) -> float:
        return float(
            np.vdot(pilot, pilot).real - len(taps) / len(block) * np.vdot(everything, everything).real
        )

    return float(np.clip(excess(taps @ rows.T, block @ rows.T) / max(excess(taps, block), 1e-12), 0, 1))


def _reversed(model: CellModel, values: Complex) -> Complex:
    """Reverse the array under values [..., antennas in use]. Antennas that are left out give zeros."""
    full = np.zeros((len(values), model.cell.num_antennas), np.complex64)
    full[:, model.antennas] = values
    return np.ascontiguousarray(full[:, ::-1][:, model.antennas])


def _spoiled(case: Case, convert: Callable[[float, float], Sector] | None) -> list[int]:
    """Undo the slip and estimate again. A method that found the same CFO in spite of it keeps its result."""
    model, block = case.model, case.block
    if convert is None:
        block = _reversed(model, block)
    else:
        sectors = [_converted(user, convert) or (None, None) for user in case.cell.users]
        users = [
            replace(user, aoa_deg=aoa, angular_spread_deg=spread)
            for user, (aoa, spread) in zip(case.cell.users, sectors, strict=True)
        ]
        try:
            model = CellModel(replace(case.cell, users=users), model.dropped)
        except InputError:
            return list(case.results)
    again = build_method("adaf", model).fit(block[None], Search(list(case.results), case.max_cfo))
    return [k for k, right in zip(case.results, again.users, strict=True) if _differs(case.results[k], right)]


def _differs(result: UserFit, right: UserFit) -> bool:
    if right.cfo is None or right.cfo_std is None:
        return False
    if result.cfo is None:
        return result.status != "underdetermined"
    own = min(result.cfo_std or 0, 2 * right.cfo_std)
    return abs(result.cfo - right.cfo) > 5 * math.hypot(right.cfo_std, own) + 1e-3
