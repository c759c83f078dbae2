"""Where a carrier's slots lie in time. At 60 and 120 kHz their lengths differ."""

from bisect import bisect_right
from itertools import accumulate

from adaf.nr.carrier import Carrier


class Timeline:
    """Slots count from the one that `carrier` describes, and samples from its first."""

    def __init__(self, carrier: Carrier) -> None:
        self._carriers = [carrier.after(slot) for slot in range(carrier.slots_per_frame)]
        self._lengths = [each.num_samples for each in self._carriers]
        *self._offsets, self.frame = accumulate(self._lengths, initial=0)
        self.prefix = min(carrier.prefixes)

    def carrier(self, slot: int) -> Carrier:
        return self._carriers[slot % len(self._carriers)]

    def number(self, slot: int) -> int:
        return self.carrier(slot).slot_number

    def length(self, slot: int) -> int:
        return self._lengths[slot % len(self._lengths)]

    def offset(self, slot: int) -> int:
        frames, within = divmod(slot, len(self._offsets))
        return frames * self.frame + self._offsets[within]

    def slot_at(self, sample: int) -> int:
        frames, within = divmod(sample, self.frame)
        return frames * len(self._offsets) + bisect_right(self._offsets, within) - 1
