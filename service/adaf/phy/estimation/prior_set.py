"""Several users' spatial priors, in the arrays that the kernels take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.phy.estimation.compression import FEWEST_ANTENNAS, banded, whole
from adaf.phy.estimation.kernel_records import Spatial
from adaf.phy.estimation.priors import Aperture, Modes, Prior
from adaf.phy.numerics.arrays import Complex, Real, power, stack_padded

_GROUPS, _LEADING = (
    64,
    5,
)  # The size of each basis of `beam_shares`, and the directions a user gives the second.


@dataclass(frozen=True, eq=False)
class PriorSet:
    """`each` user's prior, all seen through one `aperture`."""

    aperture: Aperture
    each: tuple[Prior, ...]

    @cached_property
    def directions(self) -> Complex:
        return stack_padded([prior.modes.directions for prior in self.each], np.complex64)

    @cached_property
    def powers(self) -> Real:
        return stack_padded([prior.modes.powers for prior in self.each], np.float64)

    @property
    def works_in_beams(self) -> bool:
        return len(self.aperture.model.antennas) >= FEWEST_ANTENNAS

    @cached_property
    def spatial(self) -> Spatial:
        beams = self.aperture.to_beams(self.directions)
        directions = banded(beams) if self.works_in_beams else whole(self.directions)
        return Spatial(directions, self.powers, self.beam_shares(power(beams)))

    def beam_shares(self, beams: Real) -> Real:
        """Return each direction's shares [K, R, 2·G] in two bases, where dot products estimate its overlaps.

        The `beams` [K, R, M] suit spread users on a line. The users' common principal directions suit any
        array on which they are nearly collinear. Each basis understates an overlap that does not suit it.
        """
        users, rank, antennas = beams.shape
        starts = np.arange(0, antennas, -(-antennas // _GROUPS))
        leading = np.sqrt(self.powers[:, :_LEADING, None]) * self.directions[:, :_LEADING]
        common = Modes.of(leading.reshape(-1, antennas)).directions[: len(starts)]
        shares = np.zeros((users * rank, 2, len(starts)), np.float32)
        widths = np.diff(starts, append=antennas)
        groups = np.repeat(np.diag(widths**-0.5), widths, axis=0).astype(np.float32)
        shares[:, 0] = beams.reshape(-1, antennas) @ groups
        shares[:, 1, : len(common)] = power(self.directions.reshape(-1, antennas) @ common.conj().T)
        return shares.reshape(users, rank, -1)
