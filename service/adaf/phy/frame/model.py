"""The signal model of one cell, and what every method precomputes from it.

A block is Y = Σₖ E(φₖ) Bₖ Hₖ + noise, [N, M]: E is the CFO's rotation, Bₖ [N, L] holds the delayed
copies of user k's time signal, and Hₖ [L, M] its taps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Complex, Integer, Real, stack_padded

# Guard bands leave tap combinations that send almost nothing; below this amplitude they are dropped.
_RANK_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class PilotBasis:
    """The numerical range of B: B ≈ vectors.T @ diag(gains) @ mixing.

    `vectors` [L', N] (the paper's V, as rows) and `mixing` [L', L] have orthonormal rows.
    """

    vectors: Complex
    gains: Real
    mixing: Complex

    @cached_property
    def to_taps(self) -> Complex:
        """The map [L, L'] from coefficients of `vectors` to taps, damped where the gain is tiny."""
        inverse: Complex = self.mixing.conj().T * self.gains / (self.gains**2 + (1e-3 * self.gains[0]) ** 2)
        return inverse


class CellModel:
    """A cell seen through the antennas in use. Blocks passed to methods hold only those columns."""

    def __init__(self, cell: Cell, dropped: Sequence[int] = ()) -> None:
        self.cell, self.dropped = cell, dropped
        self.antennas: Integer = np.delete(np.arange(cell.num_antennas), list(dropped))

    @cached_property
    def pilot_bases(self) -> list[PilotBasis]:
        bases = []
        for user in self.cell.users:
            left, gains, right = np.linalg.svd(self.convolution_matrix(user.pilot), full_matrices=False)
            rank = int((gains > _RANK_TOLERANCE * gains[0]).sum())
            bases.append(PilotBasis(np.ascontiguousarray(left[:, :rank].T), gains[:rank], right[:rank]))
        return bases

    @cached_property
    def tap_responses(self) -> Complex:
        """Each tap's frequency response on the active subcarriers, [L, A]."""
        cell = self.cell
        responses: Complex = np.exp(-2j * np.pi * np.outer(cell.delays, cell.bins) / cell.num_subcarriers)
        return responses

    @cached_property
    def pilot_vectors(self) -> Complex:
        """Every user's V, padded with zero rows to [K, L', N]."""
        return stack_padded([basis.vectors for basis in self.pilot_bases], np.complex128)

    @cached_property
    def pilot_responses(self) -> Complex:
        """The channel response that each row of `pilot_vectors` stands for, on some subcarriers."""
        responses = self.tap_responses[:, :: max(1, len(self.cell.bins) // max(21, self.cell.num_taps))]
        return stack_padded([basis.to_taps.T @ responses for basis in self.pilot_bases], np.complex128)

    @property
    def block_turn(self) -> float:
        """The phase in radians that a CFO of 1 adds from one block to the next, prefix included."""
        return 2 * np.pi * (1 + self.cell.cp_length / self.cell.num_subcarriers)

    def time_signal(self, symbols: Complex) -> Complex:
        """Turn symbols [..., A] into time samples [..., N] by the unitary inverse FFT."""
        grid = symbols
        if self.cell.active_subcarriers is not None:
            grid = np.zeros((*symbols.shape[:-1], self.cell.num_subcarriers), symbols.dtype)
            grid[..., self.cell.bins] = symbols
        samples: Complex = fft.ifft(grid, norm="ortho")
        return samples

    def subcarriers(self, samples: Complex) -> Complex:
        """Turn time samples [..., N] into the active subcarriers [..., A]: the adjoint of `time_signal`."""
        grid: Complex = fft.fft(samples, norm="ortho")
        return grid if self.cell.active_subcarriers is None else grid.take(self.cell.bins, axis=-1)

    def convolution_matrix(self, symbols: Complex) -> Complex:
        """Return the paper's B [..., N, L] for symbols [..., A]."""
        size = self.cell.num_subcarriers
        lags = (np.arange(size)[:, None] - self.cell.delays) % size
        return self.time_signal(symbols.astype(np.complex128))[..., lags]

    def rotation(self, cfo: Real | float) -> Complex:
        """Return the diagonal of the paper's E, [..., N], for CFOs [...]."""
        size = self.cell.num_subcarriers
        diagonal: Complex = np.exp(2j * np.pi * np.multiply.outer(cfo, np.arange(size) / size))
        return diagonal

    def centred_rotation(self, cfo: Real) -> Complex:
        """Return `rotation` with zero phase at the block's middle, where a CFO error adds no mean phase."""
        size = self.cell.num_subcarriers
        centred: Complex = self.rotation(cfo) * np.exp(-1j * np.pi * cfo * (size - 1) / size)[..., None]
        return centred
