"""The ways in which people and MATLAB write a cell, where each has only one reading."""

import re
from typing import Any

# Keys whose values are text even where they look like numbers. A listed pilot has its own spellings.
_TEXTS = ("user_id", "cell_id", "bit_mapping", "data", "file", "array", "pilot", "pilots")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


def respell(fields: dict[str, Any], depth: int = 4) -> dict[str, Any]:
    """Return a cell or a slot as the API spells it. Whatever is not understood is left to be refused.

    `depth` reaches from the cell through its users and their regions to a generated sequence.
    """
    # MATLAB has no null: an unset field is an empty matrix. But beside a pilot grid, a mask of no regions
    # says that the user sends no data.
    kept = ("data_mask",) if fields.get("pilot_grid") else ()
    return {key: _respelt(key, value, depth) for key, value in fields.items() if value != [] or key in kept}


def _respelt(key: str, value: Any, depth: int) -> Any:
    if key not in _TEXTS:
        value = [*map(_unquoted, value)] if isinstance(value, list) else _unquoted(value)
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if key in ("user_id", "cell_id") and number:
        return str(value).removesuffix(".0")
    if key == "modulation" and isinstance(value, str):
        name = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[\s_\u2010-\u2015-]", "", value.lower()))
        return {"4qam": "qpsk"}.get(name, name)
    if key in ("bit_mapping", "kind") and isinstance(value, str):
        return value.strip().lower()
    # Nor does MATLAB tell a list of one from its entry.
    if (key == "users" and isinstance(value, dict)) or (key in ("shape", "dmrs_ports") and number):
        value = [value]
    if depth > 1 and isinstance(value, dict):
        return respell(value, depth - 1)
    if depth > 1 and key in ("users", "pilot_grid", "data_mask") and isinstance(value, list):
        return [respell(entry, depth - 1) if isinstance(entry, dict) else entry for entry in value]
    return value


def _unquoted(value: Any) -> Any:
    """Read a number or a flag in quotes, as spreadsheets and templates write them."""
    if not isinstance(value, str) or len(value) > 99:
        return value
    text = value.strip().lower()
    if re.fullmatch(r"0x[\da-f]+", text):
        return int(text, 16)
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return {"true": True, "false": False}.get(text, value)
