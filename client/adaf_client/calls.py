"""Each of the SDK's operations, as a description of its request. The clients send them."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, Protocol, TypedDict, TypeVar, Unpack
from urllib.parse import quote

import numpy as np
from pydantic import BaseModel

from adaf_client.models.base import CellId, Health, Request, UserId
from adaf_client.models.cells import Cell, CellPage, StoredCell, User
from adaf_client.models.inspection import Inspection, InspectRequest
from adaf_client.models.prediction import Prediction, PredictRequest
from adaf_client.models.pusch import Carrier, Grant, PuschRequest, PuschResult
from adaf_client.models.receiver import (
    DetectBatchRequest,
    Detection,
    DetectionBatch,
    DetectRequest,
    Estimate,
    EstimateBatch,
    EstimateBatchRequest,
    EstimateRequest,
    Sounding,
    Training,
    TrainRequest,
)
from adaf_client.models.simulation import (
    PuschSimulation,
    Scenario,
    SimulatePuschRequest,
    SimulateRequest,
    Simulation,
)
from adaf_client.tensors import Array
from adaf_client.validation import parse

Result = TypeVar("Result")


class _Dataclass(Protocol):
    """The library's `Carrier` or `Grant`, which the SDK cannot import."""

    __dataclass_fields__: ClassVar[dict[str, Any]]


CarrierLike = Carrier | _Dataclass | Mapping[str, Any]
GrantLike = Grant | _Dataclass | Mapping[str, Any]


@dataclass(frozen=True)
class Call(Generic[Result]):
    """A request, and how to read its reply. `repeatable` means that doing it twice does no harm."""

    method: str
    path: str
    reply: type[BaseModel] | None
    body: BaseModel | None = None
    query: Mapping[str, str | int | None] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)
    repeatable: bool = True
    pick: Callable[[Any], Result] = field(default=lambda reply: reply)


class SampleOptions(TypedDict, total=False):
    max_cfo: float
    ignore_antennas: Sequence[int]
    axes: str | None
    start: int | Literal["auto"] | None
    num_blocks: int | None
    prefix: bool | None


class MethodOptions(SampleOptions, total=False):
    method: str
    user_ids: Sequence[str] | None


class EstimateOptions(MethodOptions, total=False):
    include_weights: bool


class DetectOptions(MethodOptions, total=False):
    include_llrs: bool
    include_equalized: bool
    include_block_sinr: bool


class PuschOptions(TypedDict, total=False):
    start: int | Literal["auto"] | None
    cell_id: str | None
    max_cfo: float
    include_llrs: bool
    include_equalized: bool
    include_soft_buffer: bool


class _Address(Request):
    cell_id: CellId
    user_id: UserId = ""


def put_cell(
    cell_id: str, cell: Cell | Mapping[str, Any], *, if_match: str | None = None, create_only: bool = False
) -> Call[StoredCell]:
    """Create or replace a cell. Users keep their training where their ids and angles are unchanged.

    `if_match` is the `etag` of the cell as it was read. `create_only` refuses to replace a cell.
    """
    headers = {"If-Match": if_match, "If-None-Match": "*" if create_only else None}
    return Call("PUT", _path(cell_id), StoredCell, parse(Cell, cell), headers=headers, repeatable=False)


def get_cell(cell_id: str) -> Call[StoredCell]:
    """Return a cell, with its pilots' values and its users' present angles."""
    return Call("GET", _path(cell_id), StoredCell)


def delete_cell(cell_id: str, *, if_match: str | None = None) -> Call[None]:
    """Delete a cell and its training."""
    return Call("DELETE", _path(cell_id), None, headers={"If-Match": if_match}, repeatable=False)


def list_cells(*, after: str | None = None, limit: int = 100) -> Call[CellPage]:
    """Return one page of cells. Pass its `next_after` as `after` for the next."""
    return Call("GET", "/cells", CellPage, query={"after": after, "limit": limit})


def put_user(
    cell_id: str, user: User | Mapping[str, Any], *, if_match: str | None = None
) -> Call[StoredCell]:
    """Add or replace one user. The others keep their training."""
    body = parse(User, user)
    path = _path(cell_id, user_id=body.user_id)
    return Call("PUT", path, StoredCell, body, headers={"If-Match": if_match}, repeatable=False)


def delete_user(cell_id: str, user_id: str, *, if_match: str | None = None) -> Call[StoredCell]:
    """Remove one user. The others keep their training."""
    return Call(
        "DELETE",
        _path(cell_id, user_id=user_id),
        StoredCell,
        headers={"If-Match": if_match},
        repeatable=False,
    )


def train(
    cell_id: str,
    *,
    soundings: Mapping[str, Array] | Sequence[Sounding] | None = None,
    training_block: Array | None = None,
    frame: Array | None = None,
    forgetting: float | None = None,
    if_match: str | None = None,
    idempotency_key: str | None = None,
    **options: Unpack[SampleOptions],
) -> Call[Training]:
    """Learn the users' angles and covariances from `soundings`, one `training_block` or an ordinary `frame`.

    `soundings` maps a user's id to [N, M] or [B, N, M]. `forgetting` is the weight that earlier training
    keeps. Each call gets an idempotency key of its own, so that a retry counts once; pass one to repeat a
    call safely yourself.
    """
    fields = _given(soundings=soundings, training_block=training_block, frame=frame, forgetting=forgetting)
    if isinstance(soundings, Mapping):
        fields["soundings"] = [{"user_id": user_id, "block": block} for user_id, block in soundings.items()]
    headers = {"If-Match": if_match, "Idempotency-Key": idempotency_key or uuid.uuid4().hex}
    body = parse(TrainRequest, {"cell_id": cell_id, **fields, **options})
    return Call("POST", "/train", Training, body, headers=headers)


def estimate(
    cell_id: str,
    training_block: Array | None = None,
    *,
    frame: Array | None = None,
    **options: Unpack[EstimateOptions],
) -> Call[Estimate]:
    """Find each user's CFO and beamformers from one block [N, M], or from a `frame` of the cell's grid."""
    samples = _given(training_block=training_block, frame=frame)
    body = parse(EstimateRequest, {"cell_id": cell_id, **samples, **options})
    return Call("POST", "/estimate", Estimate, body)


def estimate_batch(
    cell_id: str,
    training_blocks: Iterable[Array] | None = None,
    *,
    frames: Iterable[Array] | None = None,
    **options: Unpack[EstimateOptions],
) -> Call[list[Estimate]]:
    """Estimate from many blocks or frames, each on its own, in one request."""
    samples = _given(training_blocks=training_blocks, frames=frames)
    body = parse(EstimateBatchRequest, {"cell_id": cell_id, **samples, **options})
    return Call("POST", "/estimate/batch", EstimateBatch, body, pick=attrgetter("results"))


def detect(cell_id: str, frame: Array, **options: Unpack[DetectOptions]) -> Call[Detection]:
    """Synchronise on a frame [B, N, M], or a stream [T, M] with `start`, and decode its data."""
    return Call(
        "POST", "/detect", Detection, parse(DetectRequest, {"cell_id": cell_id, "frame": frame, **options})
    )


def detect_batch(
    cell_id: str, frames: Iterable[Array], **options: Unpack[DetectOptions]
) -> Call[list[Detection]]:
    """Decode many frames, each on its own, in one request."""
    body = parse(DetectBatchRequest, {"cell_id": cell_id, "frames": frames, **options})
    return Call("POST", "/detect/batch", DetectionBatch, body, pick=attrgetter("results"))


def pusch(
    samples: Array,
    carrier: CarrierLike,
    users: Sequence[GrantLike],
    **options: Unpack[PuschOptions],
) -> Call[PuschResult]:
    """Decode one 5G NR slot, [M, T] or [T, M], into the transport blocks of the grants in `users`."""
    body = parse(PuschRequest, {"samples": samples, "carrier": carrier, "users": users, **options})
    return Call("POST", "/pusch", PuschResult, body)


def inspect(
    cell: str | Cell | Mapping[str, Any],
    samples: Array | str | PathLike[str],
    *,
    file_format: str | None = None,
    array: str | None = None,
    num_antennas: int | None = None,
    **options: Unpack[MethodOptions],
) -> Call[Inspection]:
    """Return a method's results with the angular spectrum, beam patterns and CFO cost curves.

    `cell` is a stored cell's id, a cell, or an NR slot as `{"carrier": ..., "users": ...}`. `samples` is a
    block, a frame, a slot, or the path of a capture file, for which `file_format`, `array` and (for a slot's
    raw samples) `num_antennas` say what the file itself does not.
    """
    described = "slot" if isinstance(cell, Mapping) and "carrier" in cell else "cell"
    fields: dict[str, Any] = {"cell_id" if isinstance(cell, str) else described: cell, **options}
    if isinstance(samples, str | PathLike):
        path = Path(samples)
        content = np.frombuffer(path.read_bytes(), np.uint8)
        stated = _given(format=file_format, array=array, num_antennas=num_antennas)
        fields["file"] = {"name": path.name, "content": content, **stated}
    else:
        fields["frame"] = samples
    return Call("POST", "/inspect", Inspection, parse(InspectRequest, fields))


def simulate(
    preset: str | None = None,
    *,
    scenario: Scenario | Mapping[str, Any] | None = None,
    cell_id: str | None = None,
    snr_db: float | None = 10.0,
    num_blocks: int | None = None,
    seed: int = 0,
    include_stream: bool = False,
) -> Call[Simulation]:
    """Simulate a frame of a preset ("fig3", "fig4", "fig5", "fig7"), a scenario or a stored cell.

    With a preset or a cell, `scenario` holds changes to it. `snr_db=None` adds no noise. `num_blocks` is 2
    by default, unless the cell's grid states it. Nothing is stored.
    """
    fields = _given(preset=preset, scenario=scenario, cell_id=cell_id, num_blocks=num_blocks)
    fields |= _given(include_stream=include_stream or None)
    body = parse(SimulateRequest, {**fields, "snr_db": snr_db, "seed": seed})
    return Call("POST", "/simulate", Simulation, body)


def simulate_pusch(
    preset: str | None = None,
    *,
    carrier: CarrierLike | None = None,
    users: Sequence[GrantLike] | None = None,
    scenario: Scenario | Mapping[str, Any] | None = None,
    snr_db: float | None = 10.0,
    seed: int = 0,
    transport_blocks: Mapping[str, Array] | None = None,
) -> Call[PuschSimulation]:
    """Simulate an NR slot of a preset ("nr-terrestrial", "nr-large-cfo"), or of a carrier and grants.

    `scenario` sets the array, channels and radios. To decode the result, call `pusch(**dict(made.request))`.
    `transport_blocks` gives users' bits (uint8) by their ids, as for a retransmission.
    """
    fields = _given(
        preset=preset, carrier=carrier, users=users, scenario=scenario, transport_blocks=transport_blocks
    )
    body = parse(SimulatePuschRequest, {**fields, "snr_db": snr_db, "seed": seed})
    return Call("POST", "/simulate/pusch", PuschSimulation, body)


def predict(
    cell: str | Cell | Mapping[str, Any],
    snr_db: float,
    *,
    user_ids: Sequence[str] | None = None,
    power_db: Mapping[str, float] | None = None,
) -> Call[Prediction]:
    """Predict each user's CFO accuracy, for a stored cell's id or a cell, if `user_ids` send together."""
    source = {"cell_id" if isinstance(cell, str) else "cell": cell}
    body = parse(PredictRequest, {**source, "snr_db": snr_db, "user_ids": user_ids, "power_db": power_db})
    return Call("POST", "/predict", Prediction, body)


def ready() -> Call[Health]:
    """Return the service's release, or raise `UnavailableError` while it cannot take work."""
    return Call("GET", "/readyz", Health)


def _given(**fields: Any) -> dict[str, Any]:
    """Leave out what is None, so that a service that does not know a field is not sent it."""
    return {name: value for name, value in fields.items() if value is not None}


def _path(cell_id: str, **user: str) -> str:
    parse(_Address, {"cell_id": cell_id, **user})
    segments = ["cells", cell_id] + (["users", user["user_id"]] if user else [])
    # Unescaped, an id of ".." would name the parent route.
    return "".join("/" + quote(segment, safe="").replace(".", "%2E") for segment in segments)
