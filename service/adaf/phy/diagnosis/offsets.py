"""Slips of single users: a pilot that is there, but at a CFO or a delay outside the search."""

import math

import numpy as np

from adaf.phy.diagnosis.case import Case, Slip
from adaf.phy.diagnosis.samples import offset_advice
from adaf.phy.frame.pilots import lookalike_pairs
from adaf.phy.intake.pilot_search import (
    STRONG_EVIDENCE,
    Scan,
    best_delays,
    cfo_grid,
    scan,
    strongest_directions,
)
from adaf.phy.numerics.arrays import Complex

_DIRECTIONS = 8
# The values that one user's search transforms, which sets how far it reaches in a large cell.
_WORK = 1 << 15
_LEAST_REACH = 8.0
_EDGE = 0.1


def user_offsets(case: Case) -> list[Slip]:
    cfos: dict[int, float] = {}
    slips = []
    for user in _doubtful(case):
        samples = _samples_of(case, user)
        reach = max(_WORK / (4 * samples.size), case.search_cfos[-1] + _LEAST_REACH)
        grid = cfo_grid(math.floor(min(reach, len(samples) / 2)), 0.5)
        found = scan(samples, case.grids[[user]], case.cell, grid)
        if (cfo := _far_cfo(case, user, samples, found)) is not None:
            cfos[user] = cfo
        elif (delay := _far_delay(case, user, found)) is not None:
            detail = (
                f"the pilot of user {case.cell.users[user].user_id!r} arrives {offset_advice(delay, case)}"
            )
            slips.append(Slip("timing_offset", detail, [user]))
    return [_cfo_slip(case, cfos), *slips] if cfos else slips


def _doubtful(case: Case) -> list[int]:
    """List the users with no result, or with one that a side lobe of the pilot could have given."""
    explained = sum(case.explained.values()) > 0.7
    return [
        user
        for user, result in case.results.items()
        if result.status not in ("untrained", "underdetermined", "ambiguous_cfo")
        and not (explained and case.explained.get(user, 0) > 0.3 / len(case.grids))
    ]


def _samples_of(case: Case, user: int) -> Complex:
    rows = case.rows(user)
    return case.strongest if rows is None else strongest_directions(case.block @ rows.T, _DIRECTIONS)


def _far_cfo(case: Case, user: int, samples: Complex, found: Scan) -> float | None:
    shares = found.shares[0, :, 0]
    excess = shares - found.chance
    if found.evidence(shares.max()) < STRONG_EVIDENCE + math.log(len(shares)):
        return None
    # A Zadoff-Chu pilot fits at several CFOs. The least is the likeliest.
    good = found.cfos[excess >= 0.75 * excess.max()]
    near = good[np.abs(good).argmin()]
    fine = scan(samples, case.grids[[user]], case.cell, near + cfo_grid(0.6, 0.05))
    cfo = float(fine.cfos[fine.shares[0, :, 0].argmax()])
    result = case.results[user]
    agreed = result.cfo is not None and abs(result.cfo - cfo) < 0.15
    if abs(cfo) <= case.max_cfo + _EDGE or agreed or _is_another_user(case, user, cfo, 0):
        return None
    return cfo


def _far_delay(case: Case, user: int, found: Scan) -> int | None:
    inside = np.flatnonzero(np.abs(found.cfos) <= max(case.max_cfo, 0.5))
    shares = found.shares[0, inside]
    excess = shares.max(axis=0) - found.chance
    if excess[0] > 0.4 * excess.max() or found.evidence(shares.max()) < STRONG_EVIDENCE + math.log(
        shares.size
    ):
        return None
    delays = best_delays(excess)
    delay = delays[len(delays) // 2]
    cfo = float(found.cfos[inside[shares[:, delay % len(excess)].argmax()]])
    return None if _is_another_user(case, user, cfo, delay) else delay


def _is_another_user(case: Case, user: int, cfo: float, delay: int) -> bool:
    """Say whether the pilot, so moved, looks like that of a user who is there, as related sequences do."""
    others = [
        other
        for other in range(len(case.grids))
        if other != user
        and (case.evidence[other] > 6 or getattr(case.results.get(other), "cfo", None) is not None)
    ]
    if not others:
        return False
    copies = np.roll(case.model.convolution_matrix(case.model.pilots[user, 0]), delay, axis=0)
    moved = case.model.rotation(cfo)[:, None] * copies[:, :: max(1, copies.shape[1] // 8)]
    likeness = scan(moved, case.grids[others], case.cell, case.search_cfos)
    return bool(likeness.gains()[:, 0].max() > 0.25)


def _hides_a_shift(case: Case, user: int) -> bool:
    """Say whether the pilot, moved by one subcarrier, is itself at another delay inside the taps."""
    pair = np.stack([case.grids[user], np.roll(case.grids[user], 1)])
    size = case.cell.num_subcarriers
    return bool(lookalike_pairs(pair[:, None], np.arange(size), size, len(case.cell.delays)))


def _cfo_slip(case: Case, cfos: dict[int, float]) -> Slip:
    shifts = {round(cfo) for cfo in cfos.values()}
    shift = min(shifts)
    rest = [user for user, result in case.results.items() if user not in cfos and result.cfo is not None]
    alike = len(shifts) == 1 and abs(shift) == 1 and all(_hides_a_shift(case, user) for user in rest)
    where = f"one subcarrier {'higher' if shift > 0 else 'lower'} than active_subcarriers says"
    enough = math.ceil(2 * max(map(abs, cfos.values())) + 0.5) / 2
    if alike and len(cfos) > 1:
        detail = (
            f"the pilots lie {where}; count bins from 0, and check for a gap at DC. A CFO of about "
            f"{shift:+d} common to all users looks the same: if it is that, raise max_cfo to {enough:g}"
        )
        return Slip("pilots_shifted", detail, case.results)
    listing = ", ".join(f"{case.cell.users[user].user_id!r} at {cfo:+.1f}" for user, cfo in cfos.items())
    detail = f"CFOs lie beyond max_cfo = {case.max_cfo:g}: user {listing}; raise max_cfo to {enough:g}"
    return Slip("cfo_out_of_range", detail + f". A pilot that lies {where} looks the same" * alike, cfos)
