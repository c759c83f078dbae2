"""The paper's Table I: complex multiplications per frame."""

import math
from dataclasses import dataclass

from adaf.phy.errors import InputError, check_integer, check_number

COUNTED_METHODS = ("adaf", "rmce-iic")


@dataclass(frozen=True, slots=True)
class OperationCounts:
    """Complex multiplications for all users' CFOs, and for their data."""

    estimation: float
    detection: float

    @property
    def total(self) -> float:
        return self.estimation + self.detection


def operation_counts(
    method: str,
    *,
    num_antennas: int = 64,
    num_subcarriers: int = 64,
    num_users: int = 9,
    num_taps: int = 10,
    num_beams: float = 7,
    num_blocks: int = 2,
    iterations: int = 5,
    search_points: int = 52,
) -> OperationCounts:
    """Evaluate Table I for "adaf" or "rmce-iic". The defaults give Table II.

    `num_beams` (Q, a mean over users) counts for ADAF only, and `search_points` (μ) for RMCE-IIC only.
    These are the counts of the paper's formulations, not of this package's code, which needs fewer.
    """
    if method not in COUNTED_METHODS:
        raise InputError("invalid_value", f"method is {method!r}; expected one of {[*COUNTED_METHODS]}")
    sizes = {
        "num_antennas": num_antennas,
        "num_subcarriers": num_subcarriers,
        "num_users": num_users,
        "num_taps": num_taps,
        "num_blocks": num_blocks,
        "iterations": iterations,
        "search_points": search_points,
    }
    for name, size in sizes.items():
        check_integer(name, size, 1, 1e9)
    check_number("num_beams", num_beams, 1, 1e9)
    m, n, k, taps, blocks, rounds, points = map(float, sizes.values())
    q = float(num_beams)
    if method == "adaf":
        estimation = (
            taps * (n + taps) ** 2
            + rounds * n * (m + 3 * n + 3 * q**2)
            + rounds * q * (n * m + 3 * n**2)
            + q**2 * (n + 4 * rounds * q)
        )
        detection = n * q * blocks * (math.log2(n) + 1) + q * (n * taps + n + 2 * q**2)
    else:
        estimation = rounds * (points * m * (n * taps + n + taps) + m * (n + 2 * n * taps + taps) + n * taps)
        detection = m * n * math.log2(n) + (m + k) ** 2 * n**3 + (m + k + 1) * n**2 * (blocks - 1)
    return OperationCounts(k * estimation, k * detection)
