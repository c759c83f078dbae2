"""A user's PUSCH grant, and what follows from it. Building one checks it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from adaf.nr import mcs
from adaf.nr.carrier import SUBCARRIERS_PER_PRB
from adaf.nr.coding.multiplexing import Shape
from adaf.nr.coding.soft_buffer import Owner
from adaf.nr.coding.transport import TransportFormat, base_graph_for, transport_format
from adaf.nr.coding.uci_format import Room, Shares, Uci, misfit, shares
from adaf.nr.grant_checks import buffer_owner, check_buffer, check_grant, refuse
from adaf.nr.hops import Hop, hop_symbols
from adaf.phy.errors import check_number
from adaf.phy.numerics.arrays import Integer

MODULATIONS = {1: "pi/2-bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
_MOST_ELEMENTS = 156  # Of a PRB, that count towards the block's size: TS 38.214 section 6.1.4.2.


@dataclass(frozen=True, kw_only=True)
class Grant:
    """What one user sends in a slot.

    Attributes:
        data_scrambling_id: n_ID of the data's scrambling: the cell's identity, unless one is configured.
        first_prb: Counted from the carrier's first.
        dmrs_additional_position: It defaults to 1, although an absent RRC field means 2.
        dmrs_scrambling_id: N_ID for this `dmrs_n_scid`, or n_ID^RS with transform precoding. It too is the
            cell's identity, unless one is configured.
        dmrs_ports: One for each layer, counted from 0.
        uci: A `Uci`, or a mapping of its fields.
        ul_sch: False where the slot carries UCI alone.
        pi2_bpsk: tp-pi2BPSK, which changes the lowest MCS indices.
        dmrs_hopping: "neither", "group" or "sequence", with transform precoding.
        second_hop_prb: The first PRB of the later half of the symbols, with intra-slot frequency hopping.
        tb_size: The block's size, for a retransmission on another allocation or with a reserved MCS index.
        tbs_lbrm: TBS_LBRM of TS 38.212 section 5.4.2.1, with limited-buffer rate matching.
        new_data: False for a retransmission, which whatever keeps state combines with the earlier ones of
            this `rnti` and `harq_process`.
        soft_buffer: From the result of the earlier transmission, where nothing keeps state.
        cfo_hint: The user's last CFO. It saves time, and a wrong one changes no result.
        base_graph: The LDPC base graph, which a retransmission keeps from the first transmission. Left out,
            it is `soft_buffer`'s, or follows from this grant's code rate.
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
    uci: Uci | None = None
    ul_sch: bool = True
    pi2_bpsk: bool = False
    dmrs_hopping: str = "neither"
    second_hop_prb: int | None = None
    tb_size: int | None = None
    x_overhead: int = 0
    tbs_lbrm: int | None = None
    harq_process: int = 0
    new_data: bool = True
    soft_buffer: Integer | None = field(default=None, compare=False, repr=False)
    cfo_hint: float | None = field(default=None, compare=False)
    base_graph: int | None = None

    def __post_init__(self) -> None:
        check_grant(self)
        self._check_room()
        if self.soft_buffer is not None:
            check_buffer(self)

    def with_cfo_hint(self, cfo: float | None) -> "Grant":
        """Return a copy with another `cfo_hint`, far faster than `dataclasses.replace` does."""
        if cfo is not None:
            check_number("cfo_hint", cfo)
        hinted = object.__new__(type(self))
        vars(hinted).update(vars(self), cfo_hint=cfo if cfo is None else float(cfo))
        return hinted

    @property
    def num_layers(self) -> int:
        return len(self.dmrs_ports)

    @cached_property
    def bits_per_symbol(self) -> int:
        return self._scheme[0]

    @property
    def modulation(self) -> str:
        return MODULATIONS[self.bits_per_symbol]

    @property
    def transport_block_size(self) -> int:
        """The block's bits without their CRC, or 0 without UL-SCH."""
        return self.coding.size

    @property
    def num_coded_bits(self) -> int:
        """The codeword's bits, with those of UCI."""
        return self.num_data_symbols * self.bits_per_symbol

    @cached_property
    def num_data_symbols(self) -> int:
        """D, the codeword's modulation symbols over all layers."""
        return self._elements_per_prb * self.num_prb * self.num_layers

    @property
    def subcarriers(self) -> slice:
        """The allocation, or its first hop, among the carrier's subcarriers."""
        return slice(*(SUBCARRIERS_PER_PRB * prb for prb in (self.first_prb, self.first_prb + self.num_prb)))

    @cached_property
    def hops(self) -> tuple[Hop, ...]:
        second = self.second_hop_prb
        first, *later = hop_symbols(
            self.mapping_type,
            self.first_symbol,
            self.num_symbols,
            self.dmrs_length,
            self.dmrs_type_a_position,
            self.dmrs_additional_position,
            second is not None,
        )
        hop = Hop(SUBCARRIERS_PER_PRB * self.first_prb, *first)
        return (hop,) if second is None else (hop, Hop(SUBCARRIERS_PER_PRB * second, *later[0]))

    @cached_property
    def dmrs_symbols(self) -> tuple[int, ...]:
        """The slot's symbols that hold DM-RS: TS 38.211 section 6.4.1.1.3."""
        return tuple(symbol for hop in self.hops for symbol in hop.dmrs_symbols)

    @property
    def num_cdm_groups(self) -> int:
        """TS 38.211 tables 6.4.1.1.3-1 and -2."""
        return self.dmrs_type + 1

    def cdm_group(self, port: int) -> int:
        """TS 38.211 tables 6.4.1.1.3-1 and -2."""
        return port // 2 % self.num_cdm_groups

    @cached_property
    def coding(self) -> TransportFormat:
        """UL-SCH in the elements that UCI leaves to it. Without UL-SCH it has no bits."""
        return self.coding_beside(self.uci_shares) if self.uci_shares else self._coding_alone

    def coding_beside(self, taken: Shares) -> TransportFormat:
        displaced = taken.displaced * self.num_layers * self.bits_per_symbol
        return self._coding_alone.shortened(displaced) if self.ul_sch else self._coding_alone

    @property
    def buffer_owner(self) -> Owner:
        """What a soft buffer of this grant's block says of itself."""
        coding = self.coding
        return Owner(coding.base_graph, self.harq_process, self.rnti, coding.size, coding.buffer_bits)

    @cached_property
    def shape(self) -> Shape:
        """The allocation, as UCI is multiplexed into it."""
        hops = tuple(tuple(symbol in hop.dmrs_symbols for symbol in hop.symbols) for hop in self.hops)
        width, groups = SUBCARRIERS_PER_PRB * self.num_prb, self.num_cdm_groups
        beside = width * (groups - self.dmrs_cdm_groups_without_data) // groups
        return Shape(hops, width, beside, self.num_layers)

    @property
    def uci_bits(self) -> tuple[int, int, int]:
        """The bits of HARQ-ACK, and of CSI's two parts."""
        return self.uci.bits if self.uci else (0, 0, 0)

    @cached_property
    def uci_shares(self) -> Shares | None:
        """The resource elements of each part of UCI, if there is any."""
        return shares(self.uci, self.uci_room) if self.uci is not None and any(self.uci.bits) else None

    @cached_property
    def uci_room(self) -> Room:
        """TS 38.212 section 6.3.2.4.1.1."""
        width, coding = SUBCARRIERS_PER_PRB * self.num_prb, self._coding_alone
        elements = width * (self.num_symbols - len(self.dmrs_symbols))
        late = elements - width * (self.dmrs_symbols[0] - self.first_symbol)
        if self.ul_sch:
            return Room(elements, late, (elements, coding.num_blocks * coding.padded_bits), True)
        return Room(elements, late, (2048, round(2048 * coding.rate) * self.bits_per_symbol), False)

    @property
    def _scheme(self) -> tuple[int, float]:
        return mcs.schemes(self.mcs_table, self.transform_precoding, self.pi2_bpsk)[self.mcs_index]

    @property
    def _elements_per_prb(self) -> int:
        reserved = SUBCARRIERS_PER_PRB * self.dmrs_cdm_groups_without_data // self.num_cdm_groups
        return SUBCARRIERS_PER_PRB * self.num_symbols - reserved * len(self.dmrs_symbols)

    @cached_property
    def _coding_alone(self) -> TransportFormat:
        """UL-SCH as if there were no UCI: TS 38.214 section 6.1.4.2."""
        (width, rate), layers, size = self._scheme, self.num_layers, self.tb_size
        if not self.num_data_symbols:
            expected = "room for data beside the DM-RS"
            refuse(self, "num_symbols", expected, "dmrs_cdm_groups_without_data")
        if not rate and size is None:
            count = sum(rate > 0 for _, rate in mcs.schemes(self.mcs_table, self.transform_precoding))
            expected = f"at most {count - 1}{', or tb_size with a reserved index' * self.ul_sch}"
            refuse(self, "mcs_index", expected, "mcs_table", "transform_precoding")
        if not self.ul_sch:
            return transport_format(0, rate, 0, width, layers, 0, 2, None)
        coded = self.num_data_symbols * width
        if size is None:
            if (elements := min(self._elements_per_prb - self.x_overhead, _MOST_ELEMENTS)) <= 0:
                expected = f"less than the {self._elements_per_prb} elements of data in a PRB"
                refuse(self, "x_overhead", expected, "num_symbols")
            size = mcs.transport_block_size(elements * self.num_prb * width * layers * rate, rate)
        rate = rate or size / coded
        graph = self.base_graph or base_graph_for(size, rate)
        if self.base_graph is None and self.soft_buffer is not None:
            owner = buffer_owner(self)
            graph = owner.base_graph if owner.size == size else graph
        elif self.base_graph is None and self.tb_size and size > mcs.SMALL_SIZES[-1]:
            # A large block's size often shows the first transmission's graph.
            graph = (
                graph if TransportFormat(size, rate, coded, width, graph=graph).splits_evenly else 3 - graph
            )
        return transport_format(
            size, rate, coded, width, layers, self.redundancy_version, graph, self.tbs_lbrm
        )

    def _check_room(self) -> None:
        coding = self.coding
        per_element = self.num_layers * self.bits_per_symbol
        if self.uci and self.uci_shares and (short := misfit(self.uci, self.uci_shares, per_element)):
            part, room = short
            expected = f"no more, with any CRC and parity checks, than the {room} coded bits that it is given"
            refuse(self, f"uci.{part}_bits", expected, f"uci.beta_{part}", "uci.scaling", "num_prb")
        if not self.ul_sch:
            return
        if not coding.splits_evenly or (
            coding.size <= mcs.SMALL_SIZES[-1] and coding.size not in mcs.SMALL_SIZES
        ):
            if self.tb_size is None or self.base_graph:
                refuse(self, "base_graph", f"one that suits a block of {coding.size} bits", "tb_size")
            refuse(self, "tb_size", "a size in bits that TS 38.214 section 5.1.3.2 gives, without the CRC")
        if coding.buffer_bits < coding.padded_bits:
            refuse(
                self,
                "tbs_lbrm",
                f"a size in bits that leaves room for the block's {coding.size}",
                "mcs_index",
            )
        if self.tb_size is None and self.num_coded_bits < (needed := coding.num_blocks * coding.block_bits):
            expected = f"room for the {needed} bits of the block and its CRC, not {self.num_coded_bits}"
            refuse(self, "num_symbols", expected, "num_prb", "mcs_index", "dmrs_cdm_groups_without_data")
        if coding.num_coded_bits < coding.num_blocks * coding.bits_per_symbol * coding.num_layers:
            field = "tb_size" if self.uci_shares is None else "uci"
            refuse(self, field, "room left for each code block of UL-SCH", "num_prb", "num_symbols")
