"""Sets a recording's own rate and frequency against a cell's."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from adaf.captures.frames import Recording
from adaf.captures.parts import frame_length, join, split, work_on
from adaf.captures.streams import Tuning, megahertz
from adaf.cli.endpoints import Local, Remote
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell

# A trial looks for a frame in so many values over all antennas, or in so many frames if that is more.
_TRIAL_VALUES, _TRIAL_FRAMES = 1 << 21, 4


def tuned(
    recording: Recording,
    endpoint: Local | Remote,
    rate: float | None,
    center: float | None,
    carrier: float | None,
    start: int | str | None,
) -> Recording:
    """Return the recording at the cell's rate, with subcarrier 0 in the middle, given the user's options."""
    cell, samples = recording.cell, recording.samples
    spacing, first = cell.subcarrier_spacing_hz, start if isinstance(start, int) else None
    wanted, own = cell.num_subcarriers * spacing, rate or samples.sample_rate
    signed = (
        np.asarray(cell.bins) + cell.num_subcarriers // 2
    ) % cell.num_subcarriers - cell.num_subcarriers // 2
    width = min(2 * int(np.abs(signed).max()) + 1, cell.num_subcarriers) * spacing
    offset = _offset(
        samples.center_frequency if center is None and carrier is not None else center, carrier, own or wanted
    )
    tuning = Tuning(own or wanted, offset, width, wanted)
    if rate or math.isclose(tuning.rate_hz, wanted, rel_tol=1e-4):
        return recording.retuned(tuning if rate else tuning._replace(rate_hz=wanted), first)

    # Files may state a wrong rate, and cells often leave their spacing at its default, so the pilots decide.
    detail = (
        f"the file was sampled at {tuning.rate_hz:g} Hz, but num_subcarriers × subcarrier_spacing_hz is "
        f"{wanted:g} Hz; it was read as it is, and cfo_hz follows the cell"
    )
    stored = recording.retuned(tuning._replace(rate_hz=wanted), first)
    stored = replace(stored, notes=(Notice("sample_rate_mismatch", detail),))
    if tuning.fault(samples.name) or not recording.takes.streams:
        return stored
    resampled = recording.retuned(tuning, first)
    choices = (stored, resampled) if spacing == Cell.subcarrier_spacing_hz else (resampled, stored)
    return max(choices, key=partial(_fit, endpoint))


def _offset(center: float | None, carrier: float | None, rate: float) -> float:
    if center is None:
        if carrier is None:
            return 0
        raise InputError(
            "missing_field", "the recording does not say where it is tuned; give --center with --carrier"
        )
    if carrier is None and abs(center) >= rate / 2:
        raise InputError(
            "missing_field",
            f"--center is {megahertz(center)} MHz, and a cell has no frequency of its own; give --carrier",
        )
    return (carrier or 0) - center


def _fit(endpoint: Local | Remote, recording: Recording) -> tuple[int, float]:
    """Return how many users the first frame has, and the sum of their SINRs."""
    samples, ratio = recording.samples, recording.tuning.ratio if recording.tuning else 1
    length = max(_TRIAL_VALUES // recording.cell.num_antennas, _TRIAL_FRAMES * frame_length(recording))
    stop = round(
        (length + (0 if recording.layout.start == "auto" else int(recording.layout.start or 0))) / ratio
    )
    head = tuple(
        slice(samples.described_from() + stop if axis == samples.time_axis else None) for axis in samples.axes
    )
    try:
        recording = replace(recording, samples=samples[head], pilots_only=True).settled()
        read = partial(work_on, recording, partial(endpoint.run, "estimate", max_cfo=recording.max_cfo), 1)
        reply = next(join(recording, map(read, split(recording)), read, 1)).result
    except InputError:
        return 0, 0
    sinrs = (
        []
        if isinstance(reply, InputError)
        else [user["sinr_db"] or 0 for user in reply["users"] if user["status"] == "ok"]
    )
    return len(sinrs), sum(sinrs)
