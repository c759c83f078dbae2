"""A carrier in one slot: its numerology and its symbols' timing. Building one checks it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.numerics.arrays import Complex, Integer

# TS 38.211 table 4.3.2-1, section 4.4.4.1 and table 4.2-1. TS 38.331 bounds the PRBs.
SYMBOLS_PER_SLOT, SUBCARRIERS_PER_PRB, MAX_PRBS = 14, 12, 275
_SPACINGS_HZ = (15_000, 30_000, 60_000, 120_000)


@dataclass(frozen=True, kw_only=True)
class Carrier:
    """An NR uplink carrier with the normal prefix. Subcarrier k is FFT bin k - 6·`num_prb`.

    Attributes:
        first_common_resource_block: The common resource block that is PRB 0, which places the DM-RS.
        slot_number: The slot within its 10 ms frame.
        carrier_frequency_hz: f0 in the phase term of TS 38.211 section 5.4, or None if the sender left
            that term out.
    """

    subcarrier_spacing_hz: float
    fft_size: int
    num_prb: int
    first_common_resource_block: int = 0
    slot_number: int = 0
    carrier_frequency_hz: float | None = None

    def __post_init__(self) -> None:
        check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz)
        if self.subcarrier_spacing_hz not in _SPACINGS_HZ:
            raise InputError(
                "invalid_value",
                f"subcarrier_spacing_hz is {self.subcarrier_spacing_hz!r}; expected one of {[*_SPACINGS_HZ]}",
            )
        check_integer("fft_size", self.fft_size, 128, 16384)
        check_integer("num_prb of the carrier", self.num_prb, 1, MAX_PRBS)
        # The range of offsetToCarrier, and of a bandwidth part's start within the carrier.
        check_integer("first_common_resource_block", self.first_common_resource_block, 0, 2199 + MAX_PRBS - 1)
        check_integer("slot_number (within the frame)", self.slot_number, 0, self.slots_per_frame - 1)
        for field in ("fft_size", "num_prb", "first_common_resource_block", "slot_number"):
            object.__setattr__(self, field, int(getattr(self, field)))
        if self.carrier_frequency_hz is not None:
            check_number("carrier_frequency_hz", self.carrier_frequency_hz, 0, 1e12)
        if self.fft_size % 128:
            raise InputError(
                "invalid_value",
                f"fft_size is {self.fft_size}; expected a multiple of 128, for prefixes of whole samples",
            )
        if self.num_subcarriers > self.fft_size:
            raise InputError(
                "conflicting_fields",
                f"num_prb of the carrier is {self.num_prb}, but fft_size is {self.fft_size}; expected "
                f"at most {self.fft_size // SUBCARRIERS_PER_PRB} PRBs",
            )

    @property
    def num_subcarriers(self) -> int:
        return SUBCARRIERS_PER_PRB * self.num_prb

    @property
    def sample_rate_hz(self) -> float:
        return float(self.subcarrier_spacing_hz) * self.fft_size

    @property
    def slots_per_frame(self) -> int:
        """TS 38.211 table 4.3.2-1."""
        return 10 * self._slots_per_subframe

    @property
    def prefixes(self) -> tuple[int, ...]:
        """Each symbol's prefix in this slot, in samples: TS 38.211 section 5.3.1."""
        return tuple(self._prefixes_so_far[-SYMBOLS_PER_SLOT:].tolist())

    @property
    def num_samples(self) -> int:
        """The length of this slot. At 60 and 120 kHz slots differ."""
        return sum(self.prefixes) + SYMBOLS_PER_SLOT * self.fft_size

    @property
    def symbol_starts(self) -> Integer:
        """Each symbol's first sample after its prefix [14], counted from the slot's start."""
        starts: Integer = np.cumsum(self.prefixes) + self.fft_size * np.arange(SYMBOLS_PER_SLOT)
        return starts

    @property
    def bins(self) -> Integer:
        """The subcarriers' FFT bins, ascending from a negative one."""
        return np.arange(self.num_subcarriers) - self.num_subcarriers // 2

    @property
    def symbol_phases(self) -> Complex:
        """The factors [14] of TS 38.211 section 5.4, whose time counts from the start of the subframe."""
        starts = np.cumsum(self._prefixes_so_far + self.fft_size)[-SYMBOLS_PER_SLOT:] - self.fft_size
        turns = float(self.carrier_frequency_hz or 0) * starts / self.sample_rate_hz
        phases: Complex = np.exp(-2j * np.pi * (turns % 1)).astype(np.complex64)
        return phases

    def after(self, slots: int) -> "Carrier":
        """Return the carrier so many slots later. Slot numbers wrap at the frame's end."""
        return replace(self, slot_number=(self.slot_number + slots) % self.slots_per_frame)

    @property
    def _slots_per_subframe(self) -> int:
        return int(self.subcarrier_spacing_hz) // _SPACINGS_HZ[0]

    @cached_property
    def _prefixes_so_far(self) -> Integer:
        """The subframe's prefixes up to this slot's end. Section 5.3.1 lengthens one in each half."""
        slots = self._slots_per_subframe
        symbols = np.arange(SYMBOLS_PER_SLOT * (self.slot_number % slots + 1))
        # 144 and 16·2^μ samples in 2048.
        prefixes: Integer = self.fft_size // 128 * (9 + slots * (symbols % (7 * slots) == 0))
        return prefixes
