"""From equalised symbols to decisions, bits and LLRs."""

import math
from dataclasses import dataclass

import numpy as np

from adaf.phy.detection.symbols import decide
from adaf.phy.frame.qam import BITS_PER_SYMBOL, axis_table
from adaf.phy.methods.protocol import SoftSymbols
from adaf.phy.numerics.arrays import Complex, Integer, Real


@dataclass(frozen=True, slots=True, eq=False)
class Decisions:
    symbols: Complex
    bits: Integer
    llrs: Real | None
    evm: float
    sinr_db: float


def demap(data: SoftSymbols, modulation: str, include_llrs: bool) -> Decisions:
    """Decide symbols [B-1, A]. LLRs are exact for Gaussian errors, and positive for bit 0."""
    values = np.ascontiguousarray(data.values, np.complex64)
    shape = (values.size, BITS_PER_SYMBOL[modulation])
    symbols, bits = np.empty_like(values), np.empty(shape, np.uint8)
    llrs = np.empty(shape if include_llrs else (0, 0), np.float32)
    distance, variance = decide(
        values.view(np.float32).reshape(-1, 2),
        np.ascontiguousarray(data.variances, np.float32).ravel(),
        *axis_table(modulation),
        symbols.view(np.float32).reshape(-1, 2),
        bits,
        llrs,
    )
    rows = (len(values), -1)
    return Decisions(
        symbols,
        bits.reshape(rows),
        llrs.reshape(rows) if include_llrs else None,
        math.sqrt(distance),
        -10 * math.log10(variance),
    )


def decodable_variance(modulation: str) -> float:
    """Return the error variance at which a few percent of the decisions are wrong."""
    levels, _ = axis_table(modulation)
    return 0.1 * float(levels[1] - levels[0]) ** 2


def undecodable(data: SoftSymbols, modulation: str) -> bool:
    return bool(data.variances[0].sum() > decodable_variance(modulation) * data.variances.shape[1])
