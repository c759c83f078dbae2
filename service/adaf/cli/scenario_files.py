"""Scenario files: the fields of a scenario, and perhaps a `preset` that they change."""

from pathlib import Path

from adaf.captures.documents import check_keys, load_document
from adaf.phy.errors import InputError
from adaf.simulation.scenario import Scenario
from adaf_client import InvalidRequestError
from adaf_client import Scenario as WireScenario
from adaf_client.validation import parse


def load_scenario(path: Path) -> Scenario:
    document = load_document(path)
    check_keys(str(path), document, ["preset", *WireScenario.model_fields])
    preset = document.pop("preset", None)
    try:
        changes = parse(WireScenario, document).model_dump(exclude_none=True)
        if preset is not None:
            return Scenario.preset(str(preset), **changes)
        if "aoa_deg" not in changes:
            raise InputError("missing_field", "aoa_deg is missing; expected the users' angles, or a preset")
        return Scenario(**changes)
    except (InputError, InvalidRequestError) as error:
        raise InputError(error.code, f"{path}: {error.detail}") from None
