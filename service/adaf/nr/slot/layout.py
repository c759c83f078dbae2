"""Sorts grants into groups that share no resource element, and lays each out as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from adaf.nr.grant import Grant
from adaf.nr.resources import resource_map
from adaf.nr.slot.records import Place, Streams
from adaf.phy.numerics.arrays import Complex, Integer, Real

# A tile's unknowns grow with its PRBs and its layers, and its cost with their cube.
_TILE_PRBS, _TILE_LAYER_PRBS = 26, 128
NEIGHBOURHOOD = 24  # Subcarriers.
_PILOT_SHARE = 0.7  # Of the pilots, that a fit may spend on unknowns.
_ALIKE = 0.99  # Pilots this well correlated differ by under -17 dB, which no fit can rely on.
_CACHED_BYTES = 1 << 20  # Of a layout. A larger one is made in a small share of its slot's time.


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """One group.

    Attributes:
        dmrs_symbols: The R symbols in which some user sends DM-RS.
        dmrs: As sent, complex64 [S, R, W].
        shares: The share of a stream's subcarriers that hold data, float32 [S, 14].
        mixed: Some symbol holds both DM-RS and data.
    """

    streams: Streams
    places: tuple[Place, ...]
    dmrs_symbols: Integer
    dmrs: Complex
    shares: Real
    mixed: bool


def find_groups(grants: Sequence[Grant]) -> list[list[int]]:
    """Return the indices of the grants, in groups between which no resource element is shared."""
    if len(grants) == 1:
        return [[0]]
    boxes = sorted(
        (hop.first_subcarrier, SUBCARRIERS_PER_PRB * grant.num_prb, hop.symbols.start, hop.symbols.stop, k)
        for k, grant in enumerate(grants)
        for hop in grant.hops
    )
    groups = [[k] for k in range(len(grants))]
    for index, (first, width, start, stop, k) in enumerate(boxes):
        for other_first, _, other_start, other_stop, other in boxes[index + 1 :]:
            if other_first >= first + width:
                break
            if other_start < stop and start < other_stop and groups[k] is not groups[other]:
                merged = sorted(groups[k] + groups[other])
                for member in merged:
                    groups[member] = merged
    return [group for k, group in enumerate(groups) if group[0] == k]


def find_batch(grants: Sequence[Grant], groups: Sequence[list[int]]) -> list[int]:
    """Return the lone users who each fill one tile, if there are several to share the overheads."""
    alone = [k for k, *others in groups if not others and grants[k].num_prb <= _TILE_PRBS]
    alone = [k for k in alone if len(grants[k].hops) == 1 and grants[k].dmrs_length == 1]
    # Users who take turns in time would share a tile.
    first = grants[alone[0]].hops[0].symbols if alone else None
    batch = [k for k in alone if grants[k].hops[0].symbols == first]
    return batch if len(batch) > 1 else []


def adjoin(one: Grant, other: Grant) -> bool:
    """Tell whether a CFO could spill much of one grant into the other."""
    return any(
        -SUBCARRIERS_PER_PRB * one.num_prb - NEIGHBOURHOOD
        <= own.first_subcarrier - hop.first_subcarrier
        <= SUBCARRIERS_PER_PRB * other.num_prb + NEIGHBOURHOOD
        for own in one.hops
        for hop in other.hops
    )


def find_twins(carrier: Carrier, grants: Sequence[Grant]) -> list[tuple[int, int]]:
    """Return the pairs of grants that send all but the same DM-RS on some port."""
    pairs = []
    for i, j in (pair for group in find_groups(grants) for pair in combinations(group, 2)):
        one, other = grants[i], grants[j]
        if ports := {*one.dmrs_ports} & {*other.dmrs_ports}:
            layout = layout_of(carrier, (one, other))
            streams, sent = layout.streams, []
            for grant, place in zip((one, other), layout.places, strict=True):
                grid = np.zeros((len(layout.dmrs_symbols), carrier.num_subcarriers), np.complex64)
                for stream in place.streams[:, list(grant.dmrs_ports).index(min(ports))]:
                    first, width = streams.firsts[stream], streams.widths[stream]
                    grid[:, first : first + width] += layout.dmrs[stream, :, :width]
                sent.append(grid / np.linalg.norm(grid))
            if abs(np.vdot(*sent)) > _ALIKE:
                pairs.append((i, j))
    return pairs


def layout_of(carrier: Carrier, grants: tuple[Grant, ...]) -> Layout:
    """Return the layout of a group. Raises `InputError` if a grant does not fit the carrier."""
    rows = sum(grant.num_layers * len(grant.dmrs_symbols) for grant in grants)
    widest = SUBCARRIERS_PER_PRB * max(grant.num_prb for grant in grants)
    # A key would keep a soft buffer alive.
    kept = 8 * rows * widest <= _CACHED_BYTES and all(grant.soft_buffer is None for grant in grants)
    return (_cached_layout if kept else _lay_out)(carrier, grants)


def _lay_out(carrier: Carrier, grants: tuple[Grant, ...]) -> Layout:
    maps = [resource_map(carrier, grant) for grant in grants]
    symbols = sorted({symbol for grant in grants for symbol in grant.dmrs_symbols})
    table = [
        (k, hop.first_subcarrier, each.data.shape[1])
        for k, each in enumerate(maps)
        for hop in each.hops
        for _ in each.dmrs
    ]
    users, firsts, widths = np.array(table).T.copy()
    low, high = min(row[1] for row in table), max(row[1] + row[2] for row in table)
    dmrs = np.zeros((len(table), len(symbols), max(row[2] for row in table)), np.complex64)
    shares, hops = np.zeros((len(table), SYMBOLS_PER_SLOT), np.float32), np.full((len(maps), 14), -1)
    sent, data, pilots = np.zeros((3, SYMBOLS_PER_SLOT, high - low), bool)
    places, stream = [], 0
    for k, (grant, each) in enumerate(zip(grants, maps, strict=True)):
        layers, width = len(each.dmrs), each.data.shape[1]
        counts = each.data[:, :SUBCARRIERS_PER_PRB].sum(axis=1)
        offsets = np.zeros(SYMBOLS_PER_SLOT + 1, np.int64)
        np.cumsum(counts * (grant.num_prb * layers), out=offsets[1:])
        indices = np.arange(stream, stream + len(each.hops) * layers).reshape(-1, layers)
        middle = sum(hop.first_subcarrier for hop in each.hops) / len(each.hops) + (width - 1) / 2
        # The points of π/2-BPSK are among those of QPSK.
        levels, precoded = 1 << max(grant.bits_per_symbol // 2, 1), bool(grant.transform_precoding)
        middle -= carrier.num_subcarriers // 2
        places.append(Place(k, indices, each.data, offsets, hops[k], middle, levels, precoded))
        for index, (first, span, own) in enumerate(each.hops):
            rows, band = slice(span.start, span.stop), slice(first - low, first - low + width)
            hops[k, rows], sent[rows, band] = index, True
            data[rows, band] |= each.data[rows]
            shares[stream : stream + layers, rows] = counts[rows] / SUBCARRIERS_PER_PRB
            for symbol in own:
                row = each.dmrs[:, grant.dmrs_symbols.index(symbol)]
                dmrs[stream : stream + layers, symbols.index(symbol), :width] = row
                pilots[symbol, band] |= row.real.any(axis=0) | row.imag.any(axis=0)
            stream += layers
    usable = (pilots | (sent & ~data)).astype(np.float32)
    occasions = _occasions(grants)
    count = int(occasions[symbols[-1]]) + 1
    streams = Streams(users, firsts, widths, _freedoms(grants), _tiles(table), hops, occasions, count, usable)
    return Layout(streams, tuple(places), np.array(symbols), dmrs, shares, bool(shares[:, symbols].any()))


_cached_layout = lru_cache(maxsize=64)(_lay_out)


def _tiles(table: Sequence[tuple[int, int, int]]) -> Integer:
    """Cut the band wherever no stream crosses, and then evenly."""
    runs: list[list[int]] = []
    for _, first, width in sorted(table, key=lambda row: row[1]):
        if runs and first < max(runs[-1][1:]):
            runs[-1].append(first + width)
            runs[-1][0] = max(runs[-1][0], sum(end > first for end in runs[-1][2:]))
        else:
            runs.append([1, first, first + width])
    edges = set[int]()
    for layers, low, *ends in runs:
        prbs = (max(ends) - low) // SUBCARRIERS_PER_PRB
        count = -(-prbs // max(min(_TILE_PRBS, _TILE_LAYER_PRBS // layers), 2))
        edges.update(low + SUBCARRIERS_PER_PRB * (tile * prbs // count) for tile in range(count + 1))
    return np.array(sorted(edges))


def _freedoms(grants: Sequence[Grant]) -> Real:
    """Ports on one comb share its pilots."""
    combs = [
        (hop.first_subcarrier, SUBCARRIERS_PER_PRB * grant.num_prb, hop.symbols, grant.cdm_group(port), grant)
        for grant in grants
        for hop in grant.hops
        for port in grant.dmrs_ports
    ]
    freedoms = []
    for first, width, symbols, comb, grant in combs:
        sharing = sum(
            (min(first + width, f + w) - max(first, f)) / width
            for f, w, s, c, _ in combs
            if c == comb
            and f < first + width
            and first < f + w
            and s[0] <= symbols[-1]
            and symbols[0] <= s[-1]
        )
        freedoms.append(_PILOT_SHARE * grant.dmrs_length / grant.num_cdm_groups / sharing)
    return np.array(freedoms)


def _occasions(grants: Sequence[Grant]) -> Integer:
    """A cover code in time ties two symbols together."""
    pilots = {symbol for grant in grants for symbol in grant.dmrs_symbols}
    tied = {symbol for grant in grants if grant.dmrs_length == 2 for symbol in grant.dmrs_symbols[1::2]}
    occasions, count = [0] * SYMBOLS_PER_SLOT, 0
    for symbol in sorted(range(SYMBOLS_PER_SLOT), key=lambda symbol: symbol not in pilots):
        count += symbol not in tied
        occasions[symbol] = count - 1
    return np.array(occasions)
