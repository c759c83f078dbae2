"""How many resource elements each part of UCI takes: TS 38.212 section 6.3.2.4.1."""

from dataclasses import dataclass
from typing import NamedTuple

from adaf.phy.errors import InputError, check_integer, check_number

PARTS = ("harq_ack", "csi1", "csi2")
MAX_BITS = 1706  # Section 5.2.1.
LONGEST_PUNCTURING, LONGEST_WITHOUT_CRC = 2, 11
# TS 38.213 table 9.3-1. TS 38.331's defaults are its index 11, and index 13 of table 9.3-2.
ACK_BETAS = (1, 2, 2.5, 3.125, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20, 31, 50, 80, 126)
_ACK_BETA, _CSI_BETA = 20.0, 6.25
_UNIT = 8000  # Every tabled beta and scaling is a whole number of these parts, so ceilings are exact.


@dataclass(frozen=True, kw_only=True)
class Uci:
    """Uplink control information on PUSCH. Building one checks it.

    Attributes:
        beta_harq_ack: The offset's value, not its index. It also sizes the room that is kept for up to two
            bits of HARQ-ACK, even where there is none. None is sent as 20; where there is no HARQ-ACK,
            the receiver then tries each tabled value.
        scaling: α, the largest share of the resource elements that UCI may take.
    """

    harq_ack_bits: int = 0
    csi1_bits: int = 0
    csi2_bits: int = 0
    beta_harq_ack: float | None = None
    beta_csi1: float = _CSI_BETA
    beta_csi2: float = _CSI_BETA
    scaling: float = 1.0

    def __post_init__(self) -> None:
        for part in PARTS:
            check_integer(f"uci.{part}_bits", bits := getattr(self, f"{part}_bits"), 0, MAX_BITS)
            object.__setattr__(self, f"{part}_bits", int(bits))
            if (beta := getattr(self, f"beta_{part}")) is not None or part != "harq_ack":
                check_number(f"uci.beta_{part}", beta, 0.05, max(ACK_BETAS))
                object.__setattr__(self, f"beta_{part}", float(beta))
        check_number("uci.scaling", self.scaling, 0.05, 1)
        object.__setattr__(self, "scaling", float(self.scaling))
        if self.csi2_bits and not self.csi1_bits:
            raise InputError(
                "conflicting_fields",
                f"uci.csi2_bits is {self.csi2_bits}; with csi1_bits 0, expected 0, as part 2 follows part 1",
            )

    @property
    def bits(self) -> tuple[int, int, int]:
        return self.harq_ack_bits, self.csi1_bits, self.csi2_bits


class Room(NamedTuple):
    """What an allocation offers to UCI.

    `elements` lie in symbols without DM-RS, and `late_elements` are those after the first DM-RS. A bit of
    UCI at a beta of 1 takes `cost[0] / cost[1]` of them.
    """

    elements: int
    late_elements: int
    cost: tuple[int, int]
    ul_sch: bool


class Shares(NamedTuple):
    """The resource elements of each part, and those `reserved` for a HARQ-ACK that punctures."""

    harq_ack: int
    csi1: int
    csi2: int
    reserved: int

    @property
    def displaced(self) -> int:
        """The elements that UL-SCH is rate matched around."""
        return self.csi1 + self.csi2 + (0 if self.reserved else self.harq_ack)


def crc_length(bits: int) -> int:
    """Section 6.3.1.2.1."""
    return 0 if bits <= LONGEST_WITHOUT_CRC else 6 if bits < 20 else 11


def parity_checks(bits: int) -> int:
    """Section 6.3.1.3.1."""
    return 3 if crc_length(bits) == 6 else 0


def num_segments(bits: int, coded_bits: int) -> int:
    """Section 6.3.1.2.1."""
    return 2 if bits >= 1013 or (bits >= 360 and coded_bits >= 1088) else 1


def misfit(uci: Uci, taken: Shares, bits_per_element: int) -> tuple[str, int] | None:
    """Return a part that has fewer coded bits than its code needs, and those bits."""
    for part, bits, elements in zip(PARTS, uci.bits, taken, strict=False):
        room = max(elements, 0) * bits_per_element
        segments = num_segments(bits, room)
        if -(-bits // segments) + crc_length(bits) + parity_checks(bits) > room // segments:
            return part, room
    return None


def shares(uci: Uci, room: Room, unstated_beta: float = _ACK_BETA) -> Shares:
    """Sections 6.3.2.4.1.1 to 6.3.2.4.1.3."""

    def wanted(bits: int, beta: float) -> int:
        return -(-(bits + crc_length(bits)) * round(beta * _UNIT) * room.cost[0] // (_UNIT * room.cost[1]))

    def scaled(elements: int) -> int:
        return -(-round(uci.scaling * _UNIT) * elements // _UNIT)

    ack, reserved = (
        min(wanted(bits, uci.beta_harq_ack or unstated_beta), scaled(room.late_elements))
        for bits in (uci.harq_ack_bits, LONGEST_PUNCTURING)
    )
    if uci.harq_ack_bits > LONGEST_PUNCTURING:
        reserved = 0
    total = scaled(room.elements) if room.ul_sch else room.elements
    csi1 = total - (reserved or ack)
    if room.ul_sch or uci.csi2_bits or not uci.csi1_bits:
        csi1 = min(csi1, wanted(uci.csi1_bits, uci.beta_csi1))
    csi2 = total - (0 if reserved else ack) - csi1
    if room.ul_sch or not uci.csi2_bits:
        csi2 = min(csi2, wanted(uci.csi2_bits, uci.beta_csi2))
    return Shares(ack, csi1, csi2, reserved)
