"""UCI's codes, its places in the codeword, and when it is believed."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

from adaf import InputError
from adaf.nr import codeword, transmit
from adaf.nr.coding import polar, uci
from adaf.nr.coding.crc import CRC11
from adaf.nr.coding.multiplexing import multiplex
from adaf.nr.coding.uci_format import ACK_BETAS
from tests.nr.codewords import modulated, random_bits, scheduled, through_noise, wrong_fields
from tests.nr.slots import carrier_with, grant_with, random_slot

# Message and coded bits: parity checks with and without a light row, puncturing, shortening, repetition,
# and two segments of even and odd sizes.
POLAR = [
    (12, 40),
    (19, 220),
    (20, 100),
    (90, 200),
    (120, 200),
    (40, 1500),
    (400, 1000),
    (361, 1089),
    (1706, 4000),
]


def plain_places(grant):
    """TS 38.212 section 6.2.7 as it is written, in elements: those of HARQ-ACK and of CSI's two parts."""
    (ack, csi1, csi2, reserved), shape = grant.uci_shares, grant.shape
    hops, at = [], 0
    for flags in shape.hops:
        hops.append([])
        for index, dmrs in enumerate(flags):
            count = shape.elements_beside_dmrs if dmrs else shape.elements
            hops[-1].append((index > flags.index(True), [] if dmrs else list(range(at, at + count))))
            at += count

    firsts = {"ack": ack // 2, "csi1": csi1 // 2, "csi2": csi2 // 2, "reserved": reserved // 2}
    if not grant.ul_sch and csi1:
        m1, m3 = (sum(len(own) for late, own in hops[0] if late >= least) for least in (0, 1))
        firsts["ack"] = min(firsts["ack"], m3)
        before = firsts["reserved"] if reserved else firsts["ack"]
        firsts["csi1"] = min(firsts["csi1"], m1 - before) if csi2 else m1 - before
        firsts["csi2"] = m1 - firsts["csi1"] - (0 if reserved else before) if csi2 else 0

    def take(name, total, after_dmrs, allowed):
        taken = []
        for hop, left in zip(
            hops, (firsts[name], total - firsts[name]) if hops[1:] else (total,), strict=True
        ):
            for late, elements in hop:
                free = [element for element in elements if allowed(element)]
                if left > 0 and free and (late or not after_dmrs):
                    chosen = free[:: max(len(free) // left, 1)][:left]
                    taken, left = taken + chosen, left - len(chosen)
        return taken

    kept = set(take("reserved", reserved, True, lambda _: True))
    acks = take("ack", ack, True, lambda element: element in kept or not reserved)
    barred = set() if reserved else set(acks)
    ones = take("csi1", csi1, False, lambda element: element not in barred and element not in kept)
    barred |= set(ones)
    return acks, ones, take("csi2", csi2, False, lambda element: element not in barred)


def test_places_follow_the_standards_steps_with_and_without_hopping():
    compared = {1: 0, 2: 0}
    for seed in range(300):
        grant = scheduled(random_slot(seed)[1], np.random.default_rng(seed), 11)
        if grant.uci_shares is None:
            continue
        where, layers, expected = (
            multiplex(grant.shape, grant.uci_shares),
            grant.num_layers,
            plain_places(grant),
        )
        assert len(np.unique(where.gaps)) == grant.uci_shares.displaced * layers + 1
        # The standard does not say what to do where a hop has no room for its half.
        if [*map(len, expected)] == [*grant.uci_shares[:3]]:
            assert [(where.places[part][::layers] // layers).tolist() for part in where.parts] == [*expected]
            compared[len(grant.hops)] += 1
    assert min(compared.values()) > 25


@pytest.mark.parametrize(("bits", "count"), [(1, 9), (2, 10), (3, 12), (11, 32), (11, 100), *POLAR])
def test_every_kind_of_code_corrects_errors(bits, count):
    rng = np.random.default_rng(bits)
    message = rng.integers(0, 2, bits, np.uint8)
    llrs = 5 - 10 * uci.encode(message, count).astype(np.float32)
    llrs[3::37] *= -0.5
    assert np.array_equal(uci.decode(llrs, bits).message, message)


def test_polar_words_do_not_change():
    """They are those of an encoder whose slots srsRAN decoded, at lengths from 12 to 1,706 bits."""
    digest = hashlib.sha256()
    for bits, count in POLAR:
        digest.update(uci.encode(np.frombuffer(hashlib.shake_128(b"uci").digest(bits), np.uint8) & 1, count))
    assert digest.hexdigest()[:16] == "a0f6728b712e1cc3"


def test_a_list_loses_far_fewer_words_than_one_path():
    rng, code, found = np.random.default_rng(0), polar.polar_code(61, 0, 200), np.empty(61, np.uint8)
    lost = {1: 0, 8: 0}
    for _ in range(300):
        word = CRC11.attach(rng.integers(0, 2, 50))
        llrs = rng.normal(1.9 - 3.8 * polar.encode(code.kinds, code.sent, word), 3.8**0.5).astype(np.float32)
        for paths in lost:
            lost[paths] += not (
                polar.decode(*code, llrs, paths, CRC11.powers, found) and (found == word).all()
            )
    assert 3 * lost[8] < lost[1] < 120


@pytest.mark.parametrize("bits", [1, 2, 6, 12, 20])
@pytest.mark.parametrize("claimed_db", [-8, 3, 30])
def test_noise_seldom_gives_a_harq_ack_whatever_sinr_is_claimed(bits, claimed_db):
    grant, rng = grant_with(num_prb=4, ul_sch=False, uci={"harq_ack_bits": bits}), np.random.default_rng(bits)
    precision = np.full(grant.num_data_symbols, 10 ** (claimed_db / 10), np.float32)
    noises = rng.standard_normal((400, 2, len(precision)), np.float32)
    assert sum(codeword.decode(grant, noise, precision).harq_ack is not None for noise in noises) <= 2


@pytest.mark.parametrize(("index", "beta", "snr_db"), [(5, 20, 4), (20, 5, 16)])
def test_data_in_place_of_a_harq_ack_is_seldom_read_as_one(index, beta, snr_db):
    """The user missed the downlink grant, so its block passes, but it acknowledges nothing."""
    silent, rng = grant_with(num_prb=4, mcs_index=index), np.random.default_rng(0)
    expecting = replace(silent, uci={"harq_ack_bits": 1, "beta_harq_ack": beta})
    slots = [through_noise(modulated(silent, random_bits(silent, rng)), snr_db, rng) for _ in range(300)]
    results = [codeword.decode(expecting, *slot) for slot in slots]
    assert all(result.crc_ok for result in results)
    assert sum(result.harq_ack is not None for result in results) <= 3


def test_uci_outlasts_its_block_and_an_earlier_reading_is_kept():
    grant = grant_with(mcs_index=14, uci={"harq_ack_bits": 2, "csi1_bits": 9, "csi2_bits": 40})
    rng = np.random.default_rng(0)
    bits = random_bits(grant, rng)
    sent = modulated(grant, bits)
    symbols, precision = through_noise(sent, 4, rng)
    first = codeword.decode(grant, symbols, precision, thorough=True)
    assert wrong_fields(first, bits) == ["transport_block"]
    partly, known = codeword.sent_symbols(grant, first)
    assert known.sum() == sum(grant.uci_shares[:3])
    assert np.array_equal(partly, sent * known)
    assert wrong_fields(codeword.decode(grant, symbols, 0 * precision, earlier=first), bits) == [
        "transport_block"
    ]


@pytest.mark.parametrize("ul_sch", [False, True])
@pytest.mark.parametrize("beta", ACK_BETAS[::5])
def test_an_unstated_room_for_harq_ack_is_found(beta, ul_sch):
    rng, sizes = np.random.default_rng(0), {"csi1_bits": 11, "csi2_bits": 20}
    unstated = grant_with(mapping_type="B", ul_sch=ul_sch, uci=sizes)
    actual = replace(unstated, uci=sizes | {"beta_harq_ack": beta})
    bits = random_bits(actual, rng)
    decoded = codeword.decode(unstated, *through_noise(modulated(actual, bits), 15, rng))
    assert not wrong_fields(decoded, bits)
    assert np.array_equal(codeword.sent_symbols(unstated, decoded)[0], modulated(actual, bits))


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({}, "harq_ack .* missing"),
        ({"harq_ack": [1]}, "harq_ack .*shape"),
        ({"harq_ack": [1, 0], "csi1": [1]}, "csi1"),
    ],
)
def test_the_transmitter_takes_just_the_bits_that_the_grant_says(parts, named):
    with pytest.raises(InputError, match=named):
        transmit(carrier_with(), grant_with(ul_sch=False, uci={"harq_ack_bits": 2}), **parts)
