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
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex
from adaf.simulation.channels import complex_noise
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
    frame_path: Path, soundings_path: Path, simulation: Simulation, kind: str, per_antenna: bool, seed: int
) -> None:
    if kind in BLOCK_WRITERS:
        BLOCK_WRITERS[kind](frame_path, simulation.frame)
        BLOCK_WRITERS[kind](soundings_path, simulation.soundings)
        return
    cell = simulation.cell
    streams = {frame_path: frame_stream(simulation, seed), soundings_path: _sounding_stream(simulation)}
    for path, stream in streams.items():
        peak = float(max(np.abs(stream.real).max(), np.abs(stream.imag).max())) or 1.0
        if kind not in formats.RAW:
            write_sigmf(path, stream, cell.num_subcarriers * cell.subcarrier_spacing_hz)
        elif per_antenna:
            for antenna, column in enumerate(stream.T):
                write_raw(path.with_name(f"{path.stem}.{antenna:02d}{path.suffix}"), column, kind, peak)
        else:
            write_raw(path, stream, kind, peak)


def frame_stream(simulation: Simulation, seed: int = 0) -> Complex:
    """Return the frame as a radio would record it, [T, M]: each prefix holds the last block's echoes."""
    cell, truth, frame = simulation.cell, simulation.truth, simulation.frame
    size, prefix, blocks = cell.num_subcarriers, cell.cp_length, len(frame)
    pilots = np.stack([user.pilot for user in cell.users])[:, None]
    bodies = CellModel(cell).time_signal(np.concatenate([pilots, truth.symbols], axis=1))
    sent = np.concatenate([bodies[..., size - prefix :], bodies], axis=2).reshape(len(pilots), -1)
    margin = int(np.abs(cell.delays).max())
    sent = np.pad(sent, ((0, 0), (margin, margin)))
    noise = complex_noise((blocks, prefix, cell.num_antennas), np.random.default_rng([seed, 1]))
    prefixes = np.float32(np.sqrt(truth.noise_variance)) * noise
    for block in range(blocks):
        # The CFO's clock reads 0 at the training block's first sample after its prefix.
        sample = block * (size + prefix) + np.arange(-prefix, 0)
        cycles = np.outer(truth.cfo, sample) + np.outer(
            truth.cfo_drift, sample**2 / (2 * blocks * (size + prefix))
        )
        delayed = sent[:, (margin + prefix + sample)[:, None] - cell.delays]
        turned = np.exp(2j * np.pi * cycles / size)[..., None] * delayed
        prefixes[block] += np.tensordot(turned, truth.channels, ([0, 2], [0, 1]))
    return np.concatenate([prefixes, frame], axis=1).reshape(-1, cell.num_antennas)


def _sounding_stream(simulation: Simulation) -> Complex:
    """Put the soundings one after another, each behind its own tail, turned back by its user's CFO."""
    blocks, cell = simulation.soundings, simulation.cell
    tails = blocks[:, cell.num_subcarriers - cell.cp_length :]
    prefixes = tails * np.exp(-2j * np.pi * simulation.truth.cfo)[:, None, None].astype(np.complex64)
    return np.concatenate([prefixes, blocks], axis=1).reshape(-1, cell.num_antennas)
