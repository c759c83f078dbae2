"""Grants as a cell for the receiver, in which each layer is a user."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.grid import check_fit, data_mask, dmrs_grid
from adaf.nr.transmitter import fill_grid
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import PrecodedUser, User
from adaf.phy.numerics.arrays import Integer


def check_grants(carrier: Carrier, grants: Sequence[Grant]) -> None:
    if not grants:
        raise InputError("no_users", "users has 0 grants; expected at least 1")
    seen = set()
    for grant in grants:
        check_fit(carrier, grant)
        if grant.user_id in seen:
            raise InputError("duplicate_user", f"users names user {grant.user_id!r} twice; expected it once")
        seen.add(grant.user_id)


def layer_ids(grant: Grant) -> list[str]:
    """Return the ids of a grant's users in the cell, which the receiver's warnings quote."""
    if grant.num_layers == 1:
        return [grant.user_id]
    return [f"{grant.user_id} (layer {layer})" for layer in range(grant.num_layers)]


def slot_cell(
    carrier: Carrier,
    grants: Sequence[Grant],
    num_antennas: int,
    stored: Cell | None = None,
    decoded: Mapping[str, Integer] | None = None,
) -> Cell:
    """Return the cell of one slot. Its active subcarriers are those that some grant holds, ascending.

    `stored` gives the angles and training of the users of the same ids. A user whose transport block is
    in `decoded` sends nothing but pilots.
    """
    active = np.zeros(carrier.num_subcarriers, bool)
    for grant in grants:
        active[grant.subcarriers] = True
    empty = Cell(
        num_antennas=num_antennas,
        num_subcarriers=carrier.fft_size,
        cp_length=min(carrier.prefixes),
        prefixes=carrier.prefixes,
        subcarrier_spacing_hz=float(carrier.subcarrier_spacing_hz),
        antenna_spacing=stored.antenna_spacing if stored else Cell.antenna_spacing,
        active_subcarriers=carrier.bins[active].tolist(),
        users=(),
    )
    known = {user.user_id: user for user in stored.users} if stored else {}
    layers = {
        grant: _layers(carrier, grant, np.flatnonzero(active), known.get(grant.user_id), decoded or {})
        for grant in grants
    }
    try:
        return replace(empty, users=[user for users in layers.values() for user in users])
    except InputError as error:
        if error.code == "identical_pilots":
            _refuse_lookalikes(empty, layers)
        raise


def _layers(
    carrier: Carrier, grant: Grant, active: Integer, known: User | None, decoded: Mapping[str, Integer]
) -> list[User]:
    mask = data_mask(carrier, grant)[:, active]
    if grant.user_id in decoded:
        kind, mask, pilots = User, np.zeros_like(mask), fill_grid(carrier, grant, decoded[grant.user_id])[1]
    else:
        kind, pilots = PrecodedUser if grant.transform_precoding else User, dmrs_grid(carrier, grant)
    return [
        kind(
            layer_id,
            pilot_grid=layer[:, active],
            data_mask=mask.astype(np.uint8),
            modulation=grant.modulation,
            aoa_deg=known.aoa_deg if known else None,
            angular_spread_deg=known.angular_spread_deg if known else None,
            training=known.training if known else None,
        )
        for layer_id, layer in zip(layer_ids(grant), pilots, strict=True)
    ]


def _refuse_lookalikes(empty: Cell, layers: Mapping[Grant, list[User]]) -> None:
    """Find the two grants that the cell cannot tell apart, and say so in the grants' own terms."""
    for one, other in combinations(layers, 2):
        if not (ports := sorted({*one.dmrs_ports} & {*other.dmrs_ports})):
            continue
        try:
            replace(empty, users=layers[one] + layers[other])
        except InputError:
            sequence = (
                "dmrs_scrambling_id (modulo 30)"
                if one.transform_precoding
                else "dmrs_scrambling_id or dmrs_n_scid"
            )
            raise InputError(
                "identical_pilots",
                f"users {one.user_id!r} and {other.user_id!r} send the same DM-RS on the same PRBs, on port "
                f"{ports[0]}, so nothing tells them apart; expected different dmrs_ports, a different "
                f"{sequence}, or a cell that gives them separate sectors",
            ) from None
