"""An NR slot's request in the library's terms, within the limits."""

import json
from functools import lru_cache
from typing import NamedTuple

from adaf.api import costs
from adaf.api.limits import check_cost, check_limit, check_size
from adaf.api.settings import Settings
from adaf.nr import Carrier, Grant
from adaf.nr.resources import check_grants
from adaf.phy.numerics.arrays import Complex
from adaf_client.models import pusch as wire


class Allocation(NamedTuple):
    carrier: Carrier
    grants: list[Grant]


# Slot after slot brings the same ones, and building them anew would add a quarter to a small slot's time.
_known_carrier = lru_cache(maxsize=256)(Carrier)


@lru_cache(maxsize=1024)
def _known_grant(text: str) -> Grant:
    return Grant(**json.loads(text))


def _grant(user: wire.Grant) -> Grant:
    if user.soft_buffer is None:
        return _known_grant(user.model_dump_json(exclude_unset=True))
    fields = user.model_dump()
    # A stream's message is read-only, and the decoder's kernels are compiled for writable arrays.
    fields["soft_buffer"] = user.soft_buffer.copy()
    return Grant(**fields)


def grants_of(settings: Settings, users: list[wire.Grant]) -> list[Grant]:
    check_limit(settings, "max_users", "the number of users", len(users))
    return [*map(_grant, users)]


def allocation_of(settings: Settings, slot: wire.Slot) -> Allocation:
    carrier, grants = _known_carrier(**vars(slot.carrier)), grants_of(settings, slot.users)
    check_grants(carrier, grants)
    return Allocation(carrier, grants)


def admit_slot(
    settings: Settings, slot: wire.Slot, allocation: Allocation, stream: Complex
) -> tuple[costs.Cost, str]:
    """Check a slot's dimensions, and return what decoding it from `stream` [T, M] will cost, and why."""
    carrier, grants = allocation
    size = costs.Size.of_slot(carrier, grants, stream.shape[1])
    check_size(settings, size, "fft_size", "layers")
    check_limit(settings, "max_blocks", "the length of samples in symbols", len(stream) // carrier.fft_size)
    cost = costs.slot(size, grants, slot, len(stream))
    what = f"a slot with max_cfo {slot.max_cfo:g} and {size}"
    for prefix in ("max", "max_slot"):
        check_cost(settings, cost, what, prefix)
    return cost, what
