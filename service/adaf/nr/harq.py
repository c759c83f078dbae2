"""The soft buffers of a run of slots, by RNTI and HARQ process."""

from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adaf.nr.coding import soft_buffer
from adaf.nr.coding.transport import NO_SOFT_BITS
from adaf.nr.grant import Grant
from adaf.nr.results import PuschUser
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Integer

MAX_BYTES = 64 << 20
_BYTES_AN_ENTRY = 1024


class _Entry(NamedTuple):
    """A process's block. `kept` is the packed block if it `passed`, or else any soft buffer."""

    owner: soft_buffer.Owner
    passed: bool
    kept: Integer

    @property
    def size(self) -> int:
        return self.kept.nbytes + _BYTES_AN_ENTRY


class SoftBuffers:
    """Keeps each process's last block for its retransmissions. Over `max_bytes`, the oldest go.

    A block that passed is kept too, since the base station may have lost it and ask for it again.
    """

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self.max_bytes, self.num_bytes = max_bytes, 0
        self._entries: OrderedDict[tuple[int, int], _Entry] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def attach(self, grant: Grant) -> Grant:
        """Return a retransmission's grant with what is kept of its block, and any other as it is.

        If the kept block does not suit the grant, the first transmission was missed, and nothing is added.
        """
        entry = None if grant.new_data else self._entries.get((grant.rnti, grant.harq_process))
        if entry is None or grant.soft_buffer is not None or entry.owner.size != grant.transport_block_size:
            return grant
        try:
            again = replace(grant, base_graph=grant.base_graph or entry.owner.base_graph)
            if entry.passed:
                blocks = again.coding.segment(np.unpackbits(entry.kept.view(np.uint8)))
                return replace(again, soft_buffer=soft_buffer.pack(again.buffer_owner, blocks, NO_SOFT_BITS))
            return replace(again, soft_buffer=entry.kept) if len(entry.kept) else again
        except InputError:
            return grant

    def keep(self, grant: Grant, user: PuschUser) -> None:
        """Note the result, with `include_soft_buffer`, of a grant that `attach` returned."""
        if not grant.ul_sch:
            return
        key, owner = (grant.rnti, grant.harq_process), grant.buffer_owner
        if user.transport_block is not None:
            entry = _Entry(owner, True, np.packbits(user.transport_block))
        elif user.soft_buffer is not None:
            entry = _Entry(owner, False, user.soft_buffer.copy())
        elif grant.soft_buffer is not None:  # Nothing was heard, and the buffer may still serve.
            entry = _Entry(owner, False, grant.soft_buffer)
        else:
            entry = _Entry(owner, False, np.empty(0, np.uint8))
        if old := self._entries.pop(key, None):
            self.num_bytes -= old.size
        self._entries[key] = entry
        self.num_bytes += entry.size
        while self.num_bytes > self.max_bytes:
            self.num_bytes -= self._entries.popitem(last=False)[1].size
