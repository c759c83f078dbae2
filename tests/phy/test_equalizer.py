"""The detector against dense solutions of the plain equations, on random grids."""

import numpy as np
import pytest

from adaf import Receiver, simulate
from adaf.phy.equalization import linear
from adaf.phy.equalization.band import Band
from adaf.phy.equalization.channel import Channel
from adaf.phy.equalization.linear import Equalizer, Prior
from adaf.phy.frame.model import CellModel
from adaf.phy.tracking.lines import Motions, Series, follow
from tests import oracle
from tests.phy.grids import random_grid


def columns(cell, cfos, channels):
    """What each symbol of one block sends, [K·A, N·M], with time counted from the block's first sample."""
    return np.array(
        [
            (oracle.rotation(cell, cfo) @ oracle.pilot_matrix(cell, symbol) @ taps).ravel()
            for cfo, taps in zip(cfos, channels, strict=True)
            for symbol in np.eye(len(cell.bins))
        ]
    )


def lmmse(sends, received, means, variances, noise):
    """Return the posterior mean, and its variances, for symbols of the given prior."""
    scaled = np.sqrt(variances)[:, None] * sends
    inverse = np.linalg.inv(scaled.conj() @ scaled.T + noise * np.eye(len(scaled)))
    solved = inverse @ scaled.conj() @ (received.ravel() - means @ sends)
    return means + np.sqrt(variances) * solved, variances * noise * np.diag(inverse).real


@pytest.mark.parametrize("seed", range(12))
def test_the_equaliser_solves_the_plain_equations(seed, monkeypatch):
    monkeypatch.setattr(linear, "_UNSOLVED", 1e-7)
    rng = np.random.default_rng(seed)
    made = simulate(random_grid(rng), snr_db=25, seed=seed, max_cfo=1.4)
    cell, truth, grid = made.cell, made.truth, made.cell.grid
    size, noise = cell.num_subcarriers, truth.noise_variance
    taps = truth.channels.astype(np.complex64)
    band = Band(CellModel(cell), truth.cfo, taps)
    channel, spectra = Channel(band, band.paths(), taps, truth.cfo, noise=noise), band.spectra(made.frame)
    # Each block has the phase that its CFO has reached by its middle.
    turns = np.exp(2j * np.pi * np.outer(truth.cfo, grid.starts + (size - 1) / 2) / size)[..., None]
    prior = Prior(
        (grid.pilots * turns).astype(np.complex64), grid.data.astype(np.float32), grid.data | grid.has_pilot
    )
    found = Equalizer(channel, prior, noise).estimate(spectra, 0)

    centred = truth.channels * np.exp(-1j * np.pi * truth.cfo * (size - 1) / size)[:, None, None]
    sends = columns(cell, truth.cfo, centred)
    for block, received in enumerate(made.frame):
        means, variances = prior.means[:, block].ravel(), prior.variances[:, block].ravel()
        expected, errors = lmmse(sends, received, means, variances, noise)
        # Bins far outside the band are left out, which costs a few percent of the errors that noise causes.
        assert np.sum(np.abs(found[:, block].ravel() - expected) ** 2) <= 0.05 * errors.sum() + 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_the_receiver_agrees_with_a_dense_solution_that_is_told_the_channels(seed):
    made = simulate(random_grid(np.random.default_rng(seed)), snr_db=40, seed=seed, max_cfo=0.4)
    cell, truth, grid = made.cell, made.truth, made.cell.grid
    sends, expected = columns(cell, truth.cfo, truth.channels), np.empty(grid.pilots.shape, complex)
    for block, received in enumerate(made.frame):
        turns = np.repeat(
            np.exp(2j * np.pi * truth.cfo * grid.starts[block] / cell.num_subcarriers), len(cell.bins)
        )
        prior = grid.pilots[:, block].ravel(), grid.data[:, block].ravel().astype(float)
        solved = lmmse(turns[:, None] * sends, received, *prior, truth.noise_variance)[0]
        expected[:, block] = solved.reshape(len(cell.users), -1)
    users = Receiver(cell).detect(made.frame, include_equalized=True).users
    for user, dense, data, sent in zip(users, expected, grid.data, truth.symbols, strict=True):
        np.testing.assert_allclose(user.symbols, sent, atol=1e-6)
        assert np.mean(np.abs(user.equalized - dense[data]) ** 2) < 3 * np.mean(
            np.abs(dense[data] - sent) ** 2
        )


@pytest.mark.parametrize(("wander", "drift"), [(0, 0), (1e-3, 0), (0, 1e-5)])
def test_a_line_is_the_gaussian_posterior(wander, drift):
    rng = np.random.default_rng(0)
    times, variances = np.cumsum(rng.uniform(1, 2, 12)), rng.uniform(1e-3, 3e-3, 12)
    times -= times[0]
    values = 0.3 + 0.02 * times + np.sqrt(variances) * rng.standard_normal(12)
    earlier, later = np.minimum.outer(times, times), np.maximum.outer(times, times)
    prior = (
        1e4
        + 0.01 * np.outer(times, times)
        + wander * earlier
        + drift * earlier**2 * (later / 2 - earlier / 6)
    )
    expected = prior @ np.linalg.solve(prior + np.diag(variances), values)
    series = Series(
        times,
        values[None, :, None],
        variances[None, :, None],
        np.zeros(1),
        np.full((1, 12), 50.0),
        np.zeros((1, 12, 1)),
    )
    lines = follow(series, np.zeros(1), Motions(*np.array([wander, drift, 0.01, 0])[:, None, None]))
    np.testing.assert_allclose(lines.levels[0], expected, atol=1e-5)
