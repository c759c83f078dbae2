"""The block behind each user's beams, Y U*: the first stage of the paper's Eqs. (5) and (6)."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from adaf.phy.frame.geometry import beam_frequencies, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import Subspace
from adaf.phy.numerics.arrays import Complex, Integer
from adaf.phy.numerics.blas import N, T
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import FULL, write_product

_MANY_ANTENNAS = 256  # From here, an FFT turns beams' weights into antennas' faster than a product does.


class BeamOutputs:
    """Forms the beams of some `subspaces`. `rows` says where each of their directions comes out, in turn."""

    def __init__(self, model: CellModel, subspaces: Sequence[Subspace]) -> None:
        self._subspaces, self._antennas, size = subspaces, len(model.antennas), model.cell.num_antennas
        beams = [subspace.beams for subspace in subspaces if subspace.beams is not None]
        self.rows: Integer = np.arange(sum(len(subspace.rows) for subspace in subspaces))
        self._stages: tuple[Complex, Complex] | None = None
        groups = max(factor for factor in range(1, math.isqrt(size) + 1) if size % factor == 0)
        stride = size // groups
        if len(beams) == len(subspaces) and self._antennas == size and groups + stride < len(self.rows):
            frequencies = beam_frequencies(size).reshape(stride, groups).T
            first = steering(np.arange(0, size, stride), frequencies[:, 0]).conj() / math.sqrt(size)
            second = steering(np.arange(stride), frequencies).conj()
            self._stages = (
                np.ascontiguousarray(first, np.complex64),
                np.ascontiguousarray(second, np.complex64),
            )
            later, earlier = np.divmod(np.concatenate(beams), groups)
            self.rows = earlier * stride + later
        self._by_fft = self._stages is not None and size >= _MANY_ANTENNAS

    @cached_property
    def directions(self) -> Complex:
        """The subspaces' rows [*, M], one after another."""
        none = np.empty((0, self._antennas))
        return np.concatenate([none, *(subspace.rows for subspace in self._subspaces)], dtype=np.complex64)

    @cached_property
    def weight_basis(self) -> Complex:
        """What weights are first made in: the `directions`, or on a large array each user's beams as such."""
        if not self._by_fft:
            return self.directions
        counts = [len(subspace.rows) for subspace in self._subspaces]
        return np.concatenate([np.eye(count, max(counts), dtype=np.complex64) for count in counts])

    def at_antennas(self, subspace: Subspace, weights: Complex) -> Complex:
        """Turn the weights [*, Q] of a subspace, in the `weight_basis`, into weights [M, Q]."""
        if not self._by_fft or (beams := subspace.beams) is None:
            return weights
        spectrum = np.zeros((self._antennas, weights.shape[1]), np.complex64)
        spectrum[beams] = weights[: len(beams)]
        spread: Complex = fft.ifft(spectrum, axis=0, norm="ortho", overwrite_x=True)
        spread *= self._first_beam
        return spread

    @cached_property
    def _first_beam(self) -> Complex:
        first = steering(np.arange(self._antennas), beam_frequencies(self._antennas)[:1]).conj()
        return first.T.astype(np.complex64)

    def __call__(self, block: Complex) -> Complex:
        """Return the outputs [*, N] for a block [N, M]."""
        return _dft_beams(block, *self._stages) if self._stages else self.directions @ block.T


@kernel
def _dft_beams(block: Complex, first: Complex, second: Complex) -> Complex:
    """Form all M = P·R DFT beams by one Cooley-Tukey split, into `first` [P, P] and `second` [P, R, R].

    Beam i comes out as row (i mod P)·R + i div P. On the paper's block, NumPy's FFT takes 1.7 times as long.
    """
    groups, stride = second.shape[:2]
    partial = np.empty((len(block), groups, stride), np.complex64)
    outputs = np.empty((groups * stride, len(block)), np.complex64)
    for n in range(len(block)):
        write_product(first, N, block[n].reshape(groups, stride), N, partial[n], FULL)
    for p in range(groups):
        write_product(second[p], N, partial[:, p], T, outputs[p * stride : (p + 1) * stride], FULL)
    return outputs
