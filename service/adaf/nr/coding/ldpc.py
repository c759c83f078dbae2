"""The LDPC codes of TS 38.212 section 5.3.2, and their encoder."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from adaf.phy.numerics.arrays import Integer
from adaf.phy.numerics.jit import kernel

# Table 5.3.2-1: each lifting size, and the set that it belongs to.
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= 384
}
# Each later row has a parity column to itself.
CORE_ROWS = 4
PUNCTURED_COLUMNS = 2  # The first 2·Z bits of a codeword are never sent.
_VECTOR = 32  # Loops over bytes run on to a multiple of this, so that they leave no slow remainder.


class Code(NamedTuple):
    """A base graph lifted by Z = `lifting`. A codeword is [`num_columns`, Z], its message first.

    Row r's edges are `starts[r]` to `starts[r + 1]`. Check z of a row takes, along each edge e, bit
    (z + `shifts[e]`) mod Z of column `columns[e]`. Decoders take the rows in the order of `schedule`.
    """

    lifting: int
    message_columns: int
    num_columns: int
    starts: Integer
    columns: Integer
    shifts: Integer
    schedule: Integer


@cache
def _base_graph(number: int) -> tuple[Integer, Integer, Integer, Integer]:
    """Return table 5.3.2-2 or -3 as `starts`, `columns`, each set's shifts, and `schedule`."""
    text = files(__package__).joinpath("base_graphs.txt").read_text().split("\n\n")[number - 1]
    rows = [line.split() for line in text.splitlines() if not line.startswith("#")]
    edges = np.array([entry.replace(":", ",").split(",") for row in rows for entry in row], np.int64)
    starts, columns = np.cumsum([0, *map(len, rows)]), edges[:, 0].copy()
    # A row can tell nothing while two of its columns are unknown, and a short row tells the most.
    punctured = np.add.reduceat(columns < PUNCTURED_COLUMNS, starts[:-1], dtype=int)
    return starts, columns, edges[:, 1:].T, np.lexsort((np.diff(starts), punctured))


@cache
def lifted_code(base_graph: int, lifting: int) -> Code:
    starts, columns, shifts, schedule = _base_graph(base_graph)
    count, own = int(columns[-1]) + 1, shifts[LIFTING_SETS[lifting]] % lifting
    return Code(lifting, count - len(schedule), count, starts, columns, own, schedule)


@kernel
def padded(lifting: int) -> int:
    return (lifting + _VECTOR - 1) // _VECTOR * _VECTOR


@kernel
def encode(code: Code, word: Integer, num_columns: int) -> None:
    """Fill in the parity of a flat `word` that starts with its message, as far as `num_columns`."""
    size, wide, first = u(code.lifting), u(padded(code.lifting)), code.message_columns
    starts, columns, shifts = code.starts, code.columns, code.shifts
    # Each column is held twice over, so that a cyclic shift is a slice.
    twice, total = np.empty((num_columns, size + wide), np.uint8), np.empty(wide, np.uint8)
    for column in range(num_columns):
        at, turn = u(column) * size, u(0)
        if column >= first:
            # In the sum of the core rows all parity cancels, but for one shift of the first parity column.
            # Every row but the core's last then ends in one new column, unshifted.
            row = column - first - (column < first + CORE_ROWS)
            begin, end = (0, starts[CORE_ROWS]) if column == first else (starts[row], starts[row + 1])
            for z in range(wide):
                total[z] = 0
            for edge in range(begin, end):
                source, shift = u(columns[edge]), u(shifts[edge])
                if columns[edge] < column:
                    for z in range(wide):
                        total[z] ^= twice[source, shift + z]
                elif columns[edge] == first:
                    turn ^= shift
            for z in range(size - turn):
                word[at + turn + z] = total[z]
            for z in range(turn):
                word[at + z] = total[size - turn + z]
        if column < first + CORE_ROWS:
            for z in range(size):
                twice[u(column), z] = twice[u(column), size + z] = word[at + z]
