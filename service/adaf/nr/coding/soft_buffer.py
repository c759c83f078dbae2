"""What a failed block leaves for its next transmission, as bytes that can be stored or sent.

Format 1, little-endian: `_HEADER`; a byte for each code block, 1 if it passed; each passed block's bits with
their CRC, eight to a byte; and each other block's circular buffer as int16 LLRs, in 256ths.
"""

import struct
from typing import NamedTuple

import numpy as np

from adaf.nr.coding.transport import CodeBlocks, TransportFormat
from adaf.phy.numerics.arrays import Integer

_HEADER, _MAGIC, _FORMAT = struct.Struct("<4sHBBHII"), b"HARQ", 1


class Owner(NamedTuple):
    """The block that a buffer is of."""

    base_graph: int
    harq_process: int
    rnti: int
    size: int
    buffer_bits: int


def pack(owner: Owner, known: CodeBlocks, soft_bits: Integer) -> Integer:
    """`soft_bits` [blocks that have not passed, N_cb]."""
    header = np.frombuffer(_HEADER.pack(_MAGIC, _FORMAT, *owner), np.uint8)
    parts = header, known.passed, np.packbits(known.bits[known.passed]), soft_bits.astype("<i2", copy=False)
    return np.concatenate([part.ravel().view(np.uint8) for part in parts])


def owner_of(buffer: Integer) -> Owner:
    """Raises `ValueError`, with what was expected, if the bytes are no buffer of a known format."""
    if len(buffer) < _HEADER.size or buffer[: len(_MAGIC)].tobytes() != _MAGIC:
        raise ValueError("the soft_buffer of an earlier result, unchanged")
    _, version, *fields = _HEADER.unpack(buffer[: _HEADER.size].tobytes())
    if version != _FORMAT:
        raise ValueError(f"format {_FORMAT}, not {version}, which a later release may have written")
    if (owner := Owner(*fields)).base_graph not in (1, 2):
        raise ValueError("the soft_buffer of an earlier result, unchanged")
    return owner


def check_length(buffer: Integer, coding: TransportFormat) -> None:
    """Raises as `owner_of` does."""
    count = coding.num_blocks
    passed = np.count_nonzero(buffer[_HEADER.size :][:count])
    length = (
        _HEADER.size + count + passed * coding.block_bits // 8 + 2 * (count - passed) * coding.buffer_bits
    )
    if len(buffer) != length:
        raise ValueError(f"{length} bytes for its code blocks, not {len(buffer)}")


def unpack(buffer: Integer, coding: TransportFormat) -> tuple[CodeBlocks, Integer]:
    """Return the blocks that passed, and every block's soft bits [C, N_cb]."""
    known, first = coding.no_blocks(), _HEADER.size + coding.num_blocks
    known.passed[:] = buffer[_HEADER.size : first]
    middle = first + np.count_nonzero(known.passed) * coding.block_bits // 8
    known.bits[known.passed] = np.unpackbits(buffer[first:middle].view(np.uint8)).reshape(
        -1, coding.block_bits
    )
    soft_bits = np.zeros((coding.num_blocks, coding.buffer_bits), np.int16)
    soft_bits[~known.passed] = buffer[middle:].view("<i2").reshape(-1, coding.buffer_bits)
    return known, soft_bits
