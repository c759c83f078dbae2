"""CRCs, LDPC and rate matching, against outside vectors and a plain decoder."""

import hashlib

import numpy as np
import pytest
from scipy import sparse

from adaf.nr.coding import crc, decoder, ldpc
from adaf.nr.coding.transport import TransportFormat

SHORT, LONG = TransportFormat(104, 0.12, 864, 2), TransportFormat(11528, 0.55, 20730, 6)


def check_matrix(code):
    size, z = code.lifting, np.arange(code.lifting)
    rows = np.repeat(np.arange(len(code.starts) - 1), np.diff(code.starts))[:, None] * size + z
    columns = code.columns[:, None] * size + (z + code.shifts[:, None]) % size
    return sparse.coo_array((np.ones(rows.size, int), (rows.ravel(), columns.ravel())))


def plain_sum_product(code, llrs, iterations):
    """Flooding belief propagation on words [bits, W]."""
    checks, bits = check_matrix(code).coords
    edges = np.arange(len(bits))
    by_check, by_bit = (sparse.csr_array((np.ones(len(edges)), (end, edges))) for end in (checks, bits))
    messages = np.zeros((len(edges), llrs.shape[1]))
    for _ in range(iterations):
        tanhs = np.tanh(((llrs + by_bit @ messages)[bits] - messages) / 2)
        logs, negative = np.log(np.abs(tanhs) + 1e-30), tanhs < 0
        sizes = np.exp((by_check @ logs)[checks] - logs).clip(max=1 - 1e-12)
        messages = 2 * np.arctanh(sizes) * (1 - 2 * (((by_check @ negative)[checks] - negative) % 2))
    return llrs + by_bit @ messages < 0


def codewords(code, messages):
    words = np.zeros((len(messages), code.num_columns * code.lifting), np.uint8)
    words[:, : messages.shape[1]] = messages
    for word in words:
        ldpc.encode(code, word, code.num_columns)
    return words


def noisy_llrs(rng, bits, mean):
    return mean * (1 - 2.0 * bits) + rng.normal(0, np.sqrt(2 * mean), bits.shape)


@pytest.mark.parametrize(
    ("kind", "check"), [(crc.CRC16, 0x31C3), (crc.CRC24A, 0xCDE703), (crc.CRC24B, 0x23EF52)]
)
def test_crcs_give_their_catalogued_check_values(kind, check):
    word = kind.attach(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    assert int.from_bytes(np.packbits(word[72:]).tobytes()) == check
    assert kind.passes(word)
    assert not any(kind.passes(word ^ error) for error in np.eye(len(word), dtype=np.uint8))


@pytest.mark.parametrize("graph", [1, 2])
def test_codewords_meet_every_check_at_every_lifting_size(graph):
    rng = np.random.default_rng(graph)
    assert len(ldpc.LIFTING_SETS) == 51
    for lifting in ldpc.LIFTING_SETS:
        code = ldpc.lifted_code(graph, lifting)
        messages = rng.integers(0, 2, (2, code.message_columns * lifting), dtype=np.uint8)
        words = codewords(code, messages)
        assert np.array_equal(words[:, : messages.shape[1]], messages)
        assert not (check_matrix(code) @ words.T % 2).any()


@pytest.mark.parametrize(
    ("form", "digests"),
    [
        ((104, 0.12, 1400, 2), ["ff95fdb2", "83ae4f0d", "17a20ef6", "9322f9b6"]),
        ((4096, 0.2, 20000, 2), ["28a52c0d", "c951cecc", "5dede1df", "edc77324"]),
        ((11528, 0.55, 20730, 6), ["4f109d5a", "6601d762", "0d19422a", "3c43c093"]),
    ],
)
def test_every_redundancy_version_matches_py3gpp(form, digests):
    block = np.frombuffer(hashlib.shake_128(b"block").digest(form[0]), np.uint8) & 1
    for version, digest in enumerate(digests):
        bits = TransportFormat(*form, redundancy_version=version).encode(block)
        assert hashlib.sha256(bits.tobytes()).hexdigest().startswith(digest)


@pytest.mark.parametrize("version", range(4))
@pytest.mark.parametrize("form", [(24, 0.03, 1500, 2), (4096, 0.2, 20000, 2), (9224, 0.3, 28008, 4, 3)])
def test_every_redundancy_version_decodes(form, version):
    coding, rng = TransportFormat(*form, redundancy_version=version), np.random.default_rng(version)
    block = rng.integers(0, 2, coding.size, dtype=np.uint8)
    assert np.array_equal(coding.decode(noisy_llrs(rng, coding.encode(block), 3)), block)


@pytest.mark.parametrize(("version", "columns"), [(0, 0), (1, 8), (2, 16), (3, 28)])
def test_a_limited_buffer_wraps_early_and_moves_each_versions_start(version, columns):
    """N_cb is half of 66 columns, so table 5.4.2.1-2's starts of 17, 33 and 56 halve."""
    block = np.random.default_rng(0).integers(0, 2, 8424, dtype=np.uint8)
    ring = TransportFormat(8424, 0.5, 66 * 384, 1).encode(block)[: 33 * 384]
    limited = TransportFormat(8424, 0.5, 30000, 1, redundancy_version=version, tbs_lbrm=22 * 384)
    assert np.array_equal(limited.encode(block), np.resize(np.roll(ring, -384 * columns), 30000))


def test_weak_beliefs_cost_no_block():
    """Every check holds at once, while the bits are still barely believed."""
    code, rng = ldpc.lifted_code(1, 16), np.random.default_rng(0)
    (word,) = codewords(code, rng.integers(0, 2, (1, 352), dtype=np.uint8))
    llrs = np.where(np.arange(len(word)) < 26 * 16, 0.004 * (1 - 2.0 * word), 0)
    assert np.array_equal(decoder.decode(code, llrs, 352), word[:352])


def test_repeated_bits_add_up():
    coding, rng = TransportFormat(24, 0.03, 6000, 2), np.random.default_rng(0)
    block = rng.integers(0, 2, 24, dtype=np.uint8)
    assert np.array_equal(coding.decode(noisy_llrs(rng, coding.encode(block), 0.06)), block)


@pytest.mark.parametrize(("graph", "sent_columns", "mean"), [(1, 30, 5.0), (2, 50, 0.86)])
def test_the_decoder_is_no_worse_than_plain_belief_propagation(graph, sent_columns, mean):
    code, rng = ldpc.lifted_code(graph, 16), np.random.default_rng(0)
    messages = rng.integers(0, 2, (100, 16 * code.message_columns), dtype=np.uint8)
    llrs, size = noisy_llrs(rng, codewords(code, messages), mean), messages.shape[1]
    llrs[:, :32] = llrs[:, 16 * (2 + sent_columns) :] = 0
    plain = (messages != plain_sum_product(code, llrs.T, 20)[:size].T).any(axis=1).sum()
    ours = sum(
        not np.array_equal(decoder.decode(code, word, size), message)
        for word, message in zip(llrs, messages, strict=True)
    )
    assert 10 <= plain <= 70
    assert ours <= plain


def test_a_few_certain_but_wrong_bits_are_overruled():
    rng = np.random.default_rng(0)
    block = rng.integers(0, 2, LONG.size, dtype=np.uint8)
    llrs = 1e30 * (1 - 2.0 * LONG.encode(block))
    llrs[::211] *= -1
    assert np.array_equal(LONG.decode(llrs), block)


@pytest.mark.parametrize("coding", [SHORT, LONG])
def test_zeros_decode_only_where_they_were_sent(coding):
    count = coding.num_coded_bits
    sent = coding.decode(noisy_llrs(np.random.default_rng(0), np.zeros(count), 5))
    assert np.array_equal(sent, np.zeros(coding.size))
    mostly_erased = np.where(np.arange(count) < coding.size // 2, 9.0, 0)
    for llrs in (np.zeros(count), np.full(count, 1e-6), np.full(count, np.nan), mostly_erased):
        assert coding.decode(llrs) is None


def test_parity_alone_at_a_high_rate_gives_no_block():
    coding = TransportFormat(6400, 0.92, 6912, 6, redundancy_version=2)
    assert coding.decode(np.full(6912, 9.0)) is None


@pytest.mark.parametrize("coding", [TransportFormat(24, 0.5, 48, 2), SHORT])
def test_noise_gives_no_block(coding):
    rng = np.random.default_rng(0)
    assert all(coding.decode(rng.normal(0, 3, coding.num_coded_bits)) is None for _ in range(1000))


@pytest.mark.parametrize("coding", [SHORT, LONG])
def test_a_codeword_with_a_wrong_transport_crc_gives_no_block(coding, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(TransportFormat, "crc", crc.Crc(coding.crc.polynomial ^ 2))
        bits = coding.encode(np.ones(coding.size, np.uint8))
    assert coding.decode(9 * (1 - 2.0 * bits)) is None
