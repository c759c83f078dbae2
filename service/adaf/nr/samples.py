"""Checks a stream of samples, and finds a slot in it."""

from collections.abc import Sequence, Sized

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, Carrier
from adaf.nr.grant import Grant
from adaf.nr.grid import dmrs_grid
from adaf.nr.transmitter import symbol_waveforms
from adaf.phy.errors import InputError
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Real, power
from adaf.phy.sync.pilot_search import block_energies, normalised, strongest_directions

# The search transforms at most this many values, which takes some seconds, unless two slots need more.
_MAX_SEARCH_WORK = 1 << 28
_MAX_SEARCH_SAMPLES = 1 << 22
_NEAR = 4.0  # CFOs are tried this far from 0 and, if max_cfo is larger, from where the power lies.
_DIRECTIONS = 4  # The principal components that stand for the array.
_CFO_STEP = 0.5  # A CFO midway between two loses a fifth of the DM-RS's energy.
# Of the best match's height: a slot that counts as a match too, and a path that counts as an arrival.
# A slot that is misplaced by the distance between two DM-RS can reach 3/4, if they are all alike.
_SAME_SLOT, _SAME_PATH = 0.85, 0.4


def as_stream(samples: ArrayLike, num_antennas: int | None) -> Complex:
    """Return samples [M, T], [T, M] or [T] as [T, M]. Time is the longer axis."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("wrong_shape", "samples has rows of unequal length; expected an array") from None
    shape = f"samples has shape {list(array.shape)}"
    if array.ndim not in (1, 2) or not array.size:
        raise InputError("wrong_shape", f"{shape}; expected [antennas, samples] or [samples, antennas]")
    if array.dtype.kind != "c":
        raise InputError(
            "not_complex", f"samples holds {array.dtype} values; expected complex I + jQ samples"
        )
    stream = array.reshape(len(array), -1)
    stream = stream.T if stream.shape[1] > len(stream) else stream
    if num_antennas not in (None, stream.shape[1]):
        raise InputError("wrong_shape", f"{shape}; expected the cell's {num_antennas} antennas")
    return stream


def check_length(stream: Sized, carrier: Carrier, start: int, name: str = "samples") -> None:
    if len(stream) < start + carrier.num_samples:
        raise InputError(
            "wrong_shape",
            f"{name} has {len(stream)} samples per antenna{f' and start is {start}' if start else ''}; "
            f"expected a whole slot of {carrier.num_samples}{' from there on' if start else ''}, with "
            f"fft_size {carrier.fft_size}",
        )


def find_slot(stream: Complex, carrier: Carrier, grants: Sequence[Grant], max_cfo: float) -> tuple[int, int]:
    """Return the start at which the DM-RS fit best, and how many samples were searched.

    There is always a best fit. Whether the users are there is for the receiver to say.
    """
    stream = stream[: search_length(carrier, grants, stream.shape[1], max_cfo)]
    components, cfos = (
        np.ascontiguousarray(strongest_directions(normalised(stream), _DIRECTIONS).T),
        search_cfos(max_cfo),
    )
    if max_cfo > _NEAR:
        cfos = np.union1d(cfos, cfos + _power_shift(components, carrier, grants, max_cfo))
    matcher = Matcher(components, carrier)
    match = np.sum([matcher.shares(grant, cfos).sum(axis=0) for grant in grants], axis=0)
    # A slot that just fits may have its paths a little beyond either end.
    last, margin = len(stream) - carrier.num_samples, min(carrier.prefixes)
    match = np.roll(match, margin)[: last + 2 * margin + 1] - np.median(match)
    # Several slots may fit, and the first is taken. Its DM-RS also match in part up to a symbol early.
    rise = int(np.argmax(match >= min(_SAME_SLOT * match.max(), match.max())))
    peak = rise + int(np.argmax(match[rise : rise + carrier.fft_size]))
    # The timing is that of the first strong path.
    earliest = max(peak - min(carrier.prefixes) // 2, 0)
    before = match[earliest : peak + 1]
    paths = np.flatnonzero((before[:-1] > before[1:]) & (before[:-1] > _SAME_PATH * match[peak]))
    start = (earliest + int(paths[0]) if len(paths) else peak) - margin
    return min(max(start, 0), last), len(stream)


def search_length(carrier: Carrier, grants: Sequence[Grant], antennas: int, max_cfo: float) -> int:
    """Return the most samples that one search covers."""
    work = search_transforms(grants, antennas, max_cfo)
    length = min(_MAX_SEARCH_WORK // work, _MAX_SEARCH_SAMPLES * _DIRECTIONS // antennas, _MAX_SEARCH_SAMPLES)
    return max(length, 2 * carrier.num_samples)


def search_transforms(grants: Sequence[Grant], antennas: int, max_cfo: float) -> int:
    """Return how often a search transforms the samples that it covers."""
    symbols = sum(grant.num_layers * len(grant.dmrs_symbols) for grant in grants)
    return symbols * len(search_cfos(max_cfo)) * (1 + (max_cfo > _NEAR)) * min(antennas, _DIRECTIONS)


def search_cfos(max_cfo: float) -> Real:
    reach = min(max_cfo, _NEAR)
    return (
        np.linspace(-reach, reach, 2 * round(reach / _CFO_STEP) + 1) if reach > _CFO_STEP / 2 else np.zeros(1)
    )


def _power_shift(components: Complex, carrier: Carrier, grants: Sequence[Grant], max_cfo: float) -> int:
    """Return by how many subcarriers the allocations must be moved to hold the most power."""
    size = carrier.fft_size
    blocks = components[:, : components.shape[1] // size * size].reshape(-1, size)
    levels, claimed = np.log(power(fft.fft(blocks)).sum(axis=0) + 1e-30), np.zeros(size)
    for grant in grants:
        for hop in grant.hops:
            claimed[carrier.bins[hop.first_subcarrier :][: SUBCARRIERS_PER_PRB * grant.num_prb]] = 1
    shifts = np.arange(-int(max_cfo), int(max_cfo) + 1)
    return int(shifts[fft.ifft(fft.fft(levels) * fft.fft(claimed).conj()).real[shifts].argmax()])


class Matcher:
    """Matches DM-RS to a stream's principal `components` [R, T], for a slot that starts at each sample."""

    def __init__(self, components: Complex, carrier: Carrier) -> None:
        self._carrier, length = carrier, fft.next_fast_len(components.shape[1])
        self._spectra = fft.fft(components, length)
        levels = np.pad(power(components).sum(axis=0), (0, length - components.shape[1]))
        self._energy = block_energies(np.append(levels, levels[: carrier.fft_size - 1]), carrier.fft_size)

    def shares(self, grant: Grant, cfos: Real) -> Real:
        """Return the share of each DM-RS symbol's energy that it gathers at the best CFO, [D, T]."""
        carrier, length = self._carrier, len(self._energy)
        waveforms = symbol_waveforms(carrier, dmrs_grid(carrier, grant)[:, grant.dmrs_symbols])
        waveforms /= np.linalg.norm(waveforms, axis=2, keepdims=True)
        best = np.zeros((len(grant.dmrs_symbols), length), np.float32)
        for cfo in cfos:
            turn = np.exp(2j * np.pi * cfo / carrier.fft_size * np.arange(carrier.fft_size)).astype(
                np.complex64
            )
            shares = np.zeros_like(best)
            for layer, index in np.ndindex(waveforms.shape[:2]):
                checkpoint()
                matched = fft.fft(waveforms[layer, index] * turn, length).conj()
                gathered = power(fft.ifft(self._spectra * matched, overwrite_x=True)).sum(axis=0)
                shares[index] += np.roll(
                    gathered / self._energy, -carrier.symbol_starts[grant.dmrs_symbols[index]]
                )
            np.copyto(best, shares, where=shares.sum(axis=0) > best.sum(axis=0))
        return best
