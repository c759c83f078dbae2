"""5G NR PUSCH: one slot's samples and grants in, transport blocks out."""

import dataclasses
import re
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from adaf_client.models.base import (
    CellId,
    Flag,
    Integer,
    Items,
    Number,
    Request,
    Result,
    Tensor,
    UserId,
    one_fault,
    read_samples,
    write_value,
)
from adaf_client.models.receiver import ComputeReply, UserResult
from adaf_client.tensors import Array, TensorError, Unshaped, describe
from adaf_client.validation import Refusal

# The words that 3GPP, FAPI and the toolboxes use for a feature, run together.
_NOT_BUILT = {
    "ptrs|phasetracking": "PT-RS",
    "extended|cyclicprefix$|cptype": "the extended prefix",
    "7p?5khz|7p5|halfsubcarrier|frequencyshift": "the 7.5 kHz shift",
    "rbg|bitmap|prbset|allocationtype|interlace": "an allocation that is not contiguous",
    "tpmi|codebook|precodingmatrix": "a precoding matrix (to the receiver it is part of the channel)",
}
_OUR_NAMES = {
    "^uci|uci$|ucion|harqack|^o?ack|^o?csi|^beta|scaling": "UCI on PUSCH goes in a grant's 'uci'",
    "ulsch": "a grant's 'ul_sch' is false for UCI alone",
    "(group|seq|sequence|dmrs)hop": "group or sequence hopping is a grant's 'dmrs_hopping'",
    "hop": "intra-slot frequency hopping is a grant's 'second_hop_prb'; between slots, change 'first_prb'",
    "softbuf|softbits": "ask with 'include_soft_buffer', and send it back as a grant's 'soft_buffer'",
    "harq|^ndi$|newdata|retrans|combin|repetition": (
        "retransmissions are told by a grant's 'harq_process', 'new_data' and 'redundancy_version'"
    ),
    "^rv(id|index)?$": "the redundancy version is a grant's 'redundancy_version'",
    "lbrm|limitedbuffer": "limited-buffer rate matching is a grant's 'tbs_lbrm'",
    "^tbs|transportblocksize|trblk": "the block's size in bits is a grant's 'tb_size'",
    "basegraph|^bgn?$": "the LDPC base graph is a grant's 'base_graph'",
    "bpsk|pi2": "π/2-BPSK is a grant's 'pi2_bpsk'",
    "overhead|^xoh": "xOverhead is a grant's 'x_overhead'",
}


def stated(source: Any) -> dict[str, Any]:
    """Return the fields of one of the library's dataclasses that differ from their defaults."""
    values = ((field, getattr(source, field.name)) for field in dataclasses.fields(source))
    return {
        field.name: value
        for field, value in values
        if value is not None and (field.default is None or value != field.default)
    }


class _LibraryTwin(Request):
    """Also takes the library's dataclass of the same name. Defaults stay unsent, for older services."""

    @model_validator(mode="before")
    @classmethod
    def _take_a_dataclass(cls, document: Any) -> Any:
        return stated(document) if dataclasses.is_dataclass(type(document)) else document


class NrRequest(_LibraryTwin):
    @model_validator(mode="before")
    @classmethod
    def _explain_foreign_names(cls, document: Any) -> Any:
        known = cls.model_fields
        for name in document if isinstance(document, dict) else ():
            if name not in known and isinstance(name, str):
                _explain(name)
        return document


def _explain(name: str) -> None:
    word = re.sub(r"[^a-z0-9]", "", name[:64].lower())
    for pattern, feature in _NOT_BUILT.items():
        if re.search(pattern, word):
            detail = f"{describe(name)} is a setting of {feature}, which is not built"
            raise Refusal("not_supported", f"{detail}; expected a slot without it")
    for pattern, ours in _OUR_NAMES.items():
        if re.search(pattern, word):
            raise Refusal("unknown_field", f"{describe(name)} is an unknown field here; {ours}")


class Carrier(NrRequest):
    """An NR uplink carrier with the normal prefix, in one slot."""

    subcarrier_spacing_hz: Number
    """15000, 30000, 60000 or 120000."""
    fft_size: Integer
    """A multiple of 128. The sample rate is this times the spacing."""
    num_prb: Integer
    """Subcarrier k is FFT bin k - 6·`num_prb`."""
    first_common_resource_block: Integer = 0
    """The common resource block that is PRB 0, which places the DM-RS sequence."""
    slot_number: Integer = 0
    """Within the 10 ms frame."""
    carrier_frequency_hz: Number | None = None
    """f0 in the phase term of TS 38.211 section 5.4. Null means that the sender left the term out."""


class Uci(_LibraryTwin):
    """Uplink control information on PUSCH."""

    harq_ack_bits: Integer = 0
    """0 to 1706, as are the others."""
    csi1_bits: Integer = 0
    """Of CSI part 1."""
    csi2_bits: Integer = 0
    """Of CSI part 2."""
    beta_harq_ack: Number | None = None
    """The offset's value, not its index. Null means 20; with no HARQ-ACK, each tabled value is tried."""
    beta_csi1: Number = 6.25
    """A value, not an index."""
    beta_csi2: Number = 6.25
    """A value, not an index."""
    scaling: Number = 1.0
    """α, the largest share of the resource elements that UCI may take."""


class Grant(NrRequest):
    """What one user sends in a slot."""

    user_id: UserId
    """Names the user in the reply, and in a stored cell."""
    rnti: Integer
    """0 to 65535. It seeds the data's scrambling."""
    data_scrambling_id: Integer = 0
    """n_ID: the cell's identity, unless another is configured."""
    first_prb: Integer = 0
    """Counted from the carrier's first."""
    num_prb: Integer
    """Contiguous PRBs. Users may overlap in any way."""
    mapping_type: Literal["A", "B"] = "A"
    """With `B` the DM-RS count from `first_symbol`."""
    first_symbol: Integer = 0
    """0 to 13."""
    num_symbols: Integer = 14
    """DM-RS symbols included."""
    transform_precoding: Flag = False
    """DFT-s-OFDM, with its low-PAPR DM-RS."""
    mcs_table: Literal["qam64", "qam256", "qam64LowSE"] = "qam64"
    """TS 38.214 section 6.1.4.1."""
    mcs_index: Integer
    """A reserved index, as in a retransmission, needs `tb_size`."""
    redundancy_version: Integer = 0
    """0 to 3."""
    dmrs_type: Integer = 1
    """1 or 2."""
    dmrs_length: Integer = 1
    """1 or 2 symbols."""
    dmrs_type_a_position: Integer = 2
    """2 or 3."""
    dmrs_additional_position: Integer = 1
    """0 to 3. The default is 1, but where RRC leaves `dmrs-AdditionalPosition` out, give 2."""
    dmrs_cdm_groups_without_data: Integer = 2
    """1 to 3."""
    dmrs_n_scid: Integer = 0
    """0 or 1."""
    dmrs_scrambling_id: Integer = 0
    """N_ID for this `dmrs_n_scid`, or n_ID^RS with transform precoding."""
    dmrs_ports: Items[Integer] = Field(default=[0])
    """One for each of 1 to 4 layers, counted from 0."""
    uci: Uci | None = None
    """HARQ-ACK and CSI that share the allocation."""
    ul_sch: Flag = True
    """False where the slot carries UCI alone."""
    pi2_bpsk: Flag = False
    """`tp-pi2BPSK`, which changes the lowest MCS indices."""
    dmrs_hopping: Literal["neither", "group", "sequence"] = "neither"
    """With transform precoding."""
    second_hop_prb: Integer | None = None
    """The first PRB of the later half of the symbols, with intra-slot frequency hopping."""
    tb_size: Integer | None = None
    """The block's size in bits, for a retransmission on another allocation or with a reserved MCS index."""
    x_overhead: Integer = 0
    """0, 6, 12 or 18."""
    tbs_lbrm: Integer | None = None
    """TBS_LBRM of TS 38.212 section 5.4.2.1 in bits, with limited-buffer rate matching."""
    harq_process: Integer = 0
    """0 to 31."""
    new_data: Flag = True
    """False for a retransmission, which a stream combines with the earlier ones of this RNTI and process."""
    soft_buffer: Result | None = None
    """From the reply to the earlier transmission, where nothing keeps state."""
    cfo_hint: Number | None = None
    """The user's last CFO. It saves time, and a wrong one changes no result."""
    base_graph: Integer | None = None
    """The first transmission's LDPC base graph, 1 or 2. Null takes `soft_buffer`'s, or this code rate's."""


def _read_stream(value: object, info: ValidationInfo) -> Array:
    samples = read_samples(value, info)
    if isinstance(samples, Unshaped):
        raise TensorError("invalid_tensor", " is a bare string; expected a tensor with dtype and shape")
    return samples


Stream = Annotated[
    Array, PlainValidator(_read_stream, json_schema_input_type=Tensor), PlainSerializer(write_value)
]


class Slot(NrRequest):
    """What is known of a slot, but for its samples."""

    carrier: Carrier
    """The numerology, and the slot's number."""
    users: Annotated[Items[Grant], Field(min_length=1)]
    """The grants."""
    start: Annotated[Integer | Literal["auto"] | None, one_fault("a sample's index or 'auto'")] = None
    """The sample at which symbol 0's prefix begins (0). `auto` finds it from the DM-RS."""
    cell_id: CellId | None = None
    """A stored cell, whose angles and training serve the users of the same ids."""
    max_cfo: Number = 0.5
    """CFOs are sought within ± this, in subcarrier spacings."""
    include_llrs: Flag = False
    """Return soft bits."""
    include_equalized: Flag = False
    """Return the symbols before the decision."""
    include_soft_buffer: Flag = False
    """Return a `soft_buffer` for each block that fails."""


class PuschRequest(Slot):
    """One slot."""

    samples: Stream
    """`[M, T]` or `[T, M]`: time is the longer axis. One antenna's may be `[T]`."""


class PuschUser(UserResult):
    """One grant's result. Its `status` is `ok` if it was received, whether or not its CRC passes."""

    user_id: str
    """As in the grant."""
    sinr_db: float | None
    """Of the equalised symbols, from the layers' mean error power."""
    delay: float | None
    """The mean arrival, in samples after the slot's start."""
    evm: float | None
    """The RMS distance from the equalised symbols to the nearest constellation points, as a ratio."""
    crc_ok: bool | None
    """Every CRC passed. Null without UL-SCH."""
    transport_block: Result | None
    """uint8, one bit a byte, with no CRC. Null unless `crc_ok`."""
    llrs: Result | None
    """float32, of the scrambled coded bits. Positive means bit 0."""
    equalized: Result | None
    """complex64: the symbols of those bits, before the decision."""
    harq_ack: Result | None = None
    """uint8, one bit a byte. Null if absent or not to be trusted."""
    csi1: Result | None = None
    """As `harq_ack`."""
    csi2: Result | None = None
    """As `harq_ack`."""
    soft_buffer: Result | None = None
    """With `include_soft_buffer`, if the CRC failed: for the grant of the block's next transmission."""
    required_sinr_db: float | None = None
    """About what one transmission at this MCS needs."""
    stage: str | None = None
    """How far the receiver had to climb for this result: `one_pass`, `acquisition`, `decision_directed` or
    `diagnosis`."""
    doppler_spread_hz: float | None = None
    """The RMS width of the channel's Doppler spectrum."""


class PuschResult(ComputeReply):
    """The slot's transport blocks."""

    users: list[PuschUser]
    """In the grants' order."""
    start: int
    """The sample at which the slot was taken to begin."""
    cell_version: int | None
    """The version of the stored cell, if one was used."""
