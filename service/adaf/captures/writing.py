"""Saves a simulation in any capture format."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from adaf.captures import formats
from adaf.captures.hdf5 import write_hdf5
from adaf.captures.matlab import write_mat, write_mat73
from adaf.captures.numpy_files import write_npy, write_npz
from adaf.captures.raw import write_raw
from adaf.captures.sigmf_files import write_sigmf
from adaf.phy.numerics.arrays import Array, Complex
from adaf.simulation.simulator import Simulation

# These hold blocks [B, N, M]. The other formats hold streams [T, M], prefixes and all.
BLOCK_WRITERS: dict[str, Callable[[Path, Array], None]] = {
    "npy": write_npy,
    "npz": write_npz,
    "mat": write_mat,
    "mat73": write_mat73,
    "hdf5": write_hdf5,
}


def write_simulation(
    frame_path: Path, soundings_path: Path, simulation: Simulation, kind: str, per_antenna: bool
) -> None:
    if kind in BLOCK_WRITERS:
        BLOCK_WRITERS[kind](frame_path, simulation.frame)
        BLOCK_WRITERS[kind](soundings_path, simulation.soundings)
        return
    cell = simulation.cell
    streams = {frame_path: simulation.stream, soundings_path: _sounding_stream(simulation)}
    for path, stream in streams.items():
        write_stream(path, stream, kind, per_antenna, cell.num_subcarriers * cell.subcarrier_spacing_hz)


def write_stream(
    path: Path, stream: Complex, kind: str, per_antenna: bool, rate_hz: float, center_hz: float | None = None
) -> None:
    """Write samples [T, M]. Only SigMF keeps the rate and the tuned frequency."""
    if kind in BLOCK_WRITERS:
        BLOCK_WRITERS[kind](path, stream)
    elif kind not in formats.RAW:
        write_sigmf(path, stream, rate_hz, center_hz)
    else:
        peak = max(max(float(part.max()), -float(part.min())) for part in (stream.real, stream.imag)) or 1.0
        for antenna, column in enumerate(stream.T) if per_antenna else ():
            write_raw(path.with_name(f"{path.stem}.{antenna:02d}{path.suffix}"), column, kind, peak)
        if not per_antenna:
            write_raw(path, stream, kind, peak)


def _sounding_stream(simulation: Simulation) -> Complex:
    """Put the soundings one after another, each behind its own tail, turned back by its user's CFO."""
    blocks, cell = simulation.soundings, simulation.cell
    tails = blocks[:, cell.num_subcarriers - cell.cp_length :]
    prefixes = tails * np.exp(-2j * np.pi * simulation.truth.cfo)[:, None, None].astype(np.complex64)
    return np.concatenate([prefixes, blocks], axis=1).reshape(-1, cell.num_antennas)
