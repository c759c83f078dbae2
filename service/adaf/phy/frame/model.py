"""The signal model of one cell, and what every method precomputes from it.

The pilot blocks, stacked, are Y = Σₖ E(φₖ) Bₖ Hₖ + noise, [S, M], as in the paper's Eq. (4) for one block:
E is the CFO's rotation, Bₖ [S, L] holds the delayed copies of user k's time signal, and Hₖ [L, M] its taps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from adaf.phy.frame.cell import Cell, most_taps
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, power, stack_padded

# Guard bands leave tap combinations that send almost nothing. They are dropped below this share of the
# strongest's power: among stated taps, and among taps whose powers were measured.
_WEAKEST_STATED, _WEAKEST_FOUND = 1e-8, 1e-6
_DAMPED = 1e-3  # Taps are not recovered from modes whose gain is under this share of the strongest's.
_FEWEST_RESPONSES = 21  # The subcarriers over which an SINR is averaged.


@dataclass(frozen=True, eq=False)
class DelayProfiles:
    """The users' relative `powers` [K, L] at the consecutive `delays` [L]."""

    delays: Integer
    powers: Real


@dataclass(frozen=True, eq=False)
class PilotBasis:
    """The numerical range of a user's pilots: B·diag(`scale`) ≈ vectors.T @ diag(gains) @ mixing.

    `vectors` [L', S] (the paper's V, as rows) and `mixing` [L', L] have orthonormal rows. `scale` [L] is
    the root of the taps' relative powers.
    """

    model: "CellModel"
    user: int
    gains: Real
    mixing: Complex
    scale: Real

    @property
    def vectors(self) -> Complex:
        return self.model.pilot_vectors[self.user, : len(self.gains)]

    @cached_property
    def to_taps(self) -> Complex:
        """The map [L, L'] from coefficients of `vectors` to taps, damped where the gain is tiny."""
        damped = self.gains / (self.gains**2 + (_DAMPED * self.gains[0]) ** 2)
        inverse: Complex = self.scale[:, None] * self.mixing.conj().T * damped
        return inverse


class CellModel:
    """A cell seen through the antennas in use. Samples passed to methods hold only those columns.

    The taps are the cell's, all alike in power, unless `profiles` says what the samples have shown.
    """

    def __init__(
        self, cell: Cell, dropped: Sequence[int] = (), profiles: DelayProfiles | None = None
    ) -> None:
        self.cell, self.dropped = cell, dropped
        self.antennas: Integer = np.delete(np.arange(cell.num_antennas), list(dropped))
        self.delays = cell.delays if profiles is None else profiles.delays
        self.profiles = np.ones((len(cell.users), len(self.delays))) if profiles is None else profiles.powers
        self._weakest = _WEAKEST_STATED if profiles is None else _WEAKEST_FOUND
        self._known_lags: dict[bytes, Complex] = {}

    def with_profiles(self, profiles: DelayProfiles) -> "CellModel":
        """Return the model at other delays. It shares what does not depend on them."""
        model = CellModel(self.cell, self.dropped, profiles)
        shared = [
            "pilots",
            "beside_data",
            "origins",
            "times",
            "spans",
            "shifted_lags",
            "pilot_overlaps",
            "guards",
        ]
        shared += ["_active", "_signals", "_lags", "_known_lags"]
        vars(model).update({name: getattr(self, name) for name in shared})
        return model

    @cached_property
    def pilots(self) -> Complex:
        """The users' pilots [K, P, A] in the cell's `pilot_blocks`."""
        return self.cell.grid.pilots[:, self.cell.pilot_blocks]

    @cached_property
    def guards(self) -> Integer:
        """The FFT bins that are at least three from any active one."""
        active = self.place(np.ones(len(self.cell.bins)))
        return np.flatnonzero(ndimage.maximum_filter1d(active, 5, mode="wrap") == 0)

    @cached_property
    def beside_data(self) -> bool:
        """Whether the pilot blocks hold data too."""
        return bool(self.cell.grid.data[:, self.cell.pilot_blocks].any())

    @cached_property
    def lone_block(self) -> bool:
        """Whether the pilots are one training block, as in the paper."""
        return len(self.cell.pilot_blocks) == 1 and not self.beside_data

    @cached_property
    def dimensions(self) -> int:
        """The places in the pilot blocks that users can fill."""
        return len(self.cell.pilot_blocks) * len(self.cell.bins)

    def stack(self, frame: Complex) -> Complex:
        """Return a frame's pilot blocks as rows [S, M]."""
        blocks = self.cell.pilot_blocks
        return frame[blocks[0]] if len(blocks) == 1 else frame[blocks].reshape(-1, frame.shape[2])

    @cached_property
    def origins(self) -> Real:
        """The middle of each user's pilots [K], in samples after the middle of the first block."""
        energies = power(self.pilots.astype(np.complex128)).sum(axis=2)
        origins: Real = energies @ self.cell.grid.starts[self.cell.pilot_blocks] / energies.sum(axis=1)
        return origins

    @cached_property
    def times(self) -> Real:
        """The phase [K, S] that a CFO of 1 gives each pilot sample, with no mean about `origins`."""
        size = self.cell.num_subcarriers
        samples = self.cell.grid.starts[self.cell.pilot_blocks, None] + np.arange(size) - (size - 1) / 2
        return 2 * np.pi / size * (samples.ravel() - self.origins[:, None])

    @cached_property
    def spans(self) -> Real:
        """How many times further each user's pilots spread in time than one block does, [K]."""
        size = self.cell.num_subcarriers
        energies = power(self.pilots.astype(np.complex128)).sum(axis=2)
        offsets = (self.cell.grid.starts[self.cell.pilot_blocks] - self.origins[:, None]) / size
        spans: Real = np.sqrt(1 + 12 * np.sum(energies * offsets**2, axis=1) / energies.sum(axis=1))
        return spans

    @cached_property
    def pilot_overlaps(self) -> Real:
        """Two shares [2, K, K] of each column's pilots: on each row's places, and spilled onto those.

        The second is at half a subcarrier between their CFOs, and bounds the spill at Δ over sin²(πΔ).
        """
        size, energies = self.cell.num_subcarriers, self.place(power(self.pilots))
        energies = energies / energies.sum(axis=(1, 2), keepdims=True)
        kernel = (size * np.sin(np.pi * (np.abs(fft.fftfreq(size)) - 0.5 / size))) ** -2
        kernel[0] = 0
        spilled = fft.irfft(fft.rfft(energies) * fft.rfft(kernel), size)
        places = (energies > 0).reshape(len(energies), -1)
        return np.stack([places @ each.reshape(places.shape).T for each in (energies, spilled)])

    @cached_property
    def pilot_bases(self) -> list[PilotBasis]:
        bases = []
        for user, (pilots, lags, profile) in enumerate(
            zip(self.pilots, self._lags, self.profiles, strict=True)
        ):
            powers, mixing = self._modes(lags, profile)
            rank = min(
                int((powers > self._weakest * powers[0]).sum()),
                max(most_taps(int(np.count_nonzero(pilots))), 1),
            )
            bases.append(PilotBasis(self, user, np.sqrt(powers[:rank]), mixing[:rank], np.sqrt(profile)))
        return bases

    def tap_gram(self, weights: Real) -> Complex:
        """Return the inner products [L, L] of the taps' responses, under `weights` [A] on the subcarriers."""
        return _toeplitz(self._band_lags(weights), self.delays)

    def delay_modes(self, weights: Real, profile: Real) -> tuple[Real, Complex]:
        """Decompose `tap_gram`, scaled by the root of a `profile` [L], into descending powers and rows."""
        return self._modes(self._band_lags(weights), profile)

    def _band_lags(self, weights: Real) -> Complex:
        """The weights are those of users' bands, which are few and recur in every frame."""
        if (key := weights.tobytes()) not in self._known_lags:
            self._known_lags[key] = self._correlation(weights)
        return self._known_lags[key]

    def _correlation(self, weights: Real) -> Complex:
        lags: Complex = fft.ifft(self.place(weights.astype(np.float64)), norm="forward")
        return lags

    def _modes(self, lags: Complex, profile: Real) -> tuple[Real, Complex]:
        used = np.flatnonzero(profile)
        scale = np.sqrt(profile[used])
        powers, vectors = np.linalg.eigh(_toeplitz(lags, self.delays[used]) * scale * scale[:, None])
        rows = np.zeros((len(used), len(profile)), np.complex128)
        rows[:, used] = vectors[:, ::-1].conj().T
        return powers[::-1], rows

    @cached_property
    def _lags(self) -> Complex:
        """The autocorrelations [K, N] of the users' pilots."""
        return self._correlation(power(self.pilots.astype(np.complex128)).sum(axis=1))

    @cached_property
    def shifted_lags(self) -> Complex:
        """The correlations [K, N] of each user's first pilot block with itself a subcarrier away."""
        pilots = self.place(self.pilots[:, 0].astype(np.complex128))
        lags: Complex = fft.ifft(np.roll(pilots, 1, axis=1) * pilots.conj(), norm="forward")
        return lags

    @cached_property
    def _signals(self) -> Complex:
        """The pilots' time signals [K, P, N]."""
        return self.time_signal(self.pilots.astype(np.complex128))

    @cached_property
    def tap_responses(self) -> Complex:
        """Each tap's frequency response on the active subcarriers, [L, A]."""
        size = self.cell.num_subcarriers
        roots = np.exp(-2j * np.pi * np.arange(size) / size)
        responses: Complex = roots[np.outer(self.delays, self.cell.bins) % size]
        return responses

    @cached_property
    def pilot_vectors(self) -> Complex:
        """Every user's V, padded with zero rows to [K, L', S]."""
        return self._vectors(np.complex128)

    @cached_property
    def single_vectors(self) -> Complex:
        """`pilot_vectors` in single precision."""
        return self._vectors(np.complex64)

    def _vectors(self, dtype: type) -> Complex:
        users, blocks, size = self._signals.shape
        out: Complex = np.zeros((users, max(len(b.gains) for b in self.pilot_bases), blocks * size), dtype)
        # Window i of this is the signal at the delay that is i before the last.
        places = np.arange(-self.delays[-1], size - self.delays[0])
        windows: Complex = sliding_window_view(
            self._signals.take(places, 2, mode="wrap").astype(dtype), size, axis=2
        )
        for rows, basis, own in zip(out, self.pilot_bases, windows, strict=True):
            used = np.flatnonzero(basis.scale)
            mixtures: Complex = (
                basis.mixing[:, used].conj() * basis.scale[used] / basis.gains[:, None]
            ).astype(dtype)
            delayed = own.transpose(1, 0, 2)[len(self.delays) - 1 - used]
            np.matmul(mixtures, delayed.reshape(len(used), -1), out=rows[: len(mixtures)])
        return out

    @cached_property
    def to_taps(self) -> Complex:
        """Every user's `PilotBasis.to_taps` in single precision, padded to [K, L, L']."""
        return stack_padded([basis.to_taps.T for basis in self.pilot_bases], np.complex64).transpose(0, 2, 1)

    @cached_property
    def pilot_responses(self) -> Complex:
        """The channel response that each row of `pilot_vectors` stands for, on some subcarriers."""
        responses = self.tap_responses[
            :, :: max(1, len(self.cell.bins) // max(_FEWEST_RESPONSES, len(self.delays)))
        ]
        return stack_padded([basis.to_taps.T @ responses for basis in self.pilot_bases], np.complex128)

    @cached_property
    def delay_forms(self) -> Complex:
        """Matrices D [K, L', L'] for which c D cᴴ / c cᴴ is the mean group delay of coefficients c."""
        forms = np.zeros(
            (len(self.pilots), *[max(len(b.gains) for b in self.pilot_bases)] * 2), np.complex128
        )
        for form, basis, lags in zip(forms, self.pilot_bases, self._lags, strict=True):
            gram = _toeplitz(lags, self.delays) * np.add.outer(self.delays, self.delays) / 2
            form[: len(basis.gains), : len(basis.gains)] = (basis.to_taps.conj().T @ gram @ basis.to_taps).T
        return forms

    @cached_property
    def _active(self) -> Selection:
        return Selection(self.cell.bins, self.cell.num_subcarriers)

    def place(self, values: Array) -> Array:
        """Put `values` [..., A] on their FFT bins, [..., N]."""
        return values if self.cell.active_subcarriers is None else self._active.put(values)

    def time_signal(self, symbols: Complex) -> Complex:
        """Turn symbols [..., A] into time samples [..., N] by the unitary inverse FFT."""
        samples: Complex = fft.ifft(
            self.place(symbols), norm="ortho", overwrite_x=self.cell.active_subcarriers is not None
        )
        return samples

    def subcarriers(self, samples: Complex, *, overwrite: bool = False) -> Complex:
        """Turn time samples [..., N] into the active subcarriers [..., A]: the adjoint of `time_signal`."""
        grid: Complex = fft.fft(samples, norm="ortho", overwrite_x=overwrite)
        return grid if self.cell.active_subcarriers is None else self._active.take(grid)

    def convolution_matrix(self, symbols: Complex) -> Complex:
        """Return the paper's B [..., N, L] for symbols [..., A]."""
        size = self.cell.num_subcarriers
        lags = (np.arange(size)[:, None] - self.delays) % size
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


def _toeplitz(lags: Complex, delays: Integer) -> Complex:
    return lags.take(delays[:, None] - delays, mode="wrap")
