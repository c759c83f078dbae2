"""Faults of the radio: the result stands, and a warning names them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf import InputError, Layout, Receiver, Scenario, simulate
from adaf.phy.intake.screening import screen
from tests.slips.helpers import codes, detail, noise


def replaced(frame, antennas, values):
    changed = frame.copy()
    changed[..., antennas] = values
    return changed


def clipped(frame, level):
    return np.clip(frame.real, -level, level) + 1j * np.clip(frame.imag, -level, level)


FAULTS = {
    "dead": (lambda f: replaced(f, [3, 8, 9, 10], 0), "dead_antennas", "antennas 3, 8-10"),
    "stuck": (lambda f: replaced(f, [31], 5 - 5j), "dead_antennas", "antenna 31"),
    "quiet": (
        lambda f: replaced(f, [4, 20], 0.18 * noise(4, 64, 2)),
        "noise_only_antennas",
        "antennas 4, 20",
    ),
    "loud": (lambda f: replaced(f, [0], 50 * noise(4, 64, 1)), "noise_only_antennas", "antenna 0 "),
    "clipped": (lambda f: clipped(f, 2.2), "clipping", "are clipped"),
    "adc": (
        lambda f: np.round(clipped(f * 15000 + 0.5 + 0.5j, 32767.5) - 0.5 - 0.5j),
        "clipping",
        "are clipped",
    ),
    "one clipped": (lambda f: replaced(f, 7, clipped(f[..., 7], 1)), "clipping", "antenna 7 "),
    "common dc": (lambda f: f + 1 + 1j, "dc_offset", "the antennas"),
    "own dc": (lambda f: f + 5 * noise(32), "dc_offset", "the antennas"),
    "one dc": (lambda f: replaced(f, 6, f[..., 6] + 3), "dc_offset", "antenna 6"),
}


@pytest.mark.parametrize("method", ["adaf", "joint"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_the_frame_decodes(made, fault, method):
    spoil, code, words = FAULTS[fault]
    receiver, frame = Receiver(made.cell), spoil(made.frame)
    estimate, detection = receiver.estimate(frame[0], method=method), receiver.detect(frame, method=method)
    assert words in detail(estimate, code)
    assert words in detail(detection, code)
    assert [user.cfo for user in estimate.users] == pytest.approx(made.truth.cfo, abs=0.02)
    assert np.mean([user.bits for user in detection.users] != made.truth.bits) < (
        0.03 if method == "adaf" else 2e-3
    )


def test_taking_off_dc_leaves_the_symbols_on_subcarrier_zero():
    made = simulate("fig4", snr_db=20)
    clean = screen(made.frame + 3 * noise(128), made.cell, (), field="frame")
    harm, harm_of_the_mean = (
        np.var(clean.frame / clean.gain - made.frame),
        np.var(made.frame.mean(axis=(0, 1))),
    )
    assert harm < 0.05 * harm_of_the_mean


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda f: replaced(f, [5], np.std(f) * noise(64, 1)), "noise_only_antennas"),
        (lambda f: f + 0.1 * np.std(f) * noise(32), "dc_offset"),
    ],
)
def test_faults_that_hide_in_the_signal_show_in_the_joint_fit(spoil, code):
    made = simulate(Scenario(aoa_deg=(50, 100), num_antennas=32), snr_db=30)
    assert code in codes(Receiver(made.cell).estimate(spoil(made.frame[0])))


@pytest.mark.parametrize("seed", range(3))
def test_clipping_is_named_after_a_mixer_has_turned_its_axes(seed):
    made = simulate(
        Scenario(aoa_deg=(50, 100), num_antennas=4, modulation="64qam"), snr_db=35, num_blocks=6, seed=seed
    )
    turn = np.exp(0.08j * np.arange(len(made.stream)))[:, None]
    stream = clipped(made.stream * turn, 0.7 * made.stream.std()) / turn
    assert "moduli" in detail(Receiver(made.cell).detect(np.round(3000 * stream)), "clipping")


def test_a_q_that_copies_i_is_named_alone(made):
    detection = Receiver(made.cell).detect(made.frame.real * (1 + 1j))
    assert "Q copies I" in detail(detection, "real_samples")
    assert set(codes(detection)) <= {"real_samples", "blocks_lost", "phase_ambiguous"}


@pytest.mark.parametrize(("count", "sample"), [(10, 0), (10, 40), (23, 20), (37, 30), (-12, 50), (100, 30)])
def test_lost_samples_are_placed_at_their_own_block(count, sample):
    made, at = simulate("fig4", snr_db=15, num_blocks=10, seed=abs(count)), 3 * 80 + sample
    stream = np.concatenate([made.stream[:at], made.stream[at + count :]])
    detection = Receiver(made.cell).detect(stream, layout=Layout(start=0, num_blocks=8))
    (named,) = [warning for warning in detection.warnings if warning.code == "samples_lost"]
    assert named.blocks == (3,)
    assert (f"{abs(count)} sample(s) were" in named.detail) == (count < 64 and sample > 0)
    assert set(codes(detection)) <= {"samples_lost", "blocks_lost", "phase_ambiguous"}


@pytest.mark.parametrize("late", [12, 20])
def test_a_late_frame_has_lost_no_samples(late):
    made = simulate("fig4", snr_db=15, num_blocks=8)
    detection = Receiver(made.cell).detect(np.roll(made.stream, late, 0), layout=Layout(start=0))
    assert codes(detection) == ["timing_offset"]


def test_ignored_antennas_may_hold_anything_and_get_no_weight(made):
    block = replaced(made.frame[0], [2, 30], [np.nan, 1e20])
    estimate = Receiver(made.cell).estimate(block, ignore_antennas=[30, 2])
    assert codes(estimate) == ["antennas_ignored"]
    assert [user.cfo for user in estimate.users] == pytest.approx(made.truth.cfo, abs=0.01)
    assert not estimate.users[0].weights[[2, 30]].any()
    for antennas in ([32], [-1], [1.5], range(32)):
        with pytest.raises(InputError, match="ignore_antennas"):
            Receiver(made.cell).estimate(block, ignore_antennas=antennas)


@given(
    st.integers(0, 3),
    st.integers(0, 63),
    st.integers(1, 31),
    st.sampled_from([np.nan, np.inf, complex(0, -np.inf)]),
)
def test_nan_or_infinity_is_refused_by_antenna_and_sample(made, block, sample, antenna, value):
    frame = made.frame.copy()
    frame[block, sample, antenna] = value
    kind = "NaN" if np.isnan(value) else "infinity"
    with pytest.raises(InputError, match=f"{kind} at antenna {antenna}, sample {sample} of block {block} "):
        Receiver(made.cell).detect(frame, ignore_antennas=[0])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (np.zeros_like, "is all zeros"),
        (np.ones_like, "constant on every antenna"),
        (lambda f: f * np.arange(4)[:, None, None], "first block of frame is all zeros"),
        (lambda f: f.astype(complex) * 1e200, "wrong type"),
    ],
)
def test_a_frame_without_a_signal_is_refused(made, spoil, words):
    with pytest.raises(InputError, match=words):
        Receiver(made.cell).detect(spoil(made.frame))


@given(st.integers(1, 3), st.integers(1, 9), st.floats(-20, 20), st.integers(0, 99))
def test_screening_only_scales_a_healthy_frame(blocks, antennas, exponent, seed):
    made = simulate(Scenario(aoa_deg=(70, 120), num_antennas=antennas), num_blocks=blocks, seed=seed)
    frame = made.frame.astype(complex) * 10**exponent
    clean = screen(frame, made.cell, (), field="frame")
    assert clean.warnings == ()
    assert clean.gain == pytest.approx(np.mean(np.abs(frame) ** 2) ** -0.5, rel=1e-5)
    assert np.allclose(clean.frame, frame * clean.gain, atol=1e-5)
