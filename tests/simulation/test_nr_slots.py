"""The simulator's NR slots, against the plain transmitter."""

import numpy as np
import pytest

from adaf import InputError, simulate_pusch
from adaf.nr import transmit
from tests.nr.slots import carrier_with, grant_with, random_block, random_slot


def fit(sent, samples):
    """Return the gains [layers, M] that best turn `sent` into `samples`, and the share that they leave."""
    gains = np.linalg.lstsq(sent.T, samples.T)[0]
    return gains, np.linalg.norm(samples.T - sent.T @ gains) / np.linalg.norm(samples)


@pytest.mark.parametrize("seed", range(8))
def test_a_flat_channel_gives_the_transmitters_slots_turned_by_one_cfo(seed):
    carrier, grant = random_slot(seed)
    made = simulate_pusch(
        carrier, [grant], snr_db=None, num_slots=3, seed=seed, num_antennas=4, delay_spread=0
    )
    (user,) = made.truth.users
    slots = [transmit(carrier.after(index), grant, block) for index, block in enumerate(user.transport_block)]
    sent = np.hstack([slot.samples for slot in slots])
    turned = sent * np.exp(2j * np.pi * user.cfo * np.arange(sent.shape[1]) / carrier.fft_size)
    assert fit(turned, made.samples)[1] < 1e-4
    assert np.array_equal(user.coded_bits, [slot.coded_bits for slot in slots])


def test_uci_and_a_given_block_are_sent():
    carrier, grant = (
        carrier_with(),
        grant_with(redundancy_version=2, uci={"harq_ack_bits": 2, "csi1_bits": 20}),
    )
    block = random_block(grant)
    (user,) = simulate_pusch(carrier, [grant], num_antennas=1, transport_blocks={"ue": block}).truth.users
    sent = transmit(carrier, grant, block, harq_ack=user.harq_ack, csi1=user.csi1)
    assert np.array_equal(user.transport_block, block)
    assert np.array_equal(user.coded_bits, sent.coded_bits)
    assert user.csi2 is None


def test_layers_share_their_phase_noise_and_fade_apart():
    carrier, grant = carrier_with(), grant_with(dmrs_ports=[0, 1])
    options = {"snr_db": None, "num_antennas": 8, "delay_spread": 0}
    plain = simulate_pusch(carrier, [grant], cfo=[0], **options)
    noisy = simulate_pusch(carrier, [grant], phase_noise_deg=20, cfo_drift=0.1, **options)
    # One oscillator changes no sample's size.
    assert np.allclose(np.abs(noisy.samples), np.abs(plain.samples), atol=1e-4)
    assert not np.allclose(noisy.samples, plain.samples, atol=0.1)
    gains = fit(transmit(carrier, grant, plain.truth.users[0].transport_block).samples, plain.samples)[0]
    assert np.linalg.cond(gains) < 30


def test_the_snr_is_per_resource_element():
    carrier, grant = carrier_with(), grant_with(num_prb=6)
    options = {"num_antennas": 256, "angular_spread_deg": 90, "num_paths": 200}
    clean, noisy = (simulate_pusch(carrier, [grant], snr_db=snr, **options).samples for snr in (None, 7))
    signal = np.mean(np.abs(clean) ** 2) * carrier.fft_size / 72
    assert 10 * np.log10(signal / np.mean(np.abs(noisy - clean) ** 2)) == pytest.approx(7, abs=0.7)


@pytest.mark.parametrize(
    ("arguments", "changes", "words"),
    [
        (["fig4"], {}, "nr-large-cfo"),
        ([carrier_with()], {}, "0 grants"),
        (["nr-large-cfo"], {"num_subcarriers": 64}, "num_subcarriers given with a carrier"),
        (["nr-large-cfo"], {"aoa_deg": [90]}, "one a grant"),
        (["nr-large-cfo"], {"num_slots": 0}, "num_slots"),
        (["nr-large-cfo"], {"transport_blocks": {"u9": [1]}}, "transport_blocks names"),
        (["nr-large-cfo"], {"transport_blocks": {"u0": [1]}}, "transport_blocks of user 'u0'"),
    ],
)
def test_a_mistake_is_named(arguments, changes, words):
    with pytest.raises(InputError, match=words):
        simulate_pusch(*arguments, **changes)
