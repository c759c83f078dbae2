"""Samples [T, M] in the order of time, from a file or as they come, at the receiver's rate and tuning."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from adaf.captures.samples import Gap, Samples, need
from adaf.captures.segments import MAX_INDEX
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex

# A ratio of rates is taken as a fraction, so that any piece can be resampled by itself, on one grid.
_MOST_DENOMINATOR, _MOST_RATIO = 1 << 14, 256
# The resampler's filter, in samples at the lower rate: its reach, and the share of the band that it passes.
_REACH, _PASSBAND = 96, 0.96


class Stream(ABC):
    """A `live` one has the greatest length until it ends."""

    name: str
    antennas: int
    live = False

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def first(self) -> int:
        """A file's first sample that its metadata describe, or a live stream's first that is still held."""

    @property
    @abstractmethod
    def warnings(self) -> tuple[Notice, ...]: ...

    @abstractmethod
    def read(self, start: int, stop: int, least: int | None = None) -> Complex:
        """Return these samples, as far as the stream goes, with zeros before sample 0.

        A live stream waits for them all, or only for those before `least` once its sender pauses.
        """

    @abstractmethod
    def missing(self, start: int, stop: int) -> Iterator[Gap]: ...

    def release(self, before: int) -> None:  # noqa: B027
        """Promise to read nothing before this sample."""

    @property
    def stored(self) -> "Stream":
        """The stream as it was recorded. Users count in its samples."""
        return self

    @property
    def ratio(self) -> Fraction | int:
        """Samples here for each that was recorded."""
        return 1

    def recorded_at(self, sample: int) -> int:
        return sample if self.ratio == 1 else round(sample / self.ratio)

    def as_samples(self) -> Samples:
        """Return a file's stream for whatever indexes it."""
        whole = Samples.of(
            self.name,
            np.dtype(np.complex64),
            (len(self), self.antennas),
            lambda index: self.read(index[0].start, index[0].stop)[:, index[1]],
        )
        return replace(whole, first=self.first, gaps=(*self.missing(0, len(self)),), warnings=self.warnings)


class FileStream(Stream):
    def __init__(self, samples: Samples) -> None:
        self.name, (self._length, self.antennas) = samples.name, samples.shape
        self._samples = samples

    def __len__(self) -> int:
        return self._length

    @property
    def first(self) -> int:
        return self._samples.described_from()

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._samples.warnings

    def read(self, start: int, stop: int, least: int | None = None) -> Complex:
        piece = self._samples.rows(max(start, 0), max(stop, 0))
        return piece if start >= 0 else np.pad(piece, ((min(stop, 0) - start, 0), (0, 0)))

    def missing(self, start: int, stop: int) -> Iterator[Gap]:
        return self._samples.missing(start, stop) if self._samples.gaps else iter(())


class Tuning(NamedTuple):
    """A recording at `rate_hz`, in which the signal lies `offset_hz` above the middle of the band.

    The signal is `bandwidth_hz` wide, and the receiver wants it at `wanted_hz` samples a second.
    """

    rate_hz: float
    offset_hz: float
    bandwidth_hz: float
    wanted_hz: float

    @property
    def ratio(self) -> Fraction:
        return Fraction(self.wanted_hz / self.rate_hz).limit_denominator(_MOST_DENOMINATOR)

    @property
    def is_plain(self) -> bool:
        return self.ratio == 1 and not self.offset_hz

    def fault(self, name: str) -> str | None:
        """Say why the signal cannot be had from the recording, if it cannot."""
        if self.is_plain:
            return None
        if abs(self.offset_hz) + self.bandwidth_hz / 2 > self.rate_hz / 2:
            where = f", {megahertz(self.offset_hz, '+')} MHz from its tuning" if self.offset_hz else ""
            return (
                f"at {megahertz(self.rate_hz)} MS/s, {name} does not cover a signal that is "
                f"{megahertz(self.bandwidth_hz)} MHz wide{where}"
            )
        if self.rate_hz > _MOST_RATIO * self.wanted_hz:
            return f"{name} has over {_MOST_RATIO} times the rate of {megahertz(self.wanted_hz)} MS/s"
        return None

    def describe(self) -> str:
        steps = [f"shifted by {megahertz(-self.offset_hz, '+')} MHz"] if self.offset_hz else []
        if self.ratio != 1:
            steps.append(f"resampled from {megahertz(self.rate_hz)} to {megahertz(self.wanted_hz)} MS/s")
        return " and ".join(steps)

    def apply(self, stream: Stream) -> Stream:
        if fault := self.fault(stream.name):
            raise InputError("invalid_value", f"{fault}; check --rate and --center")
        return stream if self.is_plain else _Retuned(stream, self)


class _Retuned(Stream):
    """Each piece is shifted and resampled by itself, so it is the same whoever reads it, and in any order."""

    def __init__(self, source: Stream, tuning: Tuning) -> None:
        self._source, self._tuning, self._ratio = source, tuning, tuning.ratio
        self.name, self.antennas, self.live = source.name, source.antennas, source.live
        self._soxr = need("soxr") if self._ratio != 1 else None
        self._reach = math.ceil(_REACH / min(self._ratio, Fraction(1))) if self._soxr else 0
        self._step = Fraction(-tuning.offset_hz) / Fraction(tuning.rate_hz)
        self._turns: Complex = np.ones(0, np.complex64)

    def __len__(self) -> int:
        return min(len(self._source) * self._ratio.numerator // self._ratio.denominator, MAX_INDEX)

    @property
    def first(self) -> int:
        return math.ceil(self._source.first * self._ratio)

    @property
    def stored(self) -> Stream:
        return self._source

    @property
    def ratio(self) -> Fraction:
        return self._ratio

    @property
    def warnings(self) -> tuple[Notice, ...]:
        tuning = self._tuning
        share = tuning.bandwidth_hz / min(tuning.rate_hz, tuning.wanted_hz)
        if self._ratio == 1 or share <= _PASSBAND:
            return self._source.warnings
        detail = (
            f"the signal fills {share:.0%} of the band, and resampling passes {_PASSBAND:.0%}, so its outer "
            f"subcarriers are weakened; record at {megahertz(tuning.wanted_hz)} MS/s"
        )
        return (*self._source.warnings, Notice("band_edge", detail))

    def read(self, start: int, stop: int, least: int | None = None) -> Complex:
        up, down = self._ratio.numerator, self._ratio.denominator
        first, end = start * down // up - self._reach, -(-stop * down // up)
        piece = self._source.read(first, end + self._reach, -(-(least or stop) * down // up))
        piece = self._shifted(piece, first) if self._step else piece
        if self._soxr is None:
            return piece
        # The two grids meet at every `down`th sample, so the piece is padded back to one.
        periods, lead = divmod(first, down)
        padded = np.zeros((lead + len(piece), self.antennas), np.complex64)
        padded[lead:] = piece
        resampled: Complex = self._soxr.resample(padded.view(np.float32), down, up, "MQ")
        whole = np.ascontiguousarray(resampled[: len(padded) * up // down]).view(np.complex64)
        return whole[start - periods * up : stop - periods * up]

    def missing(self, start: int, stop: int) -> Iterator[Gap]:
        for gap in self._source.missing(math.floor(start / self._ratio), math.ceil(stop / self._ratio)):
            yield Gap(math.floor(gap.start * self._ratio), math.ceil(gap.stop * self._ratio), gap.antennas)

    def release(self, before: int) -> None:
        self._source.release(self.recorded_at(before) - self._reach - 1)

    def _shifted(self, piece: Complex, first: int) -> Complex:
        if len(self._turns) < len(piece):
            self._turns = np.exp(2j * np.pi * float(self._step) * np.arange(len(piece))).astype(np.complex64)
        phase = np.complex64(np.exp(2j * np.pi * float(self._step * first % 1)))
        # The receiver names the samples that are not finite.
        with np.errstate(all="ignore"):
            return piece * (self._turns[: len(piece)] * phase)[:, None]


def megahertz(hertz: float, sign: str = "") -> str:
    return format(hertz / 1e6, f"{sign}.10g")
