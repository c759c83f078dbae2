"""NR slots that are misstated or damaged: the true cause is named, with its value, and no other."""

import sys
from dataclasses import asdict, replace

import numpy as np
import pytest

from adaf import InputError
from adaf.nr import Carrier, Grant, decode_pusch, receiver
from adaf.nr.diagnosis import causes
from adaf.phy.interruption import watched
from benchmarks.slot_causes import TROUBLES, send
from tests.slips.helpers import codes, detail, noise

SMALL = {
    "users": 1,
    "num_prb": 12,
    "carrier": {"fft_size": 256, "num_prb": 18, "subcarrier_spacing_hz": 30e3},
}


def small(seed=0, **changes):
    return send(np.random.default_rng(seed), **SMALL | changes)


def causes_of(result):
    return [warning for warning in result.warnings if warning.code != "start_found"]


@pytest.fixture
def trials(monkeypatch):
    """The calls of the slot receiver."""
    calls, receive_all = [], receiver.receive_all
    monkeypatch.setattr(receiver, "receive_all", lambda *given: calls.append(given) or receive_all(*given))
    return calls


@pytest.mark.parametrize(
    "name", [name for name in TROUBLES if name not in ("none", "late", "slot number", "cut off")]
)
def test_a_trouble_is_named_alone_with_its_value(name):
    code, make = TROUBLES[name]
    slot = make(np.random.default_rng(1))
    # A search has to find what a stated start does, and more.
    result = slot.decode(start="auto")
    assert {warning.code for warning in causes_of(result)} == {code}
    for warning in causes_of(result):
        assert slot.values.items() <= warning.values.items()
        assert slot.symbol is None or warning.blocks == (slot.symbol,)
        assert len(warning.fields) <= 4
    for user, block in zip(result.users, slot.blocks, strict=True):
        assert user.transport_block is None or np.array_equal(user.transport_block, block)


@pytest.mark.parametrize("seed", range(12))
def test_a_healthy_slot_draws_no_warning_and_no_trial(seed, trials):
    result = send(np.random.default_rng(seed)).decode()
    assert all(user.crc_ok for user in result.users)
    assert (result.warnings, len(trials)) == ((), 1)


def test_a_search_that_meets_another_slot_is_refused_with_its_number():
    slot = small()
    slot = slot.with_carrier(slot_number=slot.carrier.slot_number + 3)
    (warning,) = slot.decode().warnings
    assert (warning.code, warning.values) == ("wrong_slot_number", slot.values)
    with pytest.raises(InputError, match=f"fits with slot_number {slot.values['slot_number']},") as caught:
        slot.decode(start="auto")
    assert caught.value.code == "pilots_not_found"


@pytest.mark.parametrize(
    ("rows", "words"), [(slice(150, None), r"1[45]\d samples before"), (slice(-450), "missing")]
)
def test_a_search_that_meets_part_of_the_slot_is_refused_with_that(rows, words):
    slot = small().with_stream(lambda y: np.pad(y, [(0, 600) if rows.start else (600, 0), (0, 0)])[rows])
    with pytest.raises(InputError, match=words):
        slot.decode(start="auto")
    assert codes(slot.decode()) == ["slot_cut_off" if rows.start else "timing_offset"]


@pytest.mark.parametrize("late", [100, 128, 200, 700])
def test_lateness_that_aliases_on_the_comb_is_measured_and_decoded(late):
    slot = small()
    usual = slot.decode().users[0].delay
    result = slot.with_stream(lambda y: np.pad(y, [(late, 0), (0, 0)])).decode()
    assert np.array_equal(result.users[0].transport_block, slot.blocks[0])
    assert result.users[0].delay == pytest.approx(late + usual, abs=0.5)
    assert codes(result) == ["timing_offset"]
    assert "later" in detail(result, "timing_offset")


def test_a_wrong_frequency_that_the_crc_survives_is_named_and_the_cfo_is_right():
    slot = small(mcs_index=4)
    right = slot.decode().users[0]
    result = slot.with_carrier(carrier_frequency_hz=slot.carrier.carrier_frequency_hz + 1200).decode()
    assert result.users[0].crc_ok
    assert result.users[0].cfo == pytest.approx(right.cfo, abs=2e-3)
    assert codes(result) == ["wrong_carrier_frequency"]
    assert any(f"about +{hertz} Hz" in result.warnings[0].detail for hertz in range(1150, 1251))


def test_the_value_for_max_cfo_decodes_the_slot_even_past_a_search_of_4():
    slot = small().with_stream(lambda y: y * np.exp(2j * np.pi * 9.3 / 256 * np.arange(len(y)))[:, None])
    slot = slot.with_stream(lambda y: np.pad(y, [(500, 90), (0, 0)]))
    result = slot.decode(start="auto")
    (warning,) = causes_of(result)
    assert (result.users[0].status, result.users[0].cfo) == ("cfo_out_of_range", None)
    result = replace(slot, **warning.values).decode(start="auto")
    assert result.users[0].crc_ok
    assert result.users[0].cfo == pytest.approx(9.3, abs=0.06)


def test_one_cause_behind_another_is_found():
    slot = small()
    right = slot.grants[0]
    result = slot.with_grants(dmrs_scrambling_id=40000, rnti=7).decode()
    assert [warning.values for warning in result.warnings] == [
        {"dmrs_scrambling_id": right.dmrs_scrambling_id},
        {"rnti": right.rnti},
    ]


def test_one_users_slip_leaves_the_other_alone():
    slot = next(each for seed in range(9) if len((each := send(np.random.default_rng(seed))).grants) == 2)
    result = slot.with_grants(1, rnti=1).decode()
    assert [(warning.code, warning.user_ids) for warning in result.warnings] == [("wrong_grant", ("u0",))]
    assert result.users[1].crc_ok


def test_a_dead_antenna_is_named_and_is_not_taken_for_clipping():
    slot = small().with_stream(lambda y: np.hstack([y, 0 * y[:, :1]]))
    assert codes(slot.decode()) == ["dead_antennas"]
    assert codes(slot.with_stream(np.conj).decode()) == ["dead_antennas", "spectrum_inverted"]


def test_noise_is_not_searched(trials):
    slot = small().with_stream(lambda y: noise(*y.shape))
    result = slot.decode()
    assert (codes(result), result.users[0].status, len(trials)) == (["no_pilots_found"], "not_detected", 1)


def test_a_signal_that_no_cure_fits_has_an_unknown_cause():
    slot = small()
    other = send(np.random.default_rng(0), **SMALL, transform_precoding=True, dmrs_scrambling_id=5)
    assert codes(replace(slot, stream=other.stream).decode()) == ["cause_unknown"]


def test_without_diagnosis_nothing_is_tried(trials):
    assert (small().with_grants(rnti=1).decode(diagnose=False).warnings, len(trials)) == ((), 1)


def test_a_spent_budget_leaves_what_was_seen(monkeypatch, trials):
    monkeypatch.setattr(causes, "_WORK", 0)
    monkeypatch.setattr(causes, "_LEAST_TRIALS", 0)
    assert (codes(small().with_grants(rnti=1).decode()), len(trials)) == (["crc_failed"], 1)


def test_a_diagnosis_can_be_stopped(trials):
    def stop_on_trial():
        if len(trials) > 1:
            raise TimeoutError

    with watched(stop_on_trial), pytest.raises(TimeoutError):
        small().with_grants(rnti=1).decode()


def test_slips_made_by_another_transmitter(reference_data, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(reference_data / "trouble"), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import slips

    for slip in slips.slips(np.random.default_rng(0)):
        request = {**slip.request}
        carrier, grants = Carrier(**request.pop("carrier")), [Grant(**user) for user in request.pop("users")]
        try:
            result = decode_pusch(slip.samples, carrier, grants, **request)
            reply, block = asdict(result), result.users[0].transport_block
        except InputError as error:
            reply, block = {"code": error.code, "detail": error.detail}, None
        assert slips.judge(slip, reply, block) is None, slip.name
