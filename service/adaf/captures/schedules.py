"""Slot files, and the schedules that give each slot its grants."""

import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from adaf.captures.documents import check_keys, json_fault, load_document, parse_json, read_lines
from adaf.captures.spellings import respell
from adaf.nr import Carrier, Grant
from adaf.nr.resources import check_grants
from adaf.phy.errors import InputError, check_integer
from adaf_client import InvalidRequestError
from adaf_client.models import pusch as wire
from adaf_client.models.base import Items, Request
from adaf_client.validation import parse

Grants = tuple[Grant, ...]
_LAST_SLOT = 1 << 40
# Stands in for the grants of a slot file whose schedule has them.
_ANY_GRANT = {"user_id": "any", "rnti": 0, "num_prb": 1, "mcs_index": 0}


@dataclass(frozen=True, eq=False)
class Schedule:
    """The grants of the rising `slots`, counted from the one that `carrier` describes. The rest are idle.

    `grants` has an entry for each, or one for all. A schedule that `is_log` has no known place in the
    recording. `first_frame` is the system frame number of slot 0.
    """

    carrier: Carrier
    slots: Sequence[int]
    grants: Sequence[Grants]
    is_log: bool = False
    first_frame: int = 0

    @classmethod
    def regular(cls, carrier: Carrier, grants: Iterable[Grant], every: int) -> "Schedule":
        return cls(carrier, range(0, 1 << 61, every), [tuple(grants)])

    @property
    def is_regular(self) -> bool:
        """Whether it says only what users send if they do, and not when they do."""
        return isinstance(self.slots, range)

    def position(self, slot: int) -> int:
        """Return how many slots before this one have grants."""
        if isinstance(self.slots, range):
            return max(-(-slot // self.slots.step), 0)
        return bisect_left(self.slots, slot)

    def grants_of(self, slot: int) -> Grants:
        return self.grants[0 if self.is_regular else self.position(slot)]

    def frame_of(self, slot: int) -> int:
        return self.first_frame + (self.carrier.slot_number + slot) // self.carrier.slots_per_frame


class _Users(Request):
    users: Items[wire.Grant]


class GrantReader:
    """Checks grants as the service does. Schedules repeat them, so each is built once."""

    def __init__(self, carrier: Carrier) -> None:
        self._carrier, self._known = carrier, dict[str, Grant]()

    def read(self, users: Any) -> Grants:
        keys = [*map(repr, users)] if isinstance(users, list) else [""]
        if not all(key in self._known for key in keys):
            parsed = parse(_Users, {"users": users}).users
            self._known |= {key: Grant(**user.model_dump()) for key, user in zip(keys, parsed, strict=True)}
        grants = tuple(self._known[key] for key in keys)
        if grants:
            check_grants(self._carrier, grants)
        return grants


def load_slots(path: Path, schedule: Path | None = None, every: int = 1) -> tuple[Schedule, wire.Slot]:
    """Read a slot file, and any schedule: JSON Lines, or srsRAN's log. Returns the file's options too."""
    document = respell(load_document(path))
    with located(str(path)):
        users = document.get("users", [])
        if schedule is None and "users" not in document and "carrier" in document:
            raise InputError("missing_field", "users is missing; expected the grants, or --schedule")
        slot = parse(wire.Slot, document | {"users": [_ANY_GRANT]} if schedule else document)
        carrier = Carrier(**slot.carrier.model_dump())
        if schedule is None:
            return Schedule.regular(carrier, GrantReader(carrier).read(users), every), slot
    lines = ((number, line) for number, line in enumerate(read_lines(schedule), 1) if line.strip())
    first = next(lines, None)
    if first is None:
        raise InputError("unreadable_file", f"{schedule} is empty; expected a line for each slot with grants")
    if schedule.suffix.lower() in (".jsonl", ".ndjson", ".json") or first[1].lstrip().startswith("{"):
        return _read_json_lines(schedule, chain([first], lines), carrier), slot

    from adaf.captures.srsran import Defaults, read_log

    with located(str(path)):
        defaults = Defaults(users)
    log = read_log(schedule, chain([first], lines), carrier, defaults)
    if "slot_number" not in slot.carrier.model_fields_set:
        return log, slot
    lead = (log.carrier.slot_number - carrier.slot_number) % carrier.slots_per_frame
    frame = log.first_frame - (carrier.slot_number > log.carrier.slot_number)
    return replace(log, carrier=carrier, slots=[each + lead for each in log.slots], first_frame=frame), slot


def write_schedule(path: Path, slots: Mapping[int, Grants]) -> None:
    with path.open("w") as file:
        for slot, grants in slots.items():
            print(
                json.dumps({"slot": slot, "users": [*map(wire.stated, grants)]}, default=wire.stated),
                file=file,
            )


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where a refusal arose."""
    try:
        yield
    except (InputError, InvalidRequestError) as error:
        raise InputError(error.code, f"{place}: {error.detail}") from None


def _read_json_lines(path: Path, lines: Iterable[tuple[int, str]], carrier: Carrier) -> Schedule:
    reader, found, numbers = GrantReader(carrier), dict[int, Grants](), dict[int, int]()
    for number, line in lines:
        with located(f"{path}, line {number}"):
            entry = _entry(line)
            slot = entry["slot"]
            if slot in numbers:
                raise InputError(
                    "invalid_value", f"slot {slot} is also on line {numbers[slot]}; expected one line for it"
                )
            numbers[slot] = number
            if grants := reader.read(entry.get("users", [])):
                found[slot] = grants
    if not found:
        raise InputError("no_users", f"{path} has no grant; expected at least one")
    slots = sorted(found)
    return Schedule(carrier, slots, [found[slot] for slot in slots])


def _entry(line: str) -> dict[str, Any]:
    expected = 'expected one {"slot": n, "users": [grants]} on each line'
    if line.lstrip().startswith("["):
        raise InputError("unreadable_file", f"it holds a list; {expected}, with no brackets around them")
    try:
        entry = parse_json(line.strip())
    except json.JSONDecodeError as error:
        detail = f"not valid JSON at column {error.colno}: {json_fault(error)}; {expected}"
        raise InputError("unreadable_file", detail) from None
    except (ValueError, RecursionError) as error:
        raise InputError("unreadable_file", f"not valid JSON: {error}") from None
    if not isinstance(entry, dict):
        raise InputError("unreadable_file", f"it holds a {type(entry).__name__}; {expected}")
    check_keys("it", entry, ("slot", "users"))
    if absent := {"slot", "users"} - entry.keys():
        raise InputError("missing_field", f"{min(absent)} is missing; {expected}")
    entry = respell(entry)
    slot = entry.get("slot")
    entry["slot"] = int(slot) if isinstance(slot, float) and slot.is_integer() else slot
    check_integer("slot", entry["slot"], 0, _LAST_SLOT)
    return entry
