"""The data behind the console's plots. It changes no state."""

from dataclasses import fields

import numpy as np
from fastapi import APIRouter, Request, Response

from adaf.analysis import inspection
from adaf.analysis.slot_inspection import inspect_slot
from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.routes.cells import admit_cell
from adaf.api.samples import count_blocks, layout_of, shaped
from adaf.api.schema import operation
from adaf.api.slots import admit_slot, allocation_of
from adaf.captures.upload import read_cell_upload, read_upload
from adaf.nr.carrier import SYMBOLS_PER_SLOT
from adaf.nr.samples import as_stream
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array
from adaf.phy.receiver import Receiver
from adaf.store.wire import cell_document, cell_from_wire
from adaf_client.errors import InvalidRequestError
from adaf_client.models.cells import Cell
from adaf_client.models.inspection import CellFile, Description, Inspection, InspectRequest
from adaf_client.models.pusch import Slot
from adaf_client.tensors import encode_tensor
from adaf_client.validation import parse

router = APIRouter(tags=["receiver"])

_EXAMPLES = {"A frame": {"cell_id": "lab", "frame": examples.DETECT_BATCH["One frame"]["frames"][0]}}
_SLOT_FILE = b"""carrier: {subcarrier_spacing_hz: 30000, fft_size: 512, num_prb: 24}
users: [{user_id: ue, rnti: 17, num_prb: 24, mcs_index: 10}]
"""
_CELL_FILES = {"A slot": {"name": "slot.yaml", "content": encode_tensor(np.frombuffer(_SLOT_FILE, np.uint8))}}
# A file's reader, and the copies that bring its samples back, take up to this many times their size.
_READING_FACTOR = 6
# Parsed text takes this many times what samples of its size do.
_PARSING_FACTOR = 4
# Received samples hardly compress, so a small file need not hold up other requests for a large one's room.
_MOST_EXPANSION, _LEAST_ROOM = 32, 16 * 2**20


@router.post("/inspect", **operation(Inspection, InspectRequest, _EXAMPLES, timed=True))
async def inspect(request: Request) -> Response:
    """Run a method, and return its results with the curves that show where and why a frame went wrong.

    It takes a cell that is not stored or an NR slot, and files as they are. It is slower than `/detect`.
    """
    return await compute(request, InspectRequest, _inspect)


@router.post("/inspect/cell", **operation(Description, CellFile, _CELL_FILES))
async def describe_cell_file(request: Request) -> Response:
    """Check a file that holds a cell or an NR slot, and return what it holds. Nothing is stored."""
    return await compute(request, CellFile, _describe)


def _describe(job: Job, file: CellFile) -> Response:
    described = _described_in(job, file)
    try:
        if isinstance(described, Slot):
            allocation_of(job.settings, described)
            return job.reply({"cell": None, "slot": described.model_dump(mode="json")})
        with job.spend(*admit_cell(job, described)):
            return job.reply({"cell": cell_document(cell_from_wire(described)), "slot": None})
    except InputError as error:
        raise InputError(error.code, f"{file.name}: {error.detail}") from None


def _inspect(job: Job, body: InspectRequest) -> Response:
    described = body.cell or body.slot
    if body.cell_file is not None:
        described = _described_in(job, body.cell_file)
    if isinstance(described, Slot):
        return _inspect_slot(job, body, described)
    if described is not None:
        with job.spend(*admit_cell(job, described)):
            receiver, version = Receiver(cell_from_wire(described)), None
    else:
        stored = job.store.get(body.cell_id or "")
        receiver, version = stored.receiver, stored.version
    cell = receiver.cell
    notes: list[Notice] = []
    if body.frame is not None:
        samples = shaped(body.frame, cell, body, "frame", one_block=False)
    else:
        samples = _read(job, body, cell.num_antennas, notes)
    size, blocks = costs.Size.of(cell, len(cell.users)), count_blocks(job.settings, samples, cell, "frame")
    what = f"inspecting {blocks} blocks by method {body.method} with max_cfo {body.max_cfo:g} and {size}"
    cost = costs.reception(size, body, [blocks], detecting=True) + costs.curves(size, body.max_cfo, blocks)
    with job.spend(cost, what):
        with job.timing():
            found = inspection.inspect(
                receiver,
                samples,
                method=body.method,
                user_ids=body.user_ids,
                max_cfo=body.max_cfo,
                ignore_antennas=body.ignore_antennas,
                layout=layout_of(body),
            )
        return _reply(job, found, version, notes)


def _inspect_slot(job: Job, body: InspectRequest, slot: Slot) -> Response:
    for name in ("method", "user_ids", "ignore_antennas", "axes", "num_blocks", "prefix"):
        if getattr(body, name) != InspectRequest.model_fields[name].get_default(call_default_factory=True):
            raise InputError(
                "conflicting_fields", f"{name} given with an NR slot; expected it only with a cell"
            )
    start = slot.start if body.start is None else body.start
    max_cfo = body.max_cfo if "max_cfo" in body.model_fields_set else slot.max_cfo
    slot = slot.model_copy(update={"start": start, "max_cfo": max_cfo})
    allocation = allocation_of(job.settings, slot)
    stored = None if slot.cell_id is None else job.store.get(slot.cell_id)
    cell = stored.cell if stored else None
    antennas = cell.num_antennas if cell else None
    notes: list[Notice] = []
    stream = as_stream(_read(job, body, antennas, notes) if body.frame is None else body.frame, antennas)
    decoding, what = admit_slot(job.settings, slot, allocation, stream)
    size = costs.Size.of_slot(*allocation, stream.shape[1])
    with job.spend(decoding + costs.curves(size, max_cfo, SYMBOLS_PER_SLOT), f"inspecting {what}"):
        with job.timing():
            found = inspect_slot(stream, *allocation, start=start, cell=cell, max_cfo=max_cfo)
        return _reply(job, found, stored.version if stored else None, notes)


def _reply(job: Job, found: inspection.Inspection, version: int | None, notes: list[Notice]) -> Response:
    document = {field.name: getattr(found, field.name) for field in fields(found)}
    return job.reply({"cell_version": version, **document, "warnings": (*notes, *found.warnings)})


def _described_in(job: Job, file: CellFile) -> Cell | Slot:
    most = _room(job, file.content.size)
    with job.spend(costs.Cost(0, _READING_FACTOR * most), "reading a file"):
        document = read_cell_upload(file.content.tobytes(), file.name, max_bytes=most // _PARSING_FACTOR)
        try:
            return parse(Slot, document) if "carrier" in document else parse(Cell, document)
        except InvalidRequestError as error:
            raise InputError(error.code, f"{file.name}: {error.detail}") from None


def _read(job: Job, body: InspectRequest, antennas: int | None, notes: list[Notice]) -> Array:
    assert body.file is not None
    most = _room(job, body.file.content.size)
    with job.spend(costs.Cost(0, _READING_FACTOR * most), "reading a file"):
        return read_upload(
            body.file.content.tobytes(),
            body.file.name,
            num_antennas=antennas or body.file.num_antennas,
            max_bytes=most,
            file_format=body.file.format,
            array=body.file.array,
            # A start counts from the file's first sample.
            whole=body.start is not None,
            warn=notes.append,
        )


def _room(job: Job, size: int) -> int:
    """Return the bytes that a file of this size may unpack to."""
    return min(
        max(_MOST_EXPANSION * size, _LEAST_ROOM),
        job.settings.max_body_bytes,
        job.settings.max_memory_bytes // _READING_FACTOR,
    )
