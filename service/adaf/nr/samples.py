"""Finds a slot in a stream of samples, and cuts it into symbols."""

from collections.abc import Sequence, Sized

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.grid import dmrs_grid
from adaf.nr.transmitter import symbol_waveforms
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.pilot_search import block_energies, normalised

# The search transforms at most this many values, which takes some seconds, unless two slots need more.
_MAX_SEARCH_WORK = 1 << 28
_MAX_SEARCH_SAMPLES = 1 << 22
_MAX_SEARCH_CFO = 4.0
_DIRECTIONS = 4  # The principal components that stand for the array.
_CFO_STEP = 0.5  # A CFO midway between two loses a fifth of the DM-RS's energy.
_ADVANCE_PARTS = 8  # The FFT window opens an eighth of a prefix early.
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


def window_advance(carrier: Carrier) -> int:
    """Return the samples by which the FFT window is early, so that a user may be early too."""
    return min(carrier.prefixes) // _ADVANCE_PARTS


def cut_slot(stream: Complex, carrier: Carrier, start: int) -> Complex:
    """Return the symbols [14, N, M], without their prefixes or the phase of TS 38.211 section 5.4."""
    firsts = start + carrier.symbol_starts - window_advance(carrier)
    frame = np.empty((len(firsts), carrier.fft_size, stream.shape[1]), stream.dtype.type)
    # The receiver names the samples that are not finite.
    with np.errstate(all="ignore"):
        for block, first, phase in zip(frame, firsts, carrier.symbol_phases.astype(frame.dtype), strict=True):
            np.multiply(stream[first : first + carrier.fft_size], phase.conjugate(), out=block)
    return frame


def find_slot(stream: Complex, carrier: Carrier, grants: Sequence[Grant], max_cfo: float) -> tuple[int, int]:
    """Return the start at which the DM-RS fit best, and how many samples were searched.

    There is always a best fit. Whether the users are there is for the receiver to say.
    """
    stream = stream[: search_length(carrier, grants, stream.shape[1], max_cfo)]
    match = _match(_strongest_directions(stream), carrier, grants, _search_cfos(max_cfo))
    floor = np.median(match)
    match = match[: len(stream) - carrier.num_samples + 1] - floor
    # Several slots may fit, and the first is taken. Its DM-RS also match in part up to a symbol early.
    rise = int(np.argmax(match >= min(_SAME_SLOT * match.max(), match.max())))
    peak = rise + int(np.argmax(match[rise : rise + carrier.fft_size]))
    # The timing is that of the first strong path.
    earliest = max(peak - min(carrier.prefixes) // 2, 0)
    before = match[earliest : peak + 1]
    paths = np.flatnonzero((before[:-1] > before[1:]) & (before[:-1] > _SAME_PATH * match[peak]))
    return earliest + int(paths[0]) if len(paths) else peak, len(stream)


def search_length(carrier: Carrier, grants: Sequence[Grant], antennas: int, max_cfo: float) -> int:
    """Return the most samples that one search covers."""
    work = search_transforms(grants, antennas, max_cfo)
    length = min(_MAX_SEARCH_WORK // work, _MAX_SEARCH_SAMPLES * _DIRECTIONS // antennas, _MAX_SEARCH_SAMPLES)
    return max(length, 2 * carrier.num_samples)


def search_transforms(grants: Sequence[Grant], antennas: int, max_cfo: float) -> int:
    """Return how often a search transforms the samples that it covers."""
    symbols = sum(grant.num_layers * len(grant.dmrs_symbols) for grant in grants)
    return symbols * len(_search_cfos(max_cfo)) * min(antennas, _DIRECTIONS)


def _search_cfos(max_cfo: float) -> Real:
    reach = min(max_cfo, _MAX_SEARCH_CFO)
    return (
        np.linspace(-reach, reach, 2 * round(reach / _CFO_STEP) + 1) if reach > _CFO_STEP / 2 else np.zeros(1)
    )


def _strongest_directions(stream: Complex) -> Complex:
    """Return the stream's principal components [R, T], with no fault of one antenna among them."""
    values = normalised(stream).T.astype(np.complex128)
    directions = linalg.eigh(values @ values.conj().T)[1][:, -_DIRECTIONS:]
    components: Complex = (directions.conj().T @ values).astype(np.complex64)
    return components


def _match(components: Complex, carrier: Carrier, grants: Sequence[Grant], cfos: Real) -> Real:
    """For a slot that starts at each sample, sum the shares of its symbols' energy that the DM-RS gather."""
    size, length = carrier.fft_size, fft.next_fast_len(components.shape[1])
    spectra = fft.fft(components, length)
    power = np.pad((np.abs(components) ** 2).sum(axis=0), (0, length - components.shape[1]))
    energy = block_energies(np.concatenate([power, power[: size - 1]]), size)
    turns = np.exp(2j * np.pi * np.outer(cfos, np.arange(size)) / size).astype(np.complex64)
    total = np.zeros(length)
    for grant in grants:
        starts = carrier.symbol_starts[[*grant.dmrs_symbols]]
        waveforms = symbol_waveforms(carrier, dmrs_grid(carrier, grant)[:, grant.dmrs_symbols])
        waveforms /= np.linalg.norm(waveforms, axis=2, keepdims=True)
        best = np.zeros(length)
        for turn in turns:
            shares = np.zeros(length)
            for layer, symbol in np.ndindex(waveforms.shape[:2]):
                matched = fft.fft(waveforms[layer, symbol] * turn, length).conj()
                gathered = (np.abs(fft.ifft(spectra * matched, overwrite_x=True)) ** 2).sum(axis=0)
                shares += np.roll(gathered / energy, -starts[symbol])
            np.maximum(best, shares, out=best)
        total += best
    return total
