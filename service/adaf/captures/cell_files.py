"""Cell files: a cell's document as JSON, YAML or TOML, whose pilots may lie in files of their own."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.documents import check_keys, load_document
from adaf.captures.reading import open_capture
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex


def load_cell_document(path: Path, keys: Iterable[str]) -> dict[str, Any]:
    """Return the body of `PUT /cells/{id}`, with arrays in place of pilot files and lists of values.

    Beside that body's `keys`, the key `pilots` names a file with one row (or column) for each user.
    """
    document = load_document(path)
    check_keys(str(path), document, [*keys, "pilots"])
    users = document.get("users")
    if not isinstance(users, list) or not all(isinstance(user, dict) for user in users):
        return document
    document["users"] = users = [dict(user) for user in users]
    for position, user in enumerate(users):
        where, pilot = f"users[{position}].pilot of {path}", user.get("pilot")
        if isinstance(pilot, list):
            user["pilot"] = _listed(where, pilot)
        elif _is_pointer(pilot):
            user["pilot"] = _read(where, path.parent, pilot)
    if "pilots" in document:
        _share_out(
            f"pilots of {path}", _read(f"pilots of {path}", path.parent, document.pop("pilots")), users
        )
    return document


def _is_pointer(pilot: Any) -> bool:
    # Base64 has no dots.
    if isinstance(pilot, str):
        return "." in pilot
    return isinstance(pilot, dict) and not {"file", "array", "format"}.isdisjoint(pilot)


def _read(where: str, folder: Path, pointer: Any) -> Complex:
    fields = pointer if isinstance(pointer, dict) else {"file": pointer}
    check_keys(where, fields, ("file", "array", "format"))
    if "file" not in fields or not all(isinstance(value, str) for value in fields.values()):
        raise InputError("invalid_value", f"{where} is not a file; expected its name, or file and array")
    path = folder / Path(fields["file"].replace("\\", "/")).expanduser()
    options: dict[str, Any] = {"file_format": fields.get("format"), "array": fields.get("array")}
    with open_capture([path], num_antennas=1, allow_real=True, **options) as samples:
        if samples.size > 1 << 24:
            raise InputError("wrong_shape", f"{where} has shape {list(samples.shape)}; expected pilots only")
        return np.asarray(samples.squeeze(), np.complex64)


def _share_out(where: str, pilots: Complex, users: list[dict[str, Any]]) -> None:
    table = np.atleast_2d(pilots)
    if table.ndim != 2 or len(users) not in table.shape:
        raise InputError(
            "wrong_shape",
            f"{where} has shape {list(pilots.shape)}; expected a row for each of {len(users)} users",
        )
    for position, (user, row) in enumerate(
        zip(users, table if len(table) == len(users) else table.T, strict=True)
    ):
        if "pilot" in user:
            raise InputError(
                "invalid_value", f"users[{position}] has a pilot beside {where}; expected only one"
            )
        user["pilot"] = row


def _listed(where: str, values: list[Any]) -> Complex:
    """Read numbers, [I, Q] pairs, or text such as "1-1j"."""

    def number(value: Any) -> complex:
        if isinstance(value, list) and len(value) == 2:
            return complex(*value)
        return complex(value.replace(" ", "").replace("i", "j") if isinstance(value, str) else value)

    try:
        with np.errstate(over="ignore"):
            return np.array([number(value) for value in values], np.complex64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "invalid_value", f"{where} has other entries; expected numbers or [I, Q] pairs"
        ) from None
