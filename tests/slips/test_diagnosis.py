"""Slips that make the pilots misfit: each is named, none leaves a wrong number, and none is imagined."""

import json
from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError, Receiver, Scenario, simulate, train
from adaf.phy.frame.model import CellModel
from adaf.phy.intake.framing import Layout
from adaf.phy.intake.screening import screen
from adaf.phy.methods import METHODS, build_method
from adaf.phy.methods.protocol import Search
from adaf.phy.monitor.causes import Case, diagnose
from adaf.phy.sync.pilot_search import cfo_grid, pilot_grids, scan
from adaf.store.wire import parse_cell
from tests.slips.helpers import codes, detail, noise, with_users

GUARDED = {"num_subcarriers": 128, "active_subcarriers": [*range(-36, 0), *range(1, 37)]}

# Each gives the cell and the block as they would arrive.
SLIPS = {
    "conjugated": ("spectrum_inverted", lambda c, y: (c, y.conj())),
    "swapped I and Q": ("spectrum_inverted", lambda c, y: (c, y.imag + 1j * y.real)),
    "conjugated and early": ("spectrum_inverted", lambda c, y: (c, np.roll(y, 12, axis=0).conj())),
    "other FFT order": ("pilot_order", lambda c, y: (with_users(c, pilot=np.fft.fftshift), y)),
    "backwards": ("pilot_order", lambda c, y: (with_users(c, pilot=np.flip), y)),
    "conjugated pilots": ("pilots_conjugated", lambda c, y: (with_users(c, pilot=np.conj), y)),
    "one bin up": ("pilots_shifted", lambda c, y: (replace(c, active_subcarriers=c.bins + 1), y)),
    "one bin down": ("pilots_shifted", lambda c, y: (with_users(c, pilot=lambda x: np.roll(x, -1)), y)),
    "subcarriers": ("frequency_domain", lambda c, y: (c, np.fft.fft(y, axis=0))),
    "centred subcarriers": ("frequency_domain", lambda c, y: (c, np.fft.fftshift(np.fft.fft(y, axis=0), 0))),
    "early": ("timing_offset", lambda c, y: (c, np.roll(y, 13, axis=0))),
}
DIRECTIONS = {
    "antennas_reversed": lambda c, y: (c, y[:, ::-1]),
    "angles_from_broadside": lambda c, y: (with_users(c, aoa_deg=lambda angle: 90 - angle), y),
    "angles_in_radians": lambda c, y: (with_users(c, aoa_deg=np.radians, angular_spread_deg=np.radians), y),
}


@pytest.mark.parametrize(
    ("slip", "method"),
    [
        (slip, method)
        for slip in SLIPS
        for method in METHODS
        if method in ("adaf", "joint") or slip == "conjugated"
    ],
)
def test_a_slip_is_named_and_its_results_withdrawn(made, slip, method):
    code, make = SLIPS[slip]
    cell, block = make(made.cell, made.frame[0])
    estimate = Receiver(cell).estimate(block, method=method)
    assert codes(estimate) == [code]
    assert [(user.status, user.cfo, user.weights) for user in estimate.users] == [(code, None, None)] * 3


@pytest.mark.parametrize("slip", SLIPS)
def test_slips_are_named_with_guard_bands_at_0_db(slip):
    made = simulate(Scenario(aoa_deg=(40, 70, 110, 140), num_antennas=32, **GUARDED), snr_db=0)
    code, make = SLIPS[slip]
    cell, block = make(made.cell, made.frame[0])
    assert codes(Receiver(cell).estimate(block, method="adaf"))[0] == code


@pytest.mark.parametrize("slip", ["conjugated", "other FFT order", "subcarriers", "early"])
def test_training_and_detection_name_them_too(made, slip):
    code, make = SLIPS[slip]
    cell, sounding = make(made.cell, made.soundings[0])
    with pytest.raises(InputError) as caught:
        train(cell, soundings={"u0": sounding})
    assert caught.value.code == code
    detection = Receiver(cell).detect([make(made.cell, block)[1] for block in made.frame])
    assert [(user.status, user.bits) for user in detection.users] == [(code, None)] * 3


@pytest.mark.parametrize("method", ["adaf", "joint"])
@pytest.mark.parametrize("code", DIRECTIONS)
def test_wrong_directions_are_named_and_leave_only_right_cfos(made, code, method):
    cell, block = DIRECTIONS[code](made.cell, made.frame[0])
    estimate = Receiver(cell).estimate(block, method=method)
    assert codes(estimate)[0] == code
    for user, cfo in zip(estimate.users, made.truth.cfo, strict=True):
        assert (user.status == code and method == "adaf") or user.cfo == pytest.approx(cfo, abs=0.03)


def test_wrong_directions_are_named_with_an_antenna_left_out():
    made = simulate(Scenario(aoa_deg=(40, 70, 100), num_antennas=64), snr_db=20)
    estimate = Receiver(made.cell).estimate(made.frame[0, :, ::-1], ignore_antennas=[3])
    assert "antennas_reversed" in codes(estimate)


def test_an_uncalibrated_array_that_was_reversed_after_training():
    made = simulate(Scenario(aoa_deg=(50, 80, 120), num_antennas=64, phase_error_deg=180), snr_db=20)
    trained = train(made.cell, soundings=made.soundings).cell
    assert "antennas_reversed" in codes(Receiver(trained).estimate(made.frame[0, :, ::-1]))


@pytest.mark.parametrize("method", ["adaf", "joint"])
@pytest.mark.parametrize("cfo", [0.7, 1.5, -3.3, 9.0])
def test_a_cfo_beyond_the_search_is_measured_and_spoils_no_other(cfo, method):
    made = simulate(Scenario(aoa_deg=(40, 80, 130), num_antennas=32, cfo=(0.1, cfo, -0.1)), snr_db=20)
    estimate = Receiver(made.cell).estimate(made.frame[0], method=method)
    assert [user.status for user in estimate.users] == ["ok", "cfo_out_of_range", "ok"]
    assert f"'u1' at {cfo:+.1f}" in detail(estimate, "cfo_out_of_range")
    assert [estimate.users[0].cfo, estimate.users[2].cfo] == pytest.approx([0.1, -0.1], abs=0.02)


@pytest.mark.parametrize("late", [-16, -7, 8, 20])
def test_the_advice_on_a_timing_offset_mends_it(made, late):
    receiver, stream = Receiver(made.cell), np.pad(made.stream, [(20, 0), (0, 0)])
    advice = detail(receiver.estimate(stream, layout=Layout(start=20 + late)), "timing_offset")
    assert f"about {abs(late)} sample(s) {'earlier' if late > 0 else 'later'}" in advice
    assert ("which is one prefix" in advice) == (late == -16)


def test_one_late_user_among_punctual_ones(made):
    ramp = np.exp(2j * np.pi * 14 * np.arange(64) / 64)
    users = [replace(made.cell.users[0], pilot=made.cell.users[0].pilot * ramp), *made.cell.users[1:]]
    estimate = Receiver(replace(made.cell, users=users)).estimate(made.frame[0], method="adaf")
    assert [user.status for user in estimate.users] == ["timing_offset", "ok", "ok"]
    assert "'u0' arrives about 14 sample(s) later" in detail(estimate, "timing_offset")


def forced_diagnosis(cell, block):
    """Return the faults and slips that are found when diagnosis runs, as it would on any doubt."""
    model, search = CellModel(cell), Search(range(len(cell.users)), 0.5)
    clean = screen(block[None], cell, (), field="block")
    if clean.warnings:
        return codes(clean)
    fit = build_method("adaf", model).fit(clean.frame, search)
    found = diagnose(Case(model, clean.frame, search, replace(fit, warnings=()), ()))
    return [code for code in codes(found) if code != "no_pilots_found"]


HEALTHY = {
    "fig4": Scenario.preset("fig4"),
    "angle errors": Scenario.preset("fig5", num_antennas=64),
    "side clusters": Scenario.preset("fig7", num_antennas=64),
    "silent": Scenario.preset("fig3", num_antennas=64, silent_users=(0, 4), power_db=range(0, 18, 2)),
    "silent Zadoff-Chu": Scenario.preset("fig4", num_antennas=32, silent_users=(0, 8), pilots="zadoff-chu"),
    "uncalibrated": Scenario(aoa_deg=(30, 60, 80), num_antennas=32, phase_error_deg=180, gain_error_db=15),
    "alone near 45°": Scenario(aoa_deg=(42,), num_antennas=16, angle_error_deg=10, angular_spread_deg=2),
    "constant modulus": Scenario(aoa_deg=(70,), num_antennas=8, num_taps=1, cfo=(0,), pilots="zadoff-chu"),
    "line of sight": Scenario(aoa_deg=(50, 85), num_antennas=16, delay_profile=[1] + [0] * 9, **GUARDED),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_frames_raise_no_diagnosis(name):
    for seed, snr_db in enumerate([-10, 0, 0, 5, 10, 20, 30, 30, None]):
        made = simulate(HEALTHY[name], snr_db=snr_db, seed=seed, num_blocks=1)
        # The users of an uncalibrated array truly are not where their angles say.
        true = {"direction_mismatch"} if name == "uncalibrated" else set()
        assert set(forced_diagnosis(made.cell, made.frame[0])) <= true, (seed, snr_db)


def test_noise_and_cyclic_shifts_of_a_neighbours_pilot_raise_none(made):
    assert forced_diagnosis(made.cell, noise(64, 32)) == []
    first = made.cell.users[0]
    silent = replace(first, user_id="silent", pilot=first.pilot * (-1) ** np.arange(64))
    assert forced_diagnosis(replace(made.cell, users=[*made.cell.users, silent]), made.frame[0]) == []


@pytest.mark.parametrize("case", ["uma-los", "uma-nlos", "kuleuven-ula", "new-york"])
def test_frames_from_elsewhere_are_healthy_until_conjugated(case, reference_data):
    folder = reference_data / "cases" / case
    frame, soundings = np.load(folder / "frame.npy"), np.load(folder / "sounding.npy")
    trained = train(parse_cell(json.loads((folder / "cell.json").read_text())), soundings=soundings)
    assert set(codes(trained)) <= {"angles_unreliable"}
    assert screen(frame, trained.cell, (), field="frame").warnings == ()
    assert forced_diagnosis(trained.cell, frame[0]) == []
    assert forced_diagnosis(trained.cell, frame[0].conj()) == ["spectrum_inverted"]


def test_a_share_is_the_energy_that_delayed_copies_of_the_pilot_gather(made):
    block, cfos = made.frame[0], cfo_grid(0.5)
    shares = scan(block, pilot_grids(made.cell), made.cell, cfos).shares
    signal = np.fft.ifft(made.cell.users[1].pilot)
    for index, delay in [(0, 0), (3, 5), (2, -20)]:
        copies = np.stack([np.roll(signal, delay + tap) for tap in range(10)])
        turned = copies * np.exp(2j * np.pi * cfos[index] * np.arange(64) / 64)
        expected = np.linalg.norm(turned.conj() @ block) ** 2 / np.linalg.norm(block) ** 2
        assert shares[1, index, delay] == pytest.approx(expected, rel=1e-4)
