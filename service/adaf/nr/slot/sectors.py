"""Tells apart users who send the same DM-RS, by the directions that a stored cell gives them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.slot.layout import find_twins
from adaf.nr.slot.ofdm import Slot, open_slot
from adaf.nr.slot.outcomes import Outcome
from adaf.nr.slot.pipeline import receive
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.geometry import sector_covariance
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Complex

Way = tuple[Complex | None, list[int]]

_LEAK = 1e-3  # Of a twin's power, that may be left in the directions that are kept.


def receive_all(
    slot: Slot, carrier: Carrier, grants: Sequence[Grant], max_cfo: float, ways: Sequence[Way]
) -> list[Outcome]:
    """Return each grant's best outcome in the `ways` of `split_twins`."""
    best = dict[int, Outcome]()
    for beams, indices in ways:
        heard = slot if beams is None else open_slot(beams @ slot.samples, carrier, slot.start)
        outcomes = receive(heard, carrier, [grants[k] for k in indices], max_cfo)
        for k, outcome in zip(indices, outcomes, strict=True):
            best[k] = max(best.get(k, outcome), outcome, key=lambda o: (o.complete, o.measured.sinr))
    return [best[k] for k in range(len(grants))]


def split_twins(carrier: Carrier, grants: Sequence[Grant], cell: Cell | None) -> Iterator[Way]:
    """Yield beams [Q, M], and the grants that can be decoded behind them. With no twins there are no beams.

    Raises `InputError` if two grants cannot be told apart.
    """
    pairs = find_twins(carrier, grants)
    if not pairs:
        yield None, list(range(len(grants)))
        return
    users, twins = {user.user_id: user for user in cell.users} if cell else {}, dict[int, set[int]]()
    for i, j in pairs:
        one, other = (user.sector if (user := users.get(grants[k].user_id)) else None for k in (i, j))
        if not (one and other) or abs(one[0] - other[0]) <= one[1] + other[1]:
            raise _refusal(grants[i], grants[j])
        twins.setdefault(i, set()).add(j)
        twins.setdefault(j, set()).add(i)
    assert cell is not None
    for own, others in twins.items():
        powers, directions = linalg.eigh(sum(_covariance(users[grants[k].user_id], cell) for k in others))
        kept = max(
            int(np.searchsorted(np.cumsum(powers), _LEAK * powers.sum())), len(powers) // (len(others) + 1), 1
        )
        # A channel is a row, so the beams are the eigenvectors as they stand.
        yield (
            directions[:, :kept].T.astype(np.complex64),
            [k for k in range(len(grants)) if k == own or k not in twins],
        )


def _covariance(user: User, cell: Cell) -> Complex:
    if user.training is not None:
        return user.training.covariance
    assert user.sector is not None
    return sector_covariance(cell.num_antennas, cell.antenna_spacing, *user.sector)


def _refusal(one: Grant, other: Grant) -> InputError:
    sequence = (
        "dmrs_scrambling_id (modulo 30)" if one.transform_precoding else "dmrs_scrambling_id or dmrs_n_scid"
    )
    return InputError(
        "identical_pilots",
        f"users {one.user_id!r} and {other.user_id!r} send the same DM-RS on the same PRBs, on port "
        f"{min({*one.dmrs_ports} & {*other.dmrs_ports})}, so nothing tells them apart; expected different "
        f"dmrs_ports, a different {sequence}, or a cell that gives them separate sectors",
    )
