"""Takes in a request's body, within the limits on its size, its time and its structure."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jiter
import numpy as np
from pydantic import BaseModel
from starlette.requests import Request

from adaf.api.limits import check_limit
from adaf.api.problems import HttpProblem, overloaded
from adaf.api.settings import Settings
from adaf_client.bodies import BINARY, JSON, read_json, split_body
from adaf_client.errors import InvalidRequestError
from adaf_client.tensors import describe
from adaf_client.validation import parse

Model = TypeVar("Model", bound=BaseModel)

_SCAN_BYTES = 2**18
# Where the parser gives up by itself.
_PARSER_DEPTH = 200
_MOST_FIELDS = 1000
# Bodies of up to this share of the largest have room of their own, for so many of them.
_SMALL_SHARE, _SMALL_BODIES = 1 / 32, 8


@dataclass
class Body:
    binary: bool
    chunks: list[bytes] = field(default_factory=list)
    size: int = 0
    # A frame's kernels are compiled for writable arrays. A slot's are not, which spares a stream a copy.
    writable: bool = True
    # Why a stream's message was dropped. It is raised in the message's turn.
    refusal: HttpProblem | None = None

    def digest(self) -> str:
        digest = hashlib.sha256()
        for chunk in self.chunks:
            digest.update(chunk)
        return digest.hexdigest()


class Intake:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # Bodies that are arriving, waiting or being worked on.
        self._room = 2 * settings.max_body_bytes

    @asynccontextmanager
    async def receive(self, request: Request) -> AsyncIterator[Body]:
        """Read the body, and count it against the room for bodies until the block ends."""
        declared = request.headers.get("content-length", "")
        if declared.isdecimal():
            check_limit(self._settings, "max_body_bytes", "the body's size in bytes", int(declared))
        body = Body(_is_binary(request))
        try:
            await self._fill(body, request)
            yield body
        finally:
            self.release(body)

    def take(self, message: bytes | str) -> Body:
        """Count a stream's message against the room for bodies, until it is released."""
        body = Body(binary=isinstance(message, bytes), writable=False)
        try:
            check_limit(self._settings, "max_message_bytes", "the message's size in bytes", len(message))
            self._add(body, message.encode() if isinstance(message, str) else message)
        except HttpProblem as problem:
            self.release(body)
            body.refusal = problem.with_traceback(None)
        return body

    def release(self, body: Body) -> None:
        self._room += body.size
        body.size = 0
        body.chunks.clear()

    def check_room(self, reserve: float = 0) -> None:
        if self._room + reserve < 0:
            raise overloaded("too many large bodies are in progress")

    def decode(self, body: Body, model: type[Model]) -> Model:
        """Check the body against `model` and decode its tensors. It blocks, and it uses the body up."""
        if body.refusal is not None:
            raise HttpProblem(body.refusal.status, body.refusal.code, body.refusal.detail)
        # Tensors stay in a binary body's buffer; the parser takes only bytes.
        whole = (bytearray() if body.binary and body.writable else b"").join(body.chunks)
        body.chunks.clear()
        text, payload = split_body(whole, binary=body.binary, writable=body.writable)
        self._check_values(text)
        try:
            document = read_json(text, _parse_strictly)
        except InvalidRequestError as error:
            if "recursion limit" in error.detail:
                check_limit(self._settings, "max_nesting", "the JSON's depth so far", _PARSER_DEPTH)
            raise
        del whole, text
        self._check_structure(document)
        return parse(model, document, payload)

    async def _fill(self, body: Body, request: Request) -> None:
        try:
            async with asyncio.timeout(self._settings.body_seconds):
                async for chunk in request.stream():
                    self._add(body, chunk)
        except TimeoutError:
            detail = (
                f"the body stopped at {body.size} bytes; expected all of it within "
                f"{self._settings.body_seconds} s (ADAF_BODY_SECONDS)"
            )
            raise HttpProblem(408, "body_timeout", detail, {"Connection": "close"}) from None

    def _add(self, body: Body, chunk: bytes) -> None:
        body.size += len(chunk)
        self._room -= len(chunk)
        check_limit(self._settings, "max_body_bytes", "the body's size so far in bytes", body.size)
        small = _SMALL_SHARE * self._settings.max_body_bytes
        self.check_room(_SMALL_BODIES * small if body.size <= small else 0)
        body.chunks.append(chunk)

    def _check_values(self, text: bytes | bytearray) -> None:
        """Count commas and opening brackets: parsed, a value takes up to 30 times the room of its text."""
        if len(text) <= self._settings.max_json_values:
            return
        letters, values = np.frombuffer(text, np.uint8), 0
        for start in range(0, len(letters), _SCAN_BYTES):
            part = letters[start : start + _SCAN_BYTES]
            values += int(np.count_nonzero((part == ord(",")) | (part == ord("[")) | (part == ord("{"))))
            what = "the count of JSON values so far (samples belong in base64, not in lists)"
            check_limit(self._settings, "max_json_values", what, values)

    def _check_structure(self, document: Any) -> None:
        # Each field can be a fault to word, and only `power_db` has many: one for each user.
        most_fields = self._settings.max_users + _MOST_FIELDS
        depth, level = 0, [document]
        while level := [value for value in level if isinstance(value, dict | list)]:
            depth += 1
            check_limit(self._settings, "max_nesting", "the JSON's depth so far", depth)
            parents, level = level, []
            for parent in parents:
                if isinstance(parent, dict) and len(parent) > most_fields:
                    detail = f"an object has {len(parent)} fields; expected at most {most_fields}"
                    raise HttpProblem(413, "limit_exceeded", detail)
                level += parent.values() if isinstance(parent, dict) else parent


def _parse_strictly(text: bytes | bytearray) -> Any:
    """Use pydantic's own parser, with the check for repeated keys that pydantic does not offer."""
    return jiter.from_json(bytes(text), cache_mode="keys", catch_duplicate_keys=True)


def _is_binary(request: Request) -> bool:
    """Only these types will do: a foreign page can send any other kind without the browser asking first."""
    came = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if came not in (JSON, BINARY):
        detail = f"Content-Type is {describe(came) if came else 'missing'}; expected {JSON} or {BINARY}"
        raise HttpProblem(415, "unsupported_media_type", detail)
    encoding = request.headers.get("content-encoding", "identity")
    if encoding.lower() != "identity":
        detail = f"Content-Encoding is {describe(encoding)}; expected a body that is not compressed"
        raise HttpProblem(415, "unsupported_media_type", detail)
    return came == BINARY
