"""From a slot's samples to transport blocks: checks the call, runs the receiver, and shapes its results."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from adaf.nr import codeword
from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.resources import check_grants
from adaf.nr.results import PuschResult, PuschUser
from adaf.nr.samples import as_stream, check_length, find_slot
from adaf.nr.slot.measurement import cfo_of
from adaf.nr.slot.outcomes import Outcome
from adaf.nr.slot.sectors import receive_all
from adaf.phy.errors import InputError, Notice, check_integer, check_number
from adaf.phy.frame.cell import Cell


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
    first, searched, warnings = 0, 0, []
    if start is not None and start != "auto":
        check_integer('start (a sample, or "auto")', start, 0)
        first = int(start)
    check_length(stream, carrier, first)
    check_number("max_cfo (subcarrier spacings)", max_cfo, 1e-6, carrier.fft_size / 2)
    if start == "auto":
        first, searched = find_slot(stream, carrier, grants, max_cfo)
    outcomes = receive_all(stream.T, carrier, grants, first, float(max_cfo), cell)
    if start == "auto":
        if not any(outcome.detected for outcome in outcomes):
            raise InputError(
                "pilots_not_found",
                f"no grant's DM-RS was found in {searched} of the {len(stream)} samples; check slot_number, "
                "the dmrs fields, max_cfo and the order of I and Q, or state start for a diagnosis",
            )
        warnings.append(Notice("start_found", f"samples was read with start={first}"))
    users = (
        _user(carrier, grant, outcome, max_cfo, include_llrs, include_equalized, include_soft_buffer)
        for grant, outcome in zip(grants, outcomes, strict=True)
    )
    return PuschResult(tuple(users), tuple(warnings), first)


def _user(
    carrier: Carrier,
    grant: Grant,
    outcome: Outcome,
    max_cfo: float,
    llrs: bool,
    equalized: bool,
    buffer: bool,
) -> PuschUser:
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
