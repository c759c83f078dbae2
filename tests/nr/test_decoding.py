"""What decode_pusch refuses, and how it finds a slot."""

import numpy as np
import pytest

from adaf import Cell, InputError
from adaf.nr import decode_pusch, transmit
from adaf.nr.samples import as_stream, find_slot
from tests.nr.slots import CASES, carrier_with, grant_with, noise, random_block, reference_slot

CARRIER = carrier_with()
SILENCE = np.zeros((2, CARRIER.num_samples), np.complex64)


def stored_cell(*users, num_antennas=2):
    return Cell(num_antennas=num_antennas, num_subcarriers=64, cp_length=8, antenna_spacing=0.4, users=users)


def test_grants_that_nothing_tells_apart_are_refused():
    grants = [
        grant_with(user_id=name, dmrs_ports=ports)
        for name, ports in zip("abc", [[2], [0, 1], [1]], strict=True)
    ]
    with pytest.raises(
        InputError, match=r"users 'b' and 'c' .* port 1.* dmrs_ports.* dmrs_n_scid"
    ) as refusal:
        decode_pusch(SILENCE, CARRIER, grants)
    assert refusal.value.code == "identical_pilots"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": SILENCE[:, 1:]}, "samples has 3839 samples per antenna; expected a whole slot of 3840"),
        ({"samples": SILENCE.real}, "samples holds float32"),
        ({"samples": SILENCE[None]}, "samples has shape"),
        ({"samples": SILENCE[:0]}, "samples has shape"),
        ({"start": 1}, "start is 1"),
        ({"start": "first"}, "start"),
        ({"max_cfo": -1, "start": "auto"}, "max_cfo"),
        ({"cell": stored_cell(num_antennas=4)}, "4 antennas"),
        ({"grants": []}, "0 grants"),
        ({"grants": [grant_with()] * 2}, "'ue' twice"),
        ({"grants": [grant_with(num_prb=13)]}, "num_prb of user 'ue'"),
    ],
)
def test_bad_calls_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        decode_pusch(**{"samples": SILENCE, "carrier": CARRIER, "grants": [grant_with()], **changes})


@pytest.mark.parametrize("letter", CASES)
def test_the_reference_slots_are_found_in_noise(reference_data, letter):
    folder, carrier, grants = reference_slot(reference_data, letter)
    stream = noise(np.random.default_rng(0), (10000, 32), np.load(folder / "truth.npz")["noise_variance"])
    stream[1500 : 1500 + 7680] = np.load(folder / "samples.npy").T
    # The users of case f are up to 16 samples late.
    assert 1498 <= find_slot(stream, carrier, grants, 0.5)[0] <= (1516 if letter == "f" else 1503)


@pytest.mark.parametrize("precoded", [False, True])
@pytest.mark.parametrize("positions", [0, 1, 3])
def test_the_first_slot_of_a_narrow_user_is_found_on_one_antenna(precoded, positions):
    grant = grant_with(num_prb=3, transform_precoding=precoded, dmrs_additional_position=positions)
    slots = [transmit(CARRIER, grant, random_block(grant, seed)).samples[0] for seed in range(3)]
    stream = np.pad(np.concatenate(slots), (2000, 50))
    stream *= np.exp(2j * np.pi * 0.4 * np.arange(len(stream)) / 256)
    stream += noise(np.random.default_rng(0), stream.shape, 0.1)
    assert 1995 <= find_slot(as_stream(stream, None), CARRIER, [grant], 0.5)[0] <= 2001
