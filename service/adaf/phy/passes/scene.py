"""What holds throughout the passes over a frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.band import Band
from adaf.phy.equalization.channel import Channel
from adaf.phy.equalization.linear import QUIETEST
from adaf.phy.numerics.arrays import Complex, Integer, Real, any_along
from adaf.phy.records import ChannelEstimate
from adaf.phy.tracking.offsets import cfo_ramps

LONGEST, _WORKING_SAMPLES = (
    32,
    1 << 22,
)  # An interval's most blocks and samples, which bound the memory in use.


@dataclass(frozen=True, eq=False)
class Scene:
    """A `frame` [B, N, M], and the users of one channel estimate, `link`."""

    link: ChannelEstimate
    allocation: Allocation
    frame: Complex

    @cached_property
    def order(self) -> Integer:
        """The blocks to decide, outwards from the first pilots."""
        link, allocation = self.link, self.allocation
        waiting = any_along(allocation.piloted, 0) & (link.prior is not None)
        waiting[link.blocks] = False
        blocks = np.flatnonzero(waiting | allocation.counts.any(axis=0))
        return blocks[
            np.argsort(np.abs(allocation.times[blocks] - allocation.times[link.blocks[0]]), kind="stable")
        ]

    def window(self, done: int) -> Integer | slice:
        """Return the blocks to track for the interval that follows so many.

        In a long frame they are the pilots and the blocks about it, so that time is linear in B.
        """
        if len(self.order) <= 2 * LONGEST:
            return slice(None)
        return np.union1d(self.link.blocks, self.order[max(done - LONGEST, 0) : done + 2 * LONGEST])

    @property
    def beamformed(self) -> bool:
        """Whether each user is detected behind beamformers of its own."""
        return self.link.combiner is not None and self.link.combiner.ndim == 3

    @cached_property
    def longest(self) -> int:
        (users, _, branches), (_, size, antennas) = self.link.taps.shape, self.frame.shape
        return min(
            max(_WORKING_SAMPLES // (size * (users * branches if self.beamformed else antennas)), 1), LONGEST
        )

    @property
    def reach(self) -> float:
        """The furthest jump of timing that is sought, in samples.

        Data show one only modulo a quarter of a block, and far past a prefix nothing decodes.
        """
        cell = self.link.model.cell
        return min(cell.num_subcarriers / 8, max(cell.cp_length, cell.num_subcarriers / 16))

    @cached_property
    def noise(self) -> float:
        """The noise that the pilots showed."""
        return max(float(self.link.noise.mean()), QUIETEST)

    @cached_property
    def band(self) -> Band:
        return Band(self.link.model, self.link.cfos, self.link.taps.astype(np.complex64, copy=False))

    @cached_property
    def ramps(self) -> Complex:
        return cfo_ramps(self.link.model, np.vecdot(self.link.taps, self.link.taps).real)

    @cached_property
    def fitted(self) -> Channel:
        """The channel as the method found it."""
        return self.fitted_at(self.link.cfos, self.noise)

    def fitted_at(self, cfos: Real, noise: float, weighting: Complex | None = None) -> Channel:
        taps, enhancement = (
            self.link.taps.astype(np.complex64, copy=False),
            self.link.prior.crowding if self.link.prior else None,
        )
        return Channel(
            self.band,
            self.band.paths(),
            taps,
            cfos,
            noise=noise,
            weighting=weighting,
            enhancement=enhancement,
        )

    def samples(self, blocks: Integer) -> Complex:
        first = int(blocks[0])
        consecutive = blocks.tolist() == [*range(first, first + len(blocks))]
        return self.frame[first : first + len(blocks)] if consecutive else self.frame[blocks]

    def spectra(self, blocks: Integer) -> Complex:
        """Return those [S, M, n] of some `blocks`, which must not be written to."""
        (places,) = np.nonzero(self.order[: self.longest] == blocks[0])
        if len(places) and np.array_equal(self.order[: self.longest][places[0] :][: len(blocks)], blocks):
            return self._leading[places[0] : places[0] + len(blocks)]
        return self._transform(blocks)

    @cached_property
    def _leading(self) -> Complex:
        """A short frame's spectra are worked out only once."""
        return self._transform(self.order[: self.longest])

    def _transform(self, blocks: Integer) -> Complex:
        combiner, samples = self.link.combiner, self.samples(blocks)
        return self.band.spectra(samples if combiner is None else samples @ combiner)
