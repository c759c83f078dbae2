"""What `decode_pusch` returns. A value that could not be measured is None."""

from dataclasses import dataclass

from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex, Integer, Real


@dataclass(frozen=True, slots=True, eq=False)
class PuschUser:
    """One grant's result.

    `status` is "ok" if the user was received, whether or not its CRC passes, or says why not. `cfo` and
    `cfo_std` are in subcarrier spacings, and `delay` is the mean arrival in samples after the slot's start.
    `sinr_db` and `evm` come from the layers' mean error power.

    `transport_block` (uint8, one bit a byte, no CRC) is None unless `crc_ok`. `llrs` (float32, positive for
    bit 0) are those of the scrambled coded bits, and `equalized` (complex64) are the symbols of those bits.
    """

    user_id: str
    status: str
    cfo: float | None = None
    cfo_hz: float | None = None
    cfo_std: float | None = None
    delay: float | None = None
    sinr_db: float | None = None
    evm: float | None = None
    crc_ok: bool = False
    transport_block: Integer | None = None
    llrs: Real | None = None
    equalized: Complex | None = None


@dataclass(frozen=True, slots=True, eq=False)
class PuschResult:
    """The users, in the grants' order, and the sample at which the slot was taken to start."""

    users: tuple[PuschUser, ...]
    warnings: tuple[Notice, ...]
    start: int
