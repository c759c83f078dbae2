"""Simulation and prediction, which need no samples and change no state."""

from fastapi import APIRouter, Request, Response

from adaf import analysis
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


@router.post("/simulate", **operation(Simulation, SimulateRequest, examples.SIMULATE, timed=True))
async def simulate(request: Request) -> Response:
    """Make a cell, a frame and soundings with known answers. Nothing is stored."""
    return await compute(request, SimulateRequest, _simulate)


@router.post("/predict", **operation(Prediction, PredictRequest, examples.PREDICT, timed=True))
async def predict(request: Request) -> Response:
    """Predict each user's CFO accuracy from the cell's sectors and an SNR, so as to choose whom to pair."""
    return await compute(request, PredictRequest, _predict)


def _simulate(job: Job, body: SimulateRequest) -> Response:
    source: Cell | Scenario
    if body.cell_id is not None:
        source = job.store.get(body.cell_id).cell
        size, paths = costs.Size.of(source, len(source.users)), Scenario.num_paths
    else:
        changes = body.scenario.model_dump(exclude_none=True) if body.scenario else {}
        source = Scenario.preset(body.preset, **changes) if body.preset else Scenario(**changes)
        size, paths = costs.Size.of(source, len(source.aoa_deg)), source.num_paths
    check_size(job.settings, size)
    check_limit(job.settings, "max_blocks", "num_blocks", body.num_blocks)
    cost = costs.simulation(size, max(body.num_blocks, 1), paths)
    with job.spend(cost, f"simulating {body.num_blocks} blocks with {size}"):
        with job.timing():
            made = simulator.simulate(source, snr_db=body.snr_db, num_blocks=body.num_blocks, seed=body.seed)
        truth = made.truth
        document = {
            "cell": cell_document(made.cell),
            "frame": made.frame,
            "soundings": [
                {"user_id": user.user_id, "block": block}
                for user, block in zip(made.cell.users, made.soundings, strict=True)
            ],
            "truth": {
                "cfo": truth.cfo.tolist(),
                "cfo_drift": truth.cfo_drift.tolist(),
                "aoa_deg": truth.aoa_deg.tolist(),
                "symbols": truth.symbols.astype("complex64", copy=False),
                "bits": truth.bits,
                "channels": truth.channels.astype("complex64", copy=False),
                "noise_variance": truth.noise_variance,
            },
        }
        return job.reply(document)


def _predict(job: Job, body: PredictRequest) -> Response:
    if body.cell is not None:
        with job.spend(*admit_cell(job, body.cell)):
            cell, version = cell_from_wire(body.cell), None
    else:
        stored = job.store.get(body.cell_id or "")
        cell, version = stored.cell, stored.version
    size = costs.Size.of(cell, len(cell.users))
    with job.spend(costs.prediction(size), f"a prediction for {size}"), job.timing():
        found = analysis.predict(cell, body.snr_db, user_ids=body.user_ids, power_db=body.power_db)
    return job.reply({"cell_version": version, "users": found.users, "warnings": found.warnings})
