import base64
import importlib.util
import struct
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from adaf_client import InvalidRequestError, decode_tensor, encode_tensor, tensors
from adaf_client.bodies import read_json, split_body, write_body
from adaf_client.tensors import TensorError

SHAPES = arrays.array_shapes(min_dims=1, max_dims=3, min_side=0, max_side=5)
ARRAYS = arrays.arrays(st.sampled_from(["<c8", ">c8", "<c16", "<f4", ">f4", "u1"]), SHAPES)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=5,
)


def b64(raw):
    return base64.b64encode(raw).decode()


def same(first, second):
    return first.shape == second.shape and first.tobytes() == second.astype(first.dtype).tobytes()


def test_the_bytes_are_little_endian_and_row_major():
    array = np.array([[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]], np.complex64)
    tensor = {"dtype": "complex64", "shape": [2, 2], "data": b64(struct.pack("<8f", *range(1, 9)))}
    assert encode_tensor(array) == encode_tensor(np.asfortranarray(array)) == tensor
    assert same(decode_tensor(tensor), array)
    assert same(decode_tensor(tensor | {"order": "F"}), array.T)


def test_ci16_is_interleaved_and_unscaled():
    tensor = {"dtype": "ci16", "shape": [2], "data": b64(struct.pack("<4h", 1, -2, 32767, -32768))}
    assert decode_tensor(tensor).tolist() == [1 - 2j, 32767 - 32768j]
    assert encode_tensor(np.array([[1, -2], [32767, -32768]], ">i2")) == tensor


@given(ARRAYS)
def test_a_tensor_comes_back_as_it_went(array):
    decoded = decode_tensor(encode_tensor(array))
    assert same(decoded, array)
    assert decoded.flags.writeable


@given(st.lists(ARRAYS, max_size=4))
def test_a_binary_body_comes_back_as_it_went(sent):
    text, payload = split_body(write_body({"é": sent}, binary=True), binary=True)
    decoded = [decode_tensor(tensor, payload=payload) for tensor in read_json(text)["é"]]
    assert all(same(*pair) and pair[0].flags.aligned for pair in zip(decoded, sent, strict=True))


@given(st.binary(max_size=200), st.booleans(), st.booleans(), st.sampled_from(["", "\n", "\r\n", " "]))
def test_every_dialect_of_base64_is_read(raw, url_safe, padded, line_end):
    text = (base64.urlsafe_b64encode if url_safe else base64.b64encode)(raw).decode()
    text = text if padded else text.rstrip("=")
    text = "".join(text[start : start + 19] + line_end for start in range(0, len(text), 19))
    assert decode_tensor({"dtype": "uint8", "shape": [len(raw)], "data": text}).tobytes() == raw


@settings(max_examples=150)
@given(ARRAYS, st.sampled_from(["dtype", "shape", "data", "order", "offset", "other"]), JSON)
def test_any_damage_gives_a_refusal_or_the_stated_shape(array, key, value):
    tensor = encode_tensor(array) | {key: value}
    try:
        decoded = decode_tensor(tensor)
    except TensorError as error:
        decoded = error
    assert (
        "expected" in decoded.detail
        if isinstance(decoded, TensorError)
        else [*decoded.shape] == tensor["shape"]
    )


@given(st.binary(min_size=8, max_size=64), st.integers(0, 60), st.sampled_from("!*.\0é=\ud800"))
def test_a_stray_character_is_never_skipped(raw, position, stray):
    text = b64(raw).rstrip("=")
    position %= len(text)
    with pytest.raises(TensorError, match="expected"):
        decode_tensor(
            {"dtype": "uint8", "shape": [len(raw)], "data": text[:position] + stray + text[position:]}
        )


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"shape": [3]}, "wrong_length", "16 bytes of data; expected 24"),
        ({"dtype": "complex128"}, "wrong_length", "fits complex64"),
        ({"shape": [-1, -2]}, "invalid_tensor", "shape[0] is -1"),
        ({"shape": [0, 2**40, 2**40], "data": ""}, "wrong_shape", "2^48"),
        ({"shape": 2}, "wrong_shape", "expected a list"),
        ({"dtype": "object"}, "invalid_tensor", "dtype is 'object'"),
        ({"data": [1.5, 2.5]}, "invalid_base64", "a list of 2 values"),
        ({"data": "AAAAA"}, "invalid_base64", "5 letters"),
        ({"offset": 0}, "invalid_tensor", "binary body"),
    ],
)
def test_a_fault_is_named(change, code, words):
    with pytest.raises(TensorError) as caught:
        decode_tensor(encode_tensor(np.ones(2, np.complex64)) | change)
    assert caught.value.code == code
    assert words in caught.value.detail


def test_tensors_cannot_claim_more_than_the_payload():
    text, payload = split_body(write_body(np.ones(4, np.complex64), binary=True), binary=True)
    tensor = read_json(text)
    assert decode_tensor(tensor, payload=payload).size == 4
    with pytest.raises(TensorError, match="0 bytes"):
        decode_tensor(tensor, payload=payload)


@pytest.mark.parametrize(
    "body", [b"", b"\x05\0\0", b'{"cell_id": "plain JSON"}', struct.pack("<Q", 3) + b"{}"]
)
def test_a_short_binary_body_is_refused(body):
    with pytest.raises(InvalidRequestError, match="header's length"):
        split_body(body, binary=True)


def test_the_standard_library_stands_in_for_pybase64(monkeypatch):
    monkeypatch.setitem(sys.modules, "pybase64", None)
    spec = importlib.util.spec_from_file_location("plain_tensors", tensors.__file__)
    plain = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(plain)
    array = np.arange(5, dtype=np.complex64)
    tensor = plain.encode_tensor(array)
    assert tensor == encode_tensor(array)
    assert same(plain.decode_tensor(tensor | {"data": tensor["data"].rstrip("=") + "\n"}), array)
    with pytest.raises(ValueError, match="alphabet"):
        plain.decode_tensor(tensor | {"data": "!" + tensor["data"]})
