"""Every failure as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.responses import Response

from adaf.api.logs import logger
from adaf.phy.errors import InputError
from adaf.store.errors import StoreError
from adaf_client.bodies import write_reply
from adaf_client.errors import ApiError
from adaf_client.validation import refusal

MEDIA_TYPE = "application/problem+json"

_LONGEST_DETAIL = 2000
_RETRY_AFTER_S = 1

# Any other refusal of input is a 422.
_INPUT_STATUS = {
    "unknown_cell": 404,
    "cell_changed": 409,
    "too_many_cells": 409,
    "precondition_failed": 412,
    "reader_stopped": 503,
}


class HttpProblem(Exception):
    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail, self.headers = status, code, detail, dict(headers or {})
        if status == HTTPStatus.SERVICE_UNAVAILABLE:
            self.headers["Retry-After"] = str(_RETRY_AFTER_S)

    def document(self, request_id: str) -> dict[str, Any]:
        detail = self.detail[:_LONGEST_DETAIL].encode(errors="replace").decode()
        return {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "code": self.code,
            "detail": detail,
            "request_id": request_id,
        }

    def response(self, request_id: str) -> Response:
        content = write_reply(self.document(request_id), binary=False)
        return Response(content, self.status, self.headers, MEDIA_TYPE)


def overloaded(cause: str) -> HttpProblem:
    return HttpProblem(503, "overloaded", f"{cause}; nothing was done, so try again")


def problem_of(error: Exception, request_id: str) -> HttpProblem:
    """Return the problem that a failure stands for. One of no known kind is our fault, and is logged."""
    if isinstance(error, RequestValidationError):
        error = refusal([fault | {"loc": fault["loc"][1:]} for fault in error.errors()])
    match error:
        case HttpProblem():
            return HttpProblem(error.status, error.code, error.detail, error.headers)
        case InputError():
            return HttpProblem(_INPUT_STATUS.get(error.code, 422), error.code, error.detail)
        case ApiError():
            return HttpProblem(error.status, error.code, error.detail)
        case StoreError():
            return HttpProblem(503, error.code, error.detail)
        case MemoryError():
            return HttpProblem(503, "out_of_memory", "the server ran out of memory; try later, or send less")
    logger.error("fault", exc_info=error, extra={"fields": {"request_id": request_id}})
    detail = f"the server failed; its log has the cause under request id {request_id}"
    return HttpProblem(500, "internal_error", detail)
