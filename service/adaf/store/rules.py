"""The store's rules that need no database: ids, preconditions, and what a replacement keeps."""

import re
from dataclasses import replace

from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import User

_CELL_ID = re.compile(r"[^\x00-\x1f\x7f-\x9f/\ud800-\udfff]{1,128}")

# Angles that went through another program's JSON, or single precision, still count as unchanged.
_SAME_ANGLE_DEG = 1e-3


def check_cell_id(cell_id: object, field: str = "cell_id") -> None:
    if not isinstance(cell_id, str) or not _CELL_ID.fullmatch(cell_id):
        raise InputError(
            "invalid_value",
            f"{field} is {cell_id!r:.140}; expected 1 to 128 characters, with no control character or '/'",
        )


def unknown_cell(cell_id: str) -> InputError:
    return InputError("unknown_cell", f"cell_id is {cell_id!r}; expected the id of a stored cell")


def check_preconditions(etag: str | None, if_match: str | None, if_none_match: str | None = None) -> None:
    """Apply the headers of RFC 9110, section 13.1, to a cell's ETag, which is None if there is no cell."""
    if if_match is not None and not _names(if_match, etag):
        expected = f"the cell's present ETag, {etag}" if etag else "none, because the cell does not exist"
        raise InputError("precondition_failed", f"If-Match is {if_match!r:.140}; expected {expected}")
    if if_none_match is not None and _names(if_none_match.replace('W/"', '"'), etag):
        raise InputError(
            "precondition_failed", f"If-None-Match is {if_none_match!r:.140}, but the cell exists, as {etag}"
        )


def _names(header: str, etag: str | None) -> bool:
    # Shells often eat the quotes, so they are optional.
    tags = {tag.strip().strip('"') for tag in header.split(",")}
    return etag is not None and (header.strip() == "*" or etag.strip('"') in tags)


def inherit_training(old: Cell, new: Cell) -> tuple[Cell, tuple[Notice, ...]]:
    """Give `new`'s users the training that they have in `old`, where it still describes them.

    A covariance depends on the array and on where the user is, but not on pilots or numerology.
    """
    same_array = (old.num_antennas, old.antenna_spacing) == (new.num_antennas, new.antenna_spacing)
    trained = {user.user_id: user for user in old.users if user.training}
    users, lost = [], []
    for user in new.users:
        before = None if user.training else trained.get(user.user_id)
        if before and same_array and _same_sector(before, user):
            user = replace(user, training=before.training)
        elif before:
            lost.append(user.user_id)
        users.append(user)
    cause = "their angles are not the stored ones" if same_array else "the antenna array changed"
    notice = Notice(
        "training_discarded", f"users {lost} lost their training, because {cause}; train them again"
    )
    return replace(new, users=users), (notice,) if lost else ()


def _same_sector(one: User, other: User) -> bool:
    if one.sector is None or other.sector is None:
        return one.sector == other.sector
    return all(abs(a - b) <= _SAME_ANGLE_DEG for a, b in zip(one.sector, other.sector, strict=True))
