"""A quick fit of the pilots that needs no angles, for telling a fault from the signal around it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.pilot_search import pilot_grids, scan, search_grid, strongest_directions

_SWEEPS, _DIRECTIONS = 8, 24
_CFO_STEP, _LONGEST_STEP = 0.125, 0.1  # Of the first grid, and of a sweep's move, in subcarrier spacings.
_OVERSUBTRACTION = 1.5  # A beam is fitted only where it holds this many times what its noise would give.


class RoughFit(NamedTuple):
    """Each antenna's DC `offset` [M], the `residual` [N, M] beyond it and the pilots, and the `cfos` [K].

    `leaked` says that the offset comes from the users' directions: it is their carriers, not the antennas'.
    """

    offset: Complex
    residual: Complex
    cfos: Real
    leaked: bool


def rough_fit(cell: Cell, block: Complex, max_cfo: float = 0.5) -> RoughFit:
    """Fit a block [N, M].

    Each user in turn is refitted to what the rest leave, in DFT beams, where few users meet.
    """
    size = len(block)
    offset = block.mean(axis=0)
    grid = search_grid(cell, max_cfo, _CFO_STEP)
    found = scan(strongest_directions(block - offset, _DIRECTIONS), pilot_grids(cell), cell, grid)
    cfos = found.cfos[found.shares[..., 0].argmax(axis=1)]
    residual = fft.fft((block - offset).astype(np.complex64), axis=1, norm="ortho")
    ramp = (2j * np.pi * (np.arange(size) / size - 0.5)).astype(np.complex64)[:, None]
    bases = [basis.vectors.T.astype(np.complex64) for basis in _model(cell).pilot_bases]
    fitted = [np.zeros((basis.shape[1], block.shape[1]), np.complex64) for basis in bases]
    shift = np.zeros(block.shape[1], np.complex64)
    for sweep in range(_SWEEPS):
        for user, basis in enumerate(bases):
            turned = np.exp(np.float32(cfos[user]) * ramp) * basis
            part = turned @ fitted[user]
            if sweep:
                slope = ramp * part
                step = np.vdot(slope, residual).real / (np.vdot(slope, slope).real + 1e-20)
                cfos[user] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
                turned = np.exp(np.float32(cfos[user]) * ramp) * basis
            residual += part
            taps = turned.conj().T @ residual
            inside = _energies(taps)
            noise = np.maximum(_energies(residual) - inside, 0) * len(taps) / (size - len(taps))
            fitted[user] = taps * np.maximum(1 - _OVERSUBTRACTION * noise / (inside + 1e-20), 0)
            residual -= turned @ fitted[user]
        mean = residual.mean(axis=0)
        shift += mean
        residual -= mean
    offset = offset + fft.ifft(shift, norm="ortho")
    at_dc = [
        basis.to_taps.sum(axis=0) @ rows for basis, rows in zip(_model(cell).pilot_bases, fitted, strict=True)
    ]
    span = linalg.orth(fft.ifft(np.array(at_dc), norm="ortho").T + 1e-30)
    share = _energies(span.conj().T @ offset) / (_energies(offset) + 1e-30)
    # Nearer to all of it than to chance's share, where the users span at most half the array.
    leaked = bool(share > (1 + span.shape[1] / len(span)) / 2 and 2 * span.shape[1] <= len(span))
    return RoughFit(offset, fft.ifft(residual, axis=1, norm="ortho"), cfos, leaked)


@lru_cache(maxsize=2)
def _model(cell: Cell) -> CellModel:
    return CellModel(cell)


def _energies(values: Complex) -> Real:
    energies: Real = (values.real**2 + values.imag**2).sum(axis=0)
    return energies
