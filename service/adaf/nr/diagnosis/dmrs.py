"""Fields that make or place the DM-RS, found by which of their values it matches."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from adaf.nr.diagnosis import gold_search
from adaf.nr.diagnosis.energy import allocations
from adaf.nr.diagnosis.records import Cure
from adaf.nr.diagnosis.scene import AFTER_SEARCH, Match, Scene
from adaf.nr.grant import Grant
from adaf.nr.low_papr import NUM_GROUPS
from adaf.phy.errors import Notice

Changes = Mapping[str, Any]

_BETTER = 1.25  # A DM-RS must match so many times as well as the stated one to be tried.
_ALIKE = 0.99  # Matches this near the best are the same sequence.
_MOST_FIELDS = 4
_CODES = {"slot_number": "wrong_slot_number", "first_common_resource_block": "wrong_resource_block"}
# Users of one slot seldom share these, and mostly share the rest.
_OWN_FIELDS = {
    "dmrs_ports",
    "first_prb",
    "num_prb",
    "second_hop_prb",
    "rnti",
    "mcs_index",
    "redundancy_version",
}


class Variant(NamedTuple):
    changes: Changes
    match: Match


def sequences(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Try the fields of which there are few values, or whose value one correlation shows."""
    variants: list[Changes] = []
    if grant.transform_precoding:
        variants += [{"dmrs_hopping": hopping} for hopping in ("neither", "group", "sequence")]
        variants += [{"transform_precoding": False, "dmrs_hopping": "neither", "pi2_bpsk": False}]
    else:
        variants += [{"dmrs_n_scid": 1 - grant.dmrs_n_scid}, {"dmrs_type": 3 - grant.dmrs_type}]
        variants += [{"transform_precoding": True, "dmrs_cdm_groups_without_data": 2}]
    yield from _best(scene, grant, variants)
    if not grant.transform_precoding or grant.dmrs_hopping != "neither":
        yield from _best(scene, grant, ({"slot_number": n} for n in range(scene.carrier.slots_per_frame)))
    if not grant.transform_precoding:
        blocks = gold_search.resource_blocks(scene, grant)
        yield from _best(scene, grant, ({"first_common_resource_block": block} for block in blocks))


def identities(scene: Scene, grant: Grant) -> Iterator[Cure]:
    if not grant.transform_precoding:
        yield from _best(scene, grant, gold_search.identities(scene, grant))
    else:
        count = NUM_GROUPS if grant.dmrs_hopping == "neither" else gold_search.CELL_IDENTITIES
        yield from _best(scene, grant, ({"dmrs_scrambling_id": n} for n in range(count)), count == NUM_GROUPS)


def ports(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Try other ports that no other user has, and other CDM groups, which set the DM-RS's power."""
    sharing = (each for each in scene.reading.grants if scene.occupied(each)[scene.occupied(grant)].any())
    taken = {port for each in sharing if each.user_id != grant.user_id for port in each.dmrs_ports}
    groups, stated = grant.num_cdm_groups, grant.dmrs_cdm_groups_without_data
    free = [port for port in range(2 * groups * grant.dmrs_length) if port not in taken]
    singles = _matched(
        scene, grant, ({"dmrs_ports": (p,), "dmrs_cdm_groups_without_data": groups} for p in free)
    )
    best = max((single.match.share for single in singles), default=0)
    heard = [each for each in singles if each.match.significant and each.match.share > best / 4]
    found = tuple(each.changes.get("dmrs_ports", grant.dmrs_ports)[0] for each in heard)
    if found and {*found} != {*grant.dmrs_ports}:
        least = max(stated, 1 + max(map(grant.cdm_group, found)))
        yield from cures(scene, grant, {"dmrs_ports": found, "dmrs_cdm_groups_without_data": least}, None)
    elif found:
        for count in {*range(1, groups + 1)} - {stated}:
            yield from cures(scene, grant, {"dmrs_cdm_groups_without_data": count}, None)


def positions(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Try each pattern of DM-RS symbols, in the stated allocation and in those that the power shows."""
    names = ("dmrs_length", "dmrs_type_a_position", "dmrs_additional_position")
    patterns = [dict(zip(names, values, strict=True)) for values in product((1, 2), (2, 3), range(4))]
    shapes = [_differing(scene, grant, each) for each in allocations(scene, grant)]
    for allocation in [
        {},
        *(each for index, each in enumerate(shapes) if each and each not in shapes[:index]),
    ]:
        tried = _matched(scene, grant, (allocation | pattern for pattern in patterns))
        if not any(each.match.significant for each in tried):
            continue
        # A symbol counts for a pattern if it holds DM-RS, and against it if not.
        half = max(each.match.shares.max() for each in tried) / 2
        best = max(tried, key=lambda each: (round((each.match.shares - half).sum(), 4), -len(each.changes)))
        yield from cures(scene, grant, best.changes, None if allocation else 3.0)


def cures(
    scene: Scene, grant: Grant, changes: Changes, gain_db: float | None = 3.0, remark: str = ""
) -> Iterator[Cure]:
    """Yield the cure, if it changes anything and is legal. With a `remark`, other values fit as well."""
    changes = _differing(scene, grant, changes)
    names = [grant.user_id]
    if not _OWN_FIELDS & changes.keys():
        failed = (each for each in scene.reading.grants if not scene.outcome[each.user_id].passed)
        names = [
            each.user_id
            for each in failed
            if all(getattr(each, n, 0) == getattr(grant, n, 0) for n in changes)
        ]
    if changes and (reading := scene.reading.amended(changes, names)):
        plain = {name: [*value] if isinstance(value, tuple) else value for name, value in changes.items()}
        fields = (*plain,)[:_MOST_FIELDS]
        listing = " and ".join(f"{name} {value!r}" for name, value in plain.items())
        stated = " and ".join(repr(_stated(scene, grant, name)) for name in plain)
        detail = f"the slot fits with {listing}{remark}, and not with {stated}"
        notice = Notice(_CODES.get(fields[0], "wrong_grant"), detail, fields, {} if remark else plain)
        yield Cure(reading, notice, gain_db)


def _best(scene: Scene, grant: Grant, variants: Iterable[Changes], modulo: bool = False) -> Iterator[Cure]:
    least = _BETTER * scene.match(grant).share
    tried = [
        each
        for each in _matched(scene, grant, variants)
        if each.match.exceeds(AFTER_SEARCH) and each.match.share > least
    ]
    if tried:
        best = max(each.match.share for each in tried)
        first, *alike = (each.changes for each in tried if each.match.share >= _ALIKE * best)
        remark = f" (modulo {NUM_GROUPS})" if modulo else f" (or {len(alike)} other values)" * bool(alike)
        yield from cures(scene, grant, first, remark=remark)


def _matched(scene: Scene, grant: Grant, variants: Iterable[Changes]) -> list[Variant]:
    alone, tried = replace(scene.reading, grants=(grant,)), []
    for variant in variants:
        if reading := alone.amended(changes := _differing(scene, grant, variant), [grant.user_id]):
            tried.append(Variant(changes, scene.match(reading.grants[0], reading.carrier)))
    return tried


def _stated(scene: Scene, grant: Grant, name: str) -> Any:
    return getattr(scene.carrier if name in _CODES else grant, name)


def _differing(scene: Scene, grant: Grant, changes: Changes) -> dict[str, Any]:
    return {name: value for name, value in changes.items() if value != _stated(scene, grant, name)}
