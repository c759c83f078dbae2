"""The SDK's exceptions.

AdafError
├── TransportError             no usable reply came
│   └── RequestTimeoutError
└── ApiError                   the request was refused, with a `status`, a `code` and a `detail`
    ├── InvalidRequestError    400, 405, 415, 422
    ├── AuthenticationError    401, 403
    ├── NotFoundError          404
    ├── ConflictError          409, 412
    ├── LimitError             413
    └── UnavailableError       503
"""


class AdafError(Exception):
    """Anything that the SDK raises."""


class TransportError(AdafError):
    """The service could not be reached, or its reply could not be read."""


class RequestTimeoutError(TransportError):
    """The service did not answer in time. It may still have done the work."""


class ApiError(AdafError):
    """A refusal. `code` is stable, and `detail` names the field, what came and what was expected."""

    def __init__(
        self,
        code: str,
        detail: str,
        status: int = 422,
        request_id: str | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(code, detail, status, request_id, retry_after)
        self.code = code
        self.detail = detail
        self.status = status
        self.request_id = request_id
        self.retry_after = retry_after

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


class InvalidRequestError(ApiError, ValueError):
    """The input is wrong. What the SDK can see is refused before it is sent, with the service's code."""


class AuthenticationError(ApiError):
    """The API key is missing or wrong, or the service does not take requests from here."""


class NotFoundError(ApiError):
    """There is no such cell, user or route."""


class ConflictError(ApiError):
    """The cell is not in the state that the request assumed."""


class LimitError(ApiError):
    """The request is larger than the service is configured to take."""


class UnavailableError(ApiError):
    """The service is busy, starting or without its store. `retry_after` is in seconds."""
