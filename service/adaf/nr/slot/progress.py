"""How far a group has come, and who is worth more work."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.nr.slot.group import Group
from adaf.nr.slot.measurement import cfo_of
from adaf.nr.slot.outcomes import Outcome, belief_of, hopeful
from adaf.nr.slot.records import Belief, Offset, Reading
from adaf.phy.numerics.arrays import Mask, Real

_WORTH_DECISIONS = 10**-0.7  # Of the SINR that the MCS needs.
_HINDERED = 4.0  # An SNR so far above the SINR is not lost to noise.
_PATIENCE = 3


@dataclass(frozen=True, slots=True, eq=False)
class Progress:
    """How far a group has come. `idle` counts the rounds of decisions that have gained nothing."""

    group: Group
    reading: Reading
    withins: Sequence[Offset]
    outcomes: tuple[Outcome, ...]
    idle: int = 0

    @property
    def pending(self) -> list[int]:
        return [user for user, outcome in enumerate(self.outcomes) if not outcome.complete]

    @property
    def hindered(self) -> list[int]:
        """The users who would pass if nothing but noise were in their way."""
        snrs, outcomes = self.reading.course.snrs, self.outcomes
        return [
            user
            for user in self.pending
            if outcomes[user].detected
            and snrs[user] > _HINDERED * outcomes[user].measured.sinr
            and hopeful(self.group.grants[user], snrs[user], 1.0)
        ]

    @property
    def promising(self) -> list[int]:
        """The users whom decisions may help."""
        return [
            user
            for user in (self.pending if self.idle < _PATIENCE else ())
            if self.outcomes[user].detected
            and (
                hopeful(self.group.grants[user], self.outcomes[user].measured.sinr, _WORTH_DECISIONS)
                or user in self.hindered
            )
        ]

    def beliefs(self) -> list[Belief]:
        return list(map(belief_of, self.group.grants, self.group.layout.places, self.outcomes))


def settled(cfos: Real, earlier: Progress | None) -> tuple[Real, Mask]:
    """Users whose blocks have passed keep the CFOs that those showed. Also return which are still free."""
    cfos, free = cfos.copy(), np.ones(len(cfos), bool)
    for user, outcome in enumerate(earlier.outcomes if earlier else ()):
        if outcome.complete:
            cfos[user], free[user] = cfo_of(outcome.measured).value, False
    return cfos, free
