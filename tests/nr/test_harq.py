"""Soft buffers: what they gain, how they are checked, and the pool that keeps them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adaf import InputError
from adaf.nr import codeword
from adaf.nr.harq import SoftBuffers
from adaf.nr.results import PuschUser
from tests.nr.codewords import modulated, random_bits, through_noise, wrong_fields
from tests.nr.slots import grant_with

FIRST = grant_with(num_prb=20, mcs_index=14)
# Of this grant's block of alternating bits, whose first code block passed. Never write it again.
FROZEN = Path(__file__).with_name("soft_buffer_1.bin")
FROZEN_GRANT = grant_with(num_prb=60, mcs_index=3, harq_process=5, tbs_lbrm=8192)


def receive(grant, bits, snr_db, rng, pool=None):
    """Return the result of one transmission. Bits of None are silence."""
    grant = grant if pool is None else pool.attach(grant)
    sent = np.zeros((2, grant.num_data_symbols), np.float32) if bits is None else modulated(grant, bits)
    reading = through_noise(sent, snr_db, rng)
    decoded = codeword.decode(grant, *reading, thorough=True)
    buffer = codeword.soft_buffer(grant, *reading, decoded)
    user = PuschUser(
        "ue", "ok", crc_ok=decoded.crc_ok, transport_block=decoded.transport_block, soft_buffer=buffer
    )
    if pool is not None:
        pool.keep(grant, user)
    return user


def again(grant, version=2, **fields):
    return replace(grant, redundancy_version=version, new_data=False, **fields)


def failed_buffer(grant=FIRST):
    rng = np.random.default_rng(0)
    return receive(grant, random_bits(grant, rng), 0, rng).soft_buffer


@pytest.mark.parametrize(("versions", "gain_db"), [((2,), 4), ((0,), 2), ((2, 3, 1), 7.5)])
def test_retransmissions_decode_far_below_the_sinr_of_one(versions, gain_db):
    rng, snr_db = np.random.default_rng(0), codeword.required_sinr_db(FIRST) - gain_db
    for _ in range(5):
        bits = random_bits(FIRST, rng)
        user = receive(FIRST, bits, snr_db, rng)
        for version in versions:
            assert not user.crc_ok
            user = receive(again(FIRST, version, soft_buffer=user.soft_buffer), bits, snr_db, rng)
        assert (wrong_fields(user, bits), user.soft_buffer) == ([], None)


@pytest.mark.parametrize(
    ("first", "fields"),
    [
        (FIRST, {"num_prb": 24}),
        (FIRST, {"num_prb": 12, "mcs_index": 29, "dmrs_ports": [0, 1], "uci": {"csi1_bits": 30}}),
        (replace(FIRST, tbs_lbrm=8192), {"mcs_index": 30}),
    ],
)
def test_a_retransmission_may_have_another_allocation_and_a_reserved_index(first, fields):
    rng, pool, snr_db = np.random.default_rng(0), SoftBuffers(), codeword.required_sinr_db(first) - 1.5
    bits, second = random_bits(first, rng), again(first, tb_size=first.transport_block_size, **fields)
    assert not receive(first, bits, snr_db, rng, pool).crc_ok
    assert not receive(second, random_bits(second, rng) | bits, snr_db, rng).crc_ok
    user = receive(second, random_bits(second, rng) | bits, snr_db, rng, pool)
    assert not wrong_fields(user, bits)


@pytest.mark.parametrize("snr_db", [0, 25])
def test_a_retransmission_keeps_the_first_base_graph(snr_db):
    first, rng, pool = grant_with(num_prb=4, mcs_index=26), np.random.default_rng(0), SoftBuffers()
    second = again(first, num_prb=12, mcs_index=31, tb_size=first.transport_block_size)
    buffer = receive(first, random_bits(first, rng), snr_db, rng, pool).soft_buffer
    assert (first.coding.base_graph, second.coding.base_graph) == (1, 2)
    assert pool.attach(second).coding.base_graph == 1
    assert buffer is None or codeword.combine(second, buffer).coding.base_graph == 1


def test_format_1_still_gives_its_passed_block_and_its_soft_bits():
    grant = again(FROZEN_GRANT, 0, soft_buffer=np.fromfile(FROZEN, np.uint8))
    bits = {"transport_block": np.arange(grant.transport_block_size, dtype=np.uint8) % 2}
    symbols, precision = through_noise(modulated(grant, bits), -5.5, np.random.default_rng(1))
    precision[: len(precision) // 2] = 0
    assert not wrong_fields(codeword.decode(grant, symbols, precision, thorough=True), bits)
    assert not codeword.decode(FROZEN_GRANT, symbols, precision, thorough=True).passed.any()


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"num_prb": 24}, "size 6144, but the grant's is 7424; check tb_size"),
        ({"rnti": 18}, "check rnti"),
        ({"harq_process": 1}, "check harq_process"),
        ({"tbs_lbrm": 8192}, "check tbs_lbrm"),
        ({"base_graph": 2}, "base_graph"),
        ({"ul_sch": False, "uci": {"csi1_bits": 20}}, "ul_sch"),
    ],
)
def test_a_buffer_of_another_block_is_refused(fields, named):
    with pytest.raises(InputError, match=named):
        replace(FIRST, soft_buffer=failed_buffer(), **fields)


def test_a_damaged_buffer_is_refused_or_does_no_harm():
    buffer, rng = failed_buffer(), np.random.default_rng(0)
    bad = [
        buffer[:-1],
        buffer[:9],
        buffer[:0],
        np.tile(buffer, 2),
        buffer[None],
        buffer.astype("f4"),
        [*buffer],
    ]
    bad += [buffer ^ (np.arange(len(buffer)) == at).astype(np.uint8) * 4 for at in range(19)]
    for damaged in bad:
        with pytest.raises(InputError, match=r"^soft_buffer of user 'ue'"):
            codeword.combine(FIRST, damaged)
    buffer[19:] = rng.integers(0, 256, len(buffer) - 19)
    buffer.setflags(write=False)
    bits = random_bits(FIRST, rng)
    assert not wrong_fields(receive(codeword.combine(FIRST, buffer), bits, 10, rng), bits)


def test_a_block_that_passed_is_given_again_only_if_it_was_sent_again():
    grant, rng = grant_with(mcs_index=26), np.random.default_rng(0)
    bits, other = random_bits(grant, rng), random_bits(grant, rng)
    for version, sent, expected in ((2, bits, bits), (2, other, {}), (2, None, {}), (0, other, other)):
        pool = SoftBuffers()
        assert receive(grant, bits, 25, rng, pool).crc_ok
        assert not wrong_fields(receive(again(grant, version), sent, 25, rng, pool), expected)


def test_the_pool_gives_a_buffer_only_to_its_own_retransmission():
    pool, buffer = SoftBuffers(), failed_buffer()
    pool.keep(FIRST, PuschUser("ue", "ok", soft_buffer=buffer))
    for other in (FIRST, again(FIRST, rnti=18), again(FIRST, harq_process=1), again(FIRST, num_prb=24)):
        assert pool.attach(other) is other
    assert pool.attach(again(FIRST, tbs_lbrm=8192)).soft_buffer is None
    pool.keep(pool.attach(again(FIRST)), PuschUser("ue", "not_detected"))
    assert np.array_equal(pool.attach(again(FIRST)).soft_buffer, buffer)
    pool.keep(FIRST, PuschUser("ue", "not_detected"))
    assert pool.attach(again(FIRST)).soft_buffer is None


def test_the_pool_forgets_the_oldest_beyond_its_size():
    pool, grants = SoftBuffers(200_000), [replace(FIRST, rnti=rnti) for rnti in range(9)]
    for grant in grants:
        pool.keep(grant, PuschUser("ue", "ok", soft_buffer=failed_buffer(grant)))
        assert pool.num_bytes <= 200_000
    assert [pool.attach(again(grant)).soft_buffer is not None for grant in grants] == [False] * 4 + [True] * 5
