"""Notices integers that were read as signed, and are not."""

import numpy as np

from adaf.captures.samples import Samples
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array

_PROBE = 1 << 15
_LEAST_VALUES = 64
# The variance with the top bit flipped, over that as read. Wrapped Gaussian samples stay below this up to an
# RMS of 0.39 full scale. True samples stay above: a full-scale tone gives 0.45, and noise 1 or more.
_WRAPPED = 0.3


def check_integers(samples: Samples) -> tuple[Notice, ...]:
    """Refuse values that wrap around at zero, and warn of those that are only offset."""
    if samples.part is None or samples.part.kind != "i" or samples.part.itemsize > 2:
        return ()
    width, probe = 8 * samples.part.itemsize, np.asarray(_middle(samples))
    values = np.concatenate([probe.real.ravel(), probe.imag.ravel()]).astype(np.int64)
    if _wraps(values + (1 << (width - 1)), width):
        raise InputError(
            "mislabelled_file",
            f"{samples.name} holds unsigned {width}-bit samples, which wrap around when read as signed; "
            f"its type is cu{width}",
        )
    bits = int(values.max()).bit_length()
    if values.min() < 0 or not 8 <= bits < width:
        return ()
    if _wraps(values, bits):
        raise InputError(
            "mislabelled_file",
            f"{samples.name} holds {bits}-bit samples without sign extension, so that -1 reads as "
            f"{(1 << bits) - 1}; shift each {width}-bit value left by {width - bits} bits",
        )
    zero = 1 << (bits - 1)
    if abs(values.mean() / zero - 1) > 0.1 or values.min() == values.max():
        return ()
    detail = f"{samples.name} seems to hold unsigned {bits}-bit samples, read as signed; subtract {zero}"
    return (Notice("unsigned_samples", detail),)


def _wraps(values: Array, bits: int) -> bool:
    """Tell whether values from 0 to 2^bits - 1 gather at both ends, as a signal cut at its middle does."""
    full = 1 << bits
    # Clipping gathers values at the very ends, and gaps at the middle.
    inner = values[(values > 1) & (values < full - 1) & (values != full // 2)]
    return len(inner) >= _LEAST_VALUES and bool(np.var((inner + full // 2) % full) < _WRAPPED * np.var(inner))


def _middle(samples: Samples) -> Samples:
    while samples.size > _PROBE:
        axis = int(np.argmax(samples.shape))
        length = samples.shape[axis]
        samples = samples[(*[slice(None)] * axis, slice(length // 4, length // 4 + (length + 1) // 2))]
    return samples
