"""What the power of the resource elements shows: whether a user sent at all, where, and over what noise."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from adaf.nr.diagnosis.scene import Scene
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Mask, Real

_DEVIATIONS = 5.0
_EXTREMES = 7.0  # In deviations, between the loudest and the quietest of many bands of noise.
_LEAKED = 0.1  # Of a user's power: what its CFO and late echoes can leave beside its DM-RS.
_EDGE_PRBS = 2  # A user's leakage reaches so far past its allocation.


def noise_floor(scene: Scene) -> float:
    """Return the power of a resource element in the quietest sixteenth of the band."""
    by_bin = scene.levels.mean(axis=0)
    return float(ndimage.uniform_filter1d(by_bin, scene.size // 16, mode="wrap").min()) + 1e-12


def snr_db(scene: Scene, grant: Grant) -> float:
    """Return a layer's SINR if all the power in its elements were its own, and met only noise."""
    excess = scene.levels[scene.occupied(grant)].mean() / noise_floor(scene) - 1
    return 10 * math.log10(max(excess * len(scene.spectrum) / grant.num_layers, 1e-3))


def is_silent(scene: Scene, grant: Grant) -> bool:
    """Say whether nothing but noise and the users that were found is there to be the grant's signal."""
    levels, floor, directions = scene.levels, noise_floor(scene), len(scene.spectrum)
    if beside := [*scene.beside(grant)]:
        places, sent = scene.dmrs(grant)
        own = levels[np.array(grant.dmrs_symbols)[:, None], places]
        groups = {*map(grant.cdm_group, grant.dmrs_ports)}
        sharing = [each for each in beside if groups & {*map(each.cdm_group, each.dmrs_ports)}]
        left = own[(sent != 0).any(axis=0)].mean() * (1 - sum(scene.match(each).share for each in sharing))
        return bool(left < 2 * floor + _LEAKED * own.mean())
    if scene.size - scene.carrier.num_subcarriers < scene.size // 16:
        return False  # No band is sure to be empty.
    # The signal may lie on other subcarriers, so all that no user claims are looked at.
    free, span = (
        _unclaimed(scene).all(axis=0),
        max(SUBCARRIERS_PER_PRB * grant.num_prb // 2, SUBCARRIERS_PER_PRB),
    )
    free |= scene.occupied(grant).any(axis=0)
    loudest = ndimage.uniform_filter1d(levels.mean(axis=0) * free, span, mode="wrap").max()
    chance = math.sqrt((1 / span + 16 / scene.size) / (SYMBOLS_PER_SLOT * directions))
    return bool(loudest < floor * (1 + _EXTREMES * chance))


def is_sending(scene: Scene, grant: Grant) -> bool:
    """Say whether the grant's elements surely hold a signal that is no other user's."""
    lengths = np.array(scene.carrier.prefixes)
    repeating = scene.repeats.before(scene.bodies, lengths).sum() > _DEVIATIONS * math.sqrt(lengths.sum())
    own = scene.levels[scene.occupied(grant)].mean()
    return bool(
        repeating
        and not any(scene.beside(grant))
        and own > max(2 * noise_floor(scene), _LEAKED * scene.levels.mean(axis=0).max())
    )


def allocations(scene: Scene, grant: Grant) -> Iterator[dict[str, Any]]:
    """Yield the fields of allocations that hold the power which no other user's grant claims."""
    count = scene.carrier.num_prb
    others = [scene.occupied(each) for each in scene.reading.grants if each.user_id != grant.user_id]
    mine = ~np.any(others, axis=0) | scene.occupied(grant) if others else True
    cells = (
        (scene.levels * mine)[:, : SUBCARRIERS_PER_PRB * count]
        .reshape(SYMBOLS_PER_SLOT, count, -1)
        .mean(axis=2)
    )
    floor = noise_floor(scene)
    # Midway in decibels, but above what leaks from a strong neighbour.
    least = max(math.sqrt(floor * cells.max()), cells.max() / 30)
    if not len(symbols := np.flatnonzero(cells.max(axis=1) > 2 * least)):
        return
    first, length = int(symbols[0]), int(symbols[-1] - symbols[0]) + 1
    halves = np.split(cells[first : first + length], [length // 2])
    bands = [_band(half.mean(axis=0), least) for half in halves if len(half)]
    (low, width), (second, other) = bands[0], bands[-1]
    hopping = abs(second - low) > 1 and abs(other - width) <= _EDGE_PRBS
    shapes = [(low, width, second)]
    # A fade can hide an edge, so a stated width that is about right is tried from either edge too.
    if abs(spare := width - grant.num_prb) <= _EDGE_PRBS:
        seconds = {second, second + other - grant.num_prb}
        shapes += [(at, grant.num_prb, then) for at in {low, low + spare} for then in seconds]
    for (at, prbs, then), mapping_type in product(dict.fromkeys(shapes), "AB"[first > 0 :]):
        band = {"first_prb": at, "num_prb": prbs, "second_hop_prb": then if hopping else None}
        yield band | {"first_symbol": first, "num_symbols": length, "mapping_type": mapping_type}


def _unclaimed(scene: Scene) -> Mask:
    claimed = np.zeros(scene.levels.shape, bool)
    for grant in scene.found:
        claimed |= scene.occupied(grant)
    free: Mask = ~ndimage.maximum_filter1d(claimed, 2 * _EDGE_PRBS * SUBCARRIERS_PER_PRB + 1, mode="wrap")
    return free


def _band(levels: Real, least: float) -> tuple[int, int]:
    """Return the first PRB and the count of the run whose `levels` exceed the `least` by the most in all."""
    running = np.cumsum(np.append(0, np.clip(np.log(levels / least + 1e-9), -1, 1)))
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    first = int(np.argmin(running[: stop + 1]))
    return first, stop - first
