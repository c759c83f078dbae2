"""Programs written against release 3f02001, which passes these tests too. They use only its public names."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from adaf import Cell, InputError, Layout, Receiver, Scenario, User, simulate, simulate_pusch, train
from adaf.nr import Carrier, Grant, decode_pusch, transmit

SCENARIO = Scenario(aoa_deg=(50, 90, 130), num_antennas=32)
CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=256, num_prb=12)
GRANTS = [
    Grant(user_id=name, rnti=7 + k, num_prb=12, mcs_index=9, dmrs_ports=[k]) for k, name in enumerate("ab")
]


@pytest.fixture(scope="module")
def made():
    return simulate(SCENARIO, snr_db=25, num_blocks=4, seed=5)


def test_a_seed_gives_the_same_frame(made):
    np.testing.assert_allclose(made.truth.cfo, [-0.0987385, -0.1704404, 0.127751], atol=1e-6)
    np.testing.assert_allclose(made.frame[3, 7, 1], -0.31484 - 1.54293j, atol=1e-4)


@pytest.mark.parametrize("method", ["joint", "adaf", "jsfa", "ug", "rmce-iic"])
def test_estimates_and_detections_keep_their_shapes_types_and_units(made, method):
    receiver = Receiver(made.cell)
    estimate = receiver.estimate(made.frame[0], method=method)
    detection = receiver.detect(made.frame, method=method, include_llrs=True, include_block_sinr=True)
    assert (estimate.method, estimate.warnings, detection.warnings) == (method, (), ())
    for k, (first, user) in enumerate(zip(estimate.users, detection.users, strict=True)):
        assert (first.user_id, first.status, user.status) == (f"u{k}", "ok", "ok")
        assert first.cfo == pytest.approx(made.truth.cfo[k], abs=0.02)
        assert user.cfo_hz == pytest.approx(user.cfo * made.cell.subcarrier_spacing_hz)
        assert (first.weights.dtype, len(first.weights)) == (np.complex64, 32)
        assert (user.symbols.dtype, user.bits.dtype, user.llrs.dtype) == (np.complex64, np.uint8, np.float32)
        assert (user.symbols.shape, user.equalized, user.block_sinr_db[0]) == ((3, 64), None, None)
        np.testing.assert_array_equal(user.bits, made.truth.bits[k])
        np.testing.assert_array_equal(user.bits, user.llrs < 0)


def test_streams_are_cut_from_0_or_from_a_stated_or_found_start(made):
    receiver, late = Receiver(made.cell), np.pad(made.stream, [(37, 0), (0, 0)])
    for stream, start, codes in ((made.stream, None, []), (late, 37, []), (late, "auto", ["start_found"])):
        detection = receiver.detect(stream.T, layout=Layout(axes="MN", start=start), user_ids=["u1"])
        assert [warning.code for warning in detection.warnings] == codes
        np.testing.assert_array_equal(detection.users[0].bits, made.truth.bits[1])


def test_training_returns_a_new_cell_with_angles(made):
    bare = replace(made.cell, users=[User(user.user_id, user.pilot) for user in made.cell.users])
    assert {user.status for user in Receiver(bare).estimate(made.frame[0], method="adaf").users} == {
        "untrained"
    }
    for trained in (train(bare, soundings=made.soundings), train(bare, frame=made.frame)):
        assert isinstance(trained.cell, Cell)
        assert [user.aoa_deg for user in trained.cell.users] == pytest.approx(SCENARIO.aoa_deg, abs=3)
    assert bare.users[0].aoa_deg is None


def test_refusals_and_statuses_keep_their_codes(made):
    receiver, block = Receiver(made.cell), made.frame[0]
    for code, samples in {
        "wrong_shape": block[:, :5],
        "not_complex": block.real,
        "all_zeros": 0 * block,
        "non_finite": block * np.nan,
    }.items():
        with pytest.raises(InputError) as caught:
            receiver.estimate(samples)
        assert (caught.value.code, isinstance(caught.value, ValueError)) == (code, True)
    assert {(user.status, user.cfo) for user in receiver.estimate(block.conj()).users} == {
        ("spectrum_inverted", None)
    }
    quiet = simulate(replace(SCENARIO, silent_users=(1,)), snr_db=25, seed=5)
    assert [user.status for user in Receiver(quiet.cell).detect(quiet.frame).users] == [
        "ok",
        "not_detected",
        "ok",
    ]


def test_slots_decode_from_the_simulator_and_from_the_transmitter():
    slot = simulate_pusch(CARRIER, GRANTS, num_antennas=4, snr_db=25, seed=5)
    result = decode_pusch(slot.samples, slot.carrier, slot.grants, include_llrs=True)
    assert result.warnings == ()
    for user, sent, grant in zip(result.users, slot.truth.users, GRANTS, strict=True):
        assert (user.status, user.crc_ok, user.llrs.shape) == ("ok", True, (grant.num_coded_bits,))
        assert user.cfo == pytest.approx(sent.cfo, abs=2e-3)
        np.testing.assert_array_equal(user.transport_block, np.ravel(sent.transport_block))
    block = result.users[0].transport_block
    samples = np.pad(transmit(CARRIER, GRANTS[0], block).samples.reshape(-1, 1), [(50, 50), (0, 0)])
    again = decode_pusch(samples, CARRIER, GRANTS[:1], start="auto")
    assert abs(again.start - 50) <= CARRIER.prefixes[1] // 2
    np.testing.assert_array_equal(again.users[0].transport_block, block)


def test_a_script_of_commands(tmp_path):
    def adaf(*arguments):
        command = [sys.executable, "-m", "adaf", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    assert adaf("simulate", "f.npy", "--num-blocks", "2").returncode == 0
    reply = json.loads(adaf("estimate", "f.npy", "--cell", "f.cell.json", "--user", "u2", "--json").stdout)
    assert [(user["user_id"], user["status"]) for user in reply["users"]] == [("u2", "ok")]
    refused = adaf("estimate", "f.npy", "--cell", "f.cell.json", "--user", "nobody")
    assert (refused.returncode, refused.stdout, "[unknown_user]" in refused.stderr) == (1, "", True)
