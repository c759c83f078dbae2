from pathlib import Path

import numpy as np
import pytest
from scipy import io

from tests.captures.helpers import details, replies

DETECT = ("detect", "x.npy", "--cell", "cell.json")


def errors(result):
    return [
        [(user["symbol_errors"], user["bit_errors"]) for user in each["users"]] for each in replies(result)
    ]


@pytest.fixture
def spoilt(made, adaf):
    """Symbols and bits that differ from u1's in the sign of five symbols, which is two bits of each."""
    np.save("x", made.frame)
    symbols, bits = made.truth.symbols.copy(), made.truth.bits.copy()
    symbols[1, 2, :5] *= -1
    bits.reshape(3, 3, 64, 4)[1, 2, :5, :2] ^= 1
    return symbols, bits


def test_symbols_and_bits_in_any_arrangement_give_one_count(spoilt, adaf):
    symbols, bits = spoilt
    np.save("scaled", symbols * np.sqrt(10))
    np.save("flags", bits.astype(bool)[None])
    np.savez("both", symbols=symbols, bits=0 * bits, other=[1])
    np.savez("ragged", **{f"bits_{k}": row for k, row in enumerate(bits)})
    io.savemat("columns.mat", {"tx": bits.reshape(3, -1).T.astype(float)})
    cells = np.empty(3, object)
    cells[:] = [*symbols.reshape(3, -1)]
    io.savemat("cells.mat", {"tx": cells, "snr": 3})
    for words in (
        "scaled.npy",
        "flags.npy",
        "both.npz",
        "ragged.npz",
        "columns.mat",
        "cells.mat --sent-array tx",
    ):
        assert errors(adaf(*DETECT, "--json", "--sent", *words.split())) == [[(0, 0), (5, 10), (0, 0)]], words
    np.save("one", bits[1])
    for name in ("one.npy", "both.npz"):
        assert errors(adaf(*DETECT, "--json", "--sent", name, "--user", "u1")) == [[(5, 10)]]


def test_each_frame_has_its_own_and_a_withheld_user_is_all_wrong(spoilt, made, adaf, refusal):
    np.save("x", np.stack([made.frame, 0 * made.frame, made.frame]))
    symbols = np.stack([made.truth.symbols, made.truth.symbols, spoilt[0]])
    symbols[1, 2] = 0
    np.save("sent", symbols)
    assert errors(adaf(*DETECT, "--sent", "sent.npy", "--json"))[1:] == [
        [(192, 768), (192, 768), (0, 0)],
        [(0, 0), (5, 10), (0, 0)],
    ]
    table = adaf(*DETECT, "--sent", "sent.npy", "-o", "out.npz").stdout
    assert "In all: SER 2.53e-01 (389 of 1536), BER 2.52e-01 (1546 of 6144)" in table
    assert "2 of 8 user-frames have no result" in table
    assert "Without them: SER 4.34e-03 (5 of 1152)" in table
    assert np.load("out.npz")["bit_errors"].sum(axis=0).tolist() == [768, 778, 0]
    np.save("sent", symbols[:2])
    found = replies(adaf(*DETECT, "--sent", "sent.npy", "--json"))
    assert found[2]["ser"] is None
    assert "holds 2 frames, and the recording more" in details(found[2], "unequal_frames")
    np.save("sent", symbols[[0, 1, 2, 2]])
    assert "holds 4 frames, and the recording only 3" in adaf(*DETECT, "--sent", "sent.npy").stdout


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda symbols, bits: symbols[:, :2],
            "[3, 2, 64]; expected a row for each of 3 user(s), of 192 symbols",
        ),
        (lambda symbols, bits: bits[:2], "[2, 3, 256]; expected a row for each of 3 user(s), of 768 bits"),
        (lambda symbols, bits: 2 * bits, "for user 'u0', holds values other than 0 and 1"),
        (lambda symbols, bits: symbols * np.exp(0.4j), "other symbols than those of 16qam"),
        (lambda symbols, bits: np.array(1), "has shape []"),
    ],
)
def test_what_does_not_fit_is_named(change, message, spoilt, refusal):
    np.save("sent", change(*spoilt))
    assert message in refusal("x.npy", "--sent", "sent.npy")


def test_what_was_sent_is_never_overwritten(spoilt, refusal):
    np.savez("sent", bits=spoilt[1])
    before = Path("sent.npz").read_bytes()
    assert "is what was sent" in refusal("x.npy", "--sent", "sent.npz", "-o", "sent.npz", "--force")
    assert Path("sent.npz").read_bytes() == before
