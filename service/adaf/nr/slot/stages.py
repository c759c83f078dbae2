"""The steps from a group's spectrum to its users' symbols. Each returns a new record."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from adaf.nr.grant import Grant
from adaf.nr.slot import delays, offsets
from adaf.nr.slot.basis import prolates
from adaf.nr.slot.equalization import equalize, responses
from adaf.nr.slot.estimation import fit_channels
from adaf.nr.slot.interpolation import interpolate
from adaf.nr.slot.layout import Layout
from adaf.nr.slot.measurement import mean_delay
from adaf.nr.slot.ofdm import Timing
from adaf.nr.slot.records import Belief, Fit, Reading, Symbols, Sync, View
from adaf.phy.numerics.arrays import Complex, Integer, Real

ALL_SYMBOLS = np.arange(14)
_NO_SLOPES = np.empty((0, 0, 0), np.complex64)
_NO_ROWS = np.full(14, -1)
_NEGLIGIBLE = 0.1  # Of the noise.
_LEAST_TRUST = 0.1
_DC_VARIANCE = np.float32(1 / 14)  # An antenna's mean holds so much of the data on the middle subcarrier.


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """Users who share resource elements, and their `indices` among the slot's grants."""

    indices: Sequence[int]
    grants: tuple[Grant, ...]
    layout: Layout
    timing: Timing

    @property
    def pilot_occasions(self) -> int:
        return int(self.layout.streams.occasions[self.layout.dmrs_symbols[-1]]) + 1

    @property
    def band(self) -> slice:
        return slice(*self.layout.streams.tiles[[0, -1]].tolist())

    def hear(self, values: Complex, symbols: Integer, sync: Sync, view: View) -> Complex:
        return offsets.impress(values, symbols, self.layout.streams, sync, view, self.timing.middle)

    def fit(
        self, view: View, sync: Sync, symbols: Integer, known: Complex, slopes: Complex = _NO_SLOPES
    ) -> Fit:
        radii, streams = sync.radii / self.timing.size, self.layout.streams
        return fit_channels(
            view.spectrum, streams, symbols, known, slopes, radii, self.pilot_occasions, prolates()
        )


def assume(cfos: Real, view: View) -> Sync:
    """Return users with these CFOs, of whose delays nothing is known."""
    return Sync(cfos, cfos, cfos[:, None] * (2 * np.pi * view.times), *np.zeros((3, len(cfos))))


def find_delays(group: Group, view: View, sync: Sync, depth: float = delays.ALL_ECHOES) -> Sync:
    layout, size = group.layout, group.timing.size
    known = group.hear(layout.dmrs, layout.dmrs_symbols, sync, view)
    heard = delays.fold(view.spectrum[:, layout.dmrs_symbols, group.band])
    found = size * delays.scan(heard, known, delays.NOT_FITTED, layout.streams, sync.centres / size, depth)
    return sync._replace(centres=found[0], radii=found[1])


def refine_delays(group: Group, reading: Reading) -> Sync:
    """Look again, with the other users taken away. Delays that cannot be resolved move to their mean."""
    layout, view, sync, size = group.layout, reading.view, reading.sync, group.timing.size
    streams, symbols = layout.streams, layout.dmrs_symbols
    known, rest = (
        group.hear(layout.dmrs, symbols, sync, view),
        delays.fold(view.spectrum[:, symbols, group.band]),
    )
    fitted = np.zeros((len(known), *rest.shape[:2], known.shape[2]), np.complex64)
    for stream, (first, width) in enumerate(
        zip(streams.firsts - streams.tiles[0], streams.widths, strict=True)
    ):
        own = delays.fold(responses(streams, reading.fit, reading.course, stream, symbols, prolates()))
        fitted[stream, ..., :width] = own
        rest[..., first : first + width] -= own * known[stream, :, :width]
    centres, radii, _ = size * delays.scan(
        rest, known, fitted, streams, sync.centres / size, delays.ALL_ECHOES
    )
    for user, grant in enumerate(group.grants):
        if not delays.resolves(12 * grant.num_prb):
            centres[user] = np.clip(mean_delay(reading, user), *np.multiply(delays.RANGE, size))
    return sync._replace(centres=centres, radii=radii)


def estimate(group: Group, view: View, sync: Sync, beliefs: Sequence[Belief] = ()) -> Reading:
    """Fit the channels to the DM-RS, and to the data too if there are `beliefs` about them."""
    layout, symbols, values = group.layout, group.layout.dmrs_symbols, group.layout.dmrs
    if beliefs:
        # Soft decisions are smaller than the symbols, and the channel must not grow to make up for it.
        gains = [1 / np.maximum(1 - belief.variances, _LEAST_TRUST) for belief in beliefs]
        symbols, values = ALL_SYMBOLS, grid_of(group, [belief.means for belief in beliefs], gains)
    for _ in range(2):
        fit = group.fit(view, sync, symbols, group.hear(values, symbols, sync, view))
        course = interpolate(fit, layout.streams, view.times, group.pilot_occasions, group.timing.size)
        drifted = sync._replace(drifts=sync.drifts + course.drifts) if course.drifts.any() else None
        if drifted is None or _:
            break
        sync = drifted
    phases = sync.phases + course.turns[:, None] * (2 * np.pi * view.times)
    return Reading(view, Sync(sync.cfos, sync.turns + course.turns, phases, *sync[3:]), fit, course)


def separate(
    group: Group, reading: Reading, users: Sequence[int], beliefs: Sequence[Belief] = ()
) -> dict[int, tuple[Symbols, float]]:
    """Equalise, and return some users' symbols, each with the CFO whose leakage was removed."""
    layout, view, sync = group.layout, reading.view, reading.sync
    streams, rows, means, variances = layout.streams, _NO_ROWS, _NO_SLOPES, layout.shares
    if beliefs:
        rows = ALL_SYMBOLS
        means = group.hear(grid_of(group, [belief.priors for belief in beliefs]), rows, sync, view)
        spreads = np.array([belief.prior_variances for belief in beliefs], np.float32)
        variances = variances * spreads[streams.users]
    elif layout.mixed:
        rows, means = _NO_ROWS.copy(), group.hear(layout.dmrs, layout.dmrs_symbols, sync, view)
        rows[layout.dmrs_symbols] = range(len(layout.dmrs_symbols))
    values, precisions = equalize(
        view.spectrum, streams, reading.fit, reading.course, rows, means, variances, prolates()
    )
    ramps, separated = offsets.ramps(sync, view, group.timing.middle), {}
    for user in users:
        place, rest = layout.places[user], float(sync.cfos[user]) - view.cfo
        if offsets.LEAKAGE * rest**2 * reading.course.snrs[user] < _NEGLIGIBLE:
            rest = 0.0
        for layers in place.streams if rest or view.centred else ():
            filled = np.flatnonzero(variances[layers[0]])
            own = np.s_[layers[0] : layers[-1] + 1, filled, : place.data.shape[1]]
            if rest:
                values[own] = offsets.leak(values[own], np.full(len(layers), -rest), view)
                precisions[own] = offsets.blur(precisions[own], rest, variances[layers[0], filled])
            middle = group.timing.middle - round(sync.cfos[user]) - streams.firsts[layers[0]]
            if view.centred and 0 <= middle < place.data.shape[1]:
                precisions[*own[:2], middle] /= 1 + _DC_VARIANCE * precisions[*own[:2], middle]
        symbols = Symbols(
            *offsets.gather(
                values, precisions, streams, user, place.streams, place.data, place.offsets, ramps
            )
        )
        if group.grants[user].transform_precoding:
            symbols = _despread(symbols, variances[place.streams[:, 0]].sum(axis=0), place.data.shape[1])
        if beliefs:
            symbols = symbols._replace(values=symbols.values + beliefs[user].priors)
        separated[user] = symbols, view.cfo + rest
    return separated


def grid_of(group: Group, data: Sequence[Real], gains: Sequence[Real] = ()) -> Complex:
    """Put each user's `data` [2, D], times its `gains` [14], beside the DM-RS: [S, 14, W]."""
    layout = group.layout
    grid = np.zeros((len(layout.dmrs), len(ALL_SYMBOLS), layout.dmrs.shape[2]), np.complex64)
    for user, (grant, place, parts) in enumerate(zip(group.grants, layout.places, data, strict=True)):
        width, symbols = place.data.shape[1], parts[0] + 1j * parts[1]
        if gains:
            symbols *= np.repeat(gains[user].astype(np.float32), np.diff(place.offsets))
        if grant.transform_precoding:
            symbols = fft.fft(symbols.reshape(-1, width), norm="ortho")
        own = np.zeros((grant.num_layers, *place.data.shape), np.complex64)
        for layer, values in zip(own, symbols.reshape(-1, grant.num_layers).T, strict=True):
            layer[place.data] = values
        for layers, (_, span, _) in zip(place.streams, grant.hops, strict=True):
            grid[layers, span.start : span.stop, :width] = own[:, span.start : span.stop]
    grid[:, layout.dmrs_symbols] += layout.dmrs
    return grid


def _despread(symbols: Symbols, variances: Real, width: int) -> Symbols:
    """Undo transform precoding, with the Wiener weight of each subcarrier."""
    spread = variances[variances > 0, None]
    precisions = symbols.precisions.reshape(-1, width)
    kept = 1 / (1 + precisions * spread)
    weights = precisions * kept
    gains = np.maximum(weights.mean(axis=1, keepdims=True), np.float32(1e-20))
    values = fft.ifft(
        (symbols.values[0] + 1j * symbols.values[1]).reshape(-1, width) * (weights / gains), norm="ortho"
    )
    return Symbols(
        np.stack([values.real.ravel(), values.imag.ravel()]),
        np.repeat(gains[:, 0] / kept.mean(axis=1), width),
    )
