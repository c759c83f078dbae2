"""The two encodings of a body.

JSON carries tensors as base64. The binary body is the header's length (8 bytes, little-endian), the same
JSON with an `offset` in place of each tensor's `data`, and then the raw tensors.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pydantic_core
from pydantic import BaseModel

from adaf_client.errors import InvalidRequestError
from adaf_client.tensors import PayloadReader, PayloadWriter, encode_tensor

JSON = "application/json"
BINARY = "application/vnd.adaf.tensors"

_PREFIX = 8
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def write_body(document: Any, *, binary: bool) -> bytes:
    """Encode a request whose tensors are NumPy arrays. NaN stays, so that the service can name it."""
    if isinstance(document, BaseModel):
        document = document.model_dump(exclude_unset=True)
    return _write(document, binary, "constants")


def write_reply(document: Any, *, binary: bool) -> bytes:
    """Encode dictionaries, dataclasses and arrays as they are. NaN becomes null."""
    return _write(document, binary, "null")


def _write(document: Any, binary: bool, non_finite: Literal["constants", "null"]) -> bytes:
    payload = PayloadWriter() if binary else None

    def fallback(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return encode_tensor(value, payload)
        if isinstance(value, np.generic):
            return value.item()
        raise TypeError(f"cannot send a value of type {type(value).__name__}")

    header = pydantic_core.to_json(document, fallback=fallback, inf_nan_mode=non_finite)
    if payload is None:
        return header
    # Spaces put the tensors on a 16-byte boundary, so that readers need not copy them.
    header += b" " * (-(_PREFIX + len(header)) % 16)
    return b"".join([len(header).to_bytes(_PREFIX, "little"), header, *payload.parts])


def split_body(
    body: bytes | bytearray, *, binary: bool, writable: bool = True
) -> tuple[bytes | bytearray, PayloadReader | None]:
    """Return a body's JSON text, and the raw tensors after it if it is binary."""
    if not binary:
        return body, None
    end = _PREFIX + int.from_bytes(body[:_PREFIX], "little")
    if end > len(body):
        raise InvalidRequestError(
            "invalid_body",
            f"the binary body has {len(body)} bytes; expected the JSON header's length in the first "
            f"{_PREFIX} (little-endian), and then at least that many",
            400,
        )
    # Arrays over a bytearray can be written to, as callers expect.
    buffer = bytearray(body) if writable and isinstance(body, bytes) else body
    return body[_PREFIX:end], PayloadReader(memoryview(buffer)[end:])


def _load(text: bytes | bytearray) -> Any:
    return pydantic_core.from_json(text, cache_strings="keys")


def read_json(text: bytes | bytearray, load: Callable[[bytes | bytearray], Any] = _load) -> Any:
    """Parse JSON. NaN and Infinity pass, so that the field's own check can name them."""
    if text.startswith(_BYTE_ORDER_MARK):
        text = text[len(_BYTE_ORDER_MARK) :]
    try:
        return load(text)
    except ValueError as error:
        detail = f"the body cannot be parsed ({error!s:.200}); expected JSON in UTF-8, with each key once"
        raise InvalidRequestError("invalid_json", detail, 400) from None
