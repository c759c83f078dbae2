"""From a slot's samples to transport blocks: grants become a cell, and the receiver's LLRs become bits."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from adaf.nr.carrier import Carrier
from adaf.nr.cell import check_grants, layer_ids, slot_cell
from adaf.nr.grant import Grant
from adaf.nr.grid import scrambling_bits
from adaf.nr.results import PuschResult, PuschUser
from adaf.nr.samples import as_stream, check_length, cut_slot, find_slot, window_advance
from adaf.phy.errors import InputError, Notice, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.methods.protocol import UserFit
from adaf.phy.numerics.arrays import Complex
from adaf.phy.receiver import Include, Receiver
from adaf.phy.results import Detection, UserDetection
from adaf.phy.runs import Memory, RunReceiver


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
    `cell` gives the angles and training of the users of the same ids. CFOs are sought within ±`max_cfo`
    subcarrier spacings. Without `diagnose`, no time is spent on finding why a user failed.
    """
    options: dict[str, Any] = {"include_llrs": include_llrs, "include_equalized": include_equalized}
    return decode_in_run(
        Memory(), samples, carrier, grants, start=start, cell=cell, max_cfo=max_cfo, **options
    )


def decode_in_run(
    memory: Memory,
    samples: ArrayLike,
    carrier: Carrier,
    grants: Sequence[Grant],
    *,
    start: int | Literal["auto"] | None,
    cell: Cell | None = None,
    max_cfo: float,
    include_llrs: bool,
    include_equalized: bool,
) -> PuschResult:
    """Do as `decode_pusch` does, from the `memory` of the slot before, and renew that."""
    grants = tuple(grants)
    check_grants(carrier, grants)
    stream = as_stream(samples, cell.num_antennas if cell else None)
    first, searched = 0, 0
    if start is not None and start != "auto":
        check_integer('start (a sample, or "auto")', start, 0)
        first = int(start)
    check_length(stream, carrier, first)
    slot = slot_cell(carrier, grants, stream.shape[1], cell)
    slot.check_search(max_cfo)
    if start == "auto":
        first, searched = find_slot(stream, carrier, grants, max_cfo)
    frame = cut_slot(stream, carrier, first)

    users: dict[str, PuschUser] = {}
    warnings: list[Notice] = []
    pending = grants
    while True:
        detection, trusting = _detect(slot, frame, max_cfo, include_equalized, memory)
        # With no cell there is nothing to train.
        given = {warning.code for warning in warnings} | ({"untrained"} if cell is None else set())
        warnings += [warning for warning in detection.warnings if warning.code not in given]
        layers = {layer.user_id: layer for layer in detection.users}
        for grant in pending:
            user = decode_layers(carrier, grant, [layers[name] for name in layer_ids(grant)])
            if not user.crc_ok and any(name in trusting for name in layer_ids(grant)):
                # The CRC is a better judge than the receiver's doubts, which a strong code may outlast.
                second = decode_layers(
                    carrier, grant, [trusting.get(name, layers[name]) for name in layer_ids(grant)]
                )
                user = second if second.crc_ok else user
            if user.status == "ok" or grant.user_id not in users:
                users[grant.user_id] = user
        failed = tuple(grant for grant in pending if not users[grant.user_id].crc_ok)
        if len(failed) in (0, len(pending)):
            break
        # Users that passed are known symbol for symbol, so they can be fitted and cancelled as pilots are.
        blocks = {
            name: user.transport_block for name, user in users.items() if user.transport_block is not None
        }
        pending, slot = failed, slot_cell(carrier, grants, stream.shape[1], cell, blocks)
        memory = Memory()

    if start == "auto":
        if all(user.status == "not_detected" for user in users.values()):
            raise InputError(
                "pilots_not_found",
                f"no grant's DM-RS was found in {searched} of the {len(stream)} samples; check slot_number, "
                "the dmrs fields, max_cfo and the order of I and Q, or state start for a diagnosis",
            )
        warnings.insert(0, Notice("start_found", f"samples was read with start={first}"))
    results = (user if include_llrs else replace(user, llrs=None) for user in users.values())
    return PuschResult(tuple(results), tuple(warnings), first)


def _detect(
    slot: Cell, frame: Complex, max_cfo: float, equalized: bool, memory: Memory
) -> tuple[Detection, dict[str, UserDetection]]:
    """Return the detection, and for the layers with blocks in doubt what they would be without it."""
    receiver, include = (
        RunReceiver(Receiver(slot), memory),
        Include(llrs=True, equalized=equalized, block_sinr=False),
    )
    try:
        detection, detected = receiver._detect(frame, DEFAULT_METHOD, None, max_cfo, include, (), None)
    except InputError as error:
        # The caller gave no frame, so name the field that it did give.
        raise InputError(
            error.code, re.sub(r"^frame\b", "samples, cut into symbols,", error.detail)
        ) from None
    trusting = {}
    for k, followed in detected.users.items():
        if followed.data.doubts.any() and detection.users[k].status in ("ok", "blocks_lost"):
            trusted = replace(
                followed, data=followed.data._replace(doubts=np.zeros_like(followed.data.doubts))
            )
            trusting[slot.users[k].user_id] = receiver._detection_of(
                k, UserFit("ok", followed.cfo), trusted, include
            )
    return detection, trusting


def decode_layers(carrier: Carrier, grant: Grant, layers: Sequence[UserDetection]) -> PuschUser:
    """Turn the receiver's results for a grant's layers into the user's."""
    heard = [layer for layer in layers if layer.llrs is not None]
    width = grant.coding.bits_per_symbol
    # TS 38.211 section 6.3.1.3 undone. A lost layer is an erasure, which a low code rate survives.
    llrs = np.zeros((grant.num_coded_bits // (width * len(layers)), len(layers), width), np.float32)
    symbols = np.zeros(llrs.shape[:2], np.complex64)
    for index, layer in enumerate(layers):
        if layer.llrs is not None:
            llrs[:, index] = layer.llrs.reshape(-1, width)
        if layer.equalized is not None:
            symbols[:, index] = layer.equalized
    flat = llrs.ravel()
    block = grant.coding.decode(flat * (1 - 2 * scrambling_bits(grant).view(np.int8))) if heard else None
    if block is None and len(heard) < len(layers):
        return PuschUser(grant.user_id, next(layer.status for layer in layers if layer.llrs is None))

    # The layers share one oscillator.
    offsets = [(layer.cfo, layer.cfo_std**-2) for layer in heard if layer.cfo is not None and layer.cfo_std]
    weight = sum(weight for _, weight in offsets)
    cfo = sum(cfo * share for cfo, share in offsets) / weight if offsets else _mean(x.cfo for x in heard)
    delay = _mean(layer.delay for layer in heard)
    error = _mean(10 ** (-layer.sinr_db / 10) for layer in heard if layer.sinr_db is not None)
    squared_evm = _mean(layer.evm**2 for layer in heard if layer.evm is not None)
    return PuschUser(
        grant.user_id,
        "ok",
        cfo=cfo,
        cfo_hz=None if cfo is None else cfo * carrier.subcarrier_spacing_hz,
        cfo_std=weight**-0.5 if offsets else None,
        delay=None if delay is None else delay - window_advance(carrier),
        sinr_db=-10 * float(np.log10(error)) if error else None,
        evm=None if squared_evm is None else squared_evm**0.5,
        crc_ok=block is not None,
        transport_block=block,
        llrs=flat,
        equalized=symbols.ravel() if heard[0].equalized is not None else None,
    )


def _mean(values: Iterable[float | None]) -> float | None:
    measured = [value for value in values if value is not None]
    return sum(measured) / len(measured) if measured else None
