"""The data blocks' signal model as a linear map, applied by FFT and with no N × N matrix."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from adaf.phy.arrays import Complex
from adaf.phy.kernels.delays import gather
from adaf.phy.model import CellModel

# Work on this many delayed samples at a time, so that memory does not grow with the frame.
_WORKING_SAMPLES = 1 << 22


def matched_filter(model: CellModel, blocks: Complex, taps: Complex, rotations: Complex) -> Complex:
    """Correlate `blocks` [B, N, M] with each user's `taps` [K, L, M] and CFO `rotations` [K, N], to [K, B, A]."""
    users, length, antennas = taps.shape
    filters = taps.reshape(-1, antennas).conj()
    out = np.empty((users, len(blocks), len(model.cell.bins)), np.complex64)
    for part in batches(len(blocks), len(filters) * blocks.shape[1]):
        outputs = filters @ blocks[part].reshape(-1, antennas).T
        out[:, part] = collect(model, outputs.reshape(users, length, -1, blocks.shape[1]), rotations)
    return out


def collect(model: CellModel, outputs: Complex, rotations: Complex) -> Complex:
    """Turn tap outputs [K, L, B, N] into subcarriers [K, B, A]."""
    spectra: Complex = fft.fft(gather(outputs, rotations, model.cell.delays), norm="ortho", overwrite_x=True)
    return spectra if model.cell.active_subcarriers is None else spectra[..., model.cell.bins]


def batches(blocks: int, samples_per_block: int) -> Iterator[slice]:
    step = max(1, _WORKING_SAMPLES // samples_per_block)
    return (slice(start, start + step) for start in range(0, blocks, step))
