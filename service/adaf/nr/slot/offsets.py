"""What a user's delay, phase and CFO do to the symbols that it sends, and how that is undone.

A CFO at the receiver is all but the same as one at the sender, ahead of the channel. So users with different
CFOs are separated on each subcarrier first, and each one's leakage is removed afterwards.
"""

import numpy as np
from numba import uint64 as u
from scipy import fft

from adaf.nr.slot.algebra import fill_phasors
from adaf.nr.slot.records import Place, Reading, Streams, Sync, View
from adaf.phy.numerics.arrays import Complex, Integer, Real, phasors, power
from adaf.phy.numerics.jit import kernel

LEAKAGE = np.pi**2 / 3  # The power that leaks, over the square of a small CFO.
_LEAST_CFO = 1e-3  # Its leakage is 55 dB down.
_NEGLIGIBLE = 0.1  # Of the noise.
_OUTSTANDING = 6.0  # In deviations.
_GUARD = 64


def ramps(sync: Sync, view: View, middle: int) -> Real:
    """Return each user's phase at subcarrier 0, and its step to the next, in each symbol: [U, 14, 2]."""
    return _ramps(sync, view.times, view.cfo, view.advance, middle, view.spectrum.shape[2])


def impress(
    values: Complex, symbols: Integer, streams: Streams, sync: Sync, view: View, middle: int
) -> Complex:
    """Return the streams' `values` [S, R, W] in some `symbols` [R], as they are heard but for the channel."""
    heard, rests = turn(values, symbols, streams, ramps(sync, view, middle)), sync.cfos - view.cfo
    if max(map(abs, rests.tolist())) < _LEAST_CFO:
        return heard
    return leak(heard, rests[streams.users], view)


def with_slopes(
    values: Complex, symbols: Integer, streams: Streams, sync: Sync, view: View, middle: int
) -> tuple[Complex, Complex]:
    """Return what `impress` does, and its derivative in each user's CFO within each occasion."""
    heard = turn(values, symbols, streams, ramps(sync, view, middle))
    waves, times = _waves(heard, (sync.cfos - view.cfo)[streams.users], view)
    occasions, middles = streams.occasions[symbols], view.times[symbols]
    middles = middles - (np.bincount(occasions, middles) / np.bincount(occasions))[occasions]
    both = np.stack([waves, waves * (2j * np.pi * (times + middles[:, None])).astype(np.complex64)])
    known, slopes = np.ascontiguousarray(fft.fft(both, overwrite_x=True)[..., : heard.shape[-1]])
    return known, slopes


def rest_of(reading: Reading, user: int) -> float:
    """Return the CFO that the view leaves to a user, or 0 if its leakage is lost in the noise."""
    rest = float(reading.sync.cfos[user]) - reading.view.cfo
    return rest if LEAKAGE * rest**2 * reading.course.snrs[user] > _NEGLIGIBLE else 0.0


def mend(values: Real, sent: Real, place: Place) -> Real:
    """Return a user's `values` [2, D] without the errors that removing its leakage has left.

    Those lie in the few samples at a symbol's ends, and can be told from the data once these are known.
    """
    width, layers, values = place.data.shape[1], place.streams.shape[1], values.copy()
    whole = np.diff(place.offsets) == width * layers
    own = (
        slice(None)
        if whole.sum() * width * layers == len(sent[0])
        else np.repeat(whole, np.diff(place.offsets))
    )
    errors = values[:, own] - sent[:, own]
    if errors.size:
        waves = fft.ifft((errors[0] + 1j * errors[1]).reshape(-1, width, layers), axis=1, overwrite_x=True)
        levels = power(waves).sum(axis=(0, 2))
        usual = np.partition(levels, width // 2)[width // 2]
        waves *= (levels > usual * (1 + _OUTSTANDING / np.sqrt(waves.size / width)))[:, None]
        found = fft.fft(waves, axis=1, overwrite_x=True).ravel()
        values[0, own] -= found.real
        values[1, own] -= found.imag
    return values


def leak(values: Complex, cfos: Real, view: View) -> Complex:
    """Apply `cfos` [S] about each symbol's middle to `values` [S, R, W]. What leaves the band is lost."""
    return np.ascontiguousarray(
        fft.fft(_waves(values, cfos, view)[0], overwrite_x=True)[..., : values.shape[-1]]
    )


def blur(precisions: Real, cfo: float, variances: Real) -> Real:
    """Return the `precisions` [layers, R, W] that are left once a CFO's leakage is removed.

    The symbols had `variances` [R] before they were equalised.
    """
    own, near = np.sinc(cfo) ** 2, (np.sinc(cfo - 1) ** 2 + np.sinc(cfo + 1) ** 2) / 2
    noise = 1 / np.maximum(precisions, 0.01)
    total = np.float32(own) * noise + np.float32(max(1 - own - 2 * near, 0)) * noise.mean(
        axis=2, keepdims=True
    )
    total[..., 1:] += np.float32(near) * noise[..., :-1]
    total[..., :-1] += np.float32(near) * noise[..., 1:]
    # A subcarrier near an edge has lost what it leaked over that edge.
    room = np.arange(precisions.shape[2]) + 0.5
    lost = (
        np.sin(np.pi * cfo) ** 2
        / np.pi**2
        * (1 / np.maximum(room + cfo, 0.1) + 1 / np.maximum(room[::-1] - cfo, 0.1))
    )
    total += np.outer(variances, np.minimum(lost, 1)).astype(np.float32)
    left: Real = np.minimum(1 / total, 100 * precisions)
    return left


def _waves(values: Complex, cfos: Real, view: View) -> tuple[Complex, Real]:
    size = min(fft.next_fast_len(2 * values.shape[-1] + _GUARD), view.spectrum.shape[2])
    times, waves = (np.arange(size) - (size - 1) / 2) / size, fft.ifft(values, size)
    waves *= phasors(2 * np.pi * np.outer(cfos, times))[:, None]
    return waves, times


@kernel(nogil=False)
def _ramps(sync: Sync, times: Real, cfo: float, advance: int, middle: int, size: int) -> Real:
    out = np.empty((len(sync.cfos), len(times), 2))
    for user in range(len(out)):
        for symbol, time in enumerate(times):
            step = -2 * np.pi / size * (sync.centres[user] + advance + sync.drifts[user] * time)
            out[user, symbol, 0] = sync.phases[user, symbol] - 2 * np.pi * cfo * time - middle * step
            out[user, symbol, 1] = step
    return out


@kernel(nogil=False)
def turn(values: Complex, symbols: Integer, streams: Streams, ramps: Real) -> Complex:
    """Return `values` [S, R, W] with each user's delay and phases."""
    out, factors = np.empty_like(values), np.empty((2, values.shape[2]), np.float32)
    cos, sin = factors[0], factors[1]
    for stream, user in enumerate(streams.users):
        for row, symbol in enumerate(symbols):
            angle, step = ramps[user, symbol, 0], ramps[user, symbol, 1]
            fill_phasors(factors, 1.0, angle + step * streams.firsts[stream], step)
            source, target = values[stream, row].view(np.float32), out[stream, row].view(np.float32)
            for i in range(u(len(cos))):
                x, y = source[u(2) * i], source[u(2) * i + u(1)]
                target[u(2) * i], target[u(2) * i + u(1)] = x * cos[i] - y * sin[i], x * sin[i] + y * cos[i]
    return out


@kernel
def gather(
    values: Complex, precisions: Real, firsts: Integer, place: Place, ramps: Real
) -> tuple[Real, Real]:
    """Undo `turn` for one user, whose `ramps` are [14, 2], and list its data in the codeword's order."""
    own, data, offsets = place.streams, place.data, place.offsets
    out, kept = np.empty((2, offsets[-1]), np.float32), np.empty(offsets[-1], np.float32)
    layers, width = own.shape[1], data.shape[1]
    factors, turned = np.empty((2, width), np.float32), np.empty((2, width), np.float32)
    cos, sin = factors[0], factors[1]
    for symbol in range(len(data)):
        if offsets[symbol + 1] == offsets[symbol]:
            continue
        chosen, at = own[place.hops[symbol]], offsets[symbol]
        angle, step = ramps[symbol, 0], ramps[symbol, 1]
        fill_phasors(factors, 1.0, angle + step * firsts[chosen[0]], step)
        plain = layers == 1 and offsets[symbol + 1] - at == width
        real, imag = (out[0, at:], out[1, at:]) if plain else (turned[0, 0:], turned[1, 0:])
        for layer, stream in enumerate(chosen):
            source, given, target = (
                values[stream, symbol].view(np.float32),
                precisions[stream, symbol],
                kept[at:],
            )
            for i in range(u(width)):
                x, y = source[u(2) * i], source[u(2) * i + u(1)]
                real[i], imag[i] = x * cos[i] + y * sin[i], y * cos[i] - x * sin[i]
            if plain:
                for i in range(u(width)):
                    target[i] = given[i]
                continue
            to = u(at + layer)
            for i in range(u(width)):
                if data[symbol, i]:
                    out[0, to], out[1, to], kept[to] = real[i], imag[i], given[i]
                    to += u(layers)
    return out, kept
