"""Checks a document against a wire model, and words the refusal."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from adaf_client.errors import InvalidRequestError
from adaf_client.tensors import PayloadReader, TensorError, describe

Model = TypeVar("Model", bound=BaseModel)

_FAULTS_SHOWN = 3
_EXPECTED = {
    "model_type": "an object",
    "string_pattern_mismatch": "an id without control characters (and, for a cell, without '/')",
    "too_short": "at least {min_length}",
    "too_long": "at most {max_length}",
    "string_too_short": "at least {min_length} character",
    "string_too_long": "at most {max_length} characters",
}


class Refusal(ValueError):
    """Raised by a model's own check, with a code and a whole sentence."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail


def parse(model: type[Model], document: object, payload: PayloadReader | None = None) -> Model:
    """Return `document` as a `model`, or raise `InvalidRequestError`."""
    try:
        return model.model_validate(document, context=payload)
    except ValidationError as error:
        raise refusal(error.errors(include_url=False), model) from None


def refusal(faults: Sequence[ErrorDetails], model: type[BaseModel] | None = None) -> InvalidRequestError:
    # A misspelt key is also a missing one, and the misspelling is the cause.
    ordered = sorted(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    worded = [_word(fault, model) for fault in ordered[:_FAULTS_SHOWN]]
    detail = ". ".join(detail for _, detail in worded)
    if len(faults) > _FAULTS_SHOWN:
        detail += f" (and {len(faults) - _FAULTS_SHOWN} more)"
    return InvalidRequestError(worded[0][0], detail)


def suggest(name: str, known: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(name[:64].lower(), known, 1, 0.5)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"expected one of {[*known]}" if known else "expected none"


def _word(fault: ErrorDetails, model: type[BaseModel] | None) -> tuple[str, str]:
    kind, location, context = fault["type"], fault["loc"], fault.get("ctx", {})
    field, cause = _path(location), context.get("error")
    if isinstance(cause, TensorError):
        return cause.code, field + cause.detail
    if isinstance(cause, Refusal):
        return cause.code, f"{field}: {cause.detail}" if location else cause.detail
    if kind == "missing":
        return "missing_field", f"{field} is missing; expected a value"
    if kind == "extra_forbidden":
        hint = suggest(str(location[-1]), _fields_at(model, location[:-1]))
        return "unknown_field", f"{field} is an unknown field; {hint}"
    if kind in _EXPECTED:
        expected = _EXPECTED[kind].format(**context)
    else:
        expected = fault["msg"].removeprefix("Value error, ").removeprefix("Input should be ")
    return "invalid_value", f"{field} is {describe(fault['input'])}; expected {expected}"


def _path(location: Sequence[int | str]) -> str:
    path = ""
    for step in location:
        if isinstance(step, int):
            path += f"[{step}]"
        else:
            path += "." + (step if step.isidentifier() and len(step) <= 40 else f"<{describe(step)}>")
    return path.removeprefix(".") or "the document"


def _fields_at(model: type[BaseModel] | None, location: Sequence[int | str]) -> list[str]:
    for step in location:
        if model is not None and isinstance(step, str) and step in model.model_fields:
            model = next(_models_in(model.model_fields[step].annotation), None)
    return [] if model is None else list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
