"""Bounds the work that one frame's pilots may cost, however badly they fit their cell."""

from dataclasses import dataclass

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint

# Where the delay modes fill less than this share of the pilots' places, the pilots alone tell users apart.
# From the second share on, they crowd, and no coupling between them is negligible.
ROOMY, CROWDED_PILOTS = 0.3, 0.5
# A frame gets so many rounds of the largest roomy fit, of which one pass takes two or three; but no fewer
# multiply-adds than a core does in about half a second.
_ROUNDS, _LEAST = 32, 4e9


def round_cost(modes: float, samples: int, antennas: int) -> float:
    """Count the multiply-adds of the Gram matrix, the model and its adjoint."""
    return modes * samples * (modes + 2 * antennas)


@dataclass(eq=False)
class Effort:
    """The multiply-adds that are `left`. All fits of a frame draw on one of these."""

    left: float

    @classmethod
    def for_frame(cls, model: CellModel) -> "Effort":
        cost = round_cost(ROOMY * model.dimensions, model.times.shape[1], len(model.antennas))
        return cls(max(_ROUNDS * cost, _LEAST))

    @property
    def spent(self) -> bool:
        return self.left <= 0

    def charge(self, work: float) -> None:
        self.left -= work
        checkpoint()
