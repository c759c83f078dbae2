"""The values that a grant's fields may take, alone and together."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from adaf.nr import mcs
from adaf.nr.carrier import MAX_PRBS, SYMBOLS_PER_SLOT
from adaf.nr.coding import soft_buffer
from adaf.nr.coding.uci_format import Uci
from adaf.nr.hops import SHORTEST
from adaf.phy.errors import InputError, check_integer, check_number

if TYPE_CHECKING:
    from adaf.nr.grant import Grant

MAX_LAYERS = 4  # Of one codeword: TS 38.211 table 7.3.1.3-1, which section 6.3.1.3 applies.
_LARGEST_BLOCK = 1_277_992  # On 275 PRBs and 4 layers, at the highest MCS.
_RANGES = {
    "rnti": (0, 65535),
    "data_scrambling_id": (0, 1023),
    "first_prb": (0, MAX_PRBS - 1),
    "num_prb": (1, MAX_PRBS),
    "first_symbol": (0, SYMBOLS_PER_SLOT - 1),
    "num_symbols": (1, SYMBOLS_PER_SLOT),
    "mcs_index": (0, 31),
    "redundancy_version": (0, 3),
    "dmrs_type": (1, 2),
    "dmrs_length": (1, 2),
    "dmrs_type_a_position": (2, 3),
    "dmrs_additional_position": (0, 3),
    "dmrs_cdm_groups_without_data": (1, 3),
    "dmrs_n_scid": (0, 1),
    "dmrs_scrambling_id": (0, 65535),
    "x_overhead": (0, 18),
    "harq_process": (0, 31),
}
_OPTIONAL_RANGES = {
    "second_hop_prb": (0, MAX_PRBS - 1),
    "tb_size": (mcs.SMALL_SIZES[0], _LARGEST_BLOCK),
    "tbs_lbrm": (mcs.SMALL_SIZES[0], 2**31 - 1),
    "base_graph": (1, 2),
}
_NAMES = {
    "mapping_type": ("A", "B"),
    "mcs_table": mcs.MCS_TABLES,
    "dmrs_hopping": ("neither", "group", "sequence"),
}
_FLAGS = ("transform_precoding", "ul_sch", "pi2_bpsk", "new_data")
_OWNER_FIELDS = (
    ("rnti", "RNTI", "rnti"),
    ("harq_process", "HARQ process", "harq_process"),
    ("size", "size", "tb_size, which a retransmission on another allocation needs"),
    ("base_graph", "base graph", "base_graph"),
    ("buffer_bits", "circular buffer size", "tbs_lbrm"),
)
_UCI_FIELDS = [field.name for field in fields(Uci)]


def refuse(grant: "Grant", field: str, expected: str, *given: str) -> NoReturn:
    """Refuse a field's value, which is wrong in itself or with the fields `given`."""

    def value(name: str) -> Any:
        return getattr(grant.uci, name[4:]) if name.startswith("uci.") else getattr(grant, name)

    context = " and ".join(f"{other} {value(other)!r}" for other in given)
    raise InputError(
        "conflicting_fields" if given else "invalid_value",
        f"{field} of user {grant.user_id!r} is {value(field)!r}; "
        f"{f'with {context}, ' if given else ''}expected {expected}",
    )


def check_grant(grant: "Grant") -> None:
    """Check all but the sizes that follow from the fields, and give each field its plain type."""
    _check_fields(grant)
    _check_symbols(grant)
    _check_ports(grant)
    if grant.second_hop_prb is not None:
        _check_hops(grant)
    if grant.transform_precoding:
        _check_precoding(grant)
    elif grant.pi2_bpsk:
        refuse(grant, "pi2_bpsk", "false", "transform_precoding")
    elif grant.dmrs_hopping != "neither":
        refuse(grant, "dmrs_hopping", "'neither'", "transform_precoding")
    if not grant.ul_sch:
        if grant.uci is None or not any(grant.uci.bits):
            refuse(grant, "uci", "some bits, or the slot would carry nothing", "ul_sch")
        if grant.tb_size is not None:
            refuse(grant, "tb_size", "none", "ul_sch")
        if grant.soft_buffer is not None:
            _refuse_buffer(grant, "conflicting_fields", "is given; with ul_sch False, expected none")


def buffer_owner(grant: "Grant") -> soft_buffer.Owner:
    assert grant.soft_buffer is not None
    try:
        return soft_buffer.owner_of(grant.soft_buffer)
    except ValueError as error:
        _refuse_buffer(grant, "invalid_value", f"cannot be read; expected {error}")


def check_buffer(grant: "Grant") -> None:
    """Check that the grant's `soft_buffer` is whole, and of its block."""
    assert grant.soft_buffer is not None
    theirs, ours = buffer_owner(grant), grant.buffer_owner
    for name, what, field in _OWNER_FIELDS:
        if (given := getattr(theirs, name)) != (own := getattr(ours, name)):
            detail = f"is of a block with {what} {given}, but the grant's is {own}; check {field}"
            _refuse_buffer(grant, "conflicting_fields", detail)
    try:
        soft_buffer.check_length(grant.soft_buffer, grant.coding)
    except ValueError as error:
        _refuse_buffer(grant, "invalid_value", f"cannot be read; expected {error}")


def _refuse_buffer(grant: "Grant", code: str, detail: str) -> NoReturn:
    raise InputError(code, f"soft_buffer of user {grant.user_id!r} {detail}") from None


def _check_fields(grant: "Grant") -> None:
    values = vars(grant)
    if not isinstance(grant.user_id, str) or not grant.user_id:
        raise InputError("invalid_value", f"user_id is {grant.user_id!r}; expected a non-empty string")
    for ranges in (_RANGES, _OPTIONAL_RANGES):
        for field, (low, high) in ranges.items():
            value = values[field]
            if (type(value) is int and low <= value <= high) or (value is None and ranges is not _RANGES):
                continue
            check_integer(f"{field} of user {grant.user_id!r}", value, low, high)
            values[field] = int(value)
    for field, names in _NAMES.items():
        if not isinstance(values[field], str) or values[field] not in names:
            refuse(grant, field, f"one of {[*names]}")
    for field in _FLAGS:
        if not isinstance(values[field], bool):
            refuse(grant, field, "true or false")
    if grant.x_overhead % 6:
        refuse(grant, "x_overhead", "0, 6, 12 or 18")
    if grant.cfo_hint is not None:
        check_number(f"cfo_hint of user {grant.user_id!r}", grant.cfo_hint)
        values["cfo_hint"] = float(grant.cfo_hint)
    ports = grant.dmrs_ports.tolist() if isinstance(grant.dmrs_ports, np.ndarray) else grant.dmrs_ports
    if not isinstance(ports, list | tuple | Sequence) or not 1 <= len(ports) <= MAX_LAYERS:
        refuse(grant, "dmrs_ports", f"a list of 1 to {MAX_LAYERS} ports, one for each layer")
    for port in ports:
        check_integer(f"an entry of dmrs_ports of user {grant.user_id!r} (counted from 0)", port, 0, 11)
    values["dmrs_ports"] = tuple(map(int, ports))
    if (buffer := grant.soft_buffer) is not None:
        if not isinstance(buffer, np.ndarray) or buffer.dtype != np.uint8 or buffer.ndim != 1:
            kind = (
                f"{buffer.dtype} {[*buffer.shape]}"
                if isinstance(buffer, np.ndarray)
                else type(buffer).__name__
            )
            _refuse_buffer(
                grant, "invalid_value", f"is {kind}; expected an earlier result's flat uint8 array"
            )
        values["soft_buffer"] = np.ascontiguousarray(buffer)
    if grant.uci is not None and not isinstance(grant.uci, Uci):
        values["uci"] = _as_uci(grant, grant.uci)


def _as_uci(grant: "Grant", given: object) -> Uci:
    if not isinstance(given, Mapping) or any(name not in _UCI_FIELDS for name in given):
        refuse(grant, "uci", f"a mapping of some of {_UCI_FIELDS}")
    try:
        return Uci(**{name: value for name, value in given.items() if value is not None})
    except InputError as error:
        raise InputError(
            error.code, error.detail.replace(" is ", f" of user {grant.user_id!r} is ", 1)
        ) from None


def _check_hops(grant: "Grant") -> None:
    """TS 38.211 table 6.4.1.1.3-6."""
    if grant.dmrs_length != 1:
        refuse(grant, "dmrs_length", "1", "second_hop_prb")
    if grant.num_symbols < (least := 2 * SHORTEST[grant.mapping_type, 1]):
        refuse(grant, "num_symbols", f"at least {least}", "mapping_type", "second_hop_prb")


def _check_symbols(grant: "Grant") -> None:
    """TS 38.214 table 6.1.2.1-1, and the conditions of TS 38.211 section 6.4.1.1.3."""
    if grant.mapping_type == "A" and grant.first_symbol:
        refuse(grant, "first_symbol", "0", "mapping_type")
    if grant.num_symbols > (most := SYMBOLS_PER_SLOT - grant.first_symbol):
        refuse(grant, "num_symbols", f"at most {most}, to end within the slot", "first_symbol")
    if grant.num_symbols < (least := SHORTEST[grant.mapping_type, grant.dmrs_length]):
        refuse(grant, "num_symbols", f"at least {least}", "mapping_type", "dmrs_length")
    if grant.dmrs_length == 2 and grant.dmrs_additional_position > 1:
        refuse(grant, "dmrs_additional_position", "0 or 1", "dmrs_length")
    if grant.mapping_type == "A" and grant.dmrs_type_a_position == 3:
        if grant.dmrs_additional_position == 3:
            refuse(grant, "dmrs_additional_position", "at most 2", "dmrs_type_a_position")
        if grant.dmrs_length == 2 and grant.num_symbols == 4:
            refuse(grant, "num_symbols", "at least 5", "dmrs_type_a_position", "dmrs_length")


def _check_ports(grant: "Grant") -> None:
    """TS 38.211 table 6.4.1.1.3-5, and TS 38.214 section 6.2.2."""
    if grant.dmrs_cdm_groups_without_data > grant.num_cdm_groups:
        refuse(grant, "dmrs_cdm_groups_without_data", f"at most {grant.num_cdm_groups}", "dmrs_type")
    if len(set(grant.dmrs_ports)) < grant.num_layers:
        refuse(grant, "dmrs_ports", "each port once")
    if max(grant.dmrs_ports) >= (count := 2 * grant.num_cdm_groups * grant.dmrs_length):
        refuse(grant, "dmrs_ports", f"ports from 0 to {count - 1}", "dmrs_type", "dmrs_length")
    if grant.dmrs_cdm_groups_without_data < (least := 1 + max(map(grant.cdm_group, grant.dmrs_ports))):
        expected = f"at least {least}, or the user's data would lie on its own DM-RS"
        refuse(grant, "dmrs_cdm_groups_without_data", expected, "dmrs_ports")


def _check_precoding(grant: "Grant") -> None:
    """TS 38.211 sections 6.3.1.4 and 6.4.1.1.3, and TS 38.212 tables 7.3.1.1.2-6 and -7."""
    if grant.num_layers > 1:
        refuse(grant, "dmrs_ports", "one port", "transform_precoding")
    for field, value in (("dmrs_type", 1), ("dmrs_cdm_groups_without_data", 2)):
        if getattr(grant, field) != value:
            refuse(grant, field, str(value), "transform_precoding")
    # Only a product of 2s, 3s and 5s divides a power of 30.
    if 30**8 % grant.num_prb:
        refuse(grant, "num_prb", "a product of 2s, 3s and 5s", "transform_precoding")
