"""Small Monte Carlo runs through the public interface."""

from dataclasses import dataclass, replace

import numpy as np

from adaf import Receiver, User, simulate, train
from adaf.analysis import single_user_bound


def untrained(simulation):
    return replace(simulation.cell, users=[User(user.user_id, user.pilot) for user in simulation.cell.users])


def sounded(simulation):
    return train(untrained(simulation), soundings=simulation.soundings).cell


def codes(result):
    return {warning.code for warning in result.warnings}


def symbol_error_rate(detection, truth):
    return np.mean(np.abs(np.array([user.symbols for user in detection.users]) - truth.symbols) > 1e-3)


@dataclass
class Trials:
    errors: np.ndarray
    stds: np.ndarray
    bound: float
    ser: float
    warnings: set

    @property
    def mse(self):
        return np.mean(self.errors**2)

    @property
    def coverage(self):
        return np.mean(np.abs(self.errors) < 2 * self.stds)


def run(scenario, method, *, snr_db=10, frames=10, blocks=1, cell=None, **options):
    """Estimate on `frames` seeds, and detect too if there are data blocks. Every user must be found."""
    errors, stds, bounds, rates, warnings = [], [], [], [], set()
    for seed in range(1000, 1000 + frames):
        made = simulate(scenario, snr_db=snr_db, num_blocks=blocks, seed=seed)
        receiver = Receiver(cell(made) if cell else made.cell)
        estimate = receiver.estimate(made.frame[0], method=method, **options)
        assert {user.status for user in estimate.users} == {"ok"}
        errors += [user.cfo - cfo for user, cfo in zip(estimate.users, made.truth.cfo, strict=True)]
        stds += [user.cfo_std for user in estimate.users]
        bounds.append(single_user_bound(made.cell, made.truth.channels, made.truth.noise_variance))
        warnings |= codes(estimate)
        if blocks > 1:
            rates.append(symbol_error_rate(receiver.detect(made.frame, method=method, **options), made.truth))
    return Trials(np.array(errors), np.array(stds), np.mean(bounds), np.mean(rates or np.nan), warnings)
