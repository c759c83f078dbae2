"""Where blocks repeat their tails, which shows the timing whatever they carry."""

from typing import Any, Protocol

import numpy as np

from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Complex, Real, power

_BLOCKS = 8  # So few that a drifting sample clock cannot move the prefixes.
# Echoes make the first samples after a prefix repeat too, but they die away: a true prefix repeats at least
# this well in its second half, against its first.
_SUSTAINED = 0.7


class Stream(Protocol):
    """Samples [T, M] that are only ever sliced, a few blocks at a time: an array, or a lazy file."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def prefix_evidence(stream: Stream, cell: Cell, body: int) -> float:
    """Return about -ln of the chance that the blocks from sample `body` on repeat their tails by accident."""
    size, prefix = cell.num_subcarriers, cell.cp_length
    samples = np.asarray(stream[body - prefix : body - prefix + _BLOCKS * (size + prefix)], np.complex128)
    whole = len(samples) // (size + prefix)
    blocks = samples[: whole * (size + prefix)].reshape(whole, size + prefix, samples.shape[1])
    with np.errstate(all="ignore"):
        heads, tails = (
            part - part.mean(axis=1, keepdims=True) for part in (blocks[:, :prefix], blocks[:, size:])
        )
        products = np.nan_to_num(heads.conj() * tails).sum(axis=2)
        if abs(products[:, prefix // 2 :].sum()) < _SUSTAINED * abs(products[:, : prefix // 2].sum()):
            return 0.0
        return float(abs(products.sum()) ** 2 / (np.vdot(products, products).real + 1e-300))


def prefix_correlation(samples: Complex, size: int, prefix: int) -> Real:
    """Return how well, from 0 to 1, the block at each sample of [T, M] ends as its `prefix` does."""
    padded = np.pad(samples, ((prefix, 0), (0, 0)))
    levels = power(padded).sum(axis=1)
    products, energies = (
        np.convolve(each, np.ones(prefix + 1))[prefix:]
        for each in (np.vecdot(padded[:-size], padded[size:]), (levels[:-size] + levels[size:]) / 2)
    )
    likeness: Real = np.abs(products) / (energies + 1e-30)
    return np.pad(likeness, (0, 1))
