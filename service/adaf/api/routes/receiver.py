"""Training, estimation and detection."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Request, Response

from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.limits import check_limit
from adaf.api.routes.cells import IfMatch
from adaf.api.samples import count_blocks, layout_of, shaped
from adaf.api.schema import operation
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Array
from adaf.phy.results import Detection, Estimate
from adaf.phy.training.covariances import Observation, observe
from adaf.store.cells import Idempotency
from adaf_client.models import receiver as wire

router = APIRouter(tags=["receiver"])

# The fields that hold samples, and the receiver's argument for one item of each.
_KEYWORDS = {
    "training_block": "training_block",
    "training_blocks": "training_block",
    "frame": "frame",
    "frames": "frame",
}

IdempotencyKey = Annotated[
    str | None,
    Header(description="Up to 255 printable ASCII characters. For 24 hours, a repeat gets the first reply."),
]


@router.post("/estimate", **operation(wire.Estimate, wire.EstimateRequest, examples.ESTIMATE, timed=True))
async def estimate(request: Request) -> Response:
    """Find each user's CFO and beamformers from one training block, or from a frame's pilots.

    One user's failure shows in its `status`, and leaves the others' results standing.
    """
    return await compute(request, wire.EstimateRequest, _receive)


@router.post("/detect", **operation(wire.Detection, wire.DetectRequest, examples.DETECT, timed=True))
async def detect(request: Request) -> Response:
    """Synchronise on a frame's pilots, and decode its data."""
    return await compute(request, wire.DetectRequest, _receive)


@router.post(
    "/estimate/batch",
    **operation(wire.EstimateBatch, wire.EstimateBatchRequest, examples.ESTIMATE_BATCH, timed=True),
)
async def estimate_batch(request: Request) -> Response:
    """Estimate from many blocks or frames, each on its own. A bad one refuses the batch, and is named."""
    return await compute(request, wire.EstimateBatchRequest, _receive)


@router.post(
    "/detect/batch",
    **operation(wire.DetectionBatch, wire.DetectBatchRequest, examples.DETECT_BATCH, timed=True),
)
async def detect_batch(request: Request) -> Response:
    """Decode many frames, each on its own. A bad frame refuses the batch, and is named."""
    return await compute(request, wire.DetectBatchRequest, _receive)


@router.post(
    "/train",
    **operation(wire.Training, wire.TrainRequest, examples.TRAIN, timed=True, etag=True, also=(409, 412)),
)
async def train(
    request: Request, if_match: IfMatch = None, idempotency_key: IdempotencyKey = None
) -> Response:
    """Learn each user's angle, spread and spatial covariance, and blend them into the cell.

    Each call counts, so send an `Idempotency-Key` if you may repeat one.
    """

    def work(job: Job, body: wire.TrainRequest) -> Response:
        with job.timing():
            trained = job.store.train(
                body.cell_id,
                partial(_observe, job, body),
                forgetting=body.forgetting,
                if_match=if_match,
                idempotency=None
                if idempotency_key is None
                else Idempotency(idempotency_key, job.fingerprint),
            )
        return job.reply(trained, etag=trained.etag)

    return await compute(request, wire.TrainRequest, work, fingerprint=idempotency_key is not None)


def _receive(job: Job, body: wire.EstimateOptions | wire.DetectOptions) -> Response:
    field = next(name for name in _KEYWORDS if getattr(body, name, None) is not None)
    keyword = _KEYWORDS[field]
    batch = field != keyword
    items: list[Array] = getattr(body, field) if batch else [getattr(body, field)]
    check_limit(job.settings, "max_batch", f"the length of {field}", len(items))
    stored = job.store.get(body.cell_id)
    cell, estimating = stored.cell, isinstance(body, wire.EstimateOptions)
    run: Callable[..., Estimate | Detection]
    if isinstance(body, wire.EstimateOptions):
        run = partial(stored.receiver.estimate, include_weights=body.include_weights)
    else:
        run = partial(
            stored.receiver.detect,
            include_llrs=body.include_llrs,
            include_equalized=body.include_equalized,
            include_block_sinr=body.include_block_sinr,
        )
    options: dict[str, Any] = {"method": body.method, "user_ids": body.user_ids, **_sample_options(body)}

    size = costs.Size.of(cell, len(cell.users))
    blocks = [count_blocks(job.settings, samples, cell, field) for samples in items]
    cost = costs.reception(size, body, blocks, detecting=not estimating)
    results: list[dict[str, Any]] = []
    with job.spend(
        cost, f"method {body.method} on {sum(blocks)} blocks with max_cfo {body.max_cfo:g} and {size}"
    ):
        with job.timing(body.method):
            for index, samples in enumerate(items):
                checkpoint()
                try:
                    options[keyword] = shaped(
                        samples, cell, body, field, one_block=keyword == "training_block"
                    )
                    result = run(**options)
                except InputError as error:
                    raise (
                        InputError(error.code, f"{field}[{index}]: {error.detail}") if batch else error
                    ) from None
                results.append(
                    {
                        "method": result.method,
                        "cell_version": stored.version,
                        "users": result.users,
                        "warnings": result.warnings,
                    }
                )
        return job.reply({"results": results} if batch else results[0])


def _observe(job: Job, body: wire.TrainRequest, cell: Cell) -> Observation:
    source: dict[str, Any]
    if body.soundings is None:
        field = "training_block" if body.frame is None else "frame"
        samples = getattr(body, field)
        source = {field: shaped(samples, cell, body, field, one_block=body.frame is None)}
        blocks = [count_blocks(job.settings, samples, cell, field)]
    else:
        source, blocks = {"soundings": {}}, []
        for index, sounding in enumerate(body.soundings):
            field = f"soundings[{index}].block"
            source["soundings"][sounding.user_id] = shaped(sounding.block, cell, body, field, one_block=False)
            blocks.append(count_blocks(job.settings, sounding.block, cell, field))
    size = costs.Size.of(cell, len(cell.users))
    what = f"training on {sum(blocks)} blocks with max_cfo {body.max_cfo:g} and {size}"
    with job.spend(costs.training(size, body, blocks), what):
        return observe(cell, **source, **_sample_options(body))


def _sample_options(body: wire.SampleRequest) -> dict[str, Any]:
    return {"max_cfo": body.max_cfo, "ignore_antennas": body.ignore_antennas, "layout": layout_of(body)}
