"""What every request passes through: an id, the access check, problem documents, a metric and a log line."""

import inspect
import logging
import os
import re
import time

from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adaf.api.access import Access
from adaf.api.logs import logger, write_entry
from adaf.api.metrics import Metrics
from adaf.api.problems import HttpProblem, as_problem
from adaf.api.routes import receiver

_REQUEST_ID = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_SLASH_IN_CELL_ID = re.compile(rb"/cells/[^/]*%2[Ff]")
_CLIENT_LEFT = 499
# Probes would drown the log.
_QUIET = ("/healthz", "/readyz", "/metrics")
# The busiest routes take nothing but the request, so they can skip all of FastAPI.
_DIRECT = {
    route.path: route
    for route in receiver.router.routes
    if isinstance(route, APIRoute) and [*inspect.signature(route.endpoint).parameters] == ["request"]
}


def direct_route(scope: Scope) -> APIRoute | None:
    return _DIRECT.get(scope["path"]) if scope.get("method") == "POST" else None


class Gateway:
    """Plain ASGI, because Starlette's request-level middleware costs a task and a stream each time."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics) -> None:
        self._app, self._access, self._metrics = app, access, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, headers = time.perf_counter(), dict(scope["headers"])
        offered = headers.get(b"x-request-id", b"")
        request_id = offered.decode() if _REQUEST_ID.fullmatch(offered) else os.urandom(8).hex()
        status, problem, method = _CLIENT_LEFT, None, scope["method"]
        if method == "HEAD":
            # The server sees HEAD in its own scope, and leaves the reply's body out.
            scope = {**scope, "method": "GET"}

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *marks]
            await send(message)

        try:
            self._access.check(scope["path"], headers)
            # Routing sees the path unescaped, where this cell's id could read as another cell's user.
            if _SLASH_IN_CELL_ID.match(scope["raw_path"]):
                raise HttpProblem(422, "invalid_value", "cell_id holds a '/'; expected an id without one")
            if route := direct_route(scope):
                scope["route"] = route
                response = await route.endpoint(Request(scope, receive))
                await response(scope, receive, send_marked)
            else:
                await self._app(scope, receive, send_marked)
        except ClientDisconnect:
            pass
        except Exception as error:
            problem = as_problem(error)
            if problem is None:
                logger.exception("fault", extra={"fields": {"request_id": request_id}})
                detail = f"the server failed; its log has the cause under request id {request_id}"
                problem = HttpProblem(500, "internal_error", detail)
        if problem is not None and status == _CLIENT_LEFT:
            await problem.response(request_id)(scope, receive, send_marked)
        self._record(scope, method, request_id, status, problem, time.perf_counter() - began)

    def _record(
        self,
        scope: Scope,
        method: str,
        request_id: str,
        status: int,
        problem: HttpProblem | None,
        seconds: float,
    ) -> None:
        route = getattr(scope.get("route"), "path_format", "other")
        self._metrics.count(route, method, status, seconds)
        if computed := scope.get("computed"):
            self._metrics.compute_seconds(route, computed[0]).observe(computed[1])
        if problem is not None:
            self._metrics.problems(problem.code).inc()
        level = logging.DEBUG if route in _QUIET else logging.INFO
        # The causes of a 503 hold no caller's data, and an operator needs them.
        cause = problem.detail if problem and status == 503 and problem.code != "starting" else None
        if cause:
            level = logging.WARNING
        if logger.isEnabledFor(level):
            fields = {
                "request_id": request_id,
                "method": method,
                "path": scope["path"][:300],
                "status": status,
                "ms": round(1000 * seconds, 2),
                "client": (scope.get("client") or [None])[0],
            }
            if problem is not None:
                fields |= {"code": problem.code, "detail": cause}
            write_entry(level, "request", fields)
