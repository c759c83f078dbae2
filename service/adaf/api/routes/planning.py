"""Simulation and prediction, which need no samples and change no state."""

from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from adaf import analysis
from adaf.analysis.bounds import check_papers_frame
from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.limits import check_limit, check_size
from adaf.api.routes.cells import admit_cell
from adaf.api.schema import operation
from adaf.phy.frame.cell import Cell
from adaf.simulation import simulator
from adaf.simulation.scenario import Scenario
from adaf.store.wire import cell_document, cell_from_wire
from adaf_client.models.prediction import Prediction, PredictRequest
from adaf_client.models.simulation import SimulateRequest, Simulation

router = APIRouter(tags=["planning"])

_TENSORS = ("symbols", "bits", "channels")


@router.post("/simulate", **operation(Simulation, SimulateRequest, examples.SIMULATE, timed=True))
async def simulate(request: Request) -> Response:
    """Make a cell, a frame and soundings with known answers. Nothing is stored."""
    return await compute(request, SimulateRequest, _simulate)


@router.post("/predict", **operation(Prediction, PredictRequest, examples.PREDICT, timed=True))
async def predict(request: Request) -> Response:
    """Predict each user's CFO accuracy from the cell's sectors and an SNR, so as to choose whom to pair.

    It holds for the paper's frame with `num_taps` stated, and refuses other cells.
    """
    return await compute(request, PredictRequest, _predict)


def _simulate(job: Job, body: SimulateRequest) -> Response:
    changes = body.scenario.model_dump(exclude_none=True) if body.scenario else {}
    source: Cell | Scenario
    if body.cell_id is not None:
        source = job.store.get(body.cell_id).cell
        # Any draw of missing angles costs the same.
        scenario = simulator.scenario_of(source, np.random.default_rng(0), **changes)
        size, stated = costs.Size.of(source, len(source.users)), source.num_blocks
    else:
        source = scenario = Scenario.preset(body.preset, **changes) if body.preset else Scenario(**changes)
        size, stated = costs.Size.stated(source, len(source.aoa_deg)), None
    blocks = simulator.frame_length(stated, body.num_blocks)
    check_size(job.settings, size)
    check_limit(job.settings, "max_blocks", "num_blocks", blocks)
    cost = costs.simulation(size, blocks, scenario, stream=body.include_stream)
    with job.spend(cost, f"simulating {blocks} blocks with {size}"):
        with job.timing():
            # Nothing keeps the simulation, so a stream that is not wanted is freed before the reply is made.
            document = _document(
                simulator.simulate(source, snr_db=body.snr_db, num_blocks=blocks, seed=body.seed, **changes),
                body.include_stream,
            )
        return job.reply(document)


def _document(made: simulator.Simulation, include_stream: bool) -> dict[str, Any]:
    truth = vars(made.truth) | {"channels": made.truth.channels.astype("complex64", copy=False)}
    return {
        "cell": cell_document(made.cell),
        "frame": made.frame,
        **({"stream": made.stream} if include_stream else {}),
        "soundings": [
            {"user_id": user.user_id, "block": block}
            for user, block in zip(made.cell.users, made.soundings, strict=True)
        ],
        "truth": {
            name: value if name in _TENSORS else np.asarray(value).tolist() for name, value in truth.items()
        },
    }


def _predict(job: Job, body: PredictRequest) -> Response:
    if body.cell is not None:
        with job.spend(*admit_cell(job, body.cell)):
            cell, version = cell_from_wire(body.cell), None
    else:
        stored = job.store.get(body.cell_id or "")
        cell, version = stored.cell, stored.version
    check_papers_frame(cell, "a prediction")
    size = costs.Size.of(cell, len(cell.users))
    with job.spend(costs.prediction(size), f"a prediction for {size}"), job.timing():
        found = analysis.predict(cell, body.snr_db, user_ids=body.user_ids, power_db=body.power_db)
    return job.reply({"cell_version": version, "users": found.users, "warnings": found.warnings})
