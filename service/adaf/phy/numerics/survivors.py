"""The bookkeeping of a search that keeps only its best few candidates."""

from adaf.phy.numerics.arrays import Real
from adaf.phy.numerics.jit import kernel


@kernel
def vacancy(costs: Real, count: int, cost: float) -> int:
    """Return the place for a newcomer among the first `count` `costs`: a free one, a worse one's, or -1."""
    if count < len(costs):
        return count
    worst = 0
    for other in range(count):
        worst = other if costs[other] > costs[worst] else worst
    return -1 if costs[worst] < cost else worst
