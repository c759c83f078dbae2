"""5G NR PUSCH: decoding a slot, and simulating one."""

from dataclasses import asdict
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.limits import check_limit, check_size, check_slot
from adaf.api.schema import operation
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.cell import check_grants
from adaf.nr.samples import as_stream, check_length
from adaf.simulation import pusch as simulator
from adaf_client.models import pusch as wire
from adaf_client.models.simulation import PuschSimulation, SimulatePuschRequest

router = APIRouter(tags=["nr"])

_FIELDS = [*wire.Grant.model_fields]
_FIRST_FIELDS = _FIELDS[: _FIELDS.index("uci")]


@router.post("/pusch", **operation(wire.PuschResult, wire.PuschRequest, examples.PUSCH, timed=True))
async def pusch(request: Request) -> Response:
    """Decode one 5G NR uplink slot, from its samples to transport blocks. It needs no stored cell.

    One user's failure shows in its `status` and `crc_ok`, and leaves the others' results standing.
    """
    return await compute(request, wire.PuschRequest, _decode)


@router.post(
    "/simulate/pusch",
    **operation(PuschSimulation, SimulatePuschRequest, examples.SIMULATE_PUSCH, timed=True),
)
async def simulate_pusch(request: Request) -> Response:
    """Make an NR slot with known answers, as a body that is ready for `/pusch`. Nothing is stored."""
    return await compute(request, SimulatePuschRequest, _simulate)


def _decode(job: Job, body: wire.PuschRequest) -> Response:
    carrier, grants = Carrier(**dict(body.carrier)), _grants(job, body.users)
    check_grants(carrier, grants)
    stored = None if body.cell_id is None else job.store.get(body.cell_id)
    cell = stored.cell if stored else None
    stream = as_stream(body.samples, cell.num_antennas if cell else None)
    check_length(stream, carrier, 0)
    size = costs.Size.of_slot(carrier, grants, stream.shape[1])
    check_size(job.settings, size, "fft_size", "layers")
    check_limit(
        job.settings, "max_blocks", "the length of samples in symbols", len(stream) // carrier.fft_size
    )
    least, most = (
        costs.slot(size._replace(taps=taps), carrier, grants, body, len(stream)) for taps in (1, size.taps)
    )
    what = f"a slot with max_cfo {body.max_cfo:g} and {size}"
    with job.spend(check_slot(job.settings, least, most, what), what):
        with job.timing("joint"):
            result = decode_pusch(
                stream,
                carrier,
                grants,
                start=body.start,
                cell=cell,
                max_cfo=body.max_cfo,
                include_llrs=body.include_llrs,
                include_equalized=body.include_equalized,
                include_soft_buffer=body.include_soft_buffer,
            )
        return job.reply(
            {
                "users": result.users,
                "start": result.start,
                "cell_version": stored.version if stored else None,
                "warnings": result.warnings,
            }
        )


def _simulate(job: Job, body: SimulatePuschRequest) -> Response:
    carrier = Carrier(**dict(body.carrier)) if body.carrier else None
    grants = _grants(job, body.users) if body.users else None
    changes = body.scenario.model_dump(exclude_none=True) if body.scenario else {}
    setup = simulator.Setup.of(body.preset, carrier, grants, changes)
    # Any draw of missing angles costs the same.
    scenario = simulator.scenario_of(setup, np.random.default_rng(0))
    size = costs.Size.of_slot(setup.carrier, setup.grants, max(scenario.num_antennas, 1))
    check_size(job.settings, size, "fft_size", "layers")
    with job.spend(costs.slot_simulation(size, scenario), f"simulating a slot with {size}"):
        with job.timing():
            made = simulator.send(setup, body.snr_db, None, body.seed)
        slot = {"carrier": asdict(made.carrier), "users": [*map(_as_document, made.grants)]}
        return job.reply(
            {"request": slot | {"samples": np.ascontiguousarray(made.samples)}, "truth": made.truth}
        )


def _grants(job: Job, users: list[wire.Grant]) -> list[Grant]:
    check_limit(job.settings, "max_users", "the number of users", len(users))
    return [Grant(**user.model_dump()) for user in users]


def _as_document(grant: Grant) -> dict[str, Any]:
    """Leave out the later fields at their defaults, as earlier services would refuse them."""
    return {name: getattr(grant, name) for name in _FIRST_FIELDS} | wire.stated(grant)
