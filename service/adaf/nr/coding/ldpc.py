"""The LDPC codes of TS 38.212 section 5.3.2, and their encoder."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Integer

# Table 5.3.2-1: each lifting size, and the set that it belongs to.
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= 384
}
# Each later row has a parity column to itself.
CORE_ROWS = 4


class Code(NamedTuple):
    """A base graph lifted by Z = `lifting`. A codeword is [`num_columns`, Z], its message first.

    Row r's edges are `starts[r]` to `starts[r + 1]`. Check z of a row takes, along each edge e, bit
    (z + `shifts[e]`) mod Z of column `columns[e]`.
    """

    lifting: int
    message_columns: int
    num_columns: int
    starts: Integer
    columns: Integer
    shifts: Integer


@cache
def lifted_code(base_graph: int, lifting: int) -> Code:
    """Lift table 5.3.2-2 or -3."""
    text = files(__package__).joinpath("base_graphs.txt").read_text().split("\n\n")[base_graph - 1]
    rows = [line.split() for line in text.splitlines() if not line.startswith("#")]
    edges = np.array([entry.replace(":", ",").split(",") for row in rows for entry in row], np.int64)
    columns, shifts = edges[:, 0].copy(), edges[:, 1 + LIFTING_SETS[lifting]] % lifting
    count = int(columns.max()) + 1
    return Code(lifting, count - len(rows), count, np.cumsum([0, *map(len, rows)]), columns, shifts)


def encode(code: Code, messages: Integer) -> Integer:
    """Return the whole codewords [C, `num_columns` × Z] of `messages` [C, `message_columns` × Z]."""
    size, first = code.lifting, code.message_columns
    # Each column is held twice over, so that a cyclic shift is a slice.
    words = np.zeros((code.num_columns, len(messages), 2 * size), np.uint8)
    words[:first] = np.tile(messages.reshape(len(messages), first, size).swapaxes(0, 1), 2)

    def parity(edges: slice) -> Integer:
        total = np.zeros((len(messages), size), np.uint8)
        for column, shift in zip(code.columns[edges].tolist(), code.shifts[edges].tolist(), strict=True):
            total ^= words[column, :, shift : shift + size]
        return total

    # In the sum of the core rows all parity cancels, but for one shift of the first parity column.
    core = slice(code.starts[CORE_ROWS])
    shift = np.bitwise_xor.reduce(code.shifts[core][code.columns[core] == first])
    words[first] = np.tile(np.roll(parity(core), shift, axis=1), 2)
    # Every row but the core's last then ends in one new column, unshifted.
    for row in range(len(code.starts) - 1):
        if row != CORE_ROWS - 1:
            last = code.starts[row + 1] - 1
            words[code.columns[last]] = np.tile(parity(slice(code.starts[row], last)), 2)
    return words[..., :size].swapaxes(0, 1).reshape(len(messages), -1)
