"""Square QAM at unit mean power, with bits as in 3GPP TS 38.211 section 5.1 or as in IEEE 802.11."""

from functools import cache
from typing import NamedTuple

import numpy as np

from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Integer, Real

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
BIT_MAPPINGS = ("3gpp", "802.11")
_DECODABLE = 0.1  # Of the squared distance between levels: a boundary lies 2.2 deviations away.


class Constellation(NamedTuple):
    """One axis's ascending `levels` [P] and the bits that each carries, `labels` [P, log2 P].

    `places` [2, log2 P] says where the bits of I and of Q stand among the symbol's.
    """

    levels: Real
    labels: Integer
    places: Integer


def check_modulation(field: str, modulation: object) -> None:
    if not isinstance(modulation, str) or modulation not in BITS_PER_SYMBOL:
        raise InputError("invalid_value", f"{field} is {modulation!r}; expected one of {[*BITS_PER_SYMBOL]}")


@cache
def constellation(modulation: str, bit_mapping: str = "3gpp") -> Constellation:
    width = BITS_PER_SYMBOL[modulation] // 2
    index = np.arange(2**width)
    levels = (2 * index + 1 - 2**width) / np.sqrt(2 * (4**width - 1) / 3)
    gray = (((index ^ (index >> 1))[:, None] >> np.arange(width)[::-1]) & 1).astype(np.uint8)
    if bit_mapping == "802.11":
        return Constellation(levels, gray, np.arange(2 * width).reshape(2, width))
    return Constellation(levels, 1 - gray, np.ascontiguousarray(np.arange(2 * width).reshape(width, 2).T))


def modulate(bits: Integer, modulation: str, bit_mapping: str = "3gpp") -> Complex:
    """Map bits [..., S × bits per symbol] to symbols [..., S]."""
    levels, labels, places = constellation(modulation, bit_mapping)
    weights = 1 << np.arange(labels.shape[1])
    grouped = bits.reshape(*bits.shape[:-1], bits.shape[-1] // places.size, places.size).astype(np.uint8)
    by_label = levels[np.argsort(labels @ weights)].astype(np.float32)
    symbols: Complex = np.ascontiguousarray(by_label[grouped[..., places] @ weights]).view(np.complex64)[
        ..., 0
    ]
    return symbols


def decodable_variance(modulation: str) -> float:
    """Return the error variance at which a few percent of the decisions are wrong."""
    levels = constellation(modulation).levels
    return _DECODABLE * float(levels[1] - levels[0]) ** 2
