"""Several users' spatial priors, in the arrays that the kernels take."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from adaf.phy.estimation.kernel_records import Spatial
from adaf.phy.estimation.priors import Aperture, Modes, Prior
from adaf.phy.numerics.arrays import Complex, Real, phasors, power, stack_padded

# The size of each basis of `beam_shares`, and the directions that a user gives the second.
_GROUPS, _LEADING = 64, 5
_MOST_DIRECTIONS = 2048  # Whose overlaps take 32 MB.
_USUAL_MODES = (
    10  # Of one user's delays, in weighing a step through the overlaps against one at the antennas.
)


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

    @cached_property
    def spatial(self) -> Spatial:
        directions, used = self.directions, self.powers > 0
        overlaps, columns = directions, np.empty(0, np.int64)
        count, modes, antennas = used.sum(), _USUAL_MODES * len(used), directions.shape[2]
        if count <= _MOST_DIRECTIONS and count * (count + modes) < antennas * (2 * count + modes * len(used)):
            overlaps = directions.reshape(used.size, -1) @ directions[used].conj().T
            overlaps, columns = overlaps.reshape(*used.shape, -1), np.cumsum([0, *used.sum(axis=1)[:-1]])
        return Spatial(directions, self.powers, self._beam_shares(), overlaps, columns)

    def _beam_shares(self) -> Real:
        """Return each direction's shares [K, R, 2·G] in two bases, where dot products estimate its overlaps.

        The DFT beams suit spread users on a line. The users' common principal directions suit any array on
        which they are nearly collinear. Each basis understates an overlap that does not suit it.
        """
        gains, (users, rank, antennas) = self.aperture.gains, self.directions.shape
        rows, starts = self.directions.reshape(-1, antennas), np.arange(0, antennas, -(-antennas // _GROUPS))
        beams = power(fft.fft(rows if gains is None else rows * phasors(-np.angle(gains)), norm="ortho"))
        leading = np.sqrt(self.powers[:, :_LEADING, None]) * self.directions[:, :_LEADING]
        common = Modes.of(leading.reshape(-1, antennas)).directions[: len(starts)]
        shares = np.zeros((users * rank, 2, len(starts)), np.float32)
        widths = np.diff(starts, append=antennas)
        shares[:, 0] = beams @ np.repeat(np.diag(widths**-0.5), widths, axis=0).astype(np.float32)
        shares[:, 1, : len(common)] = power(rows @ common.conj().T)
        return shares.reshape(users, rank, -1)
