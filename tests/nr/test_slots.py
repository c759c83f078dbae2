"""Whole slots, from samples to transport blocks."""

import re
from pathlib import Path

import numpy as np
import pytest

from adaf import InputError, simulate_pusch
from adaf.nr import decode_pusch, transmit
from tests.nr import slots
from tests.nr.slots import CASES, carrier_with, grant_with, noise, random_block, random_slot, reference_slot


@pytest.mark.parametrize("letter", CASES)
def test_the_reference_slots_decode_whole(reference_data, letter):
    folder, carrier, grants = reference_slot(reference_data, letter)
    truth, users = (
        np.load(folder / "truth.npz"),
        decode_pusch(np.load(folder / "samples.npy"), carrier, grants).users,
    )
    for user in users:
        assert np.array_equal(user.transport_block, truth[f"transport_block_{user.user_id}"])
    errors = [user.cfo for user in users] - truth["cfo"]
    assert np.sqrt(np.mean(errors**2)) < (1e-2 if letter == "e" else 1e-3)


@pytest.mark.parametrize("seed", range(30))
def test_any_grant_decodes_with_a_large_cfo(seed):
    (carrier, grant), rng = random_slot(seed), np.random.default_rng(seed)
    block, cfo = random_block(grant), rng.uniform(-0.4, 0.4)
    samples = noise(rng, (8, grant.num_layers), 1) @ transmit(carrier, grant, block).samples
    samples = np.pad(samples, ((0, 0), (102, 0))) * np.exp(
        2j * np.pi * cfo * np.arange(102 + carrier.num_samples) / carrier.fft_size
    )
    (user,) = decode_pusch(samples + noise(rng, samples.shape, 1e-3), carrier, [grant], start=100).users
    assert (user.status, user.crc_ok) == ("ok", True)
    assert np.array_equal(user.transport_block, block)
    assert user.cfo == pytest.approx(cfo, abs=5e-3)
    assert user.delay == pytest.approx(2, abs=1)


def test_noise_alone_gives_no_block_and_no_start():
    carrier, samples = carrier_with(), noise(np.random.default_rng(0), (4, 6000), 1)
    (user,) = decode_pusch(samples, carrier, [grant_with()]).users
    assert (user.status, user.transport_block) == ("not_detected", None)
    with pytest.raises(InputError, match="no grant's DM-RS"):
        decode_pusch(samples, carrier, [grant_with()], start="auto")


def test_the_manuals_example():
    page, names = (Path(slots.__file__).parents[2] / "docs/nr.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert np.array_equal(names["user"].transport_block, names["block"])
    assert names["user"].cfo_hz == pytest.approx(9000, abs=30)


@pytest.mark.parametrize(("seed", "snr_db"), [(4, 0), (18, 6), (46, 0), (58, 0)])
def test_a_neighbour_on_the_next_comb_holds_nobody_on_a_wrong_turn(seed, snr_db):
    cfos = np.random.default_rng(seed).uniform(-0.48, 0.48, 4).tolist()
    made = simulate_pusch("nr-terrestrial", snr_db=snr_db, seed=seed, cfo=cfos, num_antennas=32)
    users = decode_pusch(made.samples, made.carrier, made.grants).users
    assert [user.crc_ok for user in users] == [True] * 4
    assert [user.cfo for user in users] == pytest.approx(cfos, abs=3e-3)
