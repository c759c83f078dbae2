"""The PUSCH entries of an srsRAN Project gNB's log, as a schedule.

An entry is one line at level info. At level debug each setting follows, on a line of its own:

    2026-03-08T19:14:54.738854 [PHY     ] [I] [  690.17] PUSCH: rnti=0x4601 h_id=0 prb=[3, 6) symb=[0, 14) ...
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from adaf.captures.schedules import GrantReader, Schedule, located
from adaf.nr import Carrier, Grant, mcs
from adaf.nr.hops import SHORTEST, hop_symbols
from adaf.nr.resources import check_grants
from adaf.phy.errors import InputError
from adaf_client.models import pusch as wire
from adaf_client.validation import parse

_ENTRY = re.compile(r"(\d{4}-\d\d-\d\dT[\d:.]+)?.*?(?:\[\s*(\d+)\.(\d+)\]\s*)?\bPUSCH:\s+(rnti=.*)")
_SETTING = re.compile(r"(\w+)=([\[{][^=]*[])}]|\S*)")
_DETAIL = re.compile(r"\s*\w+(\[\w+\])?=")
_BITS_PER_SYMBOL = {"pi/2-bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
# Those that shape a grant. The rest are measurements.
_USED = (
    *("rnti", "h_id", "bwp", "prb", "symb", "mod", "rv", "tbs", "tcr", "bg", "n_id", "tbs_lbrm"),
    *("dmrs_mask", "nof_layers", "n_scr_id", "n_scid", "n_cdm_g_wd", "dmrs_type", "n_rs_id"),
    *("oack", "ocsi1", "alpha", "betas"),
)
_UCI = {"ack": "harq_ack_bits", "csi1": "csi1_bits", "csi2": "csi2_bits"}
_FRAMES, _FRAME_S = 1024, 0.01
# srsRAN's own defaults, where they are not ours. Its scheduler gives a block up after four retransmissions.
_ADDITIONAL_POSITION, _MOST_TRANSMISSIONS = 2, 5
_CODE_BLOCK_BYTES = 3168  # Earlier releases log this, a code block's buffer, where TBS_LBRM now stands.


class Defaults:
    """What the log lacks, from the slot file's `users`: the entry of the same RNTI, or else one without."""

    def __init__(self, users: Any) -> None:
        least = {"user_id": "any", "rnti": 0, "num_prb": 1, "mcs_index": 0}
        filled = [least | user if isinstance(user, dict) else user for user in users or [{}]]
        carrier = {"subcarrier_spacing_hz": 15e3, "fft_size": 128, "num_prb": 1}
        parse(wire.Slot, {"carrier": carrier, "users": filled if isinstance(users, list) else users})
        self._own: dict[int, dict[str, Any]] = {user["rnti"]: user for user in users if "rnti" in user}
        common: dict[str, Any] = next(
            (user for user in users if "rnti" not in user), users[0] if users else {}
        )
        self._common = {key: value for key, value in common.items() if key != "user_id"}

    def of(self, rnti: int) -> dict[str, Any]:
        usual = {"user_id": f"0x{rnti:04x}", "dmrs_additional_position": _ADDITIONAL_POSITION}
        shared = self._common if "rnti" not in self._common or rnti not in self._own else {}
        return usual | shared | self._own.get(rnti, {})


class _Sent(NamedTuple):
    """A HARQ process's last transmission, which was the `number`th of its block."""

    grant: Grant
    failed: bool
    number: int


def read_log(path: Path, lines: Iterable[tuple[int, str]], carrier: Carrier, defaults: Defaults) -> Schedule:
    """Slot 0 is that of the first entry."""
    reader, known = GrantReader(carrier), dict[tuple[Any, ...], Grant]()
    found, last = defaultdict[int, list[Grant]](list), dict[tuple[str | None, ...], _Sent]()
    before: tuple[int, datetime | None] | None = None
    for number, entry, settings in _entries(lines):
        with located(f"{path}, line {number}"):
            try:
                before = slot, _ = _when(entry, carrier, before)
                process = settings.get("rnti"), settings.get("h_id")
                first = _first_transmission(settings, last.get(process))
                lengths = [len(re.findall(r"\d", settings.get(part, ""))) for part in _UCI]
                key = (*map(settings.get, _USED), *lengths, first and first.grant.coding.base_graph)
                if key not in known:
                    known[key] = _grant(settings, lengths, first, carrier, defaults, reader)
            except KeyError as error:
                raise InputError("missing_field", f"the PUSCH entry has no {error.args[0]}=") from None
            except ValueError as error:
                if isinstance(error, InputError):
                    raise
                raise InputError("invalid_value", f"the PUSCH entry cannot be read: {error}") from None
            found[slot].append(known[key])
            check_grants(carrier, found[slot])
            failed = settings.get("crc", "").upper() == "KO"
            last[process] = _Sent(known[key], failed, first.number + 1 if first else 1)
    if not found:
        raise InputError(
            "unreadable_file",
            f'{path} is neither JSON Lines of {{"slot": n, "users": [grants]}} nor an srsRAN Project log '
            "with lines of 'PUSCH: rnti=', which its gNB writes with phy_level set to info or debug",
        )
    slots = sorted(found)
    frame, slot_number = divmod(slots[0], carrier.slots_per_frame)
    return Schedule(
        replace(carrier, slot_number=slot_number),
        [slot - slots[0] for slot in slots],
        [tuple(found[slot]) for slot in slots],
        is_log=True,
        first_frame=frame,
    )


def _entries(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, re.Match[str], dict[str, str]]]:
    held = None
    for number, line in lines:
        if held and _DETAIL.match(line):
            held[2].update(_SETTING.findall(line))
            continue
        if held:
            yield held
        entry = _ENTRY.match(line.lstrip()) if "PUSCH:" in line else None
        held = (number, entry, dict(_SETTING.findall(entry[4]))) if entry else None
        # The log of a gNB that still runs may end anywhere.
        if held and not line.endswith("\n") and "crc" not in held[2]:
            return
    if held:
        yield held


def _when(
    entry: re.Match[str], carrier: Carrier, before: tuple[int, datetime | None] | None
) -> tuple[int, datetime | None]:
    """Return the entry's slot, counted through the frame number's wraps, and its time."""
    per_frame = carrier.slots_per_frame
    if entry[2] is None:
        raise InputError("missing_field", "the PUSCH entry has no [frame.slot] before it")
    if int(entry[3]) >= per_frame:
        raise InputError(
            "conflicting_fields",
            f"the slot number is {entry[3]}, but subcarrier_spacing_hz gives a frame {per_frame} slots",
        )
    slot, time = (
        int(entry[2]) * per_frame + int(entry[3]),
        datetime.fromisoformat(entry[1]) if entry[1] else None,
    )
    if before is None:
        return slot, time
    elapsed = (time - before[1]).total_seconds() if time and before[1] else 0
    wraps = round((before[0] + elapsed / _FRAME_S * per_frame - slot) / (_FRAMES * per_frame))
    return slot + wraps * _FRAMES * per_frame, time


def _first_transmission(settings: dict[str, str], last: _Sent | None) -> _Sent | None:
    """Return what a retransmission follows. Level info does not say which entries are retransmissions."""
    if last is None or last.grant.transport_block_size != 8 * int(settings["tbs"]):
        return None
    if "new_data" in settings:
        return last if settings["new_data"] == "false" else None
    again = settings.get("rv", "0") != "0" or (last.failed and last.number < _MOST_TRANSMISSIONS)
    return last if again else None


def _grant(
    settings: dict[str, str],
    uci_bits: list[int],
    earlier: _Sent | None,
    carrier: Carrier,
    defaults: Defaults,
    reader: GrantReader,
) -> Grant:
    rnti, prbs, symbols = int(settings["rnti"], 16), _span(settings, "prb"), _span(settings, "symb")
    origin = _span(settings, "bwp").start - carrier.first_common_resource_block if "bwp" in settings else 0
    fields: dict[str, Any] = defaults.of(rnti) | {
        "rnti": rnti,
        "harq_process": int(settings.get("h_id", 0)),
        "first_prb": origin + prbs.start,
        "num_prb": len(prbs),
        "first_symbol": symbols.start,
        "num_symbols": len(symbols),
        "redundancy_version": int(settings["rv"]),
        "new_data": earlier is None,
    }
    fields.setdefault("mapping_type", "B" if symbols.start else "A")
    fields |= _debug_fields(settings, symbols)
    fields["uci"] = _uci(settings, uci_bits, fields.get("uci") or {})
    size = 8 * int(settings["tbs"])
    if settings["mod"].lower() not in _BITS_PER_SYMBOL:
        raise ValueError(f"mod is {settings['mod']!r}")
    width = _BITS_PER_SYMBOL[settings["mod"].lower()]
    if width == 1:
        fields |= {"transform_precoding": True, "pi2_bpsk": True}
    graph = int(settings["bg"]) if "bg" in settings else earlier and earlier.grant.coding.base_graph
    return reader.read([fields | _scheme(fields, width, size, settings) | {"base_graph": graph}])[0]


def _scheme(fields: dict[str, Any], width: int, size: int, settings: dict[str, str]) -> dict[str, Any]:
    """The log has no MCS index. With the block's size stated, the one of the nearest code rate serves."""
    precoded, halved = fields.get("transform_precoding", False), fields.get("pi2_bpsk", False)
    schemes: list[tuple[dict[str, Any], float]] = [
        ({"mcs_table": table, "mcs_index": index, "tb_size": size}, rate)
        for table in mcs.MCS_TABLES
        for index, (bits, rate) in enumerate(mcs.schemes(table, precoded, halved))
        if bits == width and rate
    ]
    plain: dict[str, Any] = {"uci": None, "base_graph": None}
    unsized: dict[str, Any] = plain | {"tb_size": None}
    if "tcr" in settings:
        wanted = float(settings["tcr"])
    else:
        wanted = size / Grant(**fields | schemes[0][0] | plain).num_coded_bits
    nearest = [scheme for scheme, _ in sorted(schemes, key=lambda each: abs(each[1] - wanted))]
    # Sizes are rounded, so the nearest rate may lie across the line between the base graphs.
    for scheme in nearest[:4] if "tcr" not in settings else ():
        try:
            if Grant(**fields | scheme | unsized).transport_block_size == size:
                return scheme
        except InputError:
            continue
    return nearest[0]


def _debug_fields(settings: dict[str, str], symbols: range) -> dict[str, Any]:
    names = {
        "n_id": "data_scrambling_id",
        "n_scr_id": "dmrs_scrambling_id",
        "n_rs_id": "dmrs_scrambling_id",
        "n_cdm_g_wd": "dmrs_cdm_groups_without_data",
        "dmrs_type": "dmrs_type",
    }
    fields: dict[str, Any] = {
        ours: int(settings[theirs]) for theirs, ours in names.items() if theirs in settings
    }
    if "n_scid" in settings:
        fields |= {"dmrs_n_scid": int(settings["n_scid"] in ("true", "1")), "transform_precoding": False}
    if "n_rs_id" in settings:
        fields |= {"transform_precoding": True, "dmrs_type": 1, "dmrs_cdm_groups_without_data": 2}
    if "nof_layers" in settings:
        fields["dmrs_ports"] = [*range(min(int(settings["nof_layers"]), 8))]
    if (limit := int(settings.get("tbs_lbrm", "0").removesuffix("bytes"))) > _CODE_BLOCK_BYTES:
        fields["tbs_lbrm"] = 8 * limit
    return fields | (_dmrs_fields(settings["dmrs_mask"], symbols) if "dmrs_mask" in settings else {})


def _dmrs_fields(mask: str, symbols: range) -> dict[str, Any]:
    """The mask is a set, as in {2, 7, 11} or {[2, 4)}. Earlier it was a bit a symbol, the last first."""
    if re.fullmatch("[01]+", mask):
        marked = [symbol for symbol, bit in enumerate(reversed(mask)) if bit == "1"]
    else:
        runs = re.findall(r"\[(\d\d?), *(\d\d?)\)|(\d+)", mask)
        marked = [at for low, high, one in runs for at in ([int(one)] if one else range(int(low), int(high)))]
    for kind, length, position, added in product("AB", (1, 2), (2, 3), range(4)):
        if len(symbols) >= SHORTEST[kind, length] and not (kind == "A" and symbols.start):
            ((_, placed),) = hop_symbols(kind, symbols.start, len(symbols), length, position, added, False)
            if [*placed] == marked:
                names = ("mapping_type", "dmrs_length", "dmrs_type_a_position", "dmrs_additional_position")
                return dict(zip(names, (kind, length, position, added), strict=True))
    raise ValueError(f"no DM-RS setting gives dmrs_mask={mask}")


def _uci(settings: dict[str, str], lengths: list[int], stated: dict[str, Any]) -> dict[str, Any] | None:
    ack, csi1, csi2 = (
        int(settings.get("oack", lengths[0])),
        int(settings.get("ocsi1", lengths[1])),
        lengths[2],
    )
    if not (ack or csi1):
        return None
    # srsRAN's default offsets, which depend on the number of bits.
    fields = {
        "beta_harq_ack": 20 if ack <= 2 else 6.25 if ack <= 11 else 4,
        "beta_csi1": 6.25 if csi1 <= 11 else 3.5,
        "beta_csi2": 6.25 if csi2 <= 11 else 3.5,
    }
    logged = zip(fields, map(float, re.findall(r"[\d.]+", settings.get("betas", ""))), strict=False)
    given = {name: value for name, value in (*logged, ("scaling", float(settings.get("alpha", 0)))) if value}
    return fields | stated | given | dict(zip(_UCI.values(), (ack, csi1, csi2), strict=True))


def _span(settings: dict[str, str], key: str) -> range:
    if span := re.fullmatch(r"\[(\d{1,4})(?:,|\.\.)\s*(\d{1,4})\)", settings[key]):
        return range(int(span[1]), int(span[2]))
    if key == "prb" and settings[key].startswith("{"):
        raise InputError("not_supported", f"prb is {settings[key]}; only contiguous allocations are built")
    raise ValueError(f"{key} is {settings[key]!r}; expected a range, as in [0, 14)")
