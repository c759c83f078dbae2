"""Health checks and metrics."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from adaf import __version__
from adaf.api.schema import problems
from adaf.api.service import service_of
from adaf_client.models.base import Health

router = APIRouter(tags=["health"])

_HEALTHY = {"status": "ok", "version": __version__}
_NO_KEY: dict[str, list[None]] = {"security": []}


@router.get("/healthz", response_model=Health, openapi_extra=_NO_KEY)
async def healthz() -> Response:
    """Liveness: the process answers."""
    return JSONResponse(_HEALTHY)


@router.get("/readyz", response_model=Health, responses=problems(503), openapi_extra=_NO_KEY)
async def readyz(request: Request) -> Response:
    """Readiness: the store can be read and written, and the kernels are warm."""
    service = service_of(request)
    await service.probes.run(service.check_ready)
    return JSONResponse(_HEALTHY)


@router.get("/metrics", response_class=PlainTextResponse, responses=problems(401, 403, 503))
async def metrics(request: Request) -> Response:
    """Prometheus metrics, summed over the server's workers."""
    service = service_of(request)
    return Response(await service.storage.run(service.metrics.render), media_type="text/plain; version=0.0.4")
