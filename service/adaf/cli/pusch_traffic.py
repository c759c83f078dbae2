"""Traffic for a simulated NR recording: a scheduler's changing grants, and blocks that are MAC PDUs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from adaf.captures.schedules import Grants
from adaf.nr import Grant
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Integer

_IDLE, _SILENT, _RESENT = 0.2, 0.2, 0.1  # Shares of slots, of a user's turns, and of blocks.
_PROCESSES, _ROUND_TRIP, _MCS_SPREAD = 16, 8, 4
# TS 38.321 section 6.2.1: the first data bearer's channel, a short BSR and padding, and the flag of a long L.
_DATA, _SHORT_BSR, _PADDING, _LONG = 4, 61, 63, 0x40
_LONGEST_SDU = 1500


def draw_schedule(usual: Sequence[Grant], num_slots: int, rng: np.random.Generator) -> dict[int, Grants]:
    """Give each user part of its usual PRBs, at up to its usual MCS. Some blocks are sent a second time."""
    schedule: dict[int, Grants] = {}
    # For each user, the retransmissions to come, each with the first slot in which it may.
    waiting: list[list[tuple[int, Grant]]] = [[] for _ in usual]
    processes = [0] * len(usual)
    for slot in range(num_slots):
        if slot and rng.random() < _IDLE:
            continue
        grants = []
        for k, grant in enumerate(usual):
            if waiting[k] and waiting[k][0][0] <= slot:
                grants.append(waiting[k].pop(0)[1])
            elif not slot or rng.random() > _SILENT:
                busy = {again.harq_process for _, again in waiting[k]}
                free = [each % _PROCESSES for each in range(processes[k], processes[k] + _PROCESSES)]
                processes[k] = next(each for each in free if each not in busy) + 1
                grants.append(_varied(replace(grant, harq_process=processes[k] - 1), rng))
                if grant.ul_sch and 0 < slot < num_slots - 3 * _ROUND_TRIP and rng.random() < _RESENT:
                    again = replace(grants[-1], new_data=False, redundancy_version=2)
                    waiting[k].append((slot + _ROUND_TRIP, again))
        if grants:
            schedule[slot] = tuple(grants)
    return schedule


def _varied(grant: Grant, rng: np.random.Generator) -> Grant:
    count = int(rng.integers(-(-grant.num_prb // 4), grant.num_prb + 1))
    first = grant.first_prb + int(rng.integers(grant.num_prb - count + 1))
    index = max(grant.mcs_index - int(rng.integers(_MCS_SPREAD + 1)), 0)
    # Transform precoding and UCI do not fit every width.
    with suppress(InputError):
        return replace(grant, first_prb=first, num_prb=count, mcs_index=index)
    return grant


def mac_pdu(bits: int, rng: np.random.Generator) -> Integer:
    """Return a block of random SDUs on the first data bearer, with an empty buffer's report and padding."""
    pdu, size = bytearray(), bits // 8
    while (length := min(size - len(pdu) - 6, _LONGEST_SDU)) > 0:
        header = bytes([_DATA, length]) if length < 256 else bytes([_LONG | _DATA, *divmod(length, 256)])
        pdu += header + rng.bytes(length)
    pdu += bytes([_SHORT_BSR, 0, _PADDING])
    return np.unpackbits(np.frombuffer(pdu.ljust(size, b"\0"), np.uint8))
