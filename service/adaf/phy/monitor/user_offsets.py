"""Causes of single users: a pilot that is there, but at a CFO or a delay outside the search."""

import math

import numpy as np

from adaf.phy.frame.pilots import lookalike_pairs
from adaf.phy.monitor.misreadings import arrival
from adaf.phy.monitor.suspect import Cause, Suspect
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.pilot_search import STRONG_EVIDENCE, Scan, best_delays, cfo_grid, strongest_directions

_DIRECTIONS = 8
# The values that one user's search transforms, which sets how far it reaches in a large cell.
_WORK = 1 << 15
# In subcarrier spacings: the least reach past the stated search, and the search's step; the span and step
# of a closer look; how far past `max_cfo` is out of range; and how near a result must be to agree.
_LEAST_REACH, _STEP = 8.0, 0.5
_FINE_SPAN, _FINE_STEP = 0.6, 0.05
_EDGE, _AGREEING = 0.1, 0.15
# A result is no side lobe if the pilots explain this much of the block, and its own this much of a fair part.
_EXPLAINED, _FAIR_PART = 0.7, 0.3
_AS_GOOD = 0.75  # Of the best share: the search's step alone can lose a fifth.
_IN_TAPS = 0.4  # A pilot that shows this much of its best share in the stated taps is not elsewhere.
_PRESENT = 6.0  # In nats: chance gives an absent user as much once in 400.
_RELATED = 0.25  # The share of a moved pilot that another's explains, if the two are related.
_PROBED_TAPS = 8


def user_offsets(suspect: Suspect) -> list[Cause]:
    cfos: dict[int, float] = {}
    causes = []
    for user in _doubtful(suspect):
        samples = _samples_of(suspect, user)
        reach = max(_WORK / (4 * samples.size), suspect.search_cfos[-1] + _LEAST_REACH)
        grid = cfo_grid(math.floor(min(reach, len(samples) / 2)), _STEP)
        found = suspect.scan(samples, suspect.grids[[user]], grid)
        if (cfo := _far_cfo(suspect, user, samples, found)) is not None:
            cfos[user] = cfo
        elif (delay := _far_delay(suspect, user, found)) is not None:
            name = suspect.cell.users[user].user_id
            detail = f"the pilot of user {name!r} arrives {arrival(delay, suspect)}; widen the taps"
            causes.append(Cause("timing_offset", detail, ("num_taps", "first_tap"), spoiled=[user]))
    return [_cfo_cause(suspect, cfos), *causes] if cfos else causes


def _doubtful(suspect: Suspect) -> list[int]:
    """List the users with no result, or with one that a side lobe of the pilot could have given."""
    explained = sum(suspect.explained.values()) > _EXPLAINED
    return [
        user
        for user, result in suspect.results.items()
        if result.status not in ("untrained", "underdetermined", "ambiguous_cfo")
        and not (explained and suspect.explained.get(user, 0) > _FAIR_PART / len(suspect.grids))
    ]


def _samples_of(suspect: Suspect, user: int) -> Complex:
    rows = suspect.rows(user)
    return suspect.strongest if rows is None else strongest_directions(suspect.block @ rows.T, _DIRECTIONS)


def _far_cfo(suspect: Suspect, user: int, samples: Complex, found: Scan) -> float | None:
    shares = found.shares[0, :, 0]
    excess = shares - found.chance
    if found.evidence(shares.max()) < STRONG_EVIDENCE + math.log(len(shares)):
        return None
    # A Zadoff-Chu pilot fits at several CFOs. The least is the likeliest.
    good = found.cfos[excess >= _AS_GOOD * excess.max()]
    near = good[np.abs(good).argmin()]
    fine = suspect.scan(samples, suspect.grids[[user]], near + cfo_grid(_FINE_SPAN, _FINE_STEP))
    cfo = float(fine.cfos[fine.shares[0, :, 0].argmax()])
    result = suspect.results[user]
    agreed = result.cfo is not None and abs(result.cfo - cfo) < _AGREEING
    if abs(cfo) <= suspect.max_cfo + _EDGE or agreed or _is_another_user(suspect, user, cfo, 0):
        return None
    return cfo


def _far_delay(suspect: Suspect, user: int, found: Scan) -> int | None:
    inside = np.flatnonzero(np.abs(found.cfos) <= max(suspect.max_cfo, _STEP))
    shares = found.shares[0, inside]
    excess = shares.max(axis=0) - found.chance
    clear = found.evidence(shares.max()) >= STRONG_EVIDENCE + math.log(shares.size)
    if excess[0] > _IN_TAPS * excess.max() or not clear:
        return None
    delays = best_delays(excess)
    delay = delays[len(delays) // 2]
    cfo = float(found.cfos[inside[shares[:, delay % len(excess)].argmax()]])
    return None if _is_another_user(suspect, user, cfo, delay) else delay


def _is_another_user(suspect: Suspect, user: int, cfo: float, delay: int) -> bool:
    """Say whether the pilot, so moved, looks like that of a user who is there, as related sequences do."""
    others = [
        other
        for other in range(len(suspect.grids))
        if other != user
        and (
            suspect.evidence[other] > _PRESENT or getattr(suspect.results.get(other), "cfo", None) is not None
        )
    ]
    if not others:
        return False
    copies = np.roll(suspect.model.convolution_matrix(suspect.model.pilots[user, 0]), delay, axis=0)
    moved = suspect.model.rotation(cfo)[:, None] * copies[:, :: max(1, copies.shape[1] // _PROBED_TAPS)]
    likeness = suspect.scan(moved, suspect.grids[others])
    return bool(likeness.gains()[:, 0].max() > _RELATED)


def _hides_a_shift(suspect: Suspect, user: int) -> bool:
    """Say whether the pilot, moved by one subcarrier, is itself at another delay inside the taps."""
    pair = np.stack([suspect.grids[user], np.roll(suspect.grids[user], 1)])
    size = suspect.cell.num_subcarriers
    return bool(lookalike_pairs(pair[:, None], np.arange(size), size, len(suspect.cell.delays)))


def _cfo_cause(suspect: Suspect, cfos: dict[int, float]) -> Cause:
    shifts = {round(cfo) for cfo in cfos.values()}
    shift = min(shifts)
    rest = [user for user, result in suspect.results.items() if user not in cfos and result.cfo is not None]
    alike = len(shifts) == 1 and abs(shift) == 1 and all(_hides_a_shift(suspect, user) for user in rest)
    where = f"one subcarrier {'higher' if shift > 0 else 'lower'} than active_subcarriers says"
    enough = math.ceil(2 * max(map(abs, cfos.values())) + 0.5) / 2
    if alike and len(cfos) > 1:
        detail = (
            f"the pilots lie {where}; count bins from 0, and check for a gap at DC. A CFO of about "
            f"{shift:+d} common to all users looks the same: if it is that, raise max_cfo to {enough:g}"
        )
        return Cause("pilots_shifted", detail, ("active_subcarriers", "max_cfo"), spoiled=suspect.results)
    listing = ", ".join(f"{suspect.cell.users[user].user_id!r} at {cfo:+.1f}" for user, cfo in cfos.items())
    detail = f"CFOs lie beyond max_cfo = {suspect.max_cfo:g}: user {listing}; raise max_cfo to {enough:g}"
    detail += f". A pilot that lies {where} looks the same" * alike
    return Cause("cfo_out_of_range", detail, ("max_cfo",), {"max_cfo": enough}, cfos)
