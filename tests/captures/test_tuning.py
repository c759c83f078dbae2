"""Recordings at another rate or frequency, in several files, or a little short."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from adaf import Scenario, simulate
from adaf.captures.samples import Samples
from adaf.captures.sigmf_files import write_sigmf
from adaf.captures.streams import FileStream, Tuning
from adaf.store.wire import cell_to_wire
from tests.captures import slots
from tests.captures.helpers import bits
from tests.captures.slots import CARRIER, LENGTH, RATE, USERS, adaf, blocks, lines, pusch, warned


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recorded(samples, up, down, turns):
    """Resample by SciPy, and move the signal up by so many turns a sample."""
    resampled = signal.resample_poly(samples, up, down, window=("kaiser", 9))
    return resampled * np.exp(2j * np.pi * turns * np.arange(len(resampled)))[:, None]


@settings(max_examples=25, deadline=None)
@given(
    st.sampled_from([25e6, 30.72e6, 100e6 / 3, 61.44e6, 24_999_987]),
    st.integers(300, 3000),
    st.floats(-2e6, 2e6),
)
def test_any_piece_of_a_tone_is_the_tone_at_the_new_rate(rate, start, offset):
    tone = np.exp(2j * np.pi * (7e6 + offset) / rate * np.arange(9000))[:, None] * [1, 1j]
    stored = FileStream(Samples.of("x", tone.dtype, tone.shape, tone.__getitem__))
    stream = Tuning(rate, offset, 18e6, 30.72e6).apply(stored)
    assert stream.ratio == pytest.approx(Fraction(30.72e6 / rate), rel=1e-6)
    times = np.arange(start, start + 500) / float(stream.ratio) / rate
    assert stream.read(start, start + 500) == pytest.approx(
        np.exp(2j * np.pi * 7e6 * times)[:, None] * [1, 1j], abs=2e-3
    )
    assert len(stream.read(len(stream) - 7, len(stream) + 99)) == 7


@pytest.mark.parametrize(
    "words",
    [
        "x.sigmf-meta",
        "x.npy --rate 5M --center 3499.2e6",
        "x.npy --rate 5e6 --center -800k",
        "x.sigmf-meta --start auto",
    ],
)
def test_slots_at_another_rate_and_tuning_keep_their_cfo_against_the_carrier(words):
    sent = slots.simulate("rx.npy --num-slots 3")
    np.save("x.npy", recorded(np.load("rx.npy"), 125, 96, 0.8 / 5))
    write_sigmf(Path("x.sigmf-meta"), np.load("x.npy"), 5e6, 3499.2e6)
    replies = pusch(f"{words} --slot rx.slot.json")
    assert (blocks(replies), warned(replies)) == (sent, set())
    assert [reply["start"] for reply in replies] == pytest.approx([0, 2500, 5000], abs=3)
    assert [user["cfo"] for user in replies[2]["users"]] == pytest.approx(
        np.load("rx.truth.npz")["cfo"][:2], abs=2e-3
    )


def test_the_simulated_radio_has_its_own_rate_tuning_and_clock():
    sent = slots.simulate(
        "rx.sigmf-meta --num-slots 50 --rate 5.76e6 --center 3500.5e6 --clock-ppm 90", USERS[:1]
    )
    replies = pusch("rx.sigmf-meta --slot rx.slot.json --every 7")
    assert blocks(replies) == {key: block for key, block in sent.items() if key[0] % 7 == 0}
    assert replies[-1]["start"] - 49 * 2880 == pytest.approx(42 * 2880 * 90e-6, abs=3)
    text = adaf("pusch rx.sigmf-meta --slot rx.slot.json --max-slots 1").stdout
    assert "shifted by +0.5 MHz and resampled from 5.76 to 3.84 MS/s" in text


@pytest.mark.parametrize(
    ("rate", "tuned", "stated", "code", "found"),
    [
        (32e3, None, 3.5e9, "sample_rate_mismatch", {}),
        (5e6, 3.5e9, 3.5e9, "sample_rate_mismatch", {}),
        (RATE, 70e6, 3.5e9, "tuning_mismatch", {}),
        (RATE, 3.5e9, None, "tuning_mismatch", {"carrier_frequency_hz": 3.5e9}),
        (RATE, 3.5e9, 3500, "tuning_mismatch", {"carrier_frequency_hz": 3.5e9}),
        (RATE, 3.5e9, 3.5e9 - 360e3, "tuning_mismatch", {"carrier_frequency_hz": 3.5e9}),
    ],
    ids=["no rate", "wrong rate", "an IF", "left out", "in MHz", "a PRB low"],
)
def test_where_the_recording_and_the_slot_file_disagree_the_crcs_decide(rate, tuned, stated, code, found):
    sent = slots.simulate("rx.npy --num-slots 2")
    write_sigmf(Path("x.sigmf-meta"), np.load("rx.npy"), rate, tuned)
    Path("x.json").write_text(
        json.dumps({"carrier": CARRIER | {"carrier_frequency_hz": stated}, "users": USERS})
    )
    replies = pusch("x.sigmf-meta --slot x.json")
    assert blocks(replies) == sent
    assert [(each["code"], each["values"]) for each in replies[0]["warnings"]] == [(code, found)]
    assert [user["cfo"] for user in replies[1]["users"]] == pytest.approx(
        np.load("rx.truth.npz")["cfo"][:2], abs=2e-3
    )


@pytest.mark.parametrize(
    ("words", "cause"), [("--rate 2e6", "at 2 MS/s"), ("--center 3501e6", "-1 MHz from its tuning")]
)
def test_a_band_that_does_not_cover_the_carrier_is_refused(words, cause):
    slots.simulate("rx.npy --num-slots 2")
    assert cause in adaf(f"pusch rx.npy --slot rx.slot.json {words}", code=1).stderr


def test_files_that_follow_each_other():
    sent = slots.simulate("rx.npy --num-slots 4")
    for number, piece in zip((9, 10, 11), np.split(np.load("rx.npy"), [1000, 1100]), strict=True):
        piece.tofile(f"part{number}.fc32")
    assert blocks(pusch("part*.fc32 --consecutive --antennas 4 --slot rx.slot.json")) == sent


def test_the_first_and_last_slots_may_lack_a_few_samples_and_more_is_said():
    sent = slots.simulate("rx.npy --num-slots 2")
    np.save("x.npy", np.load("rx.npy")[3:-2])
    replies = pusch("x.npy --slot rx.slot.json --start -3")
    assert (blocks(replies), warned(replies), replies[0]["start"]) == (sent, set(), -3)
    np.save("x.npy", np.load("rx.npy")[: LENGTH + 1000])
    assert "lacks 920 samples of its last slot" in adaf("pusch x.npy --slot rx.slot.json").stdout


@pytest.fixture(scope="module")
def frame():
    band = {"active_subcarriers": [*range(-24, 25)], "subcarrier_spacing_hz": 60e3}
    return simulate(Scenario(aoa_deg=(50, 120), num_antennas=8, num_taps=4, **band), snr_db=28, num_blocks=4)


@pytest.mark.parametrize(
    "words",
    [
        "x.sigmf-meta --carrier 2.4e9 --start auto",
        "x.npy --rate 5e6 --center -500k --start 130 --period 625",
        "x.npy --rate 5e6 --center 2399.5e6 --carrier 2.4e9 --start -495 --period 625",
    ],
)
def test_frames_at_another_rate_and_tuning(frame, words):
    Path("cell.json").write_text(cell_to_wire(frame.cell).model_dump_json())
    np.save("x.npy", recorded(np.tile(np.pad(frame.stream, [(100, 60), (0, 0)]), (3, 1)), 125, 96, 0.1))
    write_sigmf(Path("x.sigmf-meta"), np.load("x.npy"), 5e6, 2399.5e6)
    replies = lines(adaf(f"detect {words} --cell cell.json --num-blocks 4 --json").stdout)
    assert [reply["start"] for reply in replies] == pytest.approx([130, 755, 1380], abs=3)
    for reply in replies:
        assert np.array_equal(bits(reply), frame.truth.bits)
        assert [user["cfo"] for user in reply["users"]] == pytest.approx(frame.truth.cfo, abs=2e-3)
