"""The ways in which people and MATLAB write a cell, where each has only one reading."""

import re
from typing import Any


def respell(fields: dict[str, Any], depth: int = 4) -> dict[str, Any]:
    """Return a cell or a slot as the API spells it. Whatever is not understood is left to be refused.

    `depth` reaches from the cell through its users and their regions to a generated sequence.
    """
    # MATLAB has no null: an unset field is an empty matrix. But beside a pilot grid, a mask of no regions
    # says that the user sends no data.
    kept = ("data_mask",) if fields.get("pilot_grid") else ()
    return {key: _respelt(key, value, depth) for key, value in fields.items() if value != [] or key in kept}


def _respelt(key: str, value: Any, depth: int) -> Any:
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
