"""The exact decoder: layered sum-product, for the LDPC codes of TS 38.212 section 5.3.2.

Beliefs are likelihood ratios x = e^LLR, in which the exact rule needs no exponential or logarithm:
tanh(LLR / 2) is (x - 1) / (x + 1), and a check whose other edges' tanh multiply to p sends
(1 + p) / (1 - p). Every inner loop runs over the Z checks of a row, and vectorises.
"""

import numpy as np

from adaf.nr.coding.ldpc import CORE_ROWS, Code
from adaf.phy.numerics.arrays import Integer, Real, any_along
from adaf.phy.numerics.jit import kernel

MAX_ITERATIONS = 40
# A block is given up after this many iterations in which the fewest failed checks fell by under 2%.
PATIENCE = 8
_PROGRESS = 0.98

# A check's message stops at an LLR of 15, where single precision can still tell p from 1. The channel's
# stops lower, so that one check can overrule it. Beliefs stop where no product overflows.
_SUREST_CHECK = np.float32(1 - 6e-7)
_SUREST_CHANNEL_LLR = 14.0
_SUREST, _ONE = np.float32(1e24), np.float32(1)
_LEAST = _ONE / _SUREST
_DECIDED = np.float32(1.01)  # Far above rounding error.


def decode(code: Code, llrs: Real, message_bits: int) -> Integer | None:
    """Return the first `message_bits` of the codeword that `llrs` [`num_columns` × Z] show, if they show one.

    LLRs are positive for 0, and 0 for bits that are missing. The rest of the message is filler.
    """
    size = code.lifting
    beliefs = np.exp(llrs.clip(-_SUREST_CHANNEL_LLR, _SUREST_CHANNEL_LLR), dtype=np.float32)
    beliefs[message_bits : code.message_columns * size] = _SUREST
    # A row whose own parity was not sent has nothing to tell.
    sent = any_along(llrs.reshape(-1, size)[code.message_columns :], 1)
    sent[:CORE_ROWS] = True
    if not _iterate(beliefs.reshape(-1, size), code, code.schedule[sent[code.schedule]], message_bits):
        return None
    return np.array(beliefs[:message_bits] < 1, np.uint8)


@kernel
def _iterate(beliefs: Real, code: Code, rows: Integer, message_bits: int) -> bool:
    """Update `beliefs` [columns, Z] until all checks hold or progress ends. Tell whether the core's hold."""
    size, starts, columns, shifts = code.lifting, code.starts, code.columns, code.shifts
    messages = np.empty((len(columns), size), np.float32)
    for edge in range(len(columns)):
        for z in range(size):
            messages[edge, z] = _ONE
    # No row is longer than the first two together.
    inputs, tanhs = np.empty((starts[2], size), np.float32), np.empty((starts[2], size), np.float32)
    earlier, product = np.empty((starts[2], size), np.float32), np.empty(size, np.float32)
    odd = np.empty(size, np.int32)
    fewest, waited, core_holds = np.inf, 0, False
    for _ in range(MAX_ITERATIONS):
        for row in rows:
            first, degree = starts[row], starts[row + 1] - starts[row]
            for z in range(size):
                product[z] = _SUREST_CHECK
            for j in range(degree):
                column, shift = beliefs[columns[first + j]], shifts[first + j]
                ratio, message, tanh, before = inputs[j], messages[first + j], tanhs[j], earlier[j]
                head, tail = column[shift:], ratio[size - shift :]
                for z in range(len(head)):
                    ratio[z] = head[z]
                for z in range(len(tail)):
                    tail[z] = column[z]
                for z in range(size):
                    x = ratio[z] / message[z]
                    ratio[z], tanh[z] = x, (x - _ONE) / (x + _ONE)
                for z in range(size):
                    before[z] = product[z]
                    product[z] *= tanh[z]
            for z in range(size):
                product[z] = _ONE
            for j in range(degree - 1, -1, -1):
                column, shift = beliefs[columns[first + j]], shifts[first + j]
                ratio, message, tanh, before = inputs[j], messages[first + j], tanhs[j], earlier[j]
                for z in range(size):
                    p = before[z] * product[z]
                    product[z] *= tanh[z]
                    message[z] = (_ONE + p) / (_ONE - p)
                for z in range(size):
                    x = ratio[z] * message[z]
                    x = x if x < _SUREST else _SUREST
                    ratio[z] = x if x > _LEAST else _LEAST
                head, tail = column[shift:], ratio[size - shift :]
                for z in range(len(head)):
                    head[z] = ratio[z]
                for z in range(len(tail)):
                    column[z] = tail[z]

        failed, core_holds = 0, True
        for row in rows:
            for z in range(size):
                odd[z] = 0
            for edge in range(starts[row], starts[row + 1]):
                column, shift = beliefs[columns[edge]], shifts[edge]
                head, wrapped = column[shift:], odd[size - shift :]
                for z in range(len(head)):
                    odd[z] ^= head[z] < _ONE
                for z in range(len(wrapped)):
                    wrapped[z] ^= column[z] < _ONE
            count = 0
            for z in range(size):
                count += odd[z]
            failed += count
            core_holds &= row >= CORE_ROWS or count == 0
        # Bits that nothing is known of read as zeros, and zeros pass every check and every CRC.
        if core_holds:
            least = _SUREST
            for belief in beliefs.reshape(-1)[:message_bits]:
                least = min(least, belief)
            core_holds = not _ONE <= least <= _DECIDED
        waited += 1
        if failed < _PROGRESS * fewest:
            fewest, waited = failed, 0
        if (failed == 0 and core_holds) or waited == PATIENCE:
            break
    return core_holds
