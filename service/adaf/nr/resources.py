"""Where a grant puts its DM-RS and its data: TS 38.211 sections 6.3.1 and 6.4.1.1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import uint64 as u

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from adaf.nr.gold import gold_fields
from adaf.nr.grant import Grant
from adaf.nr.hops import Hop
from adaf.nr.low_papr import NUM_GROUPS, low_papr_sequence
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real
from adaf.phy.numerics.jit import kernel

__all__ = ["Hop", "ResourceMap", "check_fit", "check_grants", "resource_map"]

_QPSK = (np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j]) / np.sqrt(2)).astype(np.complex64)
_SHORTEST_HOPPED = 72  # Section 6.4.1.1.1.2: shorter sequences have one base sequence in each group.


@dataclass(frozen=True, slots=True, eq=False)
class ResourceMap:
    """A grant's W = 12·`num_prb` subcarriers in one slot, counted in each symbol from its hop's first.

    Attributes:
        data: Where every layer has data, [14, W]. The codeword fills it row by row.
        dmrs: The DM-RS as sent, and 0 off each layer's comb: complex64 [layers, DM-RS symbols, W].
    """

    hops: tuple[Hop, ...]
    data: Mask
    dmrs: Complex


def check_fit(carrier: Carrier, grant: Grant) -> None:
    for field, first in (("first_prb", grant.first_prb), ("second_hop_prb", grant.second_hop_prb)):
        if first is not None and first + grant.num_prb > carrier.num_prb:
            raise InputError(
                "conflicting_fields",
                f"{field} and num_prb of user {grant.user_id!r} are {first} and {grant.num_prb}; "
                f"expected them to end within the carrier's {carrier.num_prb} PRBs",
            )


def check_grants(carrier: Carrier, grants: Sequence[Grant]) -> None:
    if not grants:
        raise InputError("no_users", "users has 0 grants; expected at least 1")
    seen = set()
    for grant in grants:
        check_fit(carrier, grant)
        if grant.user_id in seen:
            raise InputError("duplicate_user", f"users names user {grant.user_id!r} twice; expected it once")
        seen.add(grant.user_id)


def resource_map(carrier: Carrier, grant: Grant) -> ResourceMap:
    """Return the grant's map in the carrier's slot. Raises `InputError` if the grant does not fit."""
    check_fit(carrier, grant)
    hops, symbols, empty_groups = grant.hops, grant.dmrs_symbols, grant.dmrs_cdm_groups_without_data
    places, weights = _covers(grant.dmrs_type, grant.dmrs_length, empty_groups, tuple(grant.dmrs_ports))
    if grant.transform_precoding:
        sequences = np.array([_low_papr(carrier, grant, index) for index in range(len(symbols))])
        dmrs = _spread(sequences, places, weights)
    else:
        dmrs = _gold_dmrs(
            np.array(symbols),
            SYMBOLS_PER_SLOT * carrier.slot_number,
            grant.dmrs_scrambling_id,
            grant.dmrs_n_scid,
            carrier.first_common_resource_block + grant.first_prb,
            carrier.first_common_resource_block + hops[-1].first_subcarrier // SUBCARRIERS_PER_PRB,
            hops[-1].symbols.start,
            grant.num_prb,
            places,
            weights,
        )
    dmrs.setflags(write=False)
    data = _data(grant.num_prb, grant.first_symbol, grant.num_symbols, symbols, grant.dmrs_type, empty_groups)
    return ResourceMap(hops, data, dmrs)


def _cdm_groups(dmrs_type: int) -> Integer:
    """Return the CDM group of a PRB's subcarriers. Section 6.4.1.1.3 deals them singly or in pairs."""
    return np.arange(SUBCARRIERS_PER_PRB) // dmrs_type % (dmrs_type + 1)


@lru_cache(maxsize=512)  # At most 24 MB.
def _data(num_prb: int, first: int, count: int, dmrs: tuple[int, ...], dmrs_type: int, empty: int) -> Mask:
    """Section 6.3.1.6."""
    mask = np.zeros((SYMBOLS_PER_SLOT, SUBCARRIERS_PER_PRB * num_prb), bool)
    mask[first : first + count] = True
    shared = np.frombuffer((_cdm_groups(dmrs_type) >= empty).tobytes() * num_prb, bool)
    for symbol in dmrs:
        mask[symbol] = shared
    mask.setflags(write=False)
    return mask


@lru_cache(maxsize=1024)  # Under 1 MB.
def _covers(dmrs_type: int, length: int, empty: int, ports: tuple[int, ...]) -> tuple[Integer, Real]:
    """Return each layer's P subcarriers in a PRB [layers, P], and their weights [layers, `length`, P]."""
    groups, port = dmrs_type + 1, np.array(ports)[:, None, None]
    places = np.array([np.flatnonzero(_cdm_groups(dmrs_type) == port // 2 % groups) for port in ports])
    # Tables 6.4.1.1.3-1 and -2: odd ports alternate in frequency, and the upper half in time.
    flips = port * np.arange(places.shape[1]) + port // (2 * groups) * np.arange(length)[:, None]
    # TS 38.214 table 6.2.2-1: the DM-RS takes the power of the groups that hold no data.
    return places, (np.sqrt(empty) * (1 - 2 * (flips % 2))).astype(np.float32)


def _low_papr(carrier: Carrier, grant: Grant, index: int) -> Complex:
    """Section 6.4.1.1.1.2. The sequence starts at the allocation, and hops once for a double symbol."""
    length, identity = SUBCARRIERS_PER_PRB // 2 * grant.num_prb, grant.dmrs_scrambling_id
    count = SYMBOLS_PER_SLOT * carrier.slot_number + grant.dmrs_symbols[index - index % grant.dmrs_length]
    group, base = identity, 0
    if grant.dmrs_hopping == "group":
        group += int(gold_fields(identity // NUM_GROUPS, 8, count + 1)[count])
    elif grant.dmrs_hopping == "sequence" and length >= _SHORTEST_HOPPED:
        base = int(gold_fields(identity, 1, count + 1)[count])
    return low_papr_sequence(length, group % NUM_GROUPS, base)


@kernel
def _gold_dmrs(
    symbols: Integer,
    earlier_symbols: int,
    identity: int,
    n_scid: int,
    first_block: int,
    last_hop_block: int,
    last_hop_symbol: int,
    num_prb: int,
    places: Integer,
    weights: Real,
) -> Complex:
    """Section 6.4.1.1.1.1. The sequence starts at common resource block 0."""
    per_prb = places.shape[1]
    sequences = np.empty((len(symbols), per_prb * num_prb), np.complex64)
    for index in range(len(symbols)):
        count = earlier_symbols + symbols[index] + 1
        seed = ((count * (2 * identity + 1) << 17) + 2 * identity + n_scid) & 0x7FFFFFFF
        first = per_prb * (last_hop_block if symbols[index] >= last_hop_symbol else first_block)
        pairs = gold_fields(seed, 2, first + per_prb * num_prb)
        for i in range(u(per_prb * num_prb)):
            sequences[index, i] = _QPSK[pairs[u(first) + i]]
    return _spread(sequences, places, weights)


@kernel
def _spread(sequences: Complex, places: Integer, weights: Real) -> Complex:
    """Put each symbol's sequence on each layer's comb."""
    layers, length, per_prb = weights.shape
    num_prb = sequences.shape[1] // per_prb
    dmrs = np.zeros((layers, len(sequences), SUBCARRIERS_PER_PRB * num_prb), np.complex64)
    for layer in range(layers):
        for index in range(len(sequences)):
            row, sequence = dmrs[layer, index].view(np.float32), sequences[index].view(np.float32)
            for j in range(per_prb):
                weight, to, at = weights[layer, index % length, j], u(2 * places[layer, j]), u(2 * j)
                for _ in range(num_prb):
                    row[to], row[to + u(1)] = weight * sequence[at], weight * sequence[at + u(1)]
                    to, at = to + u(2 * SUBCARRIERS_PER_PRB), at + u(2 * per_prb)
    return dmrs
