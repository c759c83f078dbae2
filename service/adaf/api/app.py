"""Builds the ASGI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from typing import NoReturn

from fastapi import FastAPI, Request, WebSocket
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from adaf import __version__
from adaf.api.access import Access
from adaf.api.middleware import RequestMiddleware
from adaf.api.problems import HttpProblem
from adaf.api.routes import cells, console, health, inspection, pages, planning, pusch, receiver
from adaf.api.schema import openapi_document
from adaf.api.service import Service
from adaf.api.settings import Settings
from adaf_client.tensors import describe

# Routes are tried in order, so the busiest come first.
_ROUTERS = tuple(
    group.router for group in (receiver, pusch, cells, planning, inspection, health, pages, console)
)


def create_app(settings: Settings) -> FastAPI:
    service = Service(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
        service.start()
        yield {"draining": service.draining}
        service.close()

    app = FastAPI(
        title="adaf",
        version=__version__,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={HTTPException: _to_middleware, RequestValidationError: _to_middleware},
    )
    app.state.service = service
    app.add_middleware(RequestMiddleware, access=Access(settings), metrics=service.metrics)
    for router in _ROUTERS:
        app.include_router(router)
    app.add_api_websocket_route("/{path:path}", _no_such_stream)
    pages.mount_static(app)
    app.openapi = cache(partial(openapi_document, app))  # type: ignore[method-assign]
    return app


async def _to_middleware(request: Request, error: Exception) -> NoReturn:
    """Pass the framework's own refusals on, so that they too become problem documents."""
    if not isinstance(error, HTTPException):
        raise error
    path = describe(request.scope["path"])
    if request.scope["path"] == pusch.STREAM:
        detail = f"{path} takes a WebSocket; expected a request to upgrade, which a proxy must pass on"
        raise HttpProblem(426, "upgrade_required", detail, {"Upgrade": "websocket"})
    if error.status_code != 405:
        raise HttpProblem(404, "unknown_route", f"the path is {path}; expected one of those listed at /docs")
    allowed = ", ".join(_methods_at(request))
    detail = f"the method is {request.method}; expected {allowed} for {path}"
    raise HttpProblem(405, "method_not_allowed", detail, {"Allow": allowed})


async def _no_such_stream(socket: WebSocket) -> None:
    detail = f"the WebSocket's path is {describe(socket.scope['path'])}; expected {pusch.STREAM}"
    raise HttpProblem(404, "unknown_route", detail)


def _methods_at(request: Request) -> list[str]:
    routes = [route for router in _ROUTERS for route in router.routes]
    found = [route for route in routes if route.matches(request.scope)[0] is not Match.NONE]
    methods = {method for route in found for method in getattr(route, "methods", ())} or {"GET"}
    return sorted(methods | {"HEAD"} if "GET" in methods else methods)
