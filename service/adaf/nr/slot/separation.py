"""From a group's spectrum to each user's symbols: equalises, and undoes leakage and transform precoding."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from adaf.nr.slot import offsets
from adaf.nr.slot.equalization import equalize
from adaf.nr.slot.group import ALL_SYMBOLS, NOTHING, Group
from adaf.nr.slot.records import Belief, Reading, Symbols
from adaf.phy.numerics.arrays import Real

_NO_ROWS = np.full(len(ALL_SYMBOLS), -1)
_DC_VARIANCE = np.float32(1 / len(ALL_SYMBOLS))  # An antenna's mean holds so much of the middle subcarrier.


def separate(
    group: Group, reading: Reading, users: Sequence[int], beliefs: Sequence[Belief] = ()
) -> list[Symbols]:
    """Return some users' symbols. What is believed of everyone's data is cancelled first."""
    layout, view, sync = group.layout, reading.view, reading.sync
    streams, rows, means, variances = layout.streams, _NO_ROWS, NOTHING, layout.shares
    if beliefs:
        rows, means = (
            ALL_SYMBOLS,
            group.hear(group.grid([b.priors for b in beliefs]), ALL_SYMBOLS, sync, view),
        )
        variances = variances * np.array([b.prior_variances for b in beliefs], np.float32)[streams.users]
    elif layout.mixed:
        rows, means = _NO_ROWS.copy(), group.hear(layout.dmrs, layout.dmrs_symbols, sync, view)
        rows[layout.dmrs_symbols] = range(len(layout.dmrs_symbols))
    values, precisions = equalize(reading, streams, rows, means, variances)
    ramps, separated = offsets.ramps(sync, view, group.timing.middle), []
    for user in users:
        place, rest = layout.places[user], offsets.rest_of(reading, user)
        width = place.data.shape[1]
        for layers in place.streams if rest or view.centred else ():
            filled = np.flatnonzero(variances[layers[0]])
            own = np.s_[layers[0] : layers[-1] + 1, filled, :width]
            if rest:
                values[own] = offsets.leak(values[own], np.full(len(layers), -rest), view)
                precisions[own] = offsets.blur(precisions[own], rest, variances[layers[0], filled])
            middle = group.timing.middle - round(sync.cfos[user]) - streams.firsts[layers[0]]
            if view.centred and 0 <= middle < width:
                precisions[*own[:2], middle] /= 1 + _DC_VARIANCE * precisions[*own[:2], middle]
        symbols = Symbols(*offsets.gather(values, precisions, streams.firsts, place, ramps[user]))
        if place.precoded:
            symbols = _despread(symbols, variances[place.streams[:, 0]].sum(axis=0), width)
        separated.append(
            symbols._replace(values=symbols.values + beliefs[user].priors) if beliefs else symbols
        )
    return separated


def _despread(symbols: Symbols, variances: Real, width: int) -> Symbols:
    """Undo transform precoding, with the Wiener weight of each subcarrier."""
    precisions = symbols.precisions.reshape(-1, width)
    kept = 1 / (1 + precisions * variances[variances > 0, None])
    weights = precisions * kept
    gains = np.maximum(weights.mean(axis=1, keepdims=True), np.float32(1e-20))
    spectra = (symbols.values[0] + 1j * symbols.values[1]).reshape(-1, width) * (weights / gains)
    values = fft.ifft(spectra, norm="ortho", overwrite_x=True).ravel()
    return Symbols(np.stack([values.real, values.imag]), np.repeat(gains[:, 0] / kept.mean(axis=1), width))
