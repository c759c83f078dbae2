"""The state of a joint fit: who is in it, their CFOs, channels and priors, and the residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, special

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint import refinement as kernels
from adaf.phy.methods.joint.compression import FEWEST_ANTENNAS, Factors, banded, whole
from adaf.phy.methods.joint.priors import Aperture, Modes, Prior
from adaf.phy.numerics.arrays import Complex, Integer, Real, stack_padded
from adaf.phy.numerics.interference import NOISE_FLOOR

# A block has unit power, and the fit works down from this guess at its noise.
_FIRST_NOISE = 0.02
_ROUNDS = 25
_GROUPS, _LEADING = 64, 5  # The size of a footprint, and the directions per user that shape its second basis.
_WITNESSES = 32  # The samples on which the residual's whiteness is tested.


@dataclass(frozen=True, eq=False)
class Roster:
    """Users (indices into the cell) and their priors, in the arrays that `kernels.refine` describes."""

    model: CellModel
    aperture: Aperture
    users: tuple[int, ...]
    priors: tuple[Prior, ...]

    @cached_property
    def bases(self) -> Complex:
        return np.ascontiguousarray(self.model.single_vectors[list(self.users), : self.delay_powers.shape[1]])

    @cached_property
    def spans(self) -> Real:
        return self.model.spans[list(self.users)]

    @cached_property
    def times(self) -> Real:
        """Times [K, S] in units of each user's span, in which all CFOs are about as well known."""
        return self.model.times[list(self.users)] / self.spans[:, None]

    @cached_property
    def delay_powers(self) -> Real:
        gains = [self.model.pilot_bases[user].gains for user in self.users]
        return stack_padded([each**2 / np.sum(each**2) for each in gains], np.float64)

    @cached_property
    def directions(self) -> Complex:
        return stack_padded([prior.modes.directions for prior in self.priors], np.complex64)

    @cached_property
    def direction_powers(self) -> Real:
        return stack_padded([prior.modes.powers for prior in self.priors], np.float64)

    @cached_property
    def footprints(self) -> Real:
        """Each direction's shares [K, R, 2, G] in two bases, where dot products estimate its overlaps.

        Beams suit spread users on a line. The users' common principal directions suit any array on which
        they are nearly collinear. Each basis understates an overlap that does not suit it.
        """
        beams = np.abs(self.aperture.to_beams(self.directions)) ** 2
        starts = np.arange(0, beams.shape[2], -(-beams.shape[2] // _GROUPS))
        leading = np.sqrt(self.direction_powers[:, :_LEADING, None]) * self.directions[:, :_LEADING]
        common = Modes.of(leading.reshape(-1, beams.shape[2])).directions[: len(starts)]
        shares = np.zeros((*beams.shape[:2], 2, len(starts)), np.float32)
        shares[:, :, 0] = np.add.reduceat(beams, starts, axis=2) / np.sqrt(
            np.diff(starts, append=beams.shape[2])
        )
        shares[:, :, 1, : len(common)] = np.abs(self.directions @ common.conj().T) ** 2
        return shares

    @property
    def works_in_beams(self) -> bool:
        return len(self.model.antennas) >= FEWEST_ANTENNAS

    @cached_property
    def factors(self) -> Factors:
        return (
            banded(self.aperture.to_beams(self.directions)) if self.works_in_beams else whole(self.directions)
        )


class JointFit:
    """Y ≈ Σₖ (Vₖ ⊙ rotation(φₖ))ᵀ channels[k], with time centred on each user's pilots.

    The `block` is all the pilot blocks, stacked. It, the channels and the residual are all as seen through
    the roster's aperture.
    """

    def __init__(
        self, block: Complex, roster: Roster, cfos: Sequence[float], energies: Sequence[float]
    ) -> None:
        self._received, self.block, self.roster = block, roster.aperture.seen(block), roster
        self.table = np.zeros((len(cfos), kernels.COLUMNS))
        self.table[:, kernels.CFO], self.table[:, kernels.POWER] = cfos, energies
        self.channels = np.zeros((*roster.delay_powers.shape, block.shape[1]), np.complex64)
        self.noise, self.settled, self.passes = _FIRST_NOISE, False, 0
        self.nulled = 0  # Directions whitened away. Each was learned from this block, at a price.
        self.residual = np.empty_like(block)
        self.leftovers, self.errors = (
            np.empty_like(self.channels),
            np.zeros(roster.direction_powers.shape),
        )

    @property
    def cfos(self) -> Real:
        return self.table[:, kernels.CFO]

    def refine(self, rounds: int | None = None) -> None:
        roster, aperture = self.roster, self.roster.aperture
        block, channels = self.block, self.channels
        if roster.works_in_beams:
            block, channels = aperture.to_beams(block), aperture.to_beams(channels)
        inner, outer, shapes = roster.factors
        self.errors = np.zeros(roster.direction_powers.shape)
        self.cfos[:] *= roster.spans
        self.noise, self.settled, self.passes = kernels.refine(
            block,
            roster.bases,
            roster.times,
            roster.delay_powers,
            (inner, outer, shapes),
            roster.direction_powers,
            roster.footprints,
            roster.model.dimensions,
            rounds or _ROUNDS,
            self.noise,
            self.table,
            channels,
            self.residual,
            self.leftovers,
            self.errors,
        )
        self.cfos[:] /= roster.spans
        if roster.works_in_beams:
            outputs = (channels, self.residual, self.leftovers)
            self.channels, self.residual, self.leftovers = map(aperture.from_beams, outputs)

    def strained(self) -> bool:
        """Say whether the residual holds more of some user's pilot than noise would: its prior lacks it."""
        delay_powers = self.roster.delay_powers
        taps, antennas = np.count_nonzero(delay_powers, axis=1), self.block.shape[1]
        beams = fft.fft(self.leftovers, norm="ortho").view(np.float32)
        spectra = np.einsum("klm,klm->km", beams, beams)
        spectra = (spectra[:, ::2] + spectra[:, 1::2]) / self.noise
        freedom = self.table[:, kernels.FREEDOM]
        taken = (freedom.sum() - freedom) / (self.block.size - freedom)
        expected = (1 - taken) * (taps * antennas - freedom) + 1
        in_one_beam = spectra.max(axis=1) > special.gammainccinv(taps, 0.02 / spectra.size)
        return bool(np.any(in_one_beam | (spectra.sum(axis=1) > 1.1 * expected + 4 * np.sqrt(expected))))

    def coloured(self) -> bool:
        """Say whether the residual has structure that noise would not have, whoever it belongs to."""
        size, antennas = self.residual.shape
        rows = self.residual[:: -(-size // _WITNESSES)]
        gram = rows @ rows.conj().T
        total = float(np.trace(gram).real)
        if total < 2 * NOISE_FLOOR * rows.size:
            return False
        # For white noise this is 1/rows + 1/M. Each signal in it adds the inverse of its rank.
        concentration = float(np.vdot(gram, gram).real) / total**2
        margin = (0.7 + self.crowding()) / antennas + (0.1 + 0.3 * self.crowding()) / len(rows)
        return bool(concentration > 1 / len(rows) + 1 / antennas + margin)

    def crowding(self) -> float:
        """Return the users' channel errors over the noise, averaged over all directions."""
        return float(self.errors.sum() / (self.noise * self.block.shape[1]))

    def cfo_stds(self) -> Real:
        """Return the curvature's deviations, widened where the residual is loud along a user's channel."""
        # A channel refit absorbs part of a CFO change: about L/A of it.
        kept = 1 - self.channels.shape[1] / self.roster.model.dimensions
        kept *= (1 - self.nulled / len(self.block)) ** 3
        information = np.maximum(kept * self.table[:, kernels.INFORMATION], 1e-3)
        stds: Real = np.sqrt(self.table[:, kernels.LOUDNESS] / information) / self.roster.spans
        return stds

    def taps(self) -> Complex:
        """Return the users' taps [K, L, M]."""
        bases = (self.roster.model.pilot_bases[user] for user in self.roster.users)
        pairs = zip(bases, self.channels, strict=True)
        return np.stack(
            [basis.to_taps.astype(np.complex64) @ rows[: len(basis.gains)] for basis, rows in pairs]
        )

    def alone(self, slot: int) -> Complex:
        """Return the block with all users but one taken out."""
        own: Complex = self.turned_pilots(slice(slot, slot + 1))[0].T @ self.channels[slot]
        return self.residual + own

    def turned_pilots(self, slots: Integer | slice = slice(None), cfos: Real | None = None) -> Complex:
        """Return some users' bases [*, L, S], rotated by their CFOs or by `cfos` [K]."""
        roster, cfos = self.roster, self.cfos if cfos is None else cfos
        turns = np.exp(1j * (cfos * roster.spans)[slots, None] * roster.times[slots])
        pilots: Complex = roster.bases[slots] * turns.astype(np.complex64)[:, None]
        return pilots

    def beside_pilots(self, slots: Integer, cfos: Real) -> tuple[Complex, int]:
        """Return the residual at the antennas, clear of some users' pilots, and the dimensions that took.

        A user's fit absorbs part of any interferer near it, but only within its pilot's span. As many of
        `slots` are cleared, in order and at `cfos`, as leave half of the block.
        """
        model, taps = self.roster.model, self.channels.shape[1]
        slots = slots[: max(1, model.dimensions // (2 * taps))]
        rest = self.residual + sum(self.alone(slot) - self.residual for slot in slots)
        pilots = self.turned_pilots(slots, cfos)
        span = linalg.orth(pilots.reshape(-1, len(rest)).T)
        return self.roster.aperture.plain(rest - span @ (span.conj().T @ rest)), span.shape[1]

    def see_through(self, aperture: Aperture, priors: Sequence[Prior] | None = None) -> None:
        """Go on with the fit through another aperture, with the same priors unless `priors` are given."""
        old = self.roster
        self.block, self.channels = (
            aperture.seen(self._received),
            aperture.seen(old.aperture.plain(self.channels)),
        )
        priors = priors or [aperture.prior(prior.spectrum, prior.trained) for prior in old.priors]
        self.roster = Roster(old.model, aperture, old.users, tuple(priors))

    def plain_channels(self) -> Complex:
        """Return the channels as the antennas saw them."""
        return self.roster.aperture.plain(self.channels)
