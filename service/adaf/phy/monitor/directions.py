"""Causes that leave the pilots whole, but put the users in other directions than the cell says."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean

import numpy as np

from adaf.phy.frame.geometry import sector_beams
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import User
from adaf.phy.methods.adaf.beams import beam_subspace
from adaf.phy.monitor.suspect import Cause, Suspect
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.pilot_search import STRONG_EVIDENCE

Sector = tuple[float, float]
Conversion = Callable[[float, float], Sector]

_PRESENT = 8.0  # In nats: chance gives an absent user as much 3 times in 10,000.
# Shares of the pilots' energy within the users' sectors. Over the first, the stated ones stand. Others must
# hold the second, gain the third on the stated ones, and gain the fourth on a likelier mistake.
_STATED_STANDS, _LEAST_SHARE, _OVER_STATED, _OVER_LIKELIER = 0.45, 0.6, 0.4, 0.1
_MARGIN_DEG = 2.0  # Added to a converted sector, for the rounding of angles in other units.
# An angle that moves less than this may be merely inaccurate.
_LEAST_MOVE_DEG = 15.0
_REVERSED = (
    "the users arrive from the mirror images of their directions, 180° - aoa_deg. Reverse the antenna axis, "
    "measure the angles from its other end, or train afresh"
)
# A sector this empty holds no more of its user than any other would.
_BY_CHANCE = 0.25
_ELSEWHERE = (
    "the users arrive mostly from outside their stated or trained directions, where this method looks for "
    "them. Train the cell, or use method 'joint'"
)
_BROADSIDE = "the users arrive from 90° {} aoa_deg, as if it were measured from broadside"
_FIELDS = ("aoa_deg",)
_ADVICE = "; give degrees from the array axis, with broadside at 90, or train the cell"


def _from_radians(aoa: float, spread: float) -> Sector:
    return math.degrees(aoa), math.degrees(spread) if spread < 1 else spread


def _from_broadside(sign: int, aoa: float, spread: float) -> Sector:
    return 90 + sign * aoa, spread


def wrong_directions(suspect: Suspect, *, directed: bool) -> Cause | None:
    """A `directed` method looks only where the cell says, so it has missed the users who are elsewhere."""
    present = [k for k in np.flatnonzero(suspect.evidence > _PRESENT).tolist() if suspect.rows(k) is not None]
    if not present or suspect.stated.joint_evidence(0) < STRONG_EVIDENCE:
        return None
    cfos = suspect.stated.cfos[suspect.stated.shares[..., 0].argmax(axis=1)]
    taps = [suspect.taps(k, cfos[k]) for k in present]

    def within(rows: Sequence[Complex | None]) -> list[float]:
        return [_share_within(suspect.block, *pair) for pair in zip(taps, rows, strict=True)]

    shares = within([suspect.rows(k) for k in present])
    if (stated := fmean(shares)) > _STATED_STANDS:
        return None
    least, found = max(_LEAST_SHARE, stated + _OVER_STATED), None
    missed = {k for k, share in zip(present, shares, strict=True) if directed and share < _LEAST_SHARE}
    missed |= {k for k, result in suspect.results.items() if result.status == "not_detected" and k in present}
    spoiled, users = missed & suspect.results.keys(), [suspect.cell.users[k] for k in present]
    if _moves(users, lambda aoa, spread: (180 - aoa, spread)) or any(user.training for user in users):
        mirrored = [_reversed(suspect.model, rows) for k in present if (rows := suspect.rows(k)) is not None]
        if (share := fmean(within(mirrored))) > least:
            least, found = (
                share + _OVER_LIKELIER,
                Cause("antennas_reversed", _REVERSED, _FIELDS, None, spoiled),
            )
    for code, detail, convert in _conventions(suspect):
        if (
            _moves(users, convert)
            and (share := fmean(within([_sector_rows(suspect, u, convert) for u in users]))) > least
        ):
            least, found = share + _OVER_LIKELIER, Cause(code, detail + _ADVICE, _FIELDS, None, spoiled)
    if found is None and directed and stated < _BY_CHANCE:
        return Cause(
            "direction_mismatch", _ELSEWHERE, (*_FIELDS, "method"), None, suspect.results.keys() & present
        )
    return found


def _conventions(suspect: Suspect) -> Iterator[tuple[str, str, Conversion]]:
    angles = [
        user.aoa_deg for user in suspect.cell.users if user.aoa_deg is not None and user.training is None
    ]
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


def _converted(user: User, convert: Conversion) -> Sector | None:
    """Angles that training found are right as they are."""
    return user.sector if user.sector is None or user.training else convert(*user.sector)


def _moves(users: list[User], convert: Conversion) -> bool:
    pairs = [(user.sector, _converted(user, convert)) for user in users]
    return any(old and new and abs(new[0] - old[0]) > _LEAST_MOVE_DEG for old, new in pairs)


def _sector_rows(suspect: Suspect, user: User, convert: Conversion) -> Complex | None:
    if (sector := _converted(user, convert)) is None:
        return None
    beams = sector_beams(
        suspect.cell.num_antennas, suspect.cell.antenna_spacing, sector[0], sector[1] + _MARGIN_DEG
    )
    return beam_subspace(suspect.model, beams).rows


def _share_within(block: Complex, taps: Complex, rows: Complex | None) -> float:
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
