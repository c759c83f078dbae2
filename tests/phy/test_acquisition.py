"""How far the joint fit climbs, what bounds it, and a frame for each step that it may take."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from adaf import Receiver, Scenario, qpsk_pilot, simulate
from adaf.phy.estimation.adaptation import adapted
from adaf.phy.estimation.effort import Effort
from adaf.phy.estimation.pilot_set import PilotSet
from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import watched
from adaf.phy.methods import METHODS, build_method
from adaf.phy.methods.joint import acquisition
from adaf.phy.methods.joint.blind import BlindSearch
from adaf.phy.methods.joint.estimator import Joint
from adaf.phy.methods.protocol import Search
from adaf.phy.sync.scanning import PilotScan
from tests.phy.grids import cell_of, cover_codes
from tests.phy.trials import codes, untrained

FOUR = Scenario(aoa_deg=(50, 75, 100, 125), num_antennas=48)
WIDE = Scenario(
    aoa_deg=np.linspace(30, 150, 12).tolist(),
    num_antennas=48,
    num_subcarriers=1024,
    active_subcarriers=range(-300, 300),
    cp_length=72,
    num_taps=48,
    delay_spread=3.0,
)


def scaled(frame):
    return (frame / np.sqrt(np.mean(np.abs(frame) ** 2))).astype(np.complex64)


def fit(cell, frame, method="joint"):
    return build_method(method, CellModel(cell)).fit(scaled(frame), Search(range(len(cell.users)), 0.5))


def outcome(cell, frame):
    model = CellModel(cell)
    return Joint(model).cold(model.stack(scaled(frame)), Search((), 0.5, with_data=True)).found


def worst_error(result, truth):
    pairs = zip(result.users, truth.cfo, strict=True)
    return max(np.inf if user.cfo is None else abs(user.cfo - cfo) for user, cfo in pairs)


def turned(cell, degrees):
    return replace(cell, users=[replace(user, aoa_deg=(user.aoa_deg + degrees) % 180) for user in cell.users])


def test_a_frame_climbs_only_as_far_as_it_must():
    made = simulate(FOUR, snr_db=15)
    assert fit(made.cell, made.frame).stage == "one_pass"
    assert fit(turned(made.cell, 8), made.frame).stage == "acquisition"
    receiver = Receiver(turned(made.cell, 8))
    first = receiver.detect(made.frame)
    assert {user.stage for user in first.users} == {"acquisition"}
    assert {user.stage for user in receiver.detect(made.frame, last=first.states).users} == {"one_pass"}


@pytest.mark.parametrize("cfo", [0.45, -3.0, np.nan])
def test_a_wrong_last_cfo_changes_no_result(cfo):
    made = simulate(FOUR, snr_db=15)
    receiver = Receiver(untrained(made))
    alone = receiver.detect(made.frame)
    last = {**alone.states, "u1": replace(alone.states["u1"], cfo=cfo)}
    for user, other in zip(receiver.detect(made.frame, last=last).users, alone.users, strict=True):
        assert abs(user.cfo - other.cfo) < other.cfo_std
        np.testing.assert_array_equal(user.bits, other.bits)


@pytest.mark.parametrize("method", METHODS)
def test_results_are_frozen(method):
    made = simulate(FOUR)
    result = fit(made.cell, made.frame, method)
    assert all(isinstance(each, tuple) for each in (result.users, result.warnings, result.links))
    with pytest.raises(FrozenInstanceError):
        result.users[0].cfo = 0


def test_later_steps_leave_the_fit_before_them_as_it_was():
    made = simulate(replace(FOUR, phase_error_deg=20, power_db=(0, 0, 0, 10)), snr_db=25)
    before = outcome(replace(made.cell, users=made.cell.users[:3]), made.frame).fit
    arrays = [*before.known, *before.signals]
    copies = [each.copy() for each in arrays]
    assert adapted(before, before.cfos)[0].noise != before.noise
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize("fault", ["far-wrong angles", "late", "a little late"])
def test_a_wide_frame_that_misfits_costs_a_bounded_effort(fault, monkeypatch):
    made, charges = simulate(WIDE, snr_db=10, num_blocks=1), []
    charge = Effort.charge
    monkeypatch.setattr(Effort, "charge", lambda self, work: charges.append(work) or charge(self, work))
    monkeypatch.setattr(BlindSearch, "find", lambda *_: pytest.fail("every sector was searched"))
    late = {"late": 70, "a little late": 44}.get(fault)
    cell = replace(made.cell, first_tap=made.cell.first_tap - late) if late else turned(made.cell, 60)
    result = fit(cell, made.frame)
    assert sum(charges) < 1.5 * Effort.for_frame(CellModel(cell)).left
    if late:
        assert result.suspect or all(user.cfo is None for user in result.users)
    else:
        assert worst_error(result, made.truth) < 5e-3
        assert codes(result) == {"direction_mismatch"}


def test_a_frame_that_runs_out_of_effort_says_so(monkeypatch):
    monkeypatch.setattr(Effort, "for_frame", lambda _: Effort(1))
    made = simulate(FOUR, snr_db=20)
    assert not codes(fit(made.cell, made.frame))
    assert "not_converged" in codes(fit(turned(made.cell, 8), made.frame))


def test_a_search_can_be_stopped_at_any_checkpoint_and_run_again():
    made, calls = simulate(FOUR, snr_db=15, num_blocks=1), []
    cell = replace(turned(made.cell, 40), num_taps=None)
    with watched(lambda: calls.append(1)):
        whole = Receiver(cell).estimate(made.frame[0])
    assert len(calls) > 10
    receiver = Receiver(cell)
    for allowed in range(0, len(calls), len(calls) // 5):
        with watched(lambda left=[None] * allowed: left.pop()), pytest.raises(IndexError):
            receiver.estimate(made.frame[0])
    assert [user.cfo for user in receiver.estimate(made.frame[0]).users] == [each.cfo for each in whole.users]


@pytest.mark.parametrize("users", [96, 128])
def test_four_users_an_antenna_each_get_their_cfo(users):
    sizes = {"num_antennas": 32, "num_subcarriers": 256, "num_taps": 1}
    made = simulate(Scenario(aoa_deg=np.linspace(20, 160, users).tolist(), **sizes), snr_db=15, num_blocks=1)
    estimate = Receiver(made.cell).estimate(made.frame[0])
    errors = [
        abs(user.cfo - cfo) / user.cfo_std for user, cfo in zip(estimate.users, made.truth.cfo, strict=True)
    ]
    assert max(errors) < 5
    assert all(np.isfinite(user.sinr_db) and np.isfinite(user.weights).all() for user in estimate.users)


def test_users_on_separate_subcarriers_are_solved_apart_unless_a_cfo_spills(monkeypatch):
    pilots = np.zeros((4, 1, 256), complex)
    for k, band in enumerate([np.s_[:48], np.s_[48:96], np.s_[150:198], np.s_[160:208]]):
        pilots[k, 0, band] = qpsk_pilot(48, k)
    cell = cell_of(pilots, 0 * pilots.real, num_subcarriers=256, active_subcarriers=None, num_taps=8)
    together = PilotSet(CellModel(cell), (0, 1, 2, 3))
    for cfos, pairs in [((0.3, 0.3, 0, 0), [[2, 3]]), ((0.3, 0, 0, 0), [[0, 1], [2, 3]])]:
        assert np.argwhere(np.triu(together.coupled(np.array(cfos)), 1)).tolist() == pairs
    # Half a subcarrier off, this much of the first user's pilots falls on the second's.
    signal = np.fft.ifft(np.diag(pilots[0, 0]), norm="ortho") * np.exp(1j * np.pi * np.arange(256) / 256)
    spilled = np.sum(np.abs(np.fft.fft(signal, norm="ortho")[:, 48:96]) ** 2) / 48
    assert together.model.pilot_overlaps[1, 1, 0] == pytest.approx(spilled, rel=0.01)

    made = simulate(cell, snr_db=30, cfo=(0.1, 0.15, -0.2, 0.1))
    apart = fit(cell, made.frame)
    monkeypatch.setattr("adaf.phy.estimation.pilot_set._APART", -1)
    for one, other in zip(apart.users, fit(cell, made.frame).users, strict=True):
        assert abs(one.cfo - other.cfo) < 0.2 * other.cfo_std


def test_a_faint_far_path_is_found_in_what_the_first_fit_leaves():
    profile = [1, *[0] * 38, 10**-2.3]
    made = simulate(
        replace(WIDE, delay_spread=None, num_taps=40, delay_profile=profile), snr_db=20, num_blocks=1
    )
    noise = made.truth.noise_variance / np.mean(np.abs(made.frame) ** 2)
    assert outcome(untrained(made), made.frame).fit.noise == pytest.approx(noise, rel=0.05)


def ports():
    """Four users as on 5G's first ports: two combs that carry one sequence, and two cover codes."""
    pilots = np.zeros((4, 12, 144), complex)
    for block in (2, 11):
        pilots[:, block] = np.repeat(qpsk_pilot(72, block), 2)
    pilots[:2, :, ::2] = pilots[2:, :, 1::2] = 0
    pilots[1::2] *= np.resize([-1, -1, 1, 1], 144)
    sizes = {"num_subcarriers": 256, "cp_length": 18, "active_subcarriers": range(-72, 72)}
    return cell_of(pilots, 0 * pilots.real, num_antennas=32, **sizes)


def without_refinement(name):
    kept = tuple(step for step in acquisition._REFINEMENTS if step.__name__ != name)
    return acquisition, "_REFINEMENTS", kept


@pytest.mark.parametrize(
    ("make", "without", "tolerance"),
    [
        (
            lambda: simulate(Scenario.preset("fig4", power_db=(10, -10, 5, -5, 7, -7, 0, 2, -2)), snr_db=-5),
            (acquisition, "_latecomers", lambda *_: {}),
            0.15,
        ),
        (
            lambda: simulate(
                Scenario(aoa_deg=(88, 89, 90, 90.5, 91, 92), angular_spread_deg=1, num_antennas=32),
                snr_db=30,
                seed=3,
            ),
            without_refinement("_with_hidden_users"),
            0.05,
        ),
        (
            lambda: simulate(ports(), snr_db=0, seed=6, max_cfo=0.48, delay_spread=1.0, arrival=1.0),
            without_refinement("_on_next_turn"),
            0.01,
        ),
        (
            lambda: simulate(cover_codes(), snr_db=15, seed=122, max_cfo=0.45, delay_spread=0.7, arrival=1.0),
            (PilotScan, "_parted", lambda *_: []),
            0.01,
        ),
    ],
    ids=["a weak user", "collinear users", "a wrong turn", "users who pass for each other"],
)
def test_each_further_search_saves_a_frame(make, without, tolerance, monkeypatch):
    made = make()
    assert worst_error(fit(made.cell, made.frame), made.truth) < tolerance
    monkeypatch.setattr(*without)
    assert worst_error(fit(made.cell, made.frame), made.truth) > tolerance


@pytest.mark.parametrize("snr_db", [-5, 0, 10])
def test_channels_for_detection_are_shrunk_as_their_noise_asks(snr_db):
    made = simulate("fig4", snr_db=snr_db, num_blocks=1)
    taps = outcome(made.cell, made.frame).fit.taps() * np.sqrt(np.mean(np.abs(made.frame) ** 2))
    # An LMMSE estimate is orthogonal to its error.
    gains = np.abs(np.sum(taps.conj() * made.truth.channels, axis=(1, 2))) / np.sum(np.abs(taps) ** 2, (1, 2))
    assert gains.mean() == pytest.approx(1, abs=0.04)
