"""Solves for the RNTI or the scrambling identity.

The scrambling is linear in its seed, so each parity check of the code is a linear equation in the seed's
error. A Walsh-Hadamard transform counts, for every error at once, the equations that it satisfies.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from adaf.nr.gold import gold_fields
from adaf.nr.grant import Grant
from adaf.phy.numerics.arrays import Integer, Mask

# Each field's lowest bit in the seed of TS 38.211 section 6.3.1.1, and its width.
_FIELDS = {"rnti": (15, 16), "data_scrambling_id": (0, 10)}
_RECEIVED = 31  # The bit of a form that holds what came. The others mark the seed's bits that it depends on.
_SWEEPS, _ENOUGH = 3, 4096


def scramblings(grant: Grant, bits: Mask) -> Iterator[dict[str, int]]:
    """Yield the value of either field that best fits the scrambled `bits` [G], unless it is as stated."""
    if grant.uci_shares is not None and grant.uci_shares.displaced:
        return
    equations = _equations(grant, bits)
    signs = 1.0 - 2 * (equations >> _RECEIVED)
    for field, (lowest, width) in _FIELDS.items():
        votes = np.bincount(equations >> lowest & (1 << width) - 1, signs, 1 << width)
        for bit in range(width):
            pairs = votes.reshape(-1, 2, 1 << bit)
            votes = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1).ravel()
        if error := int(votes.argmax()):
            yield {field: getattr(grant, field) ^ error}


def _equations(grant: Grant, bits: Mask) -> Integer:
    """Return the first code block's checks. Bits that were not sent are first had from other checks."""
    code, layout = grant.coding.code, grant.coding.layout
    count, size = layout.symbols * layout.width, code.lifting
    constant = gold_fields(0, 1, count)
    stated = gold_fields((grant.rnti << 15) + grant.data_scrambling_id, 1, count)
    forms = (bits[:count] ^ stated).astype(np.int64) << _RECEIVED
    for bit in range(_RECEIVED):
        forms |= (gold_fields(1 << bit, 1, count) ^ constant).astype(np.int64) << bit
    # TS 38.212 section 5.4.2 undone.
    ring = np.roll(np.arange(layout.first, layout.end), layout.first - layout.start)
    ring = ring[(ring < layout.block_bits) | (ring >= layout.padded_bits)][:count]
    word, known = np.zeros(code.num_columns * size, np.int64), np.zeros(code.num_columns * size, bool)
    word[ring] = forms.reshape(-1, layout.width).T.ravel()[: len(ring)]
    known[ring] = known[layout.block_bits : layout.padded_bits] = True

    places = code.columns[:, None] * size + (np.arange(size) + code.shifts[:, None]) % size
    rows = [places[first:stop] for first, stop in pairwise(code.starts)]
    unused, equations = np.ones((len(rows), size), bool), []
    for _ in range(_SWEEPS):
        for row in code.schedule:
            edges = rows[row]
            missing, sums = (~known[edges]).sum(axis=0), np.bitwise_xor.reduce(word[edges], axis=0)
            equations.append(sums[unused[row] & (missing == 0)])
            solved = missing == 1
            targets = edges[:, solved][known[edges[:, solved]].argmin(axis=0), np.arange(solved.sum())]
            word[targets], known[targets] = sums[solved], True
            unused[row] &= missing > 1
    return np.concatenate(equations)[:_ENOUGH]
