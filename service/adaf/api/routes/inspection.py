"""The data behind the console's plots. It changes no state."""

from dataclasses import fields

from fastapi import APIRouter, Request, Response

from adaf.analysis import cost_curves, inspection
from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.routes.cells import admit_cell
from adaf.api.samples import count_blocks, layout_of, shaped
from adaf.api.schema import operation
from adaf.captures.upload import read_upload
from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Array
from adaf.phy.receiver import Receiver
from adaf.store.wire import cell_from_wire
from adaf_client.models.inspection import Inspection, InspectRequest

router = APIRouter(tags=["receiver"])

_EXAMPLES = {"A frame": {"cell_id": "lab", "frame": examples.DETECT_BATCH["One frame"]["frames"][0]}}
# A file's reader, and the copies that bring its samples back, take up to this many times their size.
_READING_FACTOR = 6
# Received samples hardly compress, so a small file need not hold up other requests for a large one's room.
_MOST_EXPANSION, _LEAST_ROOM = 32, 16 * 2**20


@router.post("/inspect", **operation(Inspection, InspectRequest, _EXAMPLES, timed=True))
async def inspect(request: Request) -> Response:
    """Run a method, and return its results with the angular spectrum, beam patterns and CFO cost curves.

    It takes a cell that is not stored, and a capture file as it is. It is slower than `/detect`.
    """
    return await compute(request, InspectRequest, _inspect)


def _inspect(job: Job, body: InspectRequest) -> Response:
    if body.cell is not None:
        with job.spend(*admit_cell(job, body.cell)):
            receiver, version = Receiver(cell_from_wire(body.cell)), None
    else:
        stored = job.store.get(body.cell_id or "")
        receiver, version = stored.receiver, stored.version
    cell = receiver.cell
    notes: list[Notice] = []
    samples = _samples(job, body, cell, notes)
    size, blocks = costs.Size.of(cell, len(cell.users)), count_blocks(job.settings, samples, cell, "frame")
    what = f"inspecting {blocks} blocks by method {body.method} with max_cfo {body.max_cfo:g} and {size}"
    with job.spend(_cost(size, body, blocks), what):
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
        document = {field.name: getattr(found, field.name) for field in fields(found)}
        return job.reply({"cell_version": version, **document, "warnings": (*notes, *found.warnings)})


def _samples(job: Job, body: InspectRequest, cell: Cell, notes: list[Notice]) -> Array:
    if body.frame is not None:
        return shaped(body.frame, cell, body, "frame", one_block=False)
    assert body.file is not None
    most = min(
        max(_MOST_EXPANSION * body.file.content.size, _LEAST_ROOM),
        job.settings.max_body_bytes,
        job.settings.max_memory_bytes // _READING_FACTOR,
    )
    with job.spend(costs.Cost(0, _READING_FACTOR * most), "reading a file"):
        return read_upload(
            body.file.content.tobytes(),
            body.file.name,
            num_antennas=cell.num_antennas,
            max_bytes=most,
            file_format=body.file.format,
            array=body.file.array,
            # A start counts from the file's first sample.
            whole=body.start is not None,
            warn=notes.append,
        )


def _cost(size: costs.Size, body: InspectRequest, blocks: int) -> costs.Cost:
    """An estimate and a detection, then the curves: `terms` products, and a small problem a point."""
    m, n, taps, k = size[:4]
    first = costs.reception(size, body, [1], detecting=False)
    second = costs.reception(size, body, [blocks], detecting=True)
    terms = 25 + 4.2 * (body.max_cfo if 0 < body.max_cfo < cost_curves.WIDEST else cost_curves.WIDEST)
    curve = 8 * terms * n * taps * m + 8 * cost_curves.MOST_POINTS * taps * (
        terms * m + taps * (m + 2 * taps)
    )
    scans = 8 * m * m * blocks * n + 16 * inspection.MOST_ANGLES * m * (m + k * min(m, n))
    memory = 32 * terms * taps * m + 64 * inspection.MOST_ANGLES * m + 16 * blocks * n * m
    return costs.Cost(first.work + second.work + k * curve + scans, max(first.memory, second.memory) + memory)
