"""Turns findings into a slot's warnings, and into the results that stand beside them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from adaf.nr.diagnosis.causes import Finding
from adaf.nr.diagnosis.records import Heard
from adaf.nr.grant import Grant
from adaf.nr.results import PuschUser
from adaf.phy.errors import Notice

_DEVIATIONS, _LEAST_ERROR = 4, 1e-3  # A CFO this far from the cured one is wrong.
_MUCH_BETTER_DB = 10.0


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
    """Return one warning for all the users of whom the same was found."""
    groups: dict[Notice, list[str]] = {}
    for finding in findings:
        groups.setdefault(finding.notice, []).append(finding.user_id)
    return [
        notice
        if len(names) == num_users
        else replace(notice, detail=f"users {names}: {notice.detail}", user_ids=tuple(names))
        for notice, names in groups.items()
    ]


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
