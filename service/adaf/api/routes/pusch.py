"""5G NR PUSCH: decoding a slot, and simulating one."""

from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response, WebSocket

from adaf.api import costs, examples
from adaf.api.jobs import Job, compute
from adaf.api.limits import check_size
from adaf.api.schema import operation
from adaf.api.slots import admit_slot, allocation_of, grants_of
from adaf.api.streams import serve_stream
from adaf.nr import Carrier, Grant, PuschResult, UplinkReceiver, decode_pusch
from adaf.nr.samples import as_stream, check_length
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Complex
from adaf.simulation import pusch as simulator
from adaf_client.models import pusch as wire
from adaf_client.models.simulation import PuschSimulation, SimulatePuschRequest

router = APIRouter(tags=["nr"])

STREAM = "/pusch/stream"
_numerology = attrgetter(*(field.name for field in fields(Carrier) if field.name != "slot_number"))
_FIELDS = [*wire.Grant.model_fields]
_FIRST_FIELDS = _FIELDS[: _FIELDS.index("uci")]


@router.post("/pusch", **operation(wire.PuschResult, wire.PuschRequest, examples.PUSCH, timed=True))
async def pusch(request: Request) -> Response:
    """Decode one 5G NR uplink slot, from its samples to transport blocks. It needs no stored cell.

    One user's failure shows in its `status` and `crc_ok`, and leaves the others' results standing.
    """
    return await compute(request, wire.PuschRequest, partial(_decode, decode_pusch))


@router.post(
    "/simulate/pusch",
    **operation(PuschSimulation, SimulatePuschRequest, examples.SIMULATE_PUSCH, timed=True),
)
async def simulate_pusch(request: Request) -> Response:
    """Make an NR slot with known answers, as a body that is ready for `/pusch`. Nothing is stored."""
    return await compute(request, SimulatePuschRequest, _simulate)


@router.websocket(STREAM)
async def pusch_stream(socket: WebSocket) -> None:
    """Decode slot after slot, as one `UplinkReceiver` does."""
    await serve_stream(socket, wire.PuschRequest, partial(_decode, _Run()))


class _Run:
    """A stream's stand-in for `decode_pusch`. A slot of another carrier starts it afresh."""

    _receiver: UplinkReceiver | None = None

    def __call__(
        self,
        samples: Complex,
        carrier: Carrier,
        grants: list[Grant],
        *,
        cell: Cell | None,
        max_cfo: float,
        **options: Any,
    ) -> PuschResult:
        receiver = self._receiver
        if receiver is None or _numerology(receiver.carrier) != _numerology(carrier):
            receiver = UplinkReceiver(carrier)
        receiver.cell, receiver.max_cfo = cell, max_cfo
        result = receiver.decode(samples, grants, slot_number=carrier.slot_number, **options)
        self._receiver = receiver
        return result


def _decode(decode: Callable[..., PuschResult], job: Job, body: wire.PuschRequest) -> Response:
    allocation = allocation_of(job.settings, body)
    stored = None if body.cell_id is None else job.store.get(body.cell_id)
    cell = stored.cell if stored else None
    stream = as_stream(body.samples, cell.num_antennas if cell else None)
    check_length(stream, allocation.carrier, 0)
    with job.spend(*admit_slot(job.settings, body, allocation, stream)):
        with job.timing("joint"):
            result = decode(
                stream,
                *allocation,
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
    grants = grants_of(job.settings, body.users) if body.users else None
    changes = body.scenario.model_dump(exclude_none=True) if body.scenario else {}
    setup = simulator.Setup.of(body.preset, carrier, grants, changes)
    # Any draw of missing angles costs the same.
    scenario = simulator.scenario_of(setup, np.random.default_rng(0))
    size = costs.Size.of_slot(setup.carrier, setup.grants, max(scenario.num_antennas, 1))
    check_size(job.settings, size, "fft_size", "layers")
    with job.spend(costs.slot_simulation(size, scenario), f"simulating a slot with {size}"):
        with job.timing():
            made = simulator.send(setup, body.snr_db, None, body.seed, body.transport_blocks)
        slot = {"carrier": asdict(made.carrier), "users": [*map(_as_document, made.grants)]}
        return job.reply(
            {"request": slot | {"samples": np.ascontiguousarray(made.samples)}, "truth": made.truth}
        )


def _as_document(grant: Grant) -> dict[str, Any]:
    """Leave out the later fields at their defaults, as earlier services would refuse them."""
    return {name: getattr(grant, name) for name in _FIRST_FIELDS} | wire.stated(grant)
