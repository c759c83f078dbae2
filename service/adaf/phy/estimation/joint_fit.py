"""A joint fit: who is in it, their CFOs, channels and priors, and the residual."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from adaf.phy.estimation.effort import Effort, round_cost
from adaf.phy.estimation.kernel_records import Estimates, Signals
from adaf.phy.estimation.linearisation import lone_gram
from adaf.phy.estimation.pilot_set import PilotSet
from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.estimation.priors import Aperture, Prior
from adaf.phy.estimation.refinement import refine
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Real, phasors, power
from adaf.phy.numerics.interference import NOISE_FLOOR

_FIRST_NOISE = 0.02  # A block has unit power, and the fit works down from this guess.
_LISTENING = 4  # So many antennas, and at least as many guard bins, give a first noise.
_FEWEST_ROUNDS, _ROUNDS = 4, 25  # What a fit may take however little effort is left, and at most.
_MOST_EFFORT = 0.25  # Of what is left. A fit that settles slowly is more often mended by the next step.


@dataclass(frozen=True, eq=False)
class JointFit:
    """Y ≈ Σₖ (Vₖ ⊙ rotation(φₖ))ᵀ Hₖ, which is Eq. (4) with time centred on each user's pilots.

    `received` is all the pilot blocks, stacked. The `signals` are as seen through the aperture of the
    `priors`, which has `nulled` so many directions. Users are in the cell's order, and an `index` is a place
    among them. A `hasty` fit ended after one step.
    """

    received: Complex
    pilots: PilotSet
    priors: PriorSet
    effort: Effort
    known: Estimates
    signals: Signals
    noise: float
    settled: bool = False
    nulled: int = 0
    hasty: bool = False

    @classmethod
    def of(
        cls,
        block: Complex,
        pilots: PilotSet,
        priors: PriorSet,
        effort: Effort,
        cfos: Real,
        energies: Real,
        *,
        hasty: bool,
    ) -> "JointFit":
        """Fit the `block` from rough `cfos` and `energies`, and no channels."""
        channels = np.zeros((len(pilots.record.powers), block.shape[1]), np.complex64)
        known, signals = _unknown(cfos, energies, priors), _unfitted(channels, block, len(cfos))
        noise = _first_noise(pilots, block) if hasty else _FIRST_NOISE
        return cls(block, pilots, priors, effort, known, signals, noise).refined(hasty=hasty)

    def refined(self, rounds: int | None = None, *, hasty: bool = False) -> "JointFit":
        """Go on from here until the fit settles, for at most so many `rounds`.

        A `hasty` fit need only be good enough to equalise with, since data will tell the CFOs far better.
        """
        pilots, priors, cost = self.pilots, self.priors, round_cost(len(self.signals.channels), *self.shape)
        rounds = min(rounds or _ROUNDS, max(int(_MOST_EFFORT * self.effort.left / cost), _FEWEST_ROUNDS))
        known = _unknown(self.cfos * pilots.spans, self.known.energies, priors)
        signals = _unfitted(self.signals.channels.copy(), self.received, len(self.users))
        panels, gram = pilots.panels(self.cfos), np.empty((0, 0), np.complex64)
        if hasty and len(panels) == 1 and self.model.lone_block:
            gram = lone_gram(pilots.record, known.cfos)
        noise, settled, rounds = refine(
            self.block,
            pilots.record,
            panels,
            gram,
            priors.spatial,
            known,
            signals,
            self.noise,
            rounds,
        )
        self.effort.charge(rounds * cost)
        known.cfos[:] /= pilots.spans
        return replace(
            self, known=known, signals=signals, noise=noise, settled=settled, hasty=hasty and rounds == 1
        )

    def through(
        self, aperture: Aperture, priors: Sequence[Prior] | None = None, channels: Complex | None = None
    ) -> "JointFit":
        """Return a start behind another aperture, with these `priors` and plain `channels` unless given."""
        channels = self.aperture.plain(self.signals.channels) if channels is None else channels
        return replace(
            self,
            priors=PriorSet(aperture, tuple(priors or (each.through(aperture) for each in self.priors.each))),
            signals=self.signals._replace(channels=aperture.seen(channels).astype(np.complex64)),
        )

    @property
    def model(self) -> CellModel:
        return self.pilots.model

    @property
    def users(self) -> tuple[int, ...]:
        return self.pilots.users

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.received), self.received.shape[1]

    @property
    def aperture(self) -> Aperture:
        return self.priors.aperture

    @property
    def cfos(self) -> Real:
        return self.known.cfos

    @property
    def residual(self) -> Complex:
        return self.signals.residual

    @cached_property
    def block(self) -> Complex:
        return self.aperture.seen(self.received)

    @cached_property
    def channels(self) -> Complex:
        """The users' H, padded to [K, L, M]."""
        padded = np.zeros((*self.pilots.used.shape, self.shape[1]), np.complex64)
        padded[self.pilots.used] = self.signals.channels
        return padded

    @cached_property
    def noise_enhancement(self) -> float:
        """The users' channel errors over the noise, averaged over all directions."""
        return float(self.known.errors.sum() / (self.noise * self.shape[1]))

    def cfo_stds(self) -> Real:
        """Return the curvature's deviations, widened where the residual is strong along a user's channel."""
        # A channel refit absorbs about L/A of a CFO change, and each null was learned from this block.
        kept = 1 - self.pilots.used.shape[1] / self.model.dimensions
        kept *= (1 - self.nulled / len(self.received)) ** 3
        information = np.maximum(kept * self.known.information, 1e-3)
        stds: Real = np.sqrt(self.known.residual_rise / information) / self.pilots.spans
        return stds

    def taps(self) -> Complex:
        """Return the users' taps [K, L, M]."""
        return self.model.to_taps[list(self.users), :, : self.pilots.used.shape[1]] @ self.channels

    def alone(self, index: int) -> Complex:
        """Return the block at the antennas, with all users but one taken out."""
        own = self.turned(index, self.cfos[index]).T @ self.signals.channels[self.pilots.rows(index)]
        own += self.residual
        return self.aperture.plain(own)

    def turned(self, index: int, cfo: float) -> Complex:
        """Return a user's pilot basis [L, S] at a CFO."""
        user, rank = self.users[index], np.count_nonzero(self.pilots.used[index])
        return self.model.single_vectors[user, :rank] * phasors(cfo * self.model.times[user])


def _first_noise(pilots: PilotSet, block: Complex) -> float:
    """Read the noise off a few antennas' guard bands, where a step from there may be the only one."""
    model, size = pilots.model, pilots.model.cell.num_subcarriers
    if pilots.record.crowded or len(model.guards) < max(size // 8, _LISTENING):
        return _FIRST_NOISE
    # Unwindowed, the CFOs would spill the users into them.
    spectra = fft.fft(block[:size, :: -(-block.shape[1] // _LISTENING)].T * _window(size), norm="ortho")
    return max(float(power(spectra[:, model.guards]).mean()), NOISE_FLOOR)


@lru_cache(maxsize=4)
def _window(size: int) -> Real:
    window: Real = (np.hanning(size) * np.sqrt(8 / 3)).astype(np.float32)
    return window


def _unknown(cfos: Real, energies: Real, priors: PriorSet) -> Estimates:
    return Estimates._make([cfos, energies.copy(), *np.zeros((5, len(cfos))), np.zeros(priors.powers.shape)])


def _unfitted(channels: Complex, block: Complex, users: int) -> Signals:
    by_sample = np.zeros((2, users, len(block)), np.float32)
    return Signals(channels, np.empty_like(block), np.empty_like(channels), *by_sample)
