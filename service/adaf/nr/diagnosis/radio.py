"""Causes in the receiving radio's samples: their sense, their balance, their peaks and their rate."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, signal

from adaf.nr.diagnosis.records import Cure
from adaf.nr.diagnosis.scene import Scene, cleaned, padded
from adaf.nr.grant import Grant
from adaf.nr.samples import find_slot
from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex, Mask, phasors, power
from adaf.phy.sync.pilot_search import strongest_directions

_DEVIATIONS = 6.0
_LEAST_IMAGE = 0.01  # In amplitude: a mirror image 40 dB down harms no MCS.
_GAUSSIAN = 0.95  # Clipping that leaves the power this spread costs under 1 dB at the highest MCS.
_AT_LIMIT, _SILENT = 0.98, 1e-10  # Of an antenna's highest power, and of the antennas' mean.
_LAGS, _PARTS = 24, 137  # The lags that are looked at closely, and the parts of a symbol.
_RATIO = 4  # The sample rate may be out by this factor either way.
_INVERTED = Notice(
    "spectrum_inverted",
    "the slot fits only when conjugated: the spectrum is inverted, or I and Q are swapped. Send the complex "
    "conjugate (in MATLAB, transpose with .' and not with ')",
)


def inversion(scene: Scene, grant: Grant) -> Iterator[Cure]:
    reading = replace(scene.reading, stream=scene.reading.stream.conj())
    match = Scene(reading, scene.outcome, scene.budget).match(grant)
    if match.significant and match.share > scene.match(grant).share:
        yield Cure(reading, _INVERTED)


def imbalance(scene: Scene, _: Grant) -> Iterator[Cure]:
    """A signal's square has no mean, unless its I and Q differ in gain or are not at right angles."""
    samples = scene.samples
    squares, powers = (samples * samples).sum(axis=0), power(samples).sum(axis=0) + 1e-30
    shares = squares / powers
    images = shares / (1 + np.sqrt(np.maximum(1 - power(shares), 0)))
    strongest = float(np.sqrt(power(images).mean()))
    if strongest > max(_LEAST_IMAGE, 2 / math.sqrt(len(samples))):
        detail = (
            f"I and Q are out of balance, which leaves a mirror image at {20 * math.log10(strongest):.0f} dB"
        )
        mended = replace(scene.reading, stream=samples - images * samples.conj(), start=scene.size)
        yield Cure(mended, Notice("iq_imbalance", detail), 2.0)


def clipping(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Many subcarriers add up to Rayleigh moduli. Give each sample the modulus of its rank."""
    grants = scene.reading.grants
    if any(each.transform_precoding for each in grants):
        return
    first, last = min(each.first_symbol for each in grants), max(each.hops[-1].symbols[-1] for each in grants)
    rows = slice(scene.bodies[first] - scene.prefix, scene.bodies[last] + scene.size)
    levels = power(scene.samples[rows])
    means = levels.mean(axis=0)
    spreads = (levels[:, means > _SILENT] / means[means > _SILENT]).var(axis=0)
    # The spread is 1 for a Gaussian signal, and a little less for few subcarriers.
    if not spreads.size or spreads.mean() > _GAUSSIAN - 0.1 / grant.num_prb:
        return
    scene.budget.spend(10 * levels.size)
    due = -np.log1p(-(levels.argsort(axis=0).argsort(axis=0) + 0.5) / len(levels))
    # Samples at the limit have no order among them.
    top = levels >= _AT_LIMIT * levels.max(axis=0)
    due = np.where(top, (due * top).sum(axis=0) / top.sum(axis=0), due)
    restored = scene.samples.copy()
    restored[rows] *= np.sqrt(due * means / (levels + 1e-30))
    detail = "the peaks are clipped or compressed: the slot fits better with them raised. Lower the gain"
    yield Cure(replace(scene.reading, stream=restored, start=scene.size), Notice("clipping", detail), 0.2)


def sample_rates(scene: Scene, _: Grant) -> Iterator[Cure]:
    """Find the lag at which the prefixes repeat, which is the length of a symbol's body."""
    reading, size, length = scene.reading, scene.size, scene.carrier.num_samples
    first = max(reading.start - length, 0)
    samples = cleaned(reading.stream, first, min(len(reading.stream) - first, (_RATIO + 1) * length))
    components = np.ascontiguousarray(strongest_directions(samples, 4).T)
    spectra = fft.fft(components, fft.next_fast_len(len(samples) + _RATIO * size + 2))
    scene.budget.spend((4 + _LAGS) * spectra.size)
    likeness = power(fft.ifft(power(spectra))[:, : min(_RATIO * size + 2, len(samples) // 2)]).sum(axis=0)
    likeness[: size // _RATIO - 1] = 0
    likeness *= likeness == ndimage.maximum_filter1d(likeness, 5)
    # Prefixes are so short that chance and the DM-RS's comb repeat as well, but not once in each symbol.
    folds = {
        lag: _folded(components, lag) for lag in {size, *np.argsort(-likeness)[:_LAGS].tolist()} if lag > 16
    }
    lag = max(folds, key=lambda lag: folds[lag][0])
    if lag == size or folds[lag][0] < max(_DEVIATIONS, 1.2 * folds[size][0]):
        return
    across = (spectra * fft.fft(components * folds[lag][1], spectra.shape[1]).conj()).sum(axis=0)
    lags = lag + np.linspace(-1, 1, 41)
    fits = [abs(across @ phasors(2 * np.pi * each * fft.fftfreq(len(across)))) for each in lags]
    notice, body = _rate_notice(scene, float(lags[np.argmax(fits)]))
    if body != size:
        count = round(len(samples) * size / body)
        stream = padded(signal.resample(samples, count), -size, max(count, length) + 2 * size)
        start = find_slot(stream, scene.carrier, reading.grants, 0.5)[0]
        yield Cure(replace(reading, stream=stream, start=start), notice)


def _folded(components: Complex, lag: int) -> tuple[float, Mask]:
    """Return how clearly prefixes repeat at this lag once a symbol, against chance, and where."""
    products = (components[:, lag:] * components[:, :-lag].conj()).sum(axis=0)
    # A prefix is 9 of a symbol's 137 parts, and each half of a millisecond holds a little more.
    parts = (np.arange(components.shape[1]) * (_PARTS / (lag * 15 / 14)) % _PARTS).astype(int)
    sums = np.bincount(parts[:-lag], products.real, _PARTS) + 1j * np.bincount(
        parts[:-lag], products.imag, _PARTS
    )
    sizes = np.abs(ndimage.uniform_filter1d(sums, 9, mode="wrap"))
    return float(sizes.max() / (np.median(sizes) + 1e-30)), (parts - sizes.argmax() + 4) % _PARTS < 9


def _rate_notice(scene: Scene, body: float) -> tuple[Notice, float]:
    """Round the measured `body` to a valid FFT size or a round rate, if one is within its error."""
    spacing, whole = scene.carrier.subcarrier_spacing_hz, 128 * round(body / 128)
    if abs(body - whole) < 0.5:
        detail = f"the symbols are {whole} samples long: fft_size should be {whole}, and not {scene.size}"
        return Notice("wrong_sample_rate", detail, ("fft_size",), {"fft_size": whole}), whole
    rate = next(
        r for digits in range(-6, 1) if abs((r := round(body * spacing, digits)) / spacing - body) < 0.2
    )
    detail = (
        f"the samples came at about {rate / 1e6:g} MHz, and not at the "
        f"{scene.carrier.sample_rate_hz / 1e6:g} MHz of fft_size × subcarrier_spacing_hz; resample them"
    )
    return Notice("wrong_sample_rate", detail, ("fft_size", "subcarrier_spacing_hz")), rate / spacing
