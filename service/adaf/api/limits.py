"""Refuses a request that is larger than the settings allow, before anything large is built."""

import math

from adaf.api.costs import Cost, Size
from adaf.api.problems import HttpProblem
from adaf.api.settings import Settings, variable


def check_limit(settings: Settings, name: str, what: str, value: int) -> None:
    if value > (limit := getattr(settings, name)):
        raise HttpProblem(
            413, "limit_exceeded", f"{what} is {value}; expected at most {limit} ({variable(name)})"
        )


def check_size(settings: Settings, size: Size, fft: str = "num_subcarriers", users: str = "users") -> None:
    check_limit(settings, "max_antennas", "num_antennas", size.antennas)
    check_limit(settings, "max_subcarriers", fft, size.subcarriers)
    check_limit(settings, "max_taps", "num_taps (or, with none, the number of delays searched)", size.taps)
    check_limit(settings, "max_users", f"the number of {users}", size.users)
    # A pilot and a mask take 9 bytes a place, and 12 in base64. What is stored must be fit to send back.
    check_limit(settings, "max_body_bytes", "the grid's size in bytes as JSON", 12 * size.users * size.places)


def check_cost(settings: Settings, cost: Cost, what: str, prefix: str = "max") -> None:
    """Hold a cost to the pair of limits whose names begin with `prefix`."""
    check_limit(
        settings, f"{prefix}_memory_bytes", f"the memory in bytes implied by {what}", int(cost.memory)
    )
    gflop = math.ceil(cost.work / 1e9)
    check_limit(settings, f"{prefix}_work_gflop", f"the work in GFLOP implied by {what}", gflop)
