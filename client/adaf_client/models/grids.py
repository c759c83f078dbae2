"""What a user sends where: as values, or as a short description that the service expands."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from adaf_client.models.base import (
    Integer,
    Items,
    Number,
    Request,
    Tensor,
    one_fault,
    read_samples,
    write_value,
)
from adaf_client.tensors import Array, TensorError, decode_tensor
from adaf_client.validation import Refusal

Item = TypeVar("Item")

_PARAMETERS = {"qpsk": "seed", "gold": "seed", "zadoff-chu": "root", "802.11-ltf": None}


def _listed(value: object) -> object:
    """One entry may stand for a list of one, which is also how MATLAB writes such a list."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return (
        [value] if isinstance(value, str | int | float | complex | np.number | Mapping | Request) else value
    )


def _as_pair(value: object) -> object:
    if isinstance(value, str):
        value = complex(value.replace(" ", "").replace("i", "j"))
    return [float(value.real), float(value.imag)] if isinstance(value, complex | np.number) else value


Several = Annotated[Items[Item], BeforeValidator(_listed)]
Index = Annotated[
    Integer | Annotated[str, Field(max_length=1000)], one_fault("an integer, or a range such as '1..26'")
]
Indices = Several[Index]
Tone = Annotated[
    Number | Annotated[list[Number], Field(min_length=2, max_length=2)],
    BeforeValidator(_as_pair, json_schema_input_type=float | list[float] | str),
    one_fault("a number, an [I, Q] pair, or text such as '1-1j'"),
]
Tones = Annotated[Items[Tone], Field(min_length=1), BeforeValidator(_listed)]


class GeneratedPilot(Request):
    """A sequence that the service generates, one value a subcarrier. Reading the cell returns its values."""

    kind: Literal["qpsk", "zadoff-chu", "gold", "802.11-ltf"]
    """Seeded QPSK, Zadoff-Chu, the QPSK Gold sequence of TS 38.211, or 802.11's long training symbol."""
    seed: Integer | None = None
    """For `qpsk`: 0 or more, and one seed gives the same pilot in every release. For `gold`: c_init."""
    root: Integer | None = None
    """For `zadoff-chu`: coprime with the number of subcarriers that it fills."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed = _PARAMETERS[self.kind]
        if needed and getattr(self, needed) is None:
            raise Refusal("missing_field", f"{needed} is missing; expected one for a {self.kind} pilot")
        for other in ("seed", "root"):
            if other != needed and getattr(self, other) is not None:
                raise Refusal(
                    "conflicting_fields",
                    f"{other} given; expected only {needed or 'kind'} for a {self.kind} pilot",
                )
        return self


_TONES = TypeAdapter[list[float | list[float]]](Tones)


def _read_values(value: object) -> GeneratedPilot | list[float | list[float]]:
    if isinstance(value, GeneratedPilot | Mapping):
        return GeneratedPilot.model_validate(value)
    return _TONES.validate_python(value)


class Region(Request):
    """Some subcarriers in some blocks. A list holds integers and ranges: `"4..45"`, `"0..62 step 2"`."""

    blocks: Indices
    """Counted from 0."""
    subcarriers: Indices | None = None
    """FFT bins, modulo N. Null means all of `active_subcarriers`, in their order."""
    comb: Annotated[Integer, Field(ge=1)] = 1
    """Keeps one in so many of those subcarriers."""
    comb_offset: Annotated[Integer, Field(ge=0)] = 0
    """Which one it keeps, from 0 to `comb` - 1."""


class PilotRegion(Region):
    """Pilots: the same `values` in each block of a region, times its covers."""

    values: Annotated[
        GeneratedPilot | list[float | list[float]],
        PlainValidator(_read_values, json_schema_input_type=GeneratedPilot | Tones),
        PlainSerializer(write_value),
    ]
    """A named sequence, one value for each of the region's subcarriers, or one for all."""
    block_cover: Tones | None = None
    """Multiplies the region's blocks in turn, and repeats: `[1, -1]`."""
    subcarrier_cover: Tones | None = None
    """Multiplies the region's subcarriers in turn, and repeats."""


_REGIONS, _PILOT_REGIONS = TypeAdapter(Several[Region]), TypeAdapter(Several[PilotRegion])


def _is_described(value: object) -> bool:
    """Tell a description from a tensor."""
    if isinstance(value, Mapping):
        return not value.keys() & Tensor.model_fields.keys()
    return isinstance(value, Request)


def _read_symbols(value: object, info: ValidationInfo) -> Array:
    if isinstance(value, np.ndarray) and value.dtype.kind in "if":
        value = value.astype(np.complex64)  # BPSK
    return np.asarray(read_samples(value, info))


def _read_pilot(value: object, info: ValidationInfo) -> Array | GeneratedPilot:
    if _is_described(value):
        return GeneratedPilot.model_validate(value)
    pilot = _read_symbols(value, info)
    # MATLAB has rows and columns, but no vectors.
    return pilot.reshape(-1) if pilot.ndim == 2 and 1 in pilot.shape else pilot


def _read_grid(value: object, info: ValidationInfo) -> Array | list[PilotRegion]:
    if _is_described(value) or isinstance(value, list | tuple):
        return _PILOT_REGIONS.validate_python(value)
    return _read_symbols(value, info)


def _read_mask(value: object, info: ValidationInfo) -> Array | list[Region]:
    if _is_described(value) or isinstance(value, list | tuple):
        return _REGIONS.validate_python(value)
    if isinstance(value, str):
        raise TensorError("invalid_tensor", " is a string; expected a uint8 tensor, or a list of regions")
    if not isinstance(value, np.ndarray):
        return decode_tensor(value, ("uint8",), info.context)
    # The cast would turn 256 or 0.5 into 0.
    if not np.isin(value, (0, 1)).all():
        raise TensorError("invalid_value", " holds values other than 0 and 1; expected only those")
    mask: Array = np.atleast_1d(value == 1).astype(np.uint8)
    return mask


Pilot = Annotated[
    Array | GeneratedPilot,
    PlainValidator(_read_pilot, json_schema_input_type=Tensor | GeneratedPilot | str),
    PlainSerializer(write_value),
]
PilotGrid = Annotated[
    Array | list[PilotRegion],
    PlainValidator(_read_grid, json_schema_input_type=Tensor | list[PilotRegion]),
    PlainSerializer(write_value),
]
DataMask = Annotated[
    Array | list[Region],
    PlainValidator(_read_mask, json_schema_input_type=Tensor | list[Region]),
    PlainSerializer(write_value),
]
