"""A user's traces through the frame, against what was done to the frame."""

from pathlib import Path

import numpy as np
import pytest

from adaf import Cell, Layout, Receiver, Scenario, User, simulate
from adaf.analysis.frame_traces import DATA, MOST_TILES, PILOTS, Tracer
from adaf.analysis.inspection import inspect
from adaf.cli.endpoints import load_cell

RENEW = load_cell(Path(__file__).parents[2] / "examples/cells/renew.yaml")[1]
PAIR = Scenario(aoa_deg=(60, 120), num_antennas=16)


@pytest.mark.parametrize("start", [0, "auto"])
def test_a_streams_results_are_those_of_detect(start):
    receiver, stream = Receiver(RENEW), simulate(RENEW, snr_db=20).stream
    options = {"layout": Layout(start=start)}
    detected = receiver.detect(stream, include_block_sinr=True, **options)
    for user, expected in zip(inspect(receiver, stream, **options).users, detected.users, strict=True):
        assert (user.cfo, user.delay) == pytest.approx((expected.cfo, expected.delay))
        np.testing.assert_allclose(user.trace.block_sinr_db, np.array(expected.block_sinr_db, float), 1e-6)
        assert np.sqrt(np.nanmean(user.trace.subcarrier_evm**2)) == pytest.approx(expected.evm, rel=1e-3)


def test_the_grid_and_the_delays_are_where_they_were_sent():
    made = simulate(RENEW, snr_db=30, delay_profile=[1], arrival=[2, 5])
    found = inspect(Receiver(RENEW), made.stream, layout=Layout(start=0))
    assert found.tiling.first_subcarrier == -26
    for user, arrival, sounding in zip(found.users, (2, 5), ([0, 1], [2, 3]), strict=True):
        assert user.trace.delays[user.trace.delay_power_db.argmax()] == arrival
        assert np.flatnonzero(user.grid[:4].any(axis=1)).tolist() == sounding
        assert np.flatnonzero(np.isfinite(user.trace.phase_deg[:4])).tolist() == sounding
        assert (np.flatnonzero(user.grid[20] == PILOTS) - 26).tolist() == [-21, -7, 7, 21]
        assert (np.flatnonzero(np.isnan(user.trace.subcarrier_evm)) - 26).tolist() == [-21, -7, 0, 7, 21]


def test_a_step_in_phase_and_noise_on_one_subcarrier_show_where_they_are():
    made, rng = simulate(PAIR, snr_db=25, num_blocks=20, cfo=(0.05, -0.1)), np.random.default_rng(0)
    frame = made.frame.copy()
    frame[11:] *= np.exp(1j * np.radians(20))
    frame[1:] += 0.04 * rng.normal(size=(19, 1, 16)) * np.exp(-2j * np.pi * 9 * np.arange(64) / 64)[:, None]
    found = inspect(Receiver(made.cell), frame)
    for user in found.users:
        np.testing.assert_allclose(user.trace.phase_deg, 20 * (np.arange(20) >= 11), atol=3)
        assert user.trace.subcarrier_evm.argmax() + found.tiling.first_subcarrier == -9


def test_a_block_that_lost_samples_is_marked_and_has_no_phase():
    made = simulate(PAIR, snr_db=25, num_blocks=12)
    stream = np.pad(np.delete(made.stream, range(600, 603), axis=0), ((0, 3), (0, 0)))
    for user in inspect(Receiver(made.cell), stream, layout=Layout(start=0)).users:
        (lost,) = [mark.blocks for mark in user.trace.marks if mark.code == "blocks_lost"]
        assert lost[0] == 7
        assert tuple(np.flatnonzero(np.isnan(user.trace.phase_deg))) == lost


@pytest.mark.parametrize("count", [3, 25])
def test_a_stream_that_lost_samples_has_the_warnings_of_detect_and_their_marks(count):
    made, layout = simulate(PAIR, snr_db=25, num_blocks=12), Layout(start=0)
    stream = np.pad(np.delete(made.stream, range(600, 600 + count), axis=0), ((0, count), (0, 0)))
    found = inspect(Receiver(made.cell), stream, layout=layout)
    assert found.warnings == Receiver(made.cell).detect(stream, layout=layout).warnings
    named = {warning.code for warning in found.warnings if warning.blocks}
    assert named
    assert all(named <= {mark.code for mark in user.trace.marks} for user in found.users)


def test_a_big_grid_is_drawn_in_few_tiles_and_no_pilot_is_left_out():
    pilots = np.zeros((300, 1024), np.complex64)
    pilots[0], pilots[200, 5] = 1, 1
    user = User("u", pilot_grid=pilots, data_mask=(pilots == 0).astype(np.uint8))
    tracer = Tracer(Cell(num_antennas=1, num_subcarriers=1024, cp_length=8, users=[user]), 300, 0)
    tiles, tiling = tracer.tiles(0), tracer.tiling
    assert max(tiles.shape) <= MOST_TILES
    lone = [200 // tiling.blocks - 1, (5 - tiling.first_subcarrier) // tiling.subcarriers]
    assert np.argwhere(tiles[1:] != DATA).tolist() == [lone]
