"""Cell files: a cell as JSON, YAML or TOML, whose pilots and grids may lie in files of their own."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.documents import check_keys, load_document
from adaf.captures.gaps import describe_gaps
from adaf.captures.reading import open_capture
from adaf.captures.samples import Samples, from_interleaved
from adaf.captures.spellings import respell
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array, Complex

_MAX_VALUES = 1 << 24


def load_cell_document(
    path: Path, keys: Iterable[str], count_active: Callable[[dict[str, Any]], int]
) -> dict[str, Any]:
    """Return the body of `PUT /cells/{id}`, with arrays in place of files and lists of values.

    Beside that body's `keys`, the key `pilots` names a file with one row (or column) for each user.
    `count_active` gives a document's number of active subcarriers, which tells I and Q from real symbols.
    """
    document = load_document(path)
    check_keys(str(path), document, [*keys, "pilots"])
    document = respell(document)
    users, width = document.get("users"), count_active(document)
    if not isinstance(users, list) or not all(isinstance(user, dict) for user in users):
        return document
    for position, user in enumerate(users):
        for key, arrange in (("pilot", _pilot), ("pilot_grid", _grid), ("data_mask", _mask)):
            where, value = f"users[{position}].{key} of {path}", user.get(key)
            if _is_pointer(value):
                user[key] = arrange(where, _read(where, path.parent, value), width)
            elif key == "pilot" and isinstance(value, list):
                user[key] = _pilot(where, _listed(where, value), width)
    if "pilots" in document:
        where = f"pilots of {path}"
        _share_out(where, _read(where, path.parent, document.pop("pilots")), users, width)
    return document


def _is_pointer(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, dict) and not {"file", "array", "format"}.isdisjoint(value)
    # Base64 has no dots.
    return "." in value


def _read(where: str, folder: Path, pointer: Any) -> Array:
    """Return a file's values as they are stored, real or complex, without axes of length 1."""
    fields = pointer if isinstance(pointer, dict) else {"file": pointer}
    check_keys(where, fields, ("file", "array", "format"))
    if "file" not in fields or not all(isinstance(value, str) for value in fields.values()):
        raise InputError("invalid_value", f"{where} is not a file; expected its name, or file and array")
    path = folder / Path(fields["file"].replace("\\", "/")).expanduser()
    options: dict[str, Any] = {"file_format": fields.get("format"), "array": fields.get("array")}
    with open_capture([path], num_antennas=1, allow_real=True, **options) as samples:
        if samples.size > _MAX_VALUES:
            raise InputError("wrong_shape", f"{where} has shape {list(samples.shape)}; expected pilots only")
        # A recording can spare its end, but pilots cannot.
        for warning in (*samples.warnings, *describe_gaps(samples, 0, samples.duration())):
            raise InputError(warning.code, f"{where}: {warning.detail}")
        return np.asarray(samples.squeeze())


def _complex(values: Array, lengths: Iterable[int] = ()) -> Complex:
    """Join real values as I and Q in turn, along the last axis that has the first of `lengths` to occur."""
    axes = [axis for length in lengths for axis in range(values.ndim)[::-1] if values.shape[axis] == length]
    with np.errstate(over="ignore"):
        if values.dtype.kind in "cb" or not axes:
            return values.astype(np.complex64)
        pairs = np.moveaxis(values, axes[0], -1)
        joined = from_interleaved(Samples.of("", pairs.dtype, pairs.shape, pairs.__getitem__))
        return np.asarray(joined, np.complex64)


def _pilot(where: str, values: Array, width: int) -> Complex:
    return _complex(values, (2, 2 * width) if values.size == 2 * width else ())


def _grid(where: str, values: Array, width: int) -> Complex:
    paired = values.ndim == 3 or (values.ndim == 2 and width not in values.shape)
    return _rows(_complex(values, (2, 2 * width) if paired else ()), width)


def _mask(where: str, values: Array, width: int) -> Array:
    if not np.isin(values, (0, 1)).all():
        raise InputError("invalid_value", f"{where} holds values other than 0 and 1; expected only those")
    return _rows(values == 1, width).astype(np.uint8)


def _rows(values: Array, width: int) -> Array:
    """Return rows of `width` values, from a table either way up, or from one row after another."""
    if values.ndim < 2 and width and values.size % width == 0:
        return values.reshape(-1, width)
    return values.T if values.ndim == 2 and values.shape[1] != width == len(values) else values


def _share_out(where: str, pilots: Array, users: list[dict[str, Any]], width: int) -> None:
    paired = pilots.size == 2 * len(users) * width
    lengths = (2,) if pilots.ndim == 3 else (2 * width, 2 * len(users), 2, pilots.size)
    table = np.atleast_2d(_rows(_complex(pilots, lengths if paired else ()), width))
    if table.ndim != 2 or len(users) not in table.shape:
        raise InputError(
            "wrong_shape",
            f"{where} has shape {list(pilots.shape)}; expected a row for each of {len(users)} users",
        )
    for position, (user, row) in enumerate(
        zip(users, table if len(table) == len(users) else table.T, strict=True)
    ):
        if "pilot" in user or "pilot_grid" in user:
            raise InputError(
                "invalid_value", f"users[{position}] has a pilot beside {where}; expected only one"
            )
        user["pilot"] = row


def _listed(where: str, values: list[Any]) -> Array:
    """Read numbers, [I, Q] pairs, or text such as "1-1j"."""

    def number(value: Any) -> complex:
        if isinstance(value, list) and len(value) == 2:
            return complex(*value)
        return complex(value.replace(" ", "").replace("i", "j") if isinstance(value, str) else value)

    try:
        numbers = np.array([number(value) for value in values])
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "invalid_value", f"{where} has other entries; expected numbers or [I, Q] pairs"
        ) from None
    return numbers.real if all(isinstance(value, int | float) for value in values) else numbers
