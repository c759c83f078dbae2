"""Shares a recording out among users who sounded in turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaf.captures.frames import Place, Recording, check_period
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.views import lone_view
from adaf.phy.numerics.arrays import Complex


def holds_soundings(recording: Recording) -> bool:
    """Tell whether a recording is one block for each user, and so cannot be a frame of its cell's grid."""
    cell, size = recording.cell, recording.cell.num_subcarriers
    length = recording.samples.size / (cell.num_antennas * len(cell.users))
    return length in (size, size + cell.cp_length) and len(cell.users) != cell.num_blocks


def read_soundings(recording: Recording, user_ids: Sequence[str]) -> tuple[dict[str, Complex], list[Notice]]:
    """Return each user's blocks [B, N, M]: its share of one recording, or one recording of several."""
    first, users = _of_user(recording, user_ids[0]), len(user_ids)
    takes, name, each, period = first.takes, first.samples.name, first.layout.num_blocks, first.period
    if len(takes) == users > 1:
        places = [_whole(_of_user(recording, user_id), k, each) for k, user_id in enumerate(user_ids)]
    elif len(takes) > 1:
        raise _unshared(f"{name} holds {len(takes)} recordings", users)
    elif takes.streams and period is not None:
        places = _turns(first, users, round(period))
    else:
        places = [_whole(first, 0, each and each * users)]
        if places[0].blocks % users:
            raise _unshared(f"{name} holds {places[0].blocks} block(s)", users)
    blocks, warnings = [first.blocks(place) for place in places], first.doubts()
    if period is not None and (len(takes) > 1 or not takes.streams):
        warnings.append(Notice("period_ignored", f"{name} is not one stream, so the period was not used"))
    warnings += dict.fromkeys(warning for place in places for warning in first.with_gaps(place).warnings)
    shares = blocks if len(blocks) == users else np.split(blocks[0], users)
    return dict(zip(user_ids, shares, strict=True)), warnings


def _of_user(recording: Recording, user_id: str) -> Recording:
    (index,) = recording.cell.user_indices([user_id])
    return replace(recording, cell=lone_view(recording.cell, index).cell)


def _whole(recording: Recording, index: int, count: int | None) -> Place:
    body, step = recording.locate(recording.takes[index]) if recording.takes.streams else (0, 0)
    place = recording.place(index, body, step, count)
    if place.blocks < (count or 1):
        raise recording.too_short(place, count or 1)
    return place


def _turns(recording: Recording, users: int, period: int) -> list[Place]:
    """Place one sounding for each user, `period` samples apart."""
    stream, count = recording.takes[0], recording.layout.num_blocks or 1
    body, step = recording.locate(stream)
    check_period(period, count * step)
    needed = body + (users - 1) * period + recording.span(step, count)
    if len(stream) < needed:
        raise InputError(
            "wrong_shape",
            f"{stream.name} has {len(stream)} samples; expected {needed} for {users} users, {period} samples "
            "apart. Name the users who sounded with --user",
        )
    return [Place(0, body + turn * period, step, count) for turn in range(users)]


def _unshared(held: str, users: int) -> InputError:
    return InputError(
        "wrong_shape",
        f"{held}; expected as many for each of {users} users. Name the users who sounded with --user, give "
        "--period if they left gaps, or --together if all sent at once",
    )
