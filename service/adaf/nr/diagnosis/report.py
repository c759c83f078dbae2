"""Turns findings into a slot's warnings, and into the results that stand beside them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from adaf.nr.diagnosis.causes import Finding
from adaf.nr.diagnosis.frequency import WRONG_FREQUENCY
from adaf.nr.diagnosis.records import Heard
from adaf.nr.grant import Grant
from adaf.nr.results import PuschUser
from adaf.phy.errors import Notice

_DEVIATIONS, _LEAST_ERROR = 4, 1e-3  # A CFO this far from the cured one is wrong.
_MUCH_BETTER_DB = 10.0
_SHARED = ("cfo_out_of_range", WRONG_FREQUENCY)  # One value must serve all users.


def is_elsewhere(findings: Sequence[Finding], *, placed: bool) -> bool:
    """Say whether a search should go on in other samples, as these hold another slot, or only part of this.

    If it has not `placed` the slot, only a CRC or the samples themselves can say that it should not.
    """
    if any(
        "slot_number" in each.notice.fields or (each.later and not each.notice.values) for each in findings
    ):
        return True
    return not placed and not any(each.certain for each in findings)


def warnings_of(findings: Sequence[Finding], num_users: int) -> list[Notice]:
    """Return one warning for each cause, with the users whom it concerns."""
    groups: dict[tuple[str, tuple[str, ...], str], list[Finding]] = {}
    for finding in findings:
        code, fields, values = finding.notice.code, finding.notice.fields, finding.notice.values
        groups.setdefault((code, fields, "" if code in _SHARED else repr(values)), []).append(finding)
    return [_joined(group, num_users) for group in groups.values()]


def _joined(group: Sequence[Finding], num_users: int) -> Notice:
    notice = max((each.notice for each in group), key=lambda each: each.values.get("max_cfo", 0))
    said: dict[str, list[str]] = {}
    for finding in group:
        said.setdefault((notice if notice.code == WRONG_FREQUENCY else finding.notice).detail, []).append(
            finding.user_id
        )
    if len(said) == 1 and (len(group) == num_users or notice.code == WRONG_FREQUENCY):
        return notice
    detail = "; ".join(f"users {names}: {detail}" for detail, names in said.items())
    if notice.code == "cfo_out_of_range":
        detail = "; ".join(f"users {names}: {detail.partition(';')[0]}" for detail, names in said.items())
        detail += ";" + notice.detail.partition(";")[2]
    return replace(
        notice, detail=detail, user_ids=tuple(each.user_id for each in group if len(group) < num_users)
    )


def standing(user: PuschUser, grant: Grant, findings: Sequence[Finding]) -> PuschUser:
    """Return the user's result, or the cured one if no field was changed, or the cause if it is wrong."""
    finding = next((each for each in findings if each.user_id == user.user_id and each.cured), None)
    if finding is None or (cured := finding.cured) is None or Heard(user).passed:
        return user
    if finding.mends:
        return replace(cured, delay=(cured.delay or 0) + finding.later, stage="diagnosis")
    if user.cfo is not None and cured.cfo is not None and finding.notice.code != "cfo_out_of_range":
        std = math.hypot(user.cfo_std or 0, cured.cfo_std or 0)
        garbled = (user.sinr_db or 0) < 0 < (cured.sinr_db or 0) - _MUCH_BETTER_DB
        if abs(user.cfo - cured.cfo) < _DEVIATIONS * std + _LEAST_ERROR and not finding.later and not garbled:
            return user
    # What earlier transmissions left must outlive one that was misread.
    kept = None if user.soft_buffer is None else grant.soft_buffer
    return PuschUser(
        user.user_id, finding.notice.code, crc_ok=user.crc_ok, soft_buffer=kept, stage="diagnosis"
    )
