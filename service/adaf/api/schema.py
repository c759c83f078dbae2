"""The OpenAPI document. Routes read their own bodies, off the event loop, so they declare them here."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from adaf.api.problems import MEDIA_TYPE
from adaf.phy.methods import METHODS
from adaf_client.bodies import BINARY, JSON
from adaf_client.models.base import Problem
from adaf_client.models.receiver import MethodRequest

DESCRIPTION = f"""\
Synchronises and decodes a massive-MIMO OFDM uplink. To try it, call `POST /simulate`, `PUT` the cell that it
returns, and send the frame to `/detect`.

M antennas, N subcarriers (the FFT size), A active subcarriers, L taps, K users, B blocks, Q branches.

- A block is `[N, M]` time samples. A frame is `[B, N, M]`, training block first.
- CFO is in subcarrier spacings. A positive value multiplies sample n by `exp(+j2π·cfo·n/N)`.
- Angles are degrees from the array axis, 0 to 180, with broadside at 90.
- A positive LLR means bit 0. What cannot be measured is `null`.
- In place of a tensor of samples, a bare base64 string is `complex64` in the shape that the cell implies.
- Errors are RFC 9457 problem documents with a stable `code`. Unknown fields are errors.
- `{BINARY}`, as `Content-Type` or `Accept`, is the binary body: the header's length (8 bytes,
  little-endian), the same JSON with an `offset` in place of each tensor's `data`, then the raw tensors.
- The WebSocket `/pusch/stream` takes bodies of `/pusch` as messages, and keeps state from slot to slot.
"""

_REFERENCE = "#/components/schemas/{model}"
_PROBLEMS = {
    400: "The body cannot be parsed.",
    401: "The server has API keys, and none of them came.",
    403: "The server has no API keys, and the request's Host or Origin is foreign.",
    404: "There is no such cell or user.",
    408: "The body took too long to arrive.",
    409: "The cell changed meanwhile, or the store holds its limit of cells.",
    412: "`If-Match` or `If-None-Match` does not hold.",
    413: "The request is past one of the server's limits or its deadline, which `detail` names.",
    415: "The body's type is neither of the two.",
    422: "The input is wrong, as `detail` says. Nothing changed.",
    503: "The server is busy or starting, or its store is unavailable.",
}
_EXAMPLE_PROBLEM = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "code": "unknown_field",
    "detail": "max_cof is an unknown field; did you mean 'max_cfo'?",
    "request_id": "5f0c1e9ab37d4c21",
}

# The models that operations have named, for the document's components.
_models: dict[str, type[BaseModel]] = {}


def operation(
    reply: type[BaseModel] | None,
    body: type[BaseModel] | None = None,
    examples: Mapping[str, Any] | None = None,
    *,
    timed: bool = False,
    etag: bool = False,
    also: Sequence[int] = (),
) -> dict[str, Any]:
    """Return the route decorator's arguments. `also` lists statuses beyond those that every route has."""
    statuses = {401, 403, 422, 503, *also} | ({400, 404, 408, 413, 415} if body else set())
    responses = problems(*(status for status in statuses if status >= 400))
    headers = {}
    if timed:
        headers["Server-Timing"] = _header("`compute;dur=<ms>`: all the request's signal processing.")
    if etag:
        headers["ETag"] = _header("Names this version of the cell, for `If-Match`.")
    if reply is not None:
        success = {"content": _content(reply), "headers": headers}
        responses[200] = {"description": (reply.__doc__ or "").partition("\n")[0], **success}
        if 201 in also:
            responses[201] = {"description": "Created.", **success}
    if 304 in also:
        responses[304] = {"description": "The cell still has the ETag in `If-None-Match`."}
    extra = {}
    if body is not None:
        content = _content(body)
        content[JSON]["examples"] = {name: {"value": value} for name, value in (examples or {}).items()}
        extra["requestBody"] = {"required": True, "content": content}
    return {"status_code": 200 if reply else 204, "responses": responses, "openapi_extra": extra}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    responses: dict[int | str, dict[str, Any]] = {
        status: {"description": _PROBLEMS[status], "content": {MEDIA_TYPE: {"schema": _reference(Problem)}}}
        for status in sorted(statuses)
    }
    if 503 in responses:
        responses[503]["headers"] = {"Retry-After": _header("Seconds to wait before trying again.")}
    return responses


def openapi_document(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(title=app.title, version=app.version, description=DESCRIPTION, routes=app.routes)
    _, schemas = models_json_schema(
        [(model, "validation") for model in _models.values()], ref_template=_REFERENCE
    )
    for name, model in _models.items():
        if issubclass(model, MethodRequest):
            schemas["$defs"][name]["properties"]["method"]["enum"] = [*METHODS]
    components = document.setdefault("components", {})
    components["schemas"] = dict(sorted((components.get("schemas", {}) | schemas["$defs"]).items()))
    components["schemas"]["Problem"]["examples"] = [_EXAMPLE_PROBLEM]
    components["securitySchemes"] = {
        "apiKey": {
            "type": "http",
            "scheme": "bearer",
            "description": "One of `ADAF_API_KEYS`, if any are set.",
        }
    }
    document["security"] = [{"apiKey": []}, {}]
    return document


def _reference(model: type[BaseModel]) -> dict[str, str]:
    _models[model.__name__] = model
    return {"$ref": _REFERENCE.format(model=model.__name__)}


def _content(model: type[BaseModel]) -> dict[str, dict[str, Any]]:
    return {JSON: {"schema": _reference(model)}, BINARY: {}}


def _header(description: str) -> dict[str, Any]:
    return {"description": description, "schema": {"type": "string"}}
