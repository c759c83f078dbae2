"""`UplinkReceiver`: what it keeps from slot to slot."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError, simulate_pusch
from adaf.nr import UplinkReceiver, uplink
from tests.nr.slots import carrier_with, grant_with, noise

CARRIER = carrier_with(slot_number=18)
GRANT = grant_with()
LENGTH = CARRIER.num_samples


@pytest.fixture(scope="module")
def made():
    return simulate_pusch(CARRIER, [GRANT], num_slots=4, num_antennas=2, snr_db=25, cfo=[0.2])


@pytest.fixture
def calls(monkeypatch):
    """The grants and options of each call to the stateless receiver."""
    seen, real = [], uplink.decode_pusch

    def spy(samples, carrier, grants, **options):
        seen.append((grants, options))
        return real(samples, carrier, grants, **options)

    monkeypatch.setattr(uplink, "decode_pusch", spy)
    return seen


def slot(made, index, early=0):
    return made.samples[:, index * LENGTH - early : (index + 1) * LENGTH - early]


def test_slots_count_on_across_the_frame_and_start_from_the_last_cfo(made, calls):
    receiver = UplinkReceiver(CARRIER)
    for index in range(3):
        (user,) = receiver.decode(slot(made, index), [GRANT]).users
        assert np.array_equal(user.transport_block, made.truth.users[0].transport_block[index])
    assert (receiver.slot_number, receiver.num_slots) == (1, 3)
    assert calls[0][0][0].cfo_hint is None
    assert calls[-1][0][0].cfo_hint == pytest.approx(0.2, abs=0.005)
    assert receiver.decode(slot(made, 1), [GRANT], slot_number=19).users[0].crc_ok


def test_a_refused_slot_changes_nothing(made):
    receiver = UplinkReceiver(CARRIER)
    with pytest.raises(InputError, match="slot_number"):
        receiver.decode(slot(made, 0), [GRANT], slot_number=20)
    with pytest.raises(InputError, match="whole slot"):
        receiver.decode(slot(made, 0)[:, :900], [GRANT])
    assert (receiver.slot_number, receiver.num_slots) == (18, 0)


def test_drift_is_told_once(made):
    receiver = UplinkReceiver(CARRIER)
    receiver.decode(slot(made, 0), [GRANT])
    receiver.decode(slot(made, 1, early=4), [GRANT])
    assert [receiver.take_drift(), receiver.take_drift()] == [4, 0]


def test_idle_slots_do_not_use_up_the_diagnoses(made, calls):
    receiver, rng = UplinkReceiver(CARRIER), np.random.default_rng(0)
    for _ in range(5):
        assert receiver.decode(noise(rng, (2, LENGTH), 1), [GRANT]).users[0].status == "not_detected"
    assert sum(options["diagnose"] for _, options in calls) == 3
    receiver.decode(slot(made, 0), [replace(GRANT, rnti=1)], slot_number=18)
    assert calls[-1][1]["diagnose"]


def test_the_user_heard_longest_ago_is_forgotten(made, calls, monkeypatch):
    monkeypatch.setattr(uplink, "MAX_USERS", 1)
    other = replace(GRANT, rnti=18)
    second = simulate_pusch(CARRIER, [other], num_antennas=2, snr_db=25).samples
    receiver = UplinkReceiver(CARRIER)
    for samples, grant in [(slot(made, 0), GRANT), (second, other), (slot(made, 0), GRANT)]:
        assert receiver.decode(samples, [grant], slot_number=18).users[0].crc_ok
    assert calls[-1][0][0].cfo_hint is None
