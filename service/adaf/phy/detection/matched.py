"""The matched filter of the data blocks, applied by FFT and with no N × N matrix."""

import numpy as np

from adaf.phy.detection.delays import gather
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex

# Work on this many delayed samples at a time, so that memory does not grow with the frame.
_WORKING_SAMPLES = 1 << 22


def matched_filter(model: CellModel, blocks: Complex, taps: Complex, rotations: Complex) -> Complex:
    """Correlate `blocks` [B, N, M] with `taps` [K, L, M] and CFO `rotations` [K, N], to [K, B, A]."""
    users, length, antennas = taps.shape
    filters = taps.reshape(-1, antennas).conj()
    out = np.empty((users, len(blocks), len(model.cell.bins)), np.complex64)
    step = max(1, _WORKING_SAMPLES // (len(filters) * blocks.shape[1]))
    for start in range(0, len(blocks), step):
        outputs = filters @ blocks[start : start + step].reshape(-1, antennas).T
        signals = gather(outputs.reshape(users, length, -1, blocks.shape[1]), rotations, model.cell.delays)
        out[:, start : start + step] = model.subcarriers(signals)
    return out
