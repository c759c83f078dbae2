"""The transmitter, against outside slots and the standard's plain formulas."""

import numpy as np
import pytest

from adaf import InputError
from adaf.nr import transmit
from adaf.nr.low_papr import low_papr_sequence
from adaf.phy.frame.pilots import gold_sequence
from adaf.phy.frame.qam import modulate
from tests.nr.slots import CASES, carrier_with, grant_with, random_block, random_slot, reference_slot


def plain_gold(length, seed):
    one, two = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        one.append(one[n + 3] ^ one[n])
        two.append(two[n + 3] ^ two[n + 2] ^ two[n + 1] ^ two[n])
    return (np.array(one) ^ np.array(two))[1600 : 1600 + length]


@pytest.mark.parametrize("letter", CASES)
def test_the_reference_slots_are_rebuilt(reference_data, letter):
    folder, carrier, grants = reference_slot(reference_data, letter)
    truth, heard = np.load(folder / "truth.npz"), np.load(folder / "samples.npy").T
    echoes = []
    for grant, cfo in zip(grants, truth["cfo"], strict=True):
        sent = transmit(carrier, grant, truth[f"transport_block_{grant.user_id}"])
        assert np.array_equal(sent.coded_bits, truth[f"coded_bits_{grant.user_id}"])
        turn = np.exp(2j * np.pi * cfo * np.arange(len(heard)) / carrier.fft_size)
        echoes += [np.roll(layer, delay) * turn for layer in sent.samples for delay in range(-4, 32)]
    # Our samples, through the best channel that holds still, leave little but the noise. The DM-RS
    # alone hold 14% of the power.
    basis = np.array(echoes).T
    taps = np.linalg.solve(basis.conj().T @ basis + 1e-3 * np.eye(len(echoes)), basis.conj().T @ heard)
    assert np.var(heard - basis @ taps) < truth["noise_variance"] + 0.05 * np.var(heard)


@pytest.mark.parametrize("seed", [0, 1, 0x5A5A5A5A, 2**31 - 1])
def test_the_gold_sequence(seed):
    assert np.array_equal(gold_sequence(5000, seed), plain_gold(5000, seed))


@pytest.mark.parametrize("seed", range(8))
def test_samples_follow_the_continuous_time_formula(seed):
    """TS 38.211 sections 5.3.1 and 5.4, in seconds from the subframe's start."""
    carrier, grant = random_slot(seed)
    sent, spacing = transmit(carrier, grant, random_block(grant)), carrier.subcarrier_spacing_hz
    slots, unit = spacing // 15000, 1 / 30.72e6
    frequencies = (np.arange(12 * carrier.num_prb) - 6 * carrier.num_prb) * spacing
    start, first, expected = 0.0, 14 * (carrier.slot_number % slots), []
    for symbol in range(first + 14):
        prefix = (144 / slots + 16 * (symbol in (0, 7 * slots))) * unit
        if symbol >= first:
            count = round((prefix + 1 / spacing) * carrier.sample_rate_hz)
            tones = np.exp(
                2j * np.pi * np.outer(frequencies, np.arange(count) / carrier.sample_rate_hz - prefix)
            )
            phase = np.exp(-2j * np.pi * carrier.carrier_frequency_hz * (start + prefix))
            expected.append(sent.grid[:, symbol - first] @ tones * phase / np.sqrt(carrier.fft_size))
        start += prefix + 1 / spacing
    np.testing.assert_allclose(sent.samples, np.concatenate(expected, axis=1), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "port", "offset", "in_frequency", "in_time"),
    [(1, 1, 0, -1, 1), (1, 6, 1, 1, -1), (2, 2, 2, 1, 1), (2, 7, 0, -1, -1), (2, 10, 4, 1, -1)],
)
def test_dmrs_follows_the_mapping_formula(kind, port, offset, in_frequency, in_time):
    carrier = carrier_with(first_common_resource_block=3, slot_number=19)
    grant = grant_with(
        first_prb=2,
        num_prb=4,
        dmrs_type=kind,
        dmrs_length=2,
        dmrs_cdm_groups_without_data=kind + 1,
        dmrs_ports=[port],
        dmrs_n_scid=1,
        dmrs_scrambling_id=60000,
    )
    grid = transmit(carrier, grant, random_block(grant)).grid[0]
    for symbol in (2, 3, 10, 11):
        bits = plain_gold(200, (2**17 * (14 * 19 + symbol + 1) * 120001 + 120001) % 2**31)
        sequence, common = (1 - 2 * bits.reshape(-1, 2)) @ [1, 1j] / np.sqrt(2), np.zeros(400, complex)
        for n, k in np.ndindex(50, 2):
            place = 4 * n + 2 * k + offset if kind == 1 else 6 * n + k + offset
            common[place] = (
                np.sqrt(kind + 1) * in_frequency**k * in_time ** (symbol % 2) * sequence[2 * n + k]
            )
        np.testing.assert_allclose(grid[symbol], np.pad(common[60:108], (24, 72)), atol=1e-6)


def test_the_second_hop_has_the_sequence_of_its_own_prbs():
    carrier, fields = carrier_with(), {"num_prb": 4, "first_prb": 1, "dmrs_additional_position": 0}
    hopping = grant_with(**fields, second_hop_prb=7)
    sent = transmit(carrier, hopping, random_block(hopping))
    first, second = sent.grid[0, :7, 12:60], sent.grid[0, 7:, 84:132]
    assert np.count_nonzero(sent.grid) == np.count_nonzero(first) + np.count_nonzero(second)
    data = np.delete(np.vstack([first, second]), [2, 7], axis=0)
    np.testing.assert_allclose(data.ravel(), modulate(sent.coded_bits, "16qam"), atol=1e-6)
    alone = grant_with(**fields | {"first_prb": 7}, mapping_type="B", first_symbol=7, num_symbols=7)
    assert np.array_equal(sent.grid[0, 7], transmit(carrier, alone, random_block(alone)).grid[0, 7])


def test_transform_precoding():
    grant = grant_with(
        transform_precoding=True, first_prb=3, num_prb=6, dmrs_ports=[2], dmrs_scrambling_id=47
    )
    sent = transmit(carrier_with(), grant, random_block(grant))
    grid, m = sent.grid[0, :, 36:108], np.arange(36) % 31
    spread = np.fft.ifft(np.delete(grid, [2, 11], axis=0), norm="ortho")
    np.testing.assert_allclose(spread.ravel(), modulate(sent.coded_bits, "16qam"), atol=1e-5)
    # Group 17 has the root 18 at length 31.
    pilots = np.sqrt(2) * np.exp(-1j * np.pi * 18 * m * (m + 1) / 31)
    np.testing.assert_allclose(grid[[2, 11]], [np.kron(pilots, [0, 1])] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("length", "group", "half_turns"),
    [
        (6, 0, np.array([-3, -1, 3, 3, -1, -3]) / 4),
        (12, 29, np.array([-3, 3, -3, 3, -3, -3, 3, -1, -1, 1, 3, -3]) / 4),
        (30, 4, -5 * np.arange(1, 31) * np.arange(2, 32) / 31),
        (150, 20, -101 * (np.arange(150) % 149) * (np.arange(150) % 149 + 1) / 149),
    ],
)
def test_low_papr_values(length, group, half_turns):
    np.testing.assert_allclose(low_papr_sequence(length, group), np.exp(1j * np.pi * half_turns), atol=1e-6)


@pytest.mark.parametrize(("length", "most_db"), [(6, 3.8), (12, 2.9), (18, 2.9), (24, 2.8)])
def test_the_tabled_sequences_have_low_peaks(length, most_db):
    """The tables were chosen for this, and a wrong entry spoils it."""
    sequences = np.array([low_papr_sequence(length, group) for group in range(30)])
    assert len(np.unique(sequences, axis=0)) == 30
    assert 10 * np.log10(np.abs(np.fft.fft(sequences, 1024)).max() ** 2 / length) < most_db


def test_bad_blocks_and_allocations_are_refused():
    carrier, grant = carrier_with(), grant_with()
    size = grant.transport_block_size
    for block in (np.zeros(size // 8), np.full(size, 2), ["1"] * size, [[0], [0, 1]], None):
        with pytest.raises(InputError, match="transport_block of user 'ue'"):
            transmit(carrier, grant, block)
    with pytest.raises(InputError, match="first_prb and num_prb of user 'ue'"):
        transmit(carrier, grant_with(first_prb=1), np.zeros(size))
