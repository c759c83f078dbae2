"""The work of `adaf train`: from soundings or ordinary frames to a trained cell."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import click

from adaf.captures import plots
from adaf.captures.feeds import is_live
from adaf.captures.frames import Frame, Recording
from adaf.captures.parts import Outcome, join, split, work_on
from adaf.captures.soundings import holds_soundings, read_soundings
from adaf.cli import file_reports
from adaf.cli.endpoints import Local, Remote, Reply
from adaf.cli.file_jobs import Job, with_warnings
from adaf.phy.errors import InputError, Notice

# A frame that is refused for one of these is passed over, if there are others.
_EMPTY_FRAMES = ("not_detected", "pilots_not_found", "non_finite", "all_zeros")


def train(job: Job, together: bool, in_turn: bool, forgetting: float | None) -> None:
    if job.url and job.out:
        raise click.UsageError("with --url the service keeps the training; save it with adaf export")
    if is_live(job.files):
        raise click.UsageError("training reads files; record the live source first")
    in_turn = in_turn or bool(job.user_ids)
    if together and in_turn:
        raise click.UsageError("--together trains every user at once; leave out --user and --in-turn")
    options = job.options({} if forgetting is None else {"forgetting": forgetting})
    with job.opened() as (endpoint, recording):
        cell = endpoint.cell
        target = endpoint.archive_path(job.out, job.force) if isinstance(endpoint, Local) else None
        if together or (cell.num_blocks and not in_turn and not holds_soundings(recording)):
            reply = _from_frames(
                endpoint, _frames(job, replace(recording, pilots_only=True).settled()), options
            )
        else:
            cell.user_indices(job.user_ids or None)
            soundings, doubts = read_soundings(
                recording, job.user_ids or [user.user_id for user in cell.users]
            )
            reply = with_warnings(doubts, endpoint.train(soundings=soundings, **options))
        if target and isinstance(endpoint, Local):
            endpoint.save(target)
            reply = {"file": str(target)} | reply
    if job.as_json:
        click.echo(file_reports.as_json(reply))
    else:
        file_reports.print_training(reply)
    if job.plot:
        plots.plot_sectors(job.plot, reply["users"])


def _frames(job: Job, recording: Recording) -> Iterable[Outcome]:
    """Each frame builds on the last, so they are only read here."""
    read = partial(work_on, recording, lambda frame: frame, job.max_frames)
    return job.with_progress(join(recording, map(read, split(recording)), read, job.max_frames))


def _from_frames(endpoint: Local | Remote, frames: Iterable[Outcome], options: dict[str, Any]) -> Reply:
    """Return the last reply, with each kind of warning once."""
    reply, refusal, count = None, None, 0
    warnings: dict[str, tuple[str, list[int]]] = {}
    for number, (frame, _, _, doubts) in enumerate(frames):
        try:
            if not isinstance(frame, Frame):
                raise frame
            reply = endpoint.train(frame, **options)
            notices = [*doubts, *(Notice(**warning) for warning in reply["warnings"])]
        except InputError as error:
            if error is not frame and error.code not in _EMPTY_FRAMES:
                raise
            refusal, notices = refusal or error, [*doubts, Notice(error.code, error.detail)]
        for notice in {notice.code: notice for notice in notices}.values():
            warnings.setdefault(notice.code, (notice.detail, []))[1].append(number)
        count += 1
    if reply is None:
        raise refusal or InputError("wrong_shape", "the recording holds no frame; expected at least one")
    notes = [
        Notice(code, f"in {len(where)} of {count} frames, first in frame {where[0]}: " * (count > 1) + detail)
        for code, (detail, where) in warnings.items()
    ]
    return with_warnings(notes, reply | {"warnings": []})
