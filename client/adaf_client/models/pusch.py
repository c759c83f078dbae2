"""5G NR PUSCH: one slot's samples and grants in, transport blocks out."""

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

# What is not built, by the words that 3GPP, FAPI and the toolboxes use for it, run together.
_NOT_BUILT = {
    "^uci|uci$|ucion|harqack|^o?ack|^csi|csipart|betaoffset": "UCI on PUSCH",
    "ptrs|phasetracking": "PT-RS",
    "hop": "frequency, group or sequence hopping",
    "harq|^ndi$|newdata|retrans|combin|softbuf|repetition": "combining of retransmissions",
    "lbrm|limitedbuffer": "limited-buffer rate matching",
    "bpsk|pi2": "π/2-BPSK",
    "extended|cyclicprefix$|cptype": "the extended prefix",
    "7p?5khz|7p5|halfsubcarrier|frequencyshift": "the 7.5 kHz shift",
    "overhead|^xoh": "a configured xOverhead",
    "rbg|bitmap|prbset|allocationtype|interlace": "an allocation that is not contiguous",
    "tpmi|codebook|precodingmatrix": "a precoding matrix (to the receiver it is part of the channel)",
}


class NrRequest(Request):
    @model_validator(mode="before")
    @classmethod
    def _refuse_what_is_not_built(cls, document: Any) -> Any:
        for name in document if isinstance(document, dict) else ():
            if isinstance(name, str) and name not in cls.model_fields:
                word = re.sub(r"[^a-z0-9]", "", name[:64].lower())
                for pattern, feature in _NOT_BUILT.items():
                    if re.search(pattern, word):
                        detail = f"{describe(name)} is a setting of {feature}, which is not built"
                        raise Refusal("not_supported", f"{detail}; expected a slot without it")
        return document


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
    """A retransmission gives its first transmission's."""
    redundancy_version: Integer = 0
    """0 to 3."""
    dmrs_type: Integer = 1
    """1 or 2."""
    dmrs_length: Integer = 1
    """1 or 2 symbols."""
    dmrs_type_a_position: Integer = 2
    """2 or 3."""
    dmrs_additional_position: Integer = 1
    """0 to 3."""
    dmrs_cdm_groups_without_data: Integer = 2
    """1 to 3."""
    dmrs_n_scid: Integer = 0
    """0 or 1."""
    dmrs_scrambling_id: Integer = 0
    """N_ID for this `dmrs_n_scid`, or n_ID^RS with transform precoding."""
    dmrs_ports: Items[Integer] = Field(default=[0])
    """One for each of 1 to 4 layers, counted from 0."""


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
    crc_ok: bool
    """Every CRC passed."""
    transport_block: Result | None
    """uint8, one bit a byte, with no CRC. Null unless `crc_ok`."""
    llrs: Result | None
    """float32, of the scrambled coded bits. Positive means bit 0."""
    equalized: Result | None
    """complex64: the symbols of those bits, before the decision."""


class PuschResult(ComputeReply):
    """The slot's transport blocks."""

    users: list[PuschUser]
    """In the grants' order."""
    start: int
    """The sample at which the slot was taken to begin."""
    cell_version: int | None
    """The version of the stored cell, if one was used."""
