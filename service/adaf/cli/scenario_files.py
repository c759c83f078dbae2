"""Scenario files: the fields of a scenario, and perhaps a `preset` that they change."""

from pathlib import Path
from typing import Any

from adaf.captures.documents import check_keys, load_document
from adaf.captures.spellings import respell
from adaf.phy.errors import InputError
from adaf.simulation.scenario import Scenario
from adaf.store.grid_language import naming
from adaf_client import InvalidRequestError
from adaf_client import Scenario as WireScenario
from adaf_client.validation import parse


def load_scenario(path: Path) -> Scenario:
    changes = load_changes(path, "preset")
    preset = changes.pop("preset")
    with naming(str(path)):
        if preset is not None:
            return Scenario.preset(str(preset), **changes)
        if "aoa_deg" not in changes:
            raise InputError("missing_field", "aoa_deg is missing; expected the users' angles, or a preset")
        return Scenario(**changes)


def load_changes(path: Path, *others: str) -> dict[str, Any]:
    """Return the scenario's fields that the file sets, and the values of the `others` keys."""
    document = load_document(path)
    check_keys(str(path), document, [*others, *WireScenario.model_fields])
    document = respell(document) | {key: value for key, value in document.items() if value == []}
    rest = {key: document.pop(key, None) for key in others}
    try:
        return parse(WireScenario, document).model_dump(exclude_none=True) | rest
    except InvalidRequestError as error:
        raise InputError(error.code, f"{path}: {error.detail}") from None
