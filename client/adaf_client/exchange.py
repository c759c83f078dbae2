"""One call's request, its reply and its retries, with no I/O: what the two clients share."""

import random
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

import httpx

from adaf_client import errors
from adaf_client.bodies import BINARY, JSON, read_json, split_body, write_body
from adaf_client.calls import Call
from adaf_client.tensors import describe

Result = TypeVar("Result")

_ERRORS: dict[int, type[errors.ApiError]] = {
    **dict.fromkeys((400, 405, 415, 422), errors.InvalidRequestError),
    **dict.fromkeys((401, 403), errors.AuthenticationError),
    **dict.fromkeys((409, 412), errors.ConflictError),
    404: errors.NotFoundError,
    413: errors.LimitError,
    503: errors.UnavailableError,
}
# After these the service has certainly done nothing.
_NOT_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_NOT_STARTED = "overloaded"
# After these it may have. A read time-out is not among them: asking again would only add to the load.
_CUT_OFF = (httpx.NetworkError, httpx.RemoteProtocolError)
_TRY_LATER = (429, 502, 503, 504)

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 30.0

_SLICE_BYTES = 2**20


class _Sliced(httpx.ByteStream):
    """httpx copies the unsent rest of a body after each partial write, which is quadratic in its size."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._content = content

    def __iter__(self) -> Iterator[bytes]:
        for start in range(0, len(self._content), _SLICE_BYTES):
            yield self._content[start : start + _SLICE_BYTES]


class Exchange(Generic[Result]):
    """Send `request`; hand the outcome to `pause_after`; wait and repeat, or take the `result`."""

    def __init__(
        self, call: Call[Result], http: httpx.Client | httpx.AsyncClient, *, binary: bool, retries: int
    ) -> None:
        self._call, self._retries, self._attempts = call, retries, 0
        media_type = BINARY if binary else JSON
        headers = {"Accept": media_type, **_given(call.headers)}
        for name, value in headers.items():
            if not (isinstance(value, str) and value.isascii() and value.isprintable()):
                detail = f"{name} is {describe(value)}; expected a string of printable ASCII"
                raise errors.InvalidRequestError("invalid_value", detail)
        content = None
        if call.body is not None:
            headers["Content-Type"] = media_type
            content = write_body(call.body, binary=binary)
        target = f"{call.path}?{urlencode(_given(call.query))}" if call.query else call.path
        url = http.base_url.copy_with(raw_path=http.base_url.raw_path + target[1:].encode("ascii"))
        self.request = http.build_request(call.method, url, headers=headers, content=content)
        if content is not None and len(content) > _SLICE_BYTES:
            self.request.stream = _Sliced(content)

    def pause_after(self, outcome: httpx.Response | httpx.RequestError) -> float | None:
        """Return the seconds to wait before the next attempt, or None if the outcome is final."""
        if self._attempts >= self._retries or not self._may_repeat(outcome):
            return None
        asked = _retry_after(outcome) if isinstance(outcome, httpx.Response) else None
        if asked is not None and asked > _LONGEST_PAUSE_S:
            return None
        backoff = min(_FIRST_PAUSE_S * 2.0 ** min(self._attempts, 20), _LONGEST_PAUSE_S)
        self._attempts += 1
        # The random part keeps refused clients from all coming back together.
        return (asked or 0) + backoff * random.uniform(0.5, 1.5)

    def result(self, outcome: httpx.Response | httpx.RequestError) -> Result:
        if isinstance(outcome, httpx.TimeoutException):
            raise errors.RequestTimeoutError(
                f"{self._name} timed out ({type(outcome).__name__})"
            ) from outcome
        if isinstance(outcome, httpx.RequestError):
            hint = "; is `adaf serve` running there?" if isinstance(outcome, httpx.ConnectError) else ""
            raise errors.TransportError(f"{self._name} failed: {outcome}{hint}") from outcome
        if not outcome.is_success:
            raise refusal(outcome)
        if self._call.reply is None:
            return self._call.pick(None)
        try:
            binary = outcome.headers.get("content-type", "").startswith(BINARY)
            text, payload = split_body(outcome.content, binary=binary)
            # Ignoring unknown fields lets this SDK talk to later services.
            reply = self._call.reply.model_validate(read_json(text), context=payload, extra="ignore")
        except ValueError as error:
            raise errors.TransportError(
                f"{self._name} gave a reply that is not the adaf service's"
            ) from error
        return self._call.pick(reply)

    @property
    def _name(self) -> str:
        return f"{self.request.method} {self.request.url.copy_with(userinfo=b'')}"

    def _may_repeat(self, outcome: httpx.Response | httpx.RequestError) -> bool:
        if isinstance(outcome, httpx.RequestError):
            return isinstance(outcome, _NOT_SENT) or (self._call.repeatable and isinstance(outcome, _CUT_OFF))
        if outcome.status_code not in _TRY_LATER:
            return False
        return self._call.repeatable or refusal(outcome).code == _NOT_STARTED


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _retry_after(response: httpx.Response) -> float | None:
    """Return the seconds to wait. A date counts from the reply's own, as the two clocks may differ."""
    value = response.headers.get("retry-after", "")
    if value.isdecimal():
        return float(value)
    if (then := _date(value)) is None:
        return None
    now = _date(response.headers.get("date", "")) or datetime.now(UTC)
    return max((then - now).total_seconds(), 0.0)


def _date(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def refusal(response: httpx.Response) -> errors.ApiError:
    status = response.status_code
    try:
        problem = read_json(response.content)
        code, detail = str(problem["code"]), str(problem["detail"])
    except (ValueError, KeyError, TypeError):
        code, detail = (
            "http_error",
            f"HTTP {status} {httpx.codes.get_reason_phrase(status)}, with no problem document",
        )
    return error_type(status)(
        code, detail, status, response.headers.get("x-request-id"), _retry_after(response)
    )


def error_type(status: int) -> type[errors.ApiError]:
    return _ERRORS.get(status, errors.ApiError)
