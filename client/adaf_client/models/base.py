"""The field types and base classes of the wire models."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from adaf_client.tensors import (
    MAX_DIMENSIONS,
    REPLY_DTYPES,
    SAMPLE_DTYPES,
    Array,
    as_samples,
    decode_tensor,
    encode_tensor,
)
from adaf_client.validation import Refusal

Item = TypeVar("Item")


class _Brief(str):
    __repr__ = str.__str__


class _Document(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, hide_input_in_errors=True)

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Show an array as its type and shape, so that a result fits on a screen."""
        for name, value in super().__repr_args__():
            yield name, _Brief(f"{value.dtype}{[*value.shape]}") if isinstance(value, np.ndarray) else value


class Request(_Document):
    """What a caller writes. Unknown fields are errors."""

    model_config = ConfigDict(extra="forbid")

    def _require_one(self, *names: str) -> None:
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            raise Refusal(
                "conflicting_fields" if given else "missing_field",
                f"{' and '.join(given) or 'none'} given; expected exactly one of {[*names]}",
            )


class Reply(_Document):
    """What the service writes. Later releases may add fields."""


def _whole(value: object) -> object:
    """MATLAB and JavaScript do not tell 64.0 from 64."""
    if isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return value


def one_fault(expected: str) -> WrapValidator:
    """Make a union fail once, and not once per member."""

    def check(value: object, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(expected) from None

    return WrapValidator(check)


Integer = Annotated[int, Field(strict=True, gt=-(2**53), lt=2**53), BeforeValidator(_whole)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Flag = Annotated[bool, Field(strict=True)]
Items = Annotated[list[Item], Field(fail_fast=True)]
CellId = Annotated[
    str, Field(min_length=1, max_length=128, pattern=r"^[^\x00-\x1f\x7f/]+$", examples=["lab"])
]
UserId = Annotated[str, Field(min_length=1, max_length=128, pattern=r"^[^\x00-\x1f\x7f]+$", examples=["u0"])]
Modulation = Literal["qpsk", "16qam", "64qam", "256qam"]


class Tensor(Request):
    """An array of little-endian values. `ci16` is interleaved int16, I first, and its shape counts pairs."""

    dtype: Literal["complex64", "complex128", "ci16", "float32", "uint8"]
    """Samples are `complex64`, `complex128` or `ci16`. Masks and bits are `uint8`, and LLRs `float32`."""
    shape: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1, max_length=MAX_DIMENSIONS)]
    """The size of each axis."""
    data: str = Field(default_factory=str)
    """Base64. Line breaks, URL-safe letters and missing padding are accepted."""
    offset: int = Field(default_factory=int, ge=0)
    """In a binary body, in place of `data`: where the values start, in bytes after the JSON header."""
    order: Literal["C", "F"] = "C"
    """`C` is row-major. `F` is column-major, as MATLAB keeps arrays."""


def read_samples(value: object, info: ValidationInfo) -> Array:
    if isinstance(value, np.ndarray):
        return as_samples(value)
    return decode_tensor(value, SAMPLE_DTYPES, info.context)


def _read_result(value: object, info: ValidationInfo) -> Array:
    return value if isinstance(value, np.ndarray) else decode_tensor(value, REPLY_DTYPES, info.context)


def write_value(value: object, info: SerializationInfo) -> Any:
    if isinstance(value, list):
        return [write_value(item, info) for item in value]
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_defaults=True)
    return encode_tensor(value) if isinstance(value, np.ndarray) and info.mode_is_json() else value


Samples = Annotated[
    Array, PlainValidator(read_samples, json_schema_input_type=Tensor | str), PlainSerializer(write_value)
]
Result = Annotated[
    Array, PlainValidator(_read_result, json_schema_input_type=Tensor), PlainSerializer(write_value)
]


class Notice(Reply):
    """A doubt about a result that still stands."""

    code: str
    """Stable. Later releases may add codes."""
    detail: str
    """What was seen, and what to do about it."""
    fields: list[str] = []
    """The request's fields to check, at most four."""
    values: dict[str, Any] = {}
    """What some of those fields were found to be."""
    user_ids: list[str] = []
    """The users that it concerns. Empty if it concerns all."""
    blocks: list[int] = []
    """The blocks that it concerns, if only some."""


class Problem(Reply):
    """An RFC 9457 problem document."""

    type: str = "about:blank"
    """Always `about:blank`: `code` tells problems apart."""
    title: str
    """The HTTP status in words."""
    status: int
    """The HTTP status."""
    code: str
    """Stable. Later releases may add codes."""
    detail: str
    """Names the field, the value that came and the value that was expected."""
    request_id: str | None = None
    """Finds the request in the service's log."""


class Health(Reply):
    """The answer to a health check."""

    status: str
    """`ok`."""
    version: str
    """The service's release."""
