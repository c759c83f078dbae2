"""A user's PUSCH grant, and what follows from it. Building one checks it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from adaf.nr import mcs
from adaf.nr.carrier import MAX_PRBS, SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from adaf.nr.coding.transport import TransportFormat
from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.qam import BITS_PER_SYMBOL

MAX_LAYERS = 4  # Of one codeword: TS 38.211 table 7.3.1.3-1, which section 6.3.1.3 applies.
_MOST_ELEMENTS = 156  # Of a PRB, that count towards the block's size: TS 38.214 section 6.1.4.2.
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
}
# TS 38.211 tables 6.4.1.1.3-3 and -4, by mapping type and DM-RS length: from each duration on, the
# positions that dmrs_additional_position 1, 2 and 3 add. A higher one than is listed adds no more.
_ADDED_POSITIONS: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        4: [],
        8: [(7,)],
        10: [(9,), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        1: [],
        5: [(4,)],
        8: [(6,), (3, 6)],
        10: [(8,), (4, 8), (3, 6, 9)],
        12: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {4: [], 10: [(8,)], 13: [(10,)]},
    ("B", 2): {5: [], 8: [(5,)], 10: [(7,)], 12: [(9,)]},
}


@dataclass(frozen=True, kw_only=True)
class Grant:
    """What one user sends in a slot.

    Attributes:
        data_scrambling_id: n_ID of the data's scrambling: the cell's identity, unless one is configured.
        first_prb: Counted from the carrier's first.
        dmrs_scrambling_id: N_ID for this `dmrs_n_scid`, or n_ID^RS with transform precoding. It too is the
            cell's identity, unless one is configured.
        dmrs_ports: One for each layer, counted from 0.
    """

    user_id: str
    rnti: int
    data_scrambling_id: int = 0
    first_prb: int = 0
    num_prb: int
    mapping_type: str = "A"
    first_symbol: int = 0
    num_symbols: int = 14
    transform_precoding: bool = False
    mcs_table: str = "qam64"
    mcs_index: int
    redundancy_version: int = 0
    dmrs_type: int = 1
    dmrs_length: int = 1
    dmrs_type_a_position: int = 2
    dmrs_additional_position: int = 1
    dmrs_cdm_groups_without_data: int = 2
    dmrs_n_scid: int = 0
    dmrs_scrambling_id: int = 0
    dmrs_ports: Sequence[int] = (0,)

    def __post_init__(self) -> None:
        self._check_fields()
        self._check_symbols()
        self._check_ports()
        if self.transform_precoding:
            self._check_precoding()
        self._check_capacity()

    @property
    def num_layers(self) -> int:
        return len(self.dmrs_ports)

    @property
    def modulation(self) -> str:
        return next(name for name, bits in BITS_PER_SYMBOL.items() if bits == self.coding.bits_per_symbol)

    @property
    def transport_block_size(self) -> int:
        return self.coding.size

    @property
    def num_coded_bits(self) -> int:
        return self.coding.num_coded_bits

    @property
    def subcarriers(self) -> slice:
        """The allocation, among the carrier's subcarriers."""
        return slice(*(SUBCARRIERS_PER_PRB * prb for prb in (self.first_prb, self.first_prb + self.num_prb)))

    @cached_property
    def dmrs_symbols(self) -> tuple[int, ...]:
        """The slot's symbols that hold DM-RS: TS 38.211 section 6.4.1.1.3."""
        table = _ADDED_POSITIONS[self.mapping_type, self.dmrs_length]
        choices = table[max(duration for duration in table if duration <= self.num_symbols)]
        added = [(), *choices][min(self.dmrs_additional_position, len(choices))]
        front = self.dmrs_type_a_position if self.mapping_type == "A" else 0
        return tuple(self.first_symbol + at + i for at in (front, *added) for i in range(self.dmrs_length))

    @property
    def num_cdm_groups(self) -> int:
        """TS 38.211 tables 6.4.1.1.3-1 and -2."""
        return self.dmrs_type + 1

    def cdm_group(self, port: int) -> int:
        """TS 38.211 tables 6.4.1.1.3-1 and -2."""
        return port // 2 % self.num_cdm_groups

    @cached_property
    def coding(self) -> TransportFormat:
        """TS 38.214 section 6.1.4.2, with no configured overhead."""
        width, rate = mcs.schemes(self.mcs_table, self.transform_precoding)[self.mcs_index]
        reserved = SUBCARRIERS_PER_PRB * self.dmrs_cdm_groups_without_data // self.num_cdm_groups
        elements = SUBCARRIERS_PER_PRB * self.num_symbols - reserved * len(self.dmrs_symbols)
        bits = self.num_prb * width * self.num_layers
        size = mcs.transport_block_size(min(elements, _MOST_ELEMENTS) * bits * rate, rate)
        return TransportFormat(size, rate, elements * bits, width, self.num_layers, self.redundancy_version)

    def _refuse(self, field: str, expected: str, *given: str) -> NoReturn:
        context = " and ".join(f"{other} {getattr(self, other)!r}" for other in given)
        raise InputError(
            "conflicting_fields" if given else "invalid_value",
            f"{field} of user {self.user_id!r} is {getattr(self, field)!r}; "
            f"{f'with {context}, ' if given else ''}expected {expected}",
        )

    def _check_fields(self) -> None:
        if not isinstance(self.user_id, str) or not self.user_id:
            raise InputError("invalid_value", f"user_id is {self.user_id!r}; expected a non-empty string")
        for field, (low, high) in _RANGES.items():
            check_integer(f"{field} of user {self.user_id!r}", getattr(self, field), low, high)
            object.__setattr__(self, field, int(getattr(self, field)))
        for field, names in (("mapping_type", ("A", "B")), ("mcs_table", mcs.MCS_TABLES)):
            if not isinstance(getattr(self, field), str) or getattr(self, field) not in names:
                self._refuse(field, f"one of {[*names]}")
        if not isinstance(self.transform_precoding, bool):
            self._refuse("transform_precoding", "true or false")
        ports = self.dmrs_ports.tolist() if isinstance(self.dmrs_ports, np.ndarray) else self.dmrs_ports
        if not isinstance(ports, Sequence) or not 1 <= len(ports) <= MAX_LAYERS:
            self._refuse("dmrs_ports", f"a list of 1 to {MAX_LAYERS} ports, one for each layer")
        for port in ports:
            check_integer(f"an entry of dmrs_ports of user {self.user_id!r} (counted from 0)", port, 0, 11)
        object.__setattr__(self, "dmrs_ports", tuple(map(int, ports)))

    def _check_symbols(self) -> None:
        """TS 38.214 table 6.1.2.1-1, and the conditions of TS 38.211 section 6.4.1.1.3."""
        if self.mapping_type == "A" and self.first_symbol:
            self._refuse("first_symbol", "0", "mapping_type")
        if self.num_symbols > (most := SYMBOLS_PER_SLOT - self.first_symbol):
            self._refuse("num_symbols", f"at most {most}, to end within the slot", "first_symbol")
        if self.num_symbols < (least := min(_ADDED_POSITIONS[self.mapping_type, self.dmrs_length])):
            self._refuse("num_symbols", f"at least {least}", "mapping_type", "dmrs_length")
        if self.dmrs_length == 2 and self.dmrs_additional_position > 1:
            self._refuse("dmrs_additional_position", "0 or 1", "dmrs_length")
        if self.mapping_type == "A" and self.dmrs_type_a_position == 3:
            if self.dmrs_additional_position == 3:
                self._refuse("dmrs_additional_position", "at most 2", "dmrs_type_a_position")
            if self.dmrs_length == 2 and self.num_symbols == 4:
                self._refuse("num_symbols", "at least 5", "dmrs_type_a_position", "dmrs_length")

    def _check_ports(self) -> None:
        """TS 38.211 table 6.4.1.1.3-5, and TS 38.214 section 6.2.2."""
        if self.dmrs_cdm_groups_without_data > self.num_cdm_groups:
            self._refuse("dmrs_cdm_groups_without_data", f"at most {self.num_cdm_groups}", "dmrs_type")
        if len(set(self.dmrs_ports)) < self.num_layers:
            self._refuse("dmrs_ports", "each port once")
        if max(self.dmrs_ports) >= (count := 2 * self.num_cdm_groups * self.dmrs_length):
            self._refuse("dmrs_ports", f"ports from 0 to {count - 1}", "dmrs_type", "dmrs_length")
        if self.dmrs_cdm_groups_without_data < (least := 1 + max(map(self.cdm_group, self.dmrs_ports))):
            expected = f"at least {least}, or the user's data would lie on its own DM-RS"
            self._refuse("dmrs_cdm_groups_without_data", expected, "dmrs_ports")

    def _check_precoding(self) -> None:
        """TS 38.211 sections 6.3.1.4 and 6.4.1.1.3, and TS 38.212 tables 7.3.1.1.2-6 and -7."""
        if self.num_layers > 1:
            self._refuse("dmrs_ports", "one port", "transform_precoding")
        for field, value in (("dmrs_type", 1), ("dmrs_cdm_groups_without_data", 2)):
            if getattr(self, field) != value:
                self._refuse(field, str(value), "transform_precoding")
        # Only a product of 2s, 3s and 5s divides a power of 30.
        if 30**8 % self.num_prb:
            self._refuse("num_prb", "a product of 2s, 3s and 5s", "transform_precoding")

    def _check_capacity(self) -> None:
        if self.mcs_index >= (count := len(mcs.schemes(self.mcs_table, self.transform_precoding))):
            expected = f"at most {count - 1}. For a retransmission, give the first transmission's index"
            self._refuse("mcs_index", expected, "mcs_table", "transform_precoding")
        if self.num_coded_bits < (needed := self.coding.num_blocks * self.coding.block_bits):
            expected = f"room for the {needed} bits of the block and its CRC, not {self.num_coded_bits}"
            self._refuse("num_symbols", expected, "num_prb", "mcs_index", "dmrs_cdm_groups_without_data")
