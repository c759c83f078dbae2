"""The data behind the console's plots."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from adaf_client.models.base import CellId, Integer, Reply, Request, Result, Samples, Tensor, write_value
from adaf_client.models.cells import Cell
from adaf_client.models.pusch import Slot
from adaf_client.models.receiver import ComputeReply, MethodRequest, TimedUser
from adaf_client.tensors import Array, TensorError, decode_tensor


def _read_bytes(value: object, info: ValidationInfo) -> Array:
    if isinstance(value, str):
        raise TensorError("invalid_tensor", " is a string; expected a uint8 tensor of the file's bytes")
    return value if isinstance(value, np.ndarray) else decode_tensor(value, ("uint8",), info.context)


class _File(Request):
    name: Annotated[str, Field(max_length=1024)]
    """The file's name. Only its suffix is used."""
    content: Annotated[
        Array, PlainValidator(_read_bytes, json_schema_input_type=Tensor), PlainSerializer(write_value)
    ]
    """The file's bytes, as a `uint8` tensor."""


class CellFile(_File):
    """A cell, or an NR slot (which has the key `carrier`), as JSON, YAML or TOML. It names no other file."""


class CaptureFile(_File):
    """One capture file: NumPy, MATLAB, HDF5, a SigMF archive, WAV, text, GNU Radio, or raw samples."""

    format: Annotated[str, Field(max_length=32)] | None = None
    """`fc32`, `fc64`, `sc16`, `sc8`, `cu16`, `cu8`, `npy`, `npz`, `mat`, `hdf5`, `sigmf-archive`, `wav`,
    `text` or `gnuradio`. Needed only where neither the name nor the content gives it."""
    array: Annotated[str, Field(max_length=1024)] | None = None
    """The variable or data set, in a file that holds several. It may end in an index, as in `rx[0,:]`."""
    num_antennas: Annotated[Integer, Field(ge=1)] | None = None
    """How many antennas raw samples interleave, where no cell says: an NR slot does not."""


class InspectRequest(MethodRequest):
    """A stored cell, a cell of your own or an NR slot, and samples or a file that holds them."""

    cell_id: CellId | None = None  # type: ignore[assignment]
    """A stored cell."""
    cell: Cell | None = None
    """A cell that is not stored, in place of `cell_id`."""
    slot: Slot | None = None
    """An NR slot, in its place: the body of `/pusch`, less its samples. Of this request's options it takes
    only `start` and `max_cfo`, which replace its own."""
    cell_file: CellFile | None = None
    """A file that holds a `cell` or a `slot`, in its place."""
    frame: Samples | None = None
    """`[B, N, M]` time samples, a stream `[T, M]`, or the training block alone."""
    file: CaptureFile | None = None
    """A capture file, in place of `frame`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one("cell_id", "cell", "slot", "cell_file")
        self._require_one("frame", "file")
        return self


class Description(Reply):
    """What a file holds, with its defaults filled in, as `/inspect` takes it."""

    cell: Cell | None
    """Null if it holds a slot."""
    slot: Slot | None
    """Null if it holds a cell."""


class CostCurve(Reply):
    """How well each CFO fits one user's pilots, in the block that holds the most of them."""

    kind: str
    """`adaf` is the paper's G, less its constant. `jsfa` is the energy that the pilot explains in the user's
    beams. `beamformed` is what it explains over what it leaves, at the output of the user's weights: a
    stand-in for the methods that fit users together. Later releases may add kinds."""
    cfo: Result
    """float32: rising CFOs in subcarrier spacings, closer together near the estimate."""
    cost_db: Result
    """float32, one per `cfo`: dB from the highest. Higher is better."""


class Tiling(Reply):
    """How the frame is cut into at most 128 by 128 tiles."""

    blocks: int
    """The blocks in a tile."""
    subcarriers: int
    """The subcarriers in a tile."""
    first_subcarrier: int
    """Where the first column begins, counted from the carrier. Columns rise in frequency."""


class Mark(Reply):
    """The blocks that a warning names for one user."""

    code: str
    """The warning's, such as `blocks_lost` or `timing_step`."""
    blocks: list[int]
    """Counted from 0, ascending."""


class Trace(Reply):
    """One user through the frame. The tensors are float32, and NaN where there is nothing to measure."""

    block_sinr_db: Result
    """`[B]`, as `/detect` gives it."""
    phase_deg: Result
    """`[B]`: the phase that is left once its steady turn is taken off, from 0 in its first block."""
    subcarrier_evm: Result | None
    """`evm` in each column of tiles. Null under transform precoding."""
    delays: Result
    """In samples after the stated timing."""
    delay_power_db: Result
    """The power of the user's pilots at each of `delays`, in dB from the strongest."""
    marks: list[Mark]
    """Where the frame went wrong."""


class UserInspection(TimedUser):
    """One user's results and curves. What cannot be measured is null."""

    aoa_deg: float | None
    """The sector's centre, as stated or trained."""
    angular_spread_deg: float | None
    """The sector's half-width."""
    evm: float | None
    """The RMS distance from `equalized` to `symbols`, as a ratio."""
    symbols: Result | None
    """complex64, shaped as in `/detect`: the nearest constellation points."""
    equalized: Result | None
    """Likewise: the symbols before the decision."""
    beam_db: Result | None
    """float32, one per angle: the power that the user's branches, combined by MRC, pass from a plane wave,
    in dB from its peak."""
    cost: CostCurve
    """It is there even if the user was not found, and may show why."""
    modulation: str | None = None
    """Its own, or else the cell's."""
    grid: Result | None = None
    """uint8 `[rows of blocks, columns of subcarriers]`, as `tiling` says: 1 where the user sends pilots, 2
    for data, and 3 in a tile with both."""
    trace: Trace | None = None
    """Null if the user was not found, or there is only a training block."""
    phase_noise_deg: float | None = None
    """The RMS step of the phase's random walk over one block. It is 0 where noise hides it, and null without
    a trace."""
    grant_id: str | None = None
    """In a slot, each layer is a user, and this is the `user_id` of its grant."""
    crc_ok: bool | None = None
    """In a slot: whether that grant's transport block passes, as in `/pusch`."""
    required_sinr_db: float | None = None
    """In a slot: about the SINR that one transmission at that grant's MCS needs."""
    harq_ack: Result | None = None
    """In a slot: that grant's HARQ-ACK bits, as in `/pusch`."""
    csi1: Result | None = None
    """Likewise, CSI part 1."""
    csi2: Result | None = None
    """Likewise, CSI part 2."""


class Inspection(ComputeReply):
    """The angular spectrum, and each user's results and curves.

    The results are those of `/detect` for a frame, and of `/estimate` for one block.
    """

    method: str
    """The method that ran."""
    cell_version: int | None
    """The version of the stored cell. Null if none was used."""
    num_blocks: int
    """B: the blocks that were read."""
    num_antennas: int | None = None
    """M."""
    num_subcarriers: int | None = None
    """N."""
    subcarrier_spacing_hz: float | None = None
    """The cell's, or the carrier's."""
    max_cfo: float | None = None
    """How far CFOs were sought."""
    tiling: Tiling | None = None
    """The scale of the users' `grid` and `subcarrier_evm`."""
    angles_deg: Result
    """float32: even steps from 0 to 180."""
    spectrum_db: Result
    """float32, one per angle: a unit beam's power over the mean power of one antenna, over all blocks."""
    users: list[UserInspection]
    """In the cell's order."""
