"""Checks samples once, and brings them to the scale and type that the methods expect.

One kernel scales a frame and measures it. Only a frame whose measurements look odd is examined further.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.errors import InputError, Notice, check_integer, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.intake import faults
from adaf.phy.intake.survey import survey, survey_briefly
from adaf.phy.numerics.arrays import Complex, Integer

# Powers that single precision sums safely, and amplitudes for which it can hold the weights.
_SAFE_POWER = (1e-24, 1e24)
_AMPLITUDE_RANGE = (1e-30, 1e30)
_BRIEF_VALUES = 50_000  # Up to this many, the survey is over sooner than the GIL could be won back.

# What calls for a closer look; a false alarm costs only that. An active subcarrier at DC puts a known share
# of the power into an antenna's mean. All antennas together stray to twice that, and one alone to 14 times
# once in a million (e⁻¹⁴).
_ARRAY_OFFSET, _ANTENNA_OFFSET, _MOST_OFFSET = 2, 14, 0.9
_CLIPPED_VALUES = 4  # Unclipped values seldom reach one peak level even twice.
_POWER_RATIO = 3  # Between two antennas. Below it, none can be `faults.power_outliers`' 5 dB from the median.

_WILD = 1e4  # Times the frame's RMS.


@dataclass(frozen=True, slots=True, eq=False)
class Screened:
    """`frame` is the input times `gain`, without the `dropped` antennas: C-contiguous complex64.

    A DC offset, if one is found, has been taken off.
    """

    frame: Complex
    gain: float
    dropped: tuple[int, ...]
    warnings: tuple[Notice, ...]

    def alike(self, samples: Complex | None) -> Complex | None:
        """Bring other `samples` [..., M] to the frame's antennas and scale, or drop them if they are wild."""
        if samples is None or not samples.size:
            return None
        with np.errstate(all="ignore"):
            scaled = (np.delete(samples, self.dropped, axis=-1) * np.float64(self.gain)).astype(np.complex64)
            return scaled if np.abs(scaled).max() < _WILD else None


def screen(frame: Complex, cell: Cell, ignore_antennas: Sequence[int], *, field: str) -> Screened:
    """Refuse a frame [B, N, M] that cannot be used, and warn of faults in one that can."""
    ignored = _ignored(ignore_antennas, cell.num_antennas)
    warnings: tuple[Notice, ...] = ()
    if ignored:
        frame = frame.take(_kept(cell, ignored), axis=2)
        warnings = (Notice("antennas_ignored", f"{name_runs('antenna', ignored)} left out, as asked"),)
    scaled, gain, odd = _scale(frame, cell)
    if gain is None:
        peak = _checked_peak(frame, _kept(cell, ignored), field)
        scaled, gain, odd = _scale(frame / np.float64(peak), cell)
        gain = (gain or 1.0) / peak
    if cell.num_blocks is None and len(frame) > 1 and scaled[0, 0, 0] == 0 and not scaled[0].any():
        raise InputError("all_zeros", f"the first block of {field} is all zeros; expected the training block")
    if not odd:
        return Screened(scaled, gain, ignored, warnings)

    repaired, kept, found = faults.repair(scaled, cell, _kept(cell, ignored), odd, field)
    if not found:
        return Screened(scaled, gain, ignored, warnings)
    scaled, regain, _ = _scale(repaired, cell)
    if regain is None:
        raise InputError("all_zeros", f"{field} holds nothing but its faults: {found[0].detail}")
    dropped = tuple(np.setdiff1d(np.arange(cell.num_antennas), kept).tolist())
    return Screened(scaled, gain * regain, dropped, (*warnings, *found))


def _scale(frame: Complex, cell: Cell) -> tuple[Complex, float | None, faults.Signs]:
    """Return the frame at unit power, the gain (None if it cannot be found so), and what looks odd."""
    if frame.dtype != np.complex64 or not (frame.flags.c_contiguous and frame.flags.aligned):
        with np.errstate(over="ignore", invalid="ignore"):
            frame = frame.astype(np.complex64, order="C")
    rows = len(frame) * frame.shape[1]
    values = frame.reshape(rows, -1).view(np.float32)
    # Requests arrive read-only. Treating all input so keeps the kernel to one signature.
    values.flags.writeable = False
    scaled, powers = np.empty(values.shape, np.float32), np.empty(frame.shape[2])
    measure = survey_briefly if values.size < _BRIEF_VALUES else survey
    power, offset, worst_offset, at_peak, weakest, strongest = measure(values, scaled, powers)
    result = scaled.view(np.complex64).reshape(frame.shape)
    if not _SAFE_POWER[0] < power < _SAFE_POWER[1]:
        return result, None, faults.Signs.NONE
    signs = faults.Signs.NONE
    share = cell.num_subcarriers / (len(cell.bins) * rows)
    if offset > _ARRAY_OFFSET * share or worst_offset > min(_ANTENNA_OFFSET * share, _MOST_OFFSET):
        signs |= faults.Signs.OFFSET
    if at_peak >= _CLIPPED_VALUES:
        signs |= faults.Signs.CLIPPING
    if weakest == 0 or (strongest > _POWER_RATIO * weakest and faults.power_outliers(powers).any()):
        signs |= faults.Signs.OUTLIER
    return result, power**-0.5, signs


def _kept(cell: Cell, ignored: Sequence[int]) -> Integer:
    return np.delete(np.arange(cell.num_antennas), list(ignored))


def _ignored(ignore_antennas: Sequence[int], count: int) -> tuple[int, ...]:
    if len(ignore_antennas) == 0:
        return ()
    for antenna in ignore_antennas:
        check_integer("an entry of ignore_antennas (counted from 0)", antenna, 0, count - 1)
    ignored = tuple(sorted({int(antenna) for antenna in ignore_antennas}))
    if len(ignored) == count:
        raise InputError(
            "invalid_value", f"ignore_antennas names all {count} antennas; expected at least one left"
        )
    return ignored


def _checked_peak(frame: Complex, antennas: Integer, field: str) -> float:
    """Return the largest I or Q value of a frame whose power was out of range, or say what is wrong."""
    bad = ~np.isfinite(frame)
    if bad.any():
        block, sample, column = np.unravel_index(np.argmax(bad), bad.shape)
        kind = "NaN" if np.isnan(frame[block, sample, column]) else "infinity"
        place = f"sample {sample}" + (f" of block {block}" if len(frame) > 1 else "")
        raise InputError(
            "non_finite",
            f"{field} has {kind} at antenna {antennas[column]}, {place} (counted from 0, after the prefix; "
            f"{bad.sum()} such in all); expected finite samples, or that antenna in ignore_antennas",
        )
    peak = float(max(np.abs(frame.real).max(), np.abs(frame.imag).max()))
    if peak == 0:
        raise InputError("all_zeros", f"{field} is all zeros; expected received samples")
    low, high = _AMPLITUDE_RANGE
    if not low <= peak <= high:
        raise InputError(
            "invalid_value",
            f"{field} peaks at about 1e{np.log10(peak):.0f}; expected {low:g} to {high:g}. Such values "
            "usually mean that the bytes were read as the wrong type or in the wrong byte order",
        )
    return peak
