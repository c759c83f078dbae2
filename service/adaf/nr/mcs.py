"""Modulation, code rate and transport block size: TS 38.214 section 6.1.4."""

import math
from bisect import bisect_left
from functools import cache

MCS_TABLES = ("qam64", "qam256", "qam64LowSE")

_QPSK = (120, 157, 193, 251, 308, 379, 449, 526, 602, 679)
_LOW_QPSK = (30, 40, 50, 64, 78, 99)
_16QAM = (340, 378, 434, 490, 553, 616, 658)
_64QAM = (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)
_256QAM = (682.5, 711, 754, 797, 841, 885, 916.5, 948)
_QAM256_TABLE = (_QPSK[::2], _16QAM[1:], _64QAM[1:10], _256QAM)

# By table and transform precoding: the rates × 1024 of QPSK, 16-QAM and so on, in the order of the index.
# These are tables 5.1.3.1-1 to -3, and 6.1.4.1-1 and -2 with q = 2, which is to say without π/2-BPSK.
_RATES: dict[tuple[str, bool], tuple[tuple[float, ...], ...]] = {
    ("qam64", False): (_QPSK, _16QAM, _64QAM),
    ("qam256", False): _QAM256_TABLE,
    ("qam64LowSE", False): (_LOW_QPSK + _QPSK[:9], _16QAM[:6], _64QAM[:8]),
    ("qam64", True): (_QPSK, _16QAM, _64QAM[1:]),
    ("qam256", True): _QAM256_TABLE,
    ("qam64LowSE", True): (_LOW_QPSK + _QPSK, (*_16QAM[1:], 699, 772), (567, 616, 666, 772)),
}

_HALVED = {"qam64": 2, "qam64LowSE": 6}  # The first indices, which q = 1 turns into π/2-BPSK.

# Table 5.1.3.2-1. Its last size is the largest that step 3 gives.
SMALL_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32),
    808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1353, 32), *range(1416, 1929, 64),
    *range(2024, 2281, 64), *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip


@cache
def schemes(table: str, transform_precoding: bool, pi2_bpsk: bool = False) -> tuple[tuple[int, float], ...]:
    """Return the bits per symbol and the target code rate of each MCS index. A reserved one's rate is 0."""
    groups = _RATES[table, transform_precoding]
    listed = [(2 * order, rate / 1024) for order, rates in enumerate(groups, 1) for rate in rates]
    reserved = [(2 * order, 0.0) for order in range(1, len(groups) + 1)]
    if transform_precoding and table in _HALVED:
        reserved.insert(0, (1 if pi2_bpsk else 2, 0.0))
        if pi2_bpsk:
            listed[: _HALVED[table]] = [(1, 2 * rate) for _, rate in listed[: _HALVED[table]]]
    return (*listed, *reserved)


def transport_block_size(information_bits: float, rate: float) -> int:
    """Quantise N_info, by steps 3 and 4 of section 5.1.3.2."""
    if information_bits <= SMALL_SIZES[-1]:
        step = 1 << max(3, int(information_bits).bit_length() - 7)
        return SMALL_SIZES[bisect_left(SMALL_SIZES, information_bits // step * step)]
    # Step 4: a CRC of 24 bits, and whole bytes in each code block of TS 38.212 section 5.2.2.
    step = 1 << (int(information_bits - 24).bit_length() - 6)
    total = max(3840, step * math.floor((information_bits - 24) / step + 0.5)) + 24
    blocks = math.ceil(total / 3816) if rate <= 0.25 else math.ceil(total / 8424) if total > 8448 else 1
    return 8 * blocks * math.ceil(total / (8 * blocks)) - 24
