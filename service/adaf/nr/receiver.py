"""From a slot's samples to transport blocks: checks the call, runs the receiver, and shapes its results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adaf.nr import codeword
from adaf.nr.carrier import Carrier
from adaf.nr.diagnosis import causes, report
from adaf.nr.diagnosis.records import Heard, Reading
from adaf.nr.diagnosis.scene import padded
from adaf.nr.grant import Grant
from adaf.nr.resources import check_grants
from adaf.nr.results import PuschResult, PuschUser
from adaf.nr.samples import as_stream, check_length, find_slot
from adaf.nr.slot.measurement import cfo_of, disagree
from adaf.nr.slot.ofdm import Slot, open_slot
from adaf.nr.slot.outcomes import Outcome
from adaf.nr.slot.sectors import receive_all, split_twins
from adaf.phy.errors import InputError, Notice, check_integer, check_number, name_runs
from adaf.phy.frame.cell import Cell

_NOTABLE_DC = 10**-3.5  # Of the power. Every radio has some.


class Include(NamedTuple):
    llrs: bool
    equalized: bool
    soft_buffer: bool


def decode_pusch(
    samples: ArrayLike,
    carrier: Carrier,
    grants: Sequence[Grant],
    *,
    start: int | Literal["auto"] | None = None,
    cell: Cell | None = None,
    max_cfo: float = 0.5,
    include_llrs: bool = False,
    include_equalized: bool = False,
    include_soft_buffer: bool = False,
    diagnose: bool = True,
) -> PuschResult:
    """Decode one slot from samples [M, T] or [T, M]. Raises `InputError` on bad input.

    `start` is the sample at which symbol 0's prefix begins (default 0), or "auto" to find it from the DM-RS.
    `cell` gives the directions of the users of the same ids, which part those with one DM-RS. CFOs are
    sought within ±`max_cfo` subcarrier spacings. Without `diagnose`, no time is spent on finding why a user
    failed.
    """
    grants = tuple(grants)
    check_grants(carrier, grants)
    stream = as_stream(samples, cell.num_antennas if cell else None)
    first, searched = 0, len(stream)
    if start is not None and start != "auto":
        check_integer('start (a sample, or "auto")', start, 0)
        first = int(start)
    check_length(stream, carrier, first)
    check_number("max_cfo (subcarrier spacings)", max_cfo, 1e-6, carrier.fft_size / 2)
    if start == "auto":
        first, searched = find_slot(stream, carrier, grants, max_cfo)
    include = Include(include_llrs, include_equalized, include_soft_buffer)
    reading = Reading(stream, carrier, grants, first, float(max_cfo))
    slot, heard = _receive(reading, cell, include)
    if start == "auto":
        heard = causes.confirmed(reading, heard)

    def receive(cured: Reading) -> Mapping[str, Heard]:
        return _receive(cured, cell, include)[1]

    findings, placed = list[causes.Finding](), any(each.found for each in heard.values())
    if diagnose and not all(each.settled for each in heard.values()):
        reading = replace(reading, stream=stream[:searched])
        first, heard, findings = causes.diagnose(reading, heard, receive, searched=start == "auto")
    users = tuple(report.standing(heard[grant.user_id].user, grant, findings) for grant in grants)
    warnings = report.warnings_of(findings, len(grants))
    if start == "auto":
        if not any(each.passed for each in heard.values()) and report.is_elsewhere(findings, placed=placed):
            why = "; ".join(warning.detail for warning in warnings)
            why = why or ("the cause is unknown" if diagnose else "check slot_number")
            where = f"{searched} of the {len(stream)} samples"
            raise InputError("pilots_not_found", f"no grant's DM-RS was found in {where}: {why}")
        detail = f"samples was read with start={first}"
        warnings.insert(0, Notice("start_found", detail, ("start",), {"start": first}))
    elif diagnose and not placed and not findings:
        warnings.append(Notice("no_pilots_found", "no grant's DM-RS was found"))
    return PuschResult(users, (*_faults(slot), *warnings), first)


def _receive(reading: Reading, cell: Cell | None, include: Include) -> tuple[Slot, Mapping[str, Heard]]:
    stream, carrier, start = reading.stream, reading.carrier, reading.start
    if not 0 <= start <= len(stream) - carrier.num_samples:
        margin = carrier.fft_size
        stream, start = padded(stream, start - margin, carrier.num_samples + 2 * margin), margin
    ways = list(split_twins(carrier, reading.grants, cell))
    slot, heard = open_slot(stream.T, carrier, start), {}
    outcomes = receive_all(slot, carrier, reading.grants, reading.max_cfo, ways)
    for grant, outcome in zip(reading.grants, outcomes, strict=True):
        user, measured = _user(carrier, grant, outcome, reading.max_cfo, include), outcome.measured
        contradicts = disagree(measured.within, measured.turn, measured.doppler)
        heard[grant.user_id] = Heard(
            user,
            *measured.within,
            measured.turn and measured.turn.value,
            contradicts,
            outcome.symbols,
            measured.errors,
        )
    return slot, heard


def _faults(slot: Slot) -> list[Notice]:
    """Name what the receiver has put up with. This runs on every slot, so it reads few samples."""
    found, means = [], slot.means
    samples = slot.samples[:, slot.start : slot.start + slot.timing.length]
    if (dead := samples[:, slot.timing.size] == samples[:, len(samples[0]) // 2]).any():
        dead[dead] = (samples[dead] == samples[dead, :1]).all(axis=1)
        if dead.any():
            means = means * ~dead
            found.append(
                Notice("dead_antennas", f"{name_runs('antenna', np.flatnonzero(dead))}: zero or constant")
            )
    if (
        slot.constant
        and (share := float(np.vdot(means, means).real) * slot.gain**2 / len(means)) > _NOTABLE_DC
    ):
        level = 10 * math.log10(share / max(1 - share, 1e-9))
        found.append(Notice("dc_offset", f"a DC offset of {level:.0f} dB against the signal was taken off"))
    return found


def _user(carrier: Carrier, grant: Grant, outcome: Outcome, max_cfo: float, include: Include) -> PuschUser:
    llrs, equalized, buffer = include
    decoded, symbols, measured = outcome.decoded, outcome.symbols, outcome.measured
    if not outcome.detected:
        # What earlier transmissions left must outlive one that was not heard.
        kept = grant.soft_buffer if buffer else None
        return PuschUser(
            grant.user_id, "not_detected", crc_ok=decoded.crc_ok, soft_buffer=kept, stage=outcome.stage
        )
    cfo = cfo_of(measured)
    # A search that has run into its bound has measured nothing.
    found = outcome.complete or abs(measured.within.value) < max_cfo
    return PuschUser(
        grant.user_id,
        "ok",
        cfo=cfo.value if found else None,
        cfo_hz=cfo.value * carrier.subcarrier_spacing_hz if found else None,
        cfo_std=cfo.std if found else None,
        delay=measured.delay,
        sinr_db=10 * math.log10(measured.sinr),
        evm=measured.evm,
        doppler_spread_hz=measured.doppler / math.sqrt(2) * carrier.subcarrier_spacing_hz or None,
        crc_ok=decoded.crc_ok,
        transport_block=decoded.transport_block,
        llrs=codeword.llrs(grant, *symbols) if llrs else None,
        equalized=np.ascontiguousarray(symbols.values.T).view(np.complex64)[:, 0] if equalized else None,
        harq_ack=decoded.harq_ack,
        csi1=decoded.csi1,
        csi2=decoded.csi2,
        soft_buffer=codeword.soft_buffer(grant, *symbols, decoded) if buffer else None,
        required_sinr_db=codeword.required_sinr_db(grant),
        stage=outcome.stage,
    )
