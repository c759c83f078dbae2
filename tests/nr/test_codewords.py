"""From symbols to blocks and back, on a Gaussian channel."""

import numpy as np
import pytest

from adaf.nr import codeword
from adaf.nr.coding.modulation import symbols_of, unpacked
from adaf.nr.gold import gold_fields
from adaf.phy.frame.pilots import gold_sequence
from tests.nr.codewords import modulated, random_bits, scheduled, through_noise, wrong_fields
from tests.nr.slots import grant_with, random_slot

BY_WIDTH = {
    1: grant_with(mcs_index=1, transform_precoding=True, pi2_bpsk=True),
    2: grant_with(mcs_index=5),
    4: grant_with(mcs_index=14),
    6: grant_with(mcs_index=20),
    8: grant_with(mcs_index=22, mcs_table="qam256"),
}
FOUR_BLOCKS = grant_with(num_prb=60, mcs_index=20)


@pytest.mark.parametrize("width", BY_WIDTH)
def test_llrs_compare_the_nearest_points(width):
    rng, count = np.random.default_rng(width), BY_WIDTH[width].num_data_symbols
    symbols, precision = rng.normal(size=(2, count)).astype("f4"), rng.uniform(0, 9, count).astype("f4")
    labels = np.arange(2**width, dtype=np.uint8)
    points = np.array([symbols_of(np.full(count, label), width) for label in labels])
    costs, ones = (
        ((points - symbols) ** 2).sum(axis=1) * precision,
        unpacked(labels, width).reshape(-1, width),
    )
    expected = [costs[one == 1].min(axis=0) - costs[one == 0].min(axis=0) for one in ones.T]
    llrs = codeword.llrs(BY_WIDTH[width], symbols, precision)
    np.testing.assert_allclose(llrs, np.transpose(expected).ravel(), atol=1e-3)


@pytest.mark.parametrize("width", BY_WIDTH)
def test_scrambling_labels_are_the_gold_sequence(width):
    labels = gold_fields(0x5A5A5A5A, width, 2001)
    assert np.array_equal(unpacked(labels, width), gold_sequence(2001 * width, 0x5A5A5A5A))


@pytest.mark.parametrize("width", BY_WIDTH)
def test_the_required_sinr_is_the_decoders(width):
    grant, rng = BY_WIDTH[width], np.random.default_rng(width)
    sent, needed = modulated(grant, random_bits(grant, rng)), codeword.required_sinr_db(grant)

    def passed(snr_db, thorough):
        readings = (through_noise(sent, snr_db, rng) for _ in range(30))
        return sum(codeword.decode(grant, *reading, thorough=thorough).crc_ok for reading in readings)

    assert passed(needed - 0.5, True) < 27 <= min(passed(needed + 0.4, True), passed(needed + 0.9, False))


def test_random_grants_decode_and_give_back_their_symbols():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        grant = scheduled(random_slot(seed)[1], rng, 11)
        bits = random_bits(grant, rng)
        sent = modulated(grant, bits)
        decoded = codeword.decode(grant, *through_noise(sent, 35, rng), thorough=True)
        assert (wrong_fields(decoded, bits), decoded.complete) == ([], True), seed
        assert decoded.crc_ok is (True if grant.ul_sch else None)
        symbols, known = codeword.sent_symbols(grant, decoded)
        assert known is None or not grant.ul_sch
        assert np.array_equal(symbols, sent if known is None else sent * known)


def test_blocks_that_passed_are_known_and_kept():
    grant, rng = FOUR_BLOCKS, np.random.default_rng(0)
    bits = random_bits(grant, rng)
    sent = modulated(grant, bits)
    symbols, precision = through_noise(sent, 20, rng)
    early = np.arange(len(precision)) < len(precision) // 2
    quick = codeword.decode(grant, symbols, precision * ~early)
    assert not quick.passed.any()
    first = codeword.decode(grant, symbols, precision * ~early, thorough=True)
    assert (first.passed.tolist(), first.crc_ok, first.complete) == ([False, False, True, True], False, False)
    partly, known = codeword.sent_symbols(grant, first)
    assert np.array_equal(known, ~early)
    assert np.array_equal(partly, sent * ~early)
    assert not wrong_fields(codeword.decode(grant, symbols, precision * early, earlier=first), bits)
    assert first.passed.sum() == 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_symbols_that_are_no_numbers_are_erased(value):
    grant, rng = grant_with(uci={"harq_ack_bits": 30}), np.random.default_rng(0)
    bits = random_bits(grant, rng)
    symbols, precision = through_noise(modulated(grant, bits), 20, rng)
    symbols[0, ::11], precision[::13] = value, value
    assert not wrong_fields(codeword.decode(grant, symbols, precision), bits)
    assert np.isfinite(codeword.llrs(grant, symbols, precision)).all()


@pytest.mark.parametrize("thorough", [False, True])
def test_the_all_zero_block_passes_only_where_it_was_heard(thorough):
    grant, rng = FOUR_BLOCKS, np.random.default_rng(0)
    bits = {"transport_block": np.zeros(grant.transport_block_size, np.uint8)}
    symbols, precision = through_noise(modulated(grant, bits), 13, rng)
    assert not wrong_fields(codeword.decode(grant, symbols, precision, thorough=thorough), bits)
    for share in (0, 1e-6, np.arange(len(precision)) % 4 == 0):
        assert not codeword.decode(grant, symbols, precision * share, thorough=thorough).passed.any()


def test_symbols_of_another_grant_are_refused():
    with pytest.raises(ValueError, match="expected 8640 symbols"):
        codeword.decode(FOUR_BLOCKS, np.zeros((2, 100), "f4"), np.zeros(100, "f4"))
