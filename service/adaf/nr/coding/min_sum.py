"""The quick decoder: layered offset min-sum in saturating bytes.

Every inner loop runs over the Z checks of a row, and vectorises. A column is stored as the last row saw it,
and twice over, so the next row's cyclic shift is a slice. Lanes past Z repeat the first ones.
"""

import numpy as np
from numba import int8, int16, uint8
from numba import uint64 as u

from adaf.nr.coding.crc import remainder
from adaf.nr.coding.ldpc import CORE_ROWS, Code, padded
from adaf.phy.numerics.arrays import Integer
from adaf.phy.numerics.jit import kernel

STEPS = 256  # Of a soft bit, to an LLR of 1.
_DROPPED_BITS = 6  # Here a step is a quarter.
_OFFSET, _SUREST_CHECK, _SUREST_CHANNEL, _SUREST = 2, 36, 32, 127
_ITERATIONS = 16
# A block is given up after this many iterations in which the fewest failed checks fell by under 3%.
_PATIENCE, _PROGRESS = 3, 0.97
# Where a row's two least sizes and its signs lie in one array. Fixed distances spare tests for overlap.
_SECOND, _SIGNS, _CHECKS = 384, 768, 1152


@kernel
def _saturated(value: int) -> int:
    return int8(min(max(value, -128), 127))  # type: ignore[no-any-return]


@kernel
def decode(code: Code, soft: Integer, num_columns: int, crc: Integer, bits: Integer) -> bool:
    """Fill `bits` with the message that the first `num_columns` of `soft` show. Tell whether it passes."""
    size, wide, first = u(code.lifting), u(padded(code.lifting)), code.message_columns
    starts, columns, shifts = code.starts, code.columns, code.shifts
    beliefs, turns = np.empty((num_columns, size + wide), np.int8), np.zeros(num_columns, np.int64)
    messages, line = np.empty((starts[num_columns - first], wide), np.int8), np.empty(wide, np.int8)
    checks, heard = np.empty(_CHECKS, np.uint8), np.zeros(code.num_columns, np.bool_)
    for column in range(u(num_columns)):
        some, at = int8(0), column * size
        for z in range(size):
            rounded = int16(int16(int16(soft[at + z] >> _DROPPED_BITS - 1) + int16(1)) >> 1)
            line[z] = min(max(rounded, int16(-_SUREST_CHANNEL)), int16(_SUREST_CHANNEL))
            some = int8(some | line[z])
        if np.int64(column) < first:
            for z in range(u(max(len(bits) - np.int64(at), 0)), size):
                line[z] = _SUREST
        for z in range(size, wide):
            line[z] = line[z - size]
        for z in range(wide):
            beliefs[column, z] = line[z]
        for z in range(wide):
            beliefs[column, size + z] = line[z]
        # A row whose own parity was not sent has nothing to tell.
        heard[column] = some != 0 or np.int64(column) < first + CORE_ROWS

    fewest, waited, kept = np.inf, 0, int8(0)
    for _ in range(_ITERATIONS):
        failed = 0
        for row in code.schedule:
            if not heard[first + row]:
                continue
            # A later row's own parity hears from no other row, so it needs no update.
            own, floor = u(first + row), int8(_SUREST if row < CORE_ROWS else -_SUREST)
            edges = range(u(starts[row]), u(starts[row + 1] - (row >= CORE_ROWS)))
            for z in range(wide):
                value = max(beliefs[own, z], floor)
                checks[z] = min(uint8(abs(value)), uint8(_SUREST_CHECK + _OFFSET))
                checks[u(_SECOND) + z] = uint8(_SUREST_CHECK + _OFFSET)
                checks[u(_SIGNS) + z] = uint8(value)
            for edge in edges:
                column, turn = u(columns[edge]), shifts[edge] - turns[u(columns[edge])]
                at = u(turn + code.lifting if turn < 0 else turn)
                for z in range(wide):
                    value = _saturated(beliefs[column, at + z] - int8(messages[edge, z] & kept))
                    least, second, signs = checks[z], checks[u(_SECOND) + z], checks[u(_SIGNS) + z]
                    messages[edge, z], sure = value, uint8(abs(value))
                    checks[z], checks[u(_SECOND) + z] = min(least, sure), min(second, max(least, sure))
                    checks[u(_SIGNS) + z] = signs ^ uint8(value)
            for edge in edges:
                column = u(columns[edge])
                for z in range(wide):
                    value = messages[edge, z]
                    least, second, signs = checks[z], checks[u(_SECOND) + z], checks[u(_SIGNS) + z]
                    others = second if uint8(abs(value)) == least else least
                    told = int8(max(others, uint8(_OFFSET)) - uint8(_OFFSET))
                    told = int8(-told) if int8(int8(signs) ^ value) < 0 else told
                    messages[edge, z] = told
                    beliefs[column, z] = line[z] = _saturated(value + told)
                for z in range(wide):
                    beliefs[column, size + z] = line[z]
                turns[column] = shifts[edge]
            odd = int16(0)
            for z in range(wide):
                odd = int16(odd + (checks[u(_SIGNS) + z] >> 7))
            failed += odd
        kept = int8(-1)
        if _core_holds(code, beliefs, turns, line) and _message_passes(code, beliefs, turns, crc, bits):
            return True
        waited += 1
        if failed < _PROGRESS * fewest:
            fewest, waited = failed, 0
        if waited == _PATIENCE:
            break
    return False


@kernel
def _core_holds(code: Code, beliefs: Integer, turns: Integer, signs: Integer) -> bool:
    wide = u(len(signs))
    for row in range(CORE_ROWS):
        for z in range(wide):
            signs[z] = 0
        for edge in range(u(code.starts[row]), u(code.starts[row + 1])):
            column = u(code.columns[edge])
            turn = code.shifts[edge] - turns[column]
            at = u(turn + code.lifting if turn < 0 else turn)
            for z in range(wide):
                signs[z] ^= beliefs[column, at + z]
        odd = int8(0)
        for z in range(wide):
            odd = int8(odd | signs[z])
        if odd < 0:
            return False
    return True


@kernel
def _message_passes(code: Code, beliefs: Integer, turns: Integer, crc: Integer, bits: Integer) -> bool:
    least = int8(_SUREST)
    for column in range(code.message_columns):
        to, at = column * code.lifting, u(code.lifting - turns[column] if turns[column] else 0)
        for z in range(u(min(max(len(bits) - to, 0), code.lifting))):
            belief = beliefs[u(column), at + z]
            bits[u(to) + z], least = belief < 0, min(least, belief)
    # Bits that nothing is known of read as zeros, and zeros pass every check and every CRC.
    return bool(least != 0 and remainder(bits, crc, np.int64(0)) == 0)  # type: ignore[arg-type]
