"""Users who transmit together, and seeded draws of their channels."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from adaf.analysis.spatial import channel_modes, known_subspace
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.rivals.sectors import overlap
from adaf.phy.numerics.arrays import Complex
from adaf.simulation.channels import complex_noise

# Large cells get fewer draws, and need fewer: their spectra vary less.
_DRAWS = (2, 128)
_DRAW_BUDGET = 3e8


class Schedule:
    """`powers` holds the users' linear powers, by index into the cell."""

    def __init__(self, model: CellModel, powers: Mapping[int, float], seed: int = 0) -> None:
        self.model, self.powers, self._seed = model, powers, seed
        self.subspaces = {k: known_subspace(model, k) for k in powers}
        self.modes = {k: channel_modes(model, k) for k in powers}

    def overlaps(self, user: int) -> list[int]:
        return [k for k in self.powers if k != user and overlap(self.model.cell, self.subspaces, user, k)]

    def pilot_energy(self, user: int) -> float:
        """The pilot's energy as received at one antenna: N in the paper."""
        return self.powers[user] * float(
            np.linalg.norm(self.model.cell.users[user].known_symbols.astype(complex)) ** 2
        )

    def generator(self, user: int, purpose: int) -> np.random.Generator:
        """A user's draws do not depend on who else transmits, so that two schedules compare fairly."""
        return np.random.default_rng([self._seed, user, purpose])

    @cached_property
    def channels(self) -> dict[int, Complex]:
        """Each user's taps [draws, L', M] at its power, along the right singular vectors of its B."""
        cell = self.model.cell
        channels: dict[int, Complex] = {}
        rows = len(self.powers) * len(cell.delays)
        widths = [len(subspace.rows) for subspace in self.subspaces.values()]
        work = sum(q * (rows * (cell.num_antennas + q) + 10 * q**2) for q in widths)
        draws = int(np.clip(_DRAW_BUDGET / work, *_DRAWS))
        for k, modes in self.modes.items():
            shape = (draws, len(self.model.pilot_bases[k].gains), len(modes))
            gains = complex_noise(shape, self.generator(k, 0))
            channels[k] = gains @ modes * math.sqrt(self.powers[k] / len(cell.delays))
        return channels

    def received(self, user: int) -> Complex:
        """Return rows [draws, L', M] whose Gram matrix is the user's covariance per active subcarrier."""
        gains = self.model.pilot_bases[user].gains[:, None] / math.sqrt(len(self.model.cell.bins))
        rows: Complex = gains * self.channels[user]
        return rows
