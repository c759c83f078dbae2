"""What every request passes through: an id, the access check, problem documents, a metric and a log line."""

import logging
import os
import re
import time

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adaf.api.access import Access
from adaf.api.logs import logger
from adaf.api.metrics import Metrics
from adaf.api.problems import HttpProblem, problem_of

_REQUEST_ID = re.compile(rb"[A-Za-z0-9._-]{1,64}")
_SLASH_IN_CELL_ID = re.compile(rb"/cells/[^/]*%2[Ff]")
_OPENINGS = ("http.response.start", "websocket.accept", "websocket.http.response.start")
_SWITCHED, _CLIENT_LEFT = 101, 499
# Probes would drown the log.
_QUIET = ("/healthz", "/readyz", "/metrics")


class RequestMiddleware:
    """Plain ASGI, because Starlette's request-level middleware hides a caller's departure and WebSockets."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics) -> None:
        self._app, self._access, self._metrics = app, access, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        began, headers = time.perf_counter(), dict(scope["headers"])
        offered = headers.get(b"x-request-id", b"")
        request_id = offered.decode() if _REQUEST_ID.fullmatch(offered) else os.urandom(8).hex()
        status, problem, method = _CLIENT_LEFT, None, scope.get("method", "GET")
        scope = {**scope, "request_id": request_id}
        if method == "HEAD":
            # The server sees HEAD in its own scope, and leaves the reply's body out.
            scope["method"] = "GET"

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] in _OPENINGS:
                status = message.get("status", _SWITCHED)
                marks = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *marks]
            await send(message)

        try:
            self._access.check(scope["path"], headers)
            # Routing sees the path unescaped, where this cell's id could read as another cell's user.
            if _SLASH_IN_CELL_ID.match(scope["raw_path"]):
                raise HttpProblem(422, "invalid_value", "cell_id holds a '/'; expected an id without one")
            await self._app(scope, receive, send_marked)
        except ClientDisconnect:
            pass
        except Exception as error:
            problem = problem_of(error, request_id)
        if problem is not None and status == _CLIENT_LEFT:
            await problem.response(request_id)(scope, receive, send_marked)
        self._record(scope, method, status, problem, time.perf_counter() - began)

    def _record(
        self, scope: Scope, method: str, status: int, problem: HttpProblem | None, seconds: float
    ) -> None:
        route = getattr(scope.get("route"), "path_format", "other")
        # How long a stream stayed open is no time to answer.
        self._metrics.count(route, method, status, None if status == _SWITCHED else seconds)
        if problem is not None:
            self._metrics.problems(problem.code).inc()
        level = logging.DEBUG if route in _QUIET else logging.INFO
        # The causes of a 503 hold no caller's data, and an operator needs them.
        cause = problem.detail if problem and status == 503 and problem.code != "starting" else None
        if cause:
            level = logging.WARNING
        if logger.isEnabledFor(level):
            fields = {
                "request_id": scope["request_id"],
                "method": method,
                "path": scope["path"][:300],
                "status": status,
                "ms": round(1000 * seconds, 2),
                "client": (scope.get("client") or [None])[0],
            }
            if problem is not None:
                fields |= {"code": problem.code, "detail": cause}
            logger.log(level, "request", extra={"fields": fields})
