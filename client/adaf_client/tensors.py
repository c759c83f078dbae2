"""Arrays on the wire: `{"dtype", "shape", "data"}`, little-endian, with base64 data or an offset."""

import base64
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

SAMPLE_DTYPES = ("complex64", "complex128", "ci16")
REPLY_DTYPES = ("complex64", "float32", "uint8")
MAX_DIMENSIONS = 4

_ELEMENTS: dict[str, np.dtype[Any]] = {
    "complex64": np.dtype("<c8"),
    "complex128": np.dtype("<c16"),
    "ci16": np.dtype([("i", "<i2"), ("q", "<i2")]),
    "float32": np.dtype("<f4"),
    "uint8": np.dtype("u1"),
}
_NAMES = {(element.kind, element.itemsize): name for name, element in _ELEMENTS.items()}
_KEYS = ("dtype", "shape", "data", "offset", "order")
_AXES = [f".shape[{axis}]" for axis in range(MAX_DIMENSIONS)]
_ALIGNMENT = 16
_WHITESPACE = b" \t\r\n"
_FROM_URL_SAFE = bytes.maketrans(b"-_", b"+/")

_to_base64: Callable[[memoryview], str]
_from_base64: Callable[[str | bytes], bytearray]
try:
    import pybase64
except ImportError:
    _to_base64 = lambda raw: base64.b64encode(raw).decode()  # noqa: E731
    _from_base64 = lambda text: bytearray(base64.b64decode(text, validate=True))  # noqa: E731
else:
    _to_base64 = pybase64.b64encode_as_string
    _from_base64 = lambda text: pybase64.b64decode_as_bytearray(text, validate=True)  # noqa: E731


class TensorError(ValueError):
    """A tensor that cannot be read. `detail` continues a sentence that starts with the field's name."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail


class Unshaped(np.ndarray[Any, Any]):
    """The flat samples of a bare base64 string, whose shape the cell implies."""


class PayloadWriter:
    """Collects the raw tensors that follow a binary body's header."""

    def __init__(self) -> None:
        self.parts: list[bytes | memoryview] = []
        self._size = 0

    def add(self, raw: memoryview) -> int:
        offset, padding = self._size, -len(raw) % _ALIGNMENT
        self.parts += [raw, bytes(padding)]
        self._size += len(raw) + padding
        return offset


class PayloadReader:
    """Hands out the raw tensors that follow a binary body's header."""

    def __init__(self, payload: memoryview) -> None:
        self._payload = payload
        # Without this, a small body could name the same bytes until memory runs out.
        self._unclaimed = len(payload)

    def take(self, offset: int, size: int) -> memoryview:
        left = max(min(len(self._payload) - offset, self._unclaimed), 0)
        if size > left:
            raise TensorError(
                "wrong_length", f" has {left} bytes of its own from offset {offset}; expected {size}"
            )
        self._unclaimed -= size
        return self._payload[offset : offset + size]


def encode_tensor(array: Array, payload: PayloadWriter | None = None) -> dict[str, Any]:
    """Return the JSON form of a complex64, complex128, float32 or uint8 array.

    int16 with a last axis of 2 (I and Q) becomes `ci16`. With a `payload`, the bytes go there.
    """
    if _is_iq_pairs(array):
        array = np.ascontiguousarray(array, "<i2").view(_ELEMENTS["ci16"])[..., 0]
    name = _NAMES.get((array.dtype.kind, array.dtype.itemsize))
    if name is None:
        raise TypeError(f"the array has dtype {array.dtype}; expected one of {[*_ELEMENTS]}")
    raw = np.frombuffer(np.ascontiguousarray(array, _ELEMENTS[name]), np.uint8).data
    tensor: dict[str, Any] = {"dtype": name, "shape": list(array.shape)}
    if payload is None:
        tensor["data"] = _to_base64(raw)
    else:
        tensor["offset"] = payload.add(raw)
    return tensor


def decode_tensor(
    tensor: object, dtypes: Collection[str] = tuple(_ELEMENTS), payload: PayloadReader | None = None
) -> Array:
    """Return the array of a tensor's JSON form, or the flat complex64 samples of a bare base64 string.

    `ci16` comes back as complex64, unscaled. Raises a `ValueError` that names the fault.
    """
    if isinstance(tensor, str):
        return _decode_bare(tensor)
    if not isinstance(tensor, (dict, Mapping)):
        raise TensorError(
            "invalid_tensor",
            f' is {describe(tensor)}; expected {{"dtype", "shape", "data"}} or a base64 string',
        )
    name, shape, order = _read_header(tensor, dtypes)
    element = _ELEMENTS[name]
    size = math.prod(shape) * element.itemsize
    raw = _read_bytes(tensor, size, payload)
    if len(raw) != size:
        raise TensorError(
            "wrong_length",
            f" has {len(raw)} bytes of data; expected {size} for {name} of shape {list(shape)}"
            + _dtype_hint(len(raw), math.prod(shape), dtypes),
        )
    if name == "ci16":
        raw, element = np.frombuffer(raw, "<i2").astype(np.float32).data, np.dtype(np.complex64)
    array: Array = np.ndarray(shape, element, raw, order="F" if order == "F" else "C")
    return array if array.flags.aligned else array.copy("K")


def as_samples(array: Array) -> Array:
    """Check that an array holds complex samples, or int16 pairs of I and Q."""
    if array.dtype.kind == "c":
        return array if array.dtype.itemsize <= 16 else array.astype(np.complex128)
    if _is_iq_pairs(array):
        return array
    raise TensorError(
        "invalid_tensor",
        f" has dtype {array.dtype}; expected complex samples, or int16 with a last axis of 2 (I and Q)",
    )


def describe(value: object) -> str:
    """Name a value for an error message, without ever quoting what could be samples."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value) if value.bit_length() < 100 else "a very large integer"
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, str):
        return repr(value) if len(value) <= 40 else f"a string of {len(value)} characters"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)} values"
    return "an object" if isinstance(value, Mapping) else f"a value of type {type(value).__name__}"


def _is_iq_pairs(array: Array) -> bool:
    return array.dtype.kind == "i" and array.dtype.itemsize == 2 and array.shape[-1:] == (2,)


def _read_header(tensor: Mapping[str, Any], dtypes: Collection[str]) -> tuple[str, list[int], str]:
    for key in tensor:
        if key not in _KEYS:
            raise TensorError("unknown_field", f" has the unknown field {describe(key)}; expected {[*_KEYS]}")
    for key in ("dtype", "shape"):
        if key not in tensor:
            raise TensorError("missing_field", f".{key} is missing; expected dtype, shape and data")
    name, shape, order = tensor["dtype"], tensor["shape"], tensor.get("order", "C")
    if not isinstance(name, str) or name not in dtypes:
        raise TensorError("invalid_tensor", f".dtype is {describe(name)}; expected one of {[*dtypes]}")
    if not isinstance(order, str) or order not in ("C", "F"):
        raise TensorError("invalid_tensor", f".order is {describe(order)}; expected 'C' or 'F'")
    if not isinstance(shape, list | tuple) or not 1 <= len(shape) <= MAX_DIMENSIONS:
        raise TensorError(
            "wrong_shape", f".shape is {describe(shape)}; expected a list of 1 to {MAX_DIMENSIONS} sizes"
        )
    sizes = [*map(_count, shape, _AXES)]
    # An empty tensor passes the length check whatever its other sizes are.
    if math.prod(filter(None, sizes)) >= 2**48:
        raise TensorError("wrong_shape", f".shape is {sizes}; expected fewer than 2^48 elements")
    return name, sizes, order


def _count(value: object, field: str) -> int:
    if (
        isinstance(value, (int, float))
        and not isinstance(value, bool)
        and 0 <= value < 2**48
        and value % 1 == 0
    ):
        return int(value)
    raise TensorError("invalid_tensor", f"{field} is {describe(value)}; expected an integer from 0 to 2^48")


def _read_bytes(
    tensor: Mapping[str, Any], size: int, payload: PayloadReader | None
) -> bytearray | memoryview:
    if "offset" in tensor:
        if payload is None or "data" in tensor:
            raise TensorError(
                "invalid_tensor", " has an offset; expected one only in a binary body, in place of data"
            )
        return payload.take(_count(tensor["offset"], ".offset"), size)
    if "data" not in tensor:
        raise TensorError("missing_field", ".data is missing; expected a base64 string")
    if not isinstance(tensor["data"], str):
        raise TensorError("invalid_base64", f".data is {describe(tensor['data'])}; expected a base64 string")
    return _decode_base64(tensor["data"], ".data")


def _decode_bare(text: str) -> Array:
    raw = _decode_base64(text, "")
    if len(raw) % 8:
        raise TensorError(
            "wrong_length", f" has {len(raw)} bytes of data; expected complex64 values of 8 bytes each"
        )
    return np.frombuffer(raw, "<c8").view(Unshaped)


def _decode_base64(text: str, field: str) -> bytearray:
    try:
        return _from_base64(text)
    except ValueError:
        pass
    # The slower way, for line breaks, URL-safe letters and missing padding.
    letters = text.encode("ascii", "replace").translate(_FROM_URL_SAFE, _WHITESPACE).rstrip(b"=")
    try:
        return _from_base64(letters + b"=" * (-len(letters) % 4))
    except ValueError:
        stray = letters.translate(None, b"+/" + bytes(code for code in range(128) if chr(code).isalnum()))
    if stray:
        fault = f"has a character outside the alphabet after {letters.index(stray[:1])} letters"
    else:
        fault = f"has {len(letters)} letters, which is no whole number of bytes"
    raise TensorError("invalid_base64", f"{field} {fault}; expected base64")


def _dtype_hint(size: int, count: int, dtypes: Collection[str]) -> str:
    fitting = [name for name in dtypes if _ELEMENTS[name].itemsize * count == size]
    return f" (that length fits {fitting[0]})" if fitting else ""
