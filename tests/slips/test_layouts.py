"""Arrangements of one frame that must give the frame back, and those that must be refused."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

from adaf import Cell, InputError, Receiver, Scenario, User, simulate
from adaf.phy.intake.framing import Layout, to_frame
from adaf.store.wire import parse_cell
from tests.slips.helpers import codes, detail, noise


def framed(samples, cell, **layout):
    return to_frame(samples, cell, Layout(**layout), field="frame", min_blocks=2)


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
@pytest.mark.parametrize("prefix", [False, True])
def test_any_order_of_axes_with_or_without_the_prefix(made, order, prefix):
    blocks = made.stream.reshape(4, 80, 32) if prefix else made.frame
    assert np.array_equal(framed(blocks.transpose(order), made.cell).frame, made.frame)


@given(st.integers(0, 1500), st.integers(0, 400), st.booleans(), st.booleans())
def test_a_stream_with_anything_before_and_after(made, before, after, stated, antennas_first):
    quiet = noise(before + after, 32) * made.truth.noise_variance**0.5
    stream = np.concatenate([quiet[:before], made.stream, quiet[before:]])
    result = framed(stream.T if antennas_first else stream, made.cell, start=before if stated else "auto")
    assert np.array_equal(result.frame, made.frame)
    assert ("trailing_samples" in codes(result)) == (after >= 80)
    assert stated or detail(result, "start_found").endswith(f"start={before}")


@pytest.mark.parametrize("blocks", [2, 4, 5])
@pytest.mark.parametrize("trailing", [0, 16, 32])
@pytest.mark.parametrize("prefix", [False, True])
def test_the_pilots_tell_whether_the_prefix_is_on_when_the_length_cannot(blocks, trailing, prefix):
    made = simulate(Scenario(aoa_deg=(60, 110), num_antennas=8), num_blocks=blocks)
    stream = made.stream if prefix else made.frame.reshape(-1, 8)
    assert np.array_equal(framed(np.pad(stream, [(0, trailing), (0, 0)]), made.cell).frame, made.frame)


@pytest.mark.parametrize("trailing", [0, 16])
def test_a_stream_that_begins_just_after_its_first_prefix(made, trailing):
    stream = np.pad(made.stream[16:], [(0, trailing), (0, 0)])
    assert np.array_equal(framed(stream, made.cell).frame, made.frame)


@pytest.mark.parametrize("snr_db", [-5, 30, None])
def test_the_start_is_found_exactly_among_nine_users_and_faults(snr_db):
    made = simulate("fig4", snr_db=snr_db, num_blocks=3)
    stream = np.concatenate([made.stream[100:], made.stream]) + 2
    stream[:, 5], stream[:, 9] = 100 * noise(380), np.nan
    assert detail(framed(stream, made.cell, start="auto"), "start_found").endswith("start=140")


@pytest.mark.parametrize("scale", [1e-25, 1e-9, 32768, 1e25])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_scale_and_memory_order_change_nothing(made, scale, dtype):
    receiver = Receiver(made.cell)
    block = np.asfortranarray(made.frame[0].astype(dtype) * scale)
    block.flags.writeable = False
    for clean, scaled in zip(
        receiver.estimate(made.frame[0]).users, receiver.estimate(block).users, strict=True
    ):
        assert scaled.cfo == pytest.approx(clean.cfo, abs=1e-5)
        assert np.linalg.norm(block @ scaled.weights) == pytest.approx(
            np.linalg.norm(made.frame[0] @ clean.weights), rel=1e-2
        )


def test_a_square_block_takes_axes_and_is_diagnosed_without():
    made = simulate(Scenario(aoa_deg=(60, 110), num_antennas=64))
    receiver, block = Receiver(made.cell), made.frame[0].T
    stated = receiver.estimate(block, layout=Layout(axes="MN"))
    assert [user.cfo for user in stated.users] == pytest.approx(made.truth.cfo, abs=0.01)
    assert [user.status for user in receiver.estimate(block).users] == ["axes_swapped"] * 2
    with pytest.raises(InputError, match=r"fits each of \['NMB', 'MNB'\]; state axes"):
        framed(made.frame.transpose(1, 2, 0), made.cell)


@pytest.mark.parametrize(
    ("change", "layout", "code", "words"),
    [
        (lambda frame: frame[..., :31], {}, "wrong_shape", "no axis has 32 antennas"),
        (lambda frame: frame[:, :63], {}, "wrong_shape", "[4, 63, 32]; expected blocks of [64, 32]"),
        (lambda frame: frame[0], {}, "wrong_shape", "1 block(s); expected at least 2"),
        (lambda frame: frame[:0], {}, "wrong_shape", "0 block(s)"),
        (lambda frame: frame.real, {}, "not_complex", "float32"),
        (lambda frame: frame, {"axes": "BMN"}, "wrong_shape", "axes=BMN"),
        (lambda frame: frame, {"axes": "bnm"}, "invalid_value", "expected one of"),
        (lambda frame: frame, {"num_blocks": 5}, "wrong_shape", "expected num_blocks, 5"),
        (lambda frame: frame, {"start": 3}, "wrong_shape", "expected a stream"),
        (lambda frame: frame[0], {"start": 10**30}, "wrong_shape", "64 samples"),
        (lambda frame: noise(300, 32), {}, "wrong_shape", "State prefix, and start"),
        (lambda frame: noise(3000, 32), {"start": "auto"}, "pilots_not_found", "3000 samples"),
        (
            lambda frame: np.tile(frame[1:].reshape(-1, 32), (9, 1)),
            {"start": "auto"},
            "pilots_not_found",
            "check",
        ),
    ],
)
def test_what_cannot_be_a_frame_is_refused(made, change, layout, code, words):
    with pytest.raises(InputError) as caught:
        framed(change(made.frame), made.cell, **layout)
    assert caught.value.code == code
    assert words in caught.value.detail


def sounded_in_turn(repeats):
    """Two users send one pilot symbol `repeats` times each, a pause apart, and then data together."""
    pilot = np.exp(2j * np.pi * np.random.default_rng(1).random(64))
    pilots, mask = np.zeros((2, 2 * repeats + 6, 64), complex), np.zeros((2 * repeats + 6, 64), np.uint8)
    pilots[0, :repeats], pilots[1, repeats + 1 : -5], mask[-4:] = pilot, pilot, 1
    users = [User(f"u{k}", pilot_grid=grid, data_mask=mask) for k, grid in enumerate(pilots)]
    return Cell(num_antennas=16, num_subcarriers=64, cp_length=16, users=users)


@pytest.mark.parametrize("seed", range(8))
def test_a_pilot_symbol_that_repeats_is_found_at_its_first(seed):
    made = simulate(sounded_in_turn(10), snr_db=30, seed=seed)
    stream = np.pad(made.stream, [(160, 200), (0, 0)]) + 0.03 * noise(len(made.stream) + 360, 16)
    (found,) = framed(stream, made.cell, start="auto").warnings
    assert 148 <= found.values["start"] <= 164


@pytest.mark.parametrize("before", [0, 37, 80, 400, 2500])
@pytest.mark.parametrize("repeats", [None, 2, 10])
def test_a_longer_stream_with_no_start_is_read_at_0_or_else_searched(made, repeats, before):
    made = made if repeats is None else simulate(sounded_in_turn(repeats), snr_db=25)
    stream = np.pad(made.stream, [(before, 160), (0, 0)])
    detection = Receiver(made.cell).detect(stream + 0.01 * noise(*stream.shape))
    assert set(codes(detection)) - {"trailing_samples", "untrained"} == ({"start_found"} if before else set())
    assert np.mean(np.array([user.bits for user in detection.users]) != made.truth.bits) < 1e-2


@pytest.mark.parametrize(
    "name", ["mimo_60_145_try_3.mat", "mimo_60_145_try_5.mat", "rx_mimo_data_08_02.mat", "simo_24_32_145.mat"]
)
def test_a_recording_from_the_air_needs_no_start(name, reference_data):
    path = reference_data / "air" / name
    cell = parse_cell(json.loads(path.with_suffix(".cell.json").read_text()))
    detection = Receiver(cell).detect(io.loadmat(path)[io.whosmat(path)[0][0]])
    assert "does not start at sample 0" in detail(detection, "start_found")
    sent = np.load(path.with_suffix(".truth.npz"))["symbols"]
    assert np.mean(np.abs([user.symbols for user in detection.users] - sent) > 1e-3) < 0.025
