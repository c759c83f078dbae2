"""Finds a Gold DM-RS among very many, by the turns between pilots two apart.

Those turns are free of the channel and of the ports' covers. Each search gives a few candidates to match.
"""

from collections.abc import Iterator

import numpy as np
from scipy import signal

from adaf.nr.carrier import MAX_PRBS, SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from adaf.nr.diagnosis.scene import Scene
from adaf.nr.gold import gold_fields
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Complex, Integer

CELL_IDENTITIES = 1008
_IDENTITIES, _RESOURCE_BLOCKS = 1 << 16, 2199 + MAX_PRBS
_QPSK = np.array([1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j], np.complex64)
_CANDIDATES = 4
_MOST_SYMBOLS, _MOST_BYTES = 2, 40  # Of the DM-RS that identities are tried on, at four pilots a byte.


def resource_blocks(scene: Scene, grant: Grant) -> list[int]:
    """Return the likeliest values of first_common_resource_block."""
    total = np.zeros(_RESOURCE_BLOCKS, complex)
    for symbol, first_prb, per_prb, turns in _turns(scene, grant):
        seed = _seeds(scene.carrier.slot_number, symbol, grant.dmrs_scrambling_id, grant.dmrs_n_scid)
        sequence = _QPSK[gold_fields(int(seed), 2, per_prb * (_RESOURCE_BLOCKS + 2 * MAX_PRBS))]
        scene.budget.spend(4 * len(sequence))
        matches = signal.correlate(sequence[2:] * sequence[:-2].conj(), turns, "valid", "fft")
        total += matches[per_prb * first_prb :: per_prb][:_RESOURCE_BLOCKS]
    return [*map(int, np.argsort(-np.abs(total))[:_CANDIDATES])]


def identities(scene: Scene, grant: Grant) -> Iterator[dict[str, int]]:
    """Yield the likeliest of all identities in the stated slot, and of cells' identities in all slots."""
    stated = scene.carrier.slot_number
    own = np.meshgrid([stated], np.arange(_IDENTITIES), [0, 1])
    others = np.delete(np.arange(scene.carrier.slots_per_frame), stated)
    cells = np.meshgrid(others, np.arange(CELL_IDENTITIES), [grant.dmrs_n_scid])
    slots, numbers, n_scids = (np.append(*pair) for pair in zip(own, cells, strict=True))
    total, byte = np.zeros(len(slots), np.complex64), np.arange(256)
    expected = [_QPSK[byte >> (2 * i + 4) & 3].conj() * _QPSK[byte >> 2 * i & 3] for i in (0, 1)]
    for symbol, first_prb, per_prb, turns in [*_turns(scene, grant)][:_MOST_SYMBOLS]:
        count = min((len(turns) + 2) // 4, _MOST_BYTES)
        scene.budget.spend(count * len(slots))
        first = per_prb * (scene.carrier.first_common_resource_block + first_prb)
        seeds = _seeds(slots, symbol, numbers, n_scids)
        low, high = _tables(first, count)
        for index, column in enumerate((low[seeds & 0xFFFF] ^ high[seeds >> 16]).T):
            total += (turns[4 * index] * expected[0] + turns[4 * index + 1] * expected[1]).take(column)
    for best in np.argpartition(-np.abs(total), _CANDIDATES)[:_CANDIDATES]:
        found = {
            "dmrs_scrambling_id": numbers[best],
            "dmrs_n_scid": n_scids[best],
            "slot_number": slots[best],
        }
        yield {name: int(value) for name, value in found.items()}


def _turns(scene: Scene, grant: Grant) -> Iterator[tuple[int, int, int, Complex]]:
    """Yield each DM-RS symbol, its first PRB, its pilots in a PRB, and the turns on its comb."""
    places, sent = scene.dmrs(grant)
    comb = sent[0, 0] != 0
    for symbol, row in zip(grant.dmrs_symbols, places, strict=True):
        pilots = scene.spectrum[:, symbol, row[comb]]
        turns = (pilots[:, 2:] * pilots[:, :-2].conj()).sum(axis=0)
        yield symbol, int(row[0]) // SUBCARRIERS_PER_PRB, int(comb[:SUBCARRIERS_PER_PRB].sum()), turns


def _seeds(slot: Integer | int, symbol: int, identity: Integer | int, n_scid: Integer | int) -> Integer:
    """TS 38.211 section 6.4.1.1.1.1."""
    count = SYMBOLS_PER_SLOT * slot + symbol + 1
    return np.asarray((count * (2 * identity + 1) << 17) + 2 * identity + n_scid, np.int64) & 0x7FFFFFFF


def _tables(first: int, count: int) -> tuple[Integer, Integer]:
    """Return `count` bytes from pilot `first` on, by the low and the high bits of a seed."""

    # A sequence is linear in its seed, but for a constant.
    def bytes_of(seed: int) -> Integer:
        fields = gold_fields(seed, 2, first + 4 * count)[first:].reshape(count, 4)
        packed: Integer = (fields << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=1, dtype=np.uint8)
        return packed

    constant = bytes_of(0)
    tables = [constant[None], np.zeros((1, count), np.uint8)]
    for bit in range(31):
        half = tables[bit // 16]
        tables[bit // 16] = np.concatenate([half, half ^ bytes_of(1 << bit) ^ constant])
    return tables[0], tables[1]
