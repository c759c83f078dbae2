"""What `decode_pusch` returns. A value that could not be measured is None."""

from dataclasses import dataclass

from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.results import Stage


@dataclass(frozen=True, slots=True, eq=False)
class PuschUser:
    """One grant's result.

    `status` is "ok" if the user was received, whether or not its CRC passes, or says why not. `cfo` and
    `cfo_std` are in subcarrier spacings, and `delay` is the mean arrival in samples after the slot's start.
    `sinr_db` and `evm` come from the layers' mean error power.

    `transport_block` (uint8, one bit a byte, no CRC) is None unless `crc_ok`. `llrs` (float32, positive for
    bit 0) are those of the scrambled coded bits, and `equalized` (complex64) are the symbols of those bits.

    `crc_ok` is None without UL-SCH. `harq_ack`, `csi1` and `csi2` (uint8, one bit a byte) are None if absent
    or not to be trusted. `soft_buffer` is for the grant of a failed block's next transmission.
    `required_sinr_db` is about what one transmission at this MCS needs. `stage` says how far the receiver
    had to climb for this result.
    """

    user_id: str
    status: str
    cfo: float | None = None
    cfo_hz: float | None = None
    cfo_std: float | None = None
    delay: float | None = None
    sinr_db: float | None = None
    evm: float | None = None
    crc_ok: bool | None = False
    transport_block: Integer | None = None
    llrs: Real | None = None
    equalized: Complex | None = None
    harq_ack: Integer | None = None
    csi1: Integer | None = None
    csi2: Integer | None = None
    soft_buffer: Integer | None = None
    required_sinr_db: float | None = None
    stage: Stage | None = None
    doppler_spread_hz: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class PuschResult:
    """The users, in the grants' order, and the sample at which the slot was taken to start."""

    users: tuple[PuschUser, ...]
    warnings: tuple[Notice, ...]
    start: int
