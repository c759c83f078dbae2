"""Users who are solved together, and the model of what is heard from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from adaf.nr.carrier import SYMBOLS_PER_SLOT
from adaf.nr.grant import Grant
from adaf.nr.slot import offsets
from adaf.nr.slot.basis import prolates
from adaf.nr.slot.equalization import responses
from adaf.nr.slot.estimation import fit_channels
from adaf.nr.slot.layout import Layout
from adaf.nr.slot.ofdm import Timing
from adaf.nr.slot.records import Fit, Reading, Sync, View
from adaf.phy.numerics.arrays import Complex, Integer, Real, power

ALL_SYMBOLS = np.arange(SYMBOLS_PER_SLOT)
NOTHING = np.empty((0, 0, 0), np.complex64)


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """Users who share resource elements, and their `indices` among the slot's grants."""

    indices: Sequence[int]
    grants: tuple[Grant, ...]
    layout: Layout
    timing: Timing

    @property
    def band(self) -> slice:
        tiles = self.layout.streams.tiles
        return slice(tiles[0], tiles[-1])

    def span(self, stream: int) -> slice:
        """Return a stream's place in the band."""
        streams = self.layout.streams
        first = streams.firsts[stream] - streams.tiles[0]
        return slice(first, first + streams.widths[stream])

    def grid(self, data: Sequence[Real], gains: Sequence[Real] = ()) -> Complex:
        """Put each user's `data` [2, D], times its `gains` [14], beside the DM-RS: [S, 14, W]."""
        layout = self.layout
        grid = np.zeros((len(layout.dmrs), SYMBOLS_PER_SLOT, layout.dmrs.shape[2]), np.complex64)
        for place, parts in zip(layout.places, data, strict=True):
            width, layers, symbols = place.data.shape[1], place.streams.shape[1], parts[0] + 1j * parts[1]
            if gains:
                symbols *= np.repeat(gains[place.user].astype(np.float32), np.diff(place.offsets))
            if place.precoded:
                symbols = fft.fft(symbols.reshape(-1, width), norm="ortho")
            own = np.zeros((layers, *place.data.shape), np.complex64)
            for layer, values in zip(own, symbols.reshape(-1, layers).T, strict=True):
                layer[place.data] = values
            for hop, streams in enumerate(place.streams):
                grid[streams[0] : streams[-1] + 1, place.hops == hop, :width] = own[:, place.hops == hop]
        grid[:, layout.dmrs_symbols] += layout.dmrs
        return grid

    def hear(self, values: Complex, symbols: Integer, sync: Sync, view: View) -> Complex:
        """Return the streams' `values` [S, R, W] in some `symbols` [R], as heard but for the channel."""
        return offsets.impress(values, symbols, self.layout.streams, sync, view, self.timing.middle)

    def fit(
        self,
        view: View,
        sync: Sync,
        symbols: Integer,
        known: Complex,
        slopes: Complex = NOTHING,
        whiten: bool = True,
    ) -> Fit:
        radii = sync.radii / self.timing.size
        return fit_channels(view.spectrum, self.layout.streams, symbols, known, slopes, radii, whiten)

    def unevenness(self, view: View, user: int) -> float:
        """Return the power on a user's pilots over that on all that is fitted, if it is more.

        A sender of another sequence on the same comb raises the noise on those alone.
        """
        layout = self.layout
        levels = power(view.spectrum[:, layout.dmrs_symbols, self.band]).sum(axis=0)
        own = np.zeros(levels.shape, bool)
        for stream in layout.places[user].streams.ravel().tolist():
            own[:, self.span(stream)] |= layout.dmrs[stream, :, : layout.streams.widths[stream]] != 0
        whole = levels[layout.streams.usable[layout.dmrs_symbols] > 0].mean()
        return float(np.clip(levels[own].mean() / (whole + 1e-30), 1, self.grants[user].num_cdm_groups))

    def channel(self, reading: Reading, stream: int, symbols: Integer = ALL_SYMBOLS) -> Complex:
        """Return a stream's channel in some `symbols` [R], as [M, R, its width]."""
        return responses(self.layout.streams, reading.fit, reading.course, stream, symbols, prolates())
