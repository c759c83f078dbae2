"""The state of a joint fit: who is in it, their CFOs, channels and priors, and the residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, special

from adaf.phy.estimation.kernel_records import Estimates, Pilots, Signals
from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.estimation.priors import Aperture, Prior
from adaf.phy.estimation.refinement import refine
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, phasors
from adaf.phy.numerics.interference import NOISE_FLOOR

# A block has unit power, and the fit works down from this guess at its noise.
_FIRST_NOISE = 0.02
_ROUNDS = 25
# A prior lacks directions if one beam of the leftovers is stronger than noise is in this share of blocks; or
# if all together exceed what is expected, which is known to a tenth, by so many deviations.
_FALSE_BEAM, _KNOWN_TO, _DEVIATIONS = 0.02, 1.1, 4
_TESTED_ROWS = 32  # The samples on which the residual's whiteness is tested.
# What a white residual's concentration may exceed its mean by, in 1/M and 1/rows: with no crowding, and for
# each unit of it. They were set by trial, to pass cells that are as stated.
_COLOUR_BY_ANTENNAS, _COLOUR_BY_ROWS = (0.7, 1.0), (0.1, 0.3)


@dataclass(frozen=True, eq=False)
class PilotSet:
    """The pilots of some `users`, who are indices into the cell."""

    model: CellModel
    users: tuple[int, ...]

    @cached_property
    def spans(self) -> Real:
        return self.model.spans[list(self.users)]

    @cached_property
    def used(self) -> Mask:
        """Marks each user's delay modes in arrays that are padded to [K, L]."""
        ranks = np.array([len(self.model.pilot_bases[user].gains) for user in self.users])
        used: Mask = np.arange(ranks.max()) < ranks[:, None]
        return used

    @cached_property
    def record(self) -> Pilots:
        """Times are in units of each user's span, in which all CFOs are about as well known."""
        model, users = self.model, list(self.users)
        powers = [model.pilot_bases[user].gains ** 2 for user in users]
        return Pilots(
            bases=model.single_vectors if len(users) == len(model.pilots) else model.single_vectors[users],
            times=model.times[users] / self.spans[:, None],
            starts=np.cumsum([0, *map(len, powers)]),
            powers=np.concatenate([each / each.sum() for each in powers]),
            dimensions=model.dimensions,
        )

    def rows(self, slot: int) -> slice:
        """Return where one user's modes lie among all."""
        return slice(*self.record.starts[slot : slot + 2])


class JointFit:
    """Y ≈ Σₖ (Vₖ ⊙ rotation(φₖ))ᵀ Hₖ, which is Eq. (4) with time centred on each user's pilots.

    The `block` is all the pilot blocks, stacked. It and the `signals` are as seen through the aperture of the
    `priors`. Users are in the cell's order, and a `slot` is a place among them.
    """

    def __init__(
        self,
        block: Complex,
        pilots: PilotSet,
        priors: PriorSet,
        cfos: Sequence[float],
        energies: Sequence[float],
    ) -> None:
        self._received, self.block = block, priors.aperture.seen(block)
        self.pilots, self.priors, self.model, self.users = pilots, priors, pilots.model, pilots.users
        count, rows = len(cfos), np.zeros((len(pilots.record.powers), block.shape[1]), np.complex64)
        self.known = Estimates._make([np.array(cfos), np.array(energies), *np.zeros((5, count)), np.empty(0)])
        by_sample = np.zeros((2, count, len(block)), np.float32)
        self.signals = Signals(rows, np.empty_like(block), np.empty_like(rows), *by_sample)
        self.noise, self.settled, self.passes = _FIRST_NOISE, False, 0
        self.nulled = 0  # Directions whitened away. Each was learned from this block, at a price.

    @property
    def aperture(self) -> Aperture:
        return self.priors.aperture

    @property
    def cfos(self) -> Real:
        return self.known.cfos

    @property
    def residual(self) -> Complex:
        return self.signals.residual

    @property
    def channels(self) -> Complex:
        """The users' H, padded to [K, L, M]."""
        padded = np.zeros((*self.pilots.used.shape, self.block.shape[1]), np.complex64)
        padded[self.pilots.used] = self.signals.channels
        return padded

    def refine(self, rounds: int | None = None) -> None:
        block, signals, priors = self.block, self.signals, self.priors
        if priors.works_in_beams:
            block = self.aperture.to_beams(block)
            signals = signals._replace(channels=self.aperture.to_beams(signals.channels))
        self.known = self.known._replace(errors=np.zeros(priors.powers.shape))
        self.cfos[:] *= self.pilots.spans
        self.noise, self.settled, self.passes = refine(
            block, self.pilots.record, priors.spatial, self.known, signals, self.noise, rounds or _ROUNDS
        )
        self.cfos[:] /= self.pilots.spans
        for rows, beams in zip(self.signals[:3], signals[:3], strict=True) if priors.works_in_beams else ():
            rows[:] = self.aperture.from_beams(beams)

    def lacks_directions(self) -> bool:
        """Say whether the residual holds more of some user's pilot than noise would."""
        starts, freedom = self.pilots.record.starts, self.known.freedom
        modes, beams = starts[1:] - starts[:-1], fft.fft(self.signals.leftovers, norm="ortho")
        spectra = np.add.reduceat(beams.real**2 + beams.imag**2, starts[:-1]) / self.noise
        taken = (freedom.sum() - freedom) / (self.block.size - freedom)
        expected = (1 - taken) * (modes * beams.shape[1] - freedom) + 1
        in_one_beam = spectra.max(axis=1) > special.gammainccinv(modes, _FALSE_BEAM / spectra.size)
        in_all = spectra.sum(axis=1) > _KNOWN_TO * expected + _DEVIATIONS * np.sqrt(expected)
        return bool((in_one_beam | in_all).any())

    def coloured(self) -> bool:
        """Say whether the residual has structure that noise would not have, whoever it belongs to."""
        size, antennas = self.residual.shape
        rows = self.residual[:: -(-size // _TESTED_ROWS)]
        gram = rows @ rows.conj().T
        total = float(gram.trace().real)
        if total < 2 * NOISE_FLOOR * rows.size:
            return False
        # For white noise this is 1/rows + 1/M. Each signal in it adds the inverse of its rank.
        concentration, crowding = float(np.vdot(gram, gram).real) / total**2, self.crowding()
        limits = (_COLOUR_BY_ANTENNAS, antennas), (_COLOUR_BY_ROWS, len(rows))
        return concentration > sum((1 + base + slope * crowding) / count for (base, slope), count in limits)

    def crowding(self) -> float:
        """Return the users' channel errors over the noise, averaged over all directions."""
        return float(self.known.errors.sum() / (self.noise * self.block.shape[1]))

    def cfo_stds(self) -> Real:
        """Return the curvature's deviations, widened where the residual is strong along a user's channel."""
        # A channel refit absorbs part of a CFO change: about L/A of it.
        kept = 1 - self.pilots.used.shape[1] / self.model.dimensions
        kept *= (1 - self.nulled / len(self.block)) ** 3
        information = np.maximum(kept * self.known.information, 1e-3)
        stds: Real = np.sqrt(self.known.residual_rise / information) / self.pilots.spans
        return stds

    def taps(self) -> Complex:
        """Return the users' taps [K, L, M]."""
        return self.model.to_taps[list(self.users), :, : self.pilots.used.shape[1]] @ self.channels

    def alone(self, slot: int) -> Complex:
        """Return the block with all users but one taken out."""
        own: Complex = self._turned(slot, self.cfos).T @ self.signals.channels[self.pilots.rows(slot)]
        own += self.residual
        return own

    def beside_pilots(self, slots: Integer, cfos: Real) -> tuple[Complex, int]:
        """Return the residual at the antennas, clear of some users' pilots, and the dimensions that took.

        A user's fit absorbs part of any interferer near it, but only within its pilot's span. As many of
        `slots` are cleared, in order and at `cfos`, as leave half of the block.
        """
        slots = slots[: max(1, self.model.dimensions // (2 * self.pilots.used.shape[1]))]
        rest = self.residual + sum(self.alone(slot) - self.residual for slot in slots)
        span = linalg.orth(np.concatenate([self._turned(slot, cfos) for slot in slots]).T)
        return self.aperture.plain(rest - span @ (span.conj().T @ rest)), span.shape[1]

    def see_through(self, aperture: Aperture, priors: Sequence[Prior] | None = None) -> None:
        """Go on with the fit through another aperture, with the same priors unless `priors` are given."""
        self.block = aperture.seen(self._received)
        self.signals.channels[:] = aperture.seen(self.aperture.plain(self.signals.channels))
        priors = priors or [Prior(aperture, prior.spectrum, prior.trained) for prior in self.priors.each]
        self.priors = PriorSet(aperture, tuple(priors))

    def plain_channels(self) -> Complex:
        """Return the `channels` as the antennas saw them."""
        return self.aperture.plain(self.channels)

    def _turned(self, slot: int, cfos: Real) -> Complex:
        user, rank = self.users[slot], np.count_nonzero(self.pilots.used[slot])
        return self.model.single_vectors[user, :rank] * phasors(cfos[slot] * self.model.times[user])
