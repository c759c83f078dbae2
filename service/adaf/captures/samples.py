"""An array in a file, read a piece at a time."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Array

Index = int | slice
Fetch = Callable[[tuple[slice, ...]], Array]


class Gap(NamedTuple):
    """Samples that were never recorded, and read as zeros. No `antennas` means all of them."""

    start: int
    stop: int
    antennas: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Samples:
    """Indexing and transposing read nothing; `np.asarray` reads what is selected.

    `fetch` reads one slice per stored axis. `spans` are the selected indices on each stored axis, and
    `axes` the stored axes that are still visible, in order. `part` is the stored type of I and of Q.

    A recorder may also say where a stream lies in time, along the stored axis `time_axis`: `origin` is the
    number that its clock gave sample 0, and `first` the first sample that it describes. `center_frequency`
    is the one that it was tuned to, in Hz.
    """

    name: str
    dtype: np.dtype[Any]
    fetch: Fetch
    spans: tuple[range, ...]
    axes: tuple[int, ...]
    part: np.dtype[Any] | None = None
    sample_rate: float | None = None
    time_axis: int = 0
    origin: int | None = None
    first: int = 0
    gaps: tuple[Gap, ...] = ()
    warnings: tuple[Notice, ...] = ()
    center_frequency: float | None = None

    @classmethod
    def of(cls, name: str, dtype: np.dtype[Any], shape: Sequence[int], fetch: Fetch) -> "Samples":
        return cls(name, dtype, fetch, tuple(map(range, shape)), tuple(range(len(shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.spans[axis]) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Samples":
        spans, axes = list(self.spans), list(self.axes)
        for axis, step in zip(self.axes, index if isinstance(index, tuple) else (index,), strict=False):
            chosen = spans[axis][step]
            if isinstance(chosen, int):
                axes.remove(axis)
            spans[axis] = range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
        return replace(self, spans=tuple(spans), axes=tuple(axes))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._read(self.spans), dtype)

    def rows(self, start: int, stop: int) -> Array:
        """Read `self[start:stop]`, at less cost for one slot after another."""
        spans = [*self.spans]
        spans[self.axes[0]] = spans[self.axes[0]][start:stop]
        return self._read(spans)

    def _read(self, spans: Sequence[range]) -> Array:
        with reading(self.name):
            piece = self.fetch(tuple([slice(span.start, span.start + len(span)) for span in spans]))
        hidden = [axis for axis in range(len(spans)) if axis not in self.axes]
        return piece.transpose([*self.axes, *hidden]).reshape([len(spans[axis]) for axis in self.axes])

    def transpose(self, order: Sequence[int]) -> "Samples":
        return replace(self, axes=tuple(self.axes[position] for position in order))

    def squeeze(self) -> "Samples":
        return self[tuple(0 if length == 1 else slice(None) for length in self.shape)]

    def widened(self) -> "Samples":
        """Add a last axis of length 1."""
        spans, axes = (*self.spans, range(1)), (*self.axes, len(self.spans))
        return replace(self, fetch=lambda index: self.fetch(index[:-1])[..., None], spans=spans, axes=axes)

    def duration(self) -> int:
        return len(self.spans[self.time_axis])

    def clock_start(self) -> int | None:
        return None if self.origin is None else self.origin + self.spans[self.time_axis].start

    def described_from(self) -> int:
        return max(self.first - self.spans[self.time_axis].start, 0)

    def missing(self, start: int, stop: int) -> Iterator[Gap]:
        """Yield the gaps that reach into these samples. All count from the first that is selected."""
        shift = self.spans[self.time_axis].start
        for number in range(bisect_right(self.gaps, start + shift, key=lambda gap: gap.stop), len(self.gaps)):
            gap = self.gaps[number]
            if gap.start - shift >= stop:
                return
            yield Gap(max(gap.start - shift, 0), gap.stop - shift, gap.antennas)

    def delayed(self, count: int) -> "Samples":
        """Put a gap of `count` samples in front."""
        if not count:
            return self
        axis, span = self.time_axis, self.spans[self.time_axis]

        def fetch(index: tuple[slice, ...]) -> Array:
            start, stop = (span.start + max(end - count, 0) for end in (index[axis].start, index[axis].stop))
            piece = self.fetch((*index[:axis], slice(start, stop), *index[axis + 1 :]))
            lead = index[axis].stop - index[axis].start - (stop - start)
            return np.pad(piece, [(lead * (other == axis), 0) for other in range(piece.ndim)])

        later = [Gap(gap.start + count, gap.stop + count, gap.antennas) for gap in self.missing(0, len(span))]
        spans = (*self.spans[:axis], range(len(span) + count), *self.spans[axis + 1 :])
        first = self.described_from() and self.described_from() + count
        return replace(self, fetch=fetch, spans=spans, first=first, gaps=(Gap(0, count), *later), origin=None)

    def describe(self) -> str:
        return f"{list(self.shape)} {'complex' if self.dtype.kind == 'c' else self.dtype.name}"


@dataclass
class Workspace:
    """What readers share: files to close afterwards, and a limit on the bytes that they may unpack."""

    max_bytes: float = math.inf
    cleanup: ExitStack = field(default_factory=ExitStack)

    def admit(self, name: str, size: int) -> None:
        if size > self.max_bytes:
            raise InputError(
                "too_large", f"{name} unpacks to {size} bytes; expected at most {self.max_bytes:.0f}"
            )

    def unpack(self, name: str, member: IO[bytes], size: int) -> Path:
        """Copy a compressed member to a temporary file, where it can be read in any order."""
        self.admit(name, size)
        self.max_bytes -= size
        path = Path(self.cleanup.enter_context(TemporaryDirectory(prefix="adaf-")), "member")
        with member, path.open("wb") as file:
            copyfileobj(member, file)
        return path


def mapped(
    name: str,
    path: Path,
    offset: int,
    dtype: np.dtype[Any],
    shape: Sequence[int],
    order: Literal["C", "F"] = "C",
) -> Samples:
    """Open an array that lies whole in a file."""
    needed, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if present < needed:
        raise InputError(
            "truncated_file", f"{name} is cut short: {max(present, 0)} of {needed} bytes are there"
        )

    def fetch(index: tuple[slice, ...]) -> Array:
        # A map that stayed open would keep every page that was ever read in this process's memory.
        return np.array(np.memmap(path, dtype, "r", offset, tuple(shape), order)[index])

    return Samples.of(name, dtype, shape, fetch)


def from_pairs(source: Samples) -> Samples:
    """Join I and Q where they are two fields of a record. Other samples pass unchanged."""
    names = source.dtype.names or ()
    if len(names) != 2 or any(source.dtype[name].kind not in "iuf" for name in names):
        return source
    folded = [name.lower() for name in names]
    first, second = (
        names[::-1] if folded in (["imag", "real"], ["im", "re"], ["i", "r"], ["q", "i"]) else names
    )
    part = source.dtype[first]
    in_turn = source.dtype == np.dtype([(first, part), (second, part)])

    def fetch(index: tuple[slice, ...]) -> Array:
        piece = source.fetch(index)
        if in_turn and piece.flags.c_contiguous:
            return from_parts(piece[..., None].view(part))[..., 0]
        return _joined(piece[first], piece[second])

    return replace(source, dtype=np.dtype(np.complex64), part=part, fetch=fetch)


def from_parts(values: Array) -> Array:
    """Join I and Q that alternate along the last axis of a contiguous array. Floats are not copied."""
    kind = np.result_type(values.dtype, np.complex64)
    joined = values.astype(np.finfo(kind).dtype, copy=False).view(kind)
    if values.dtype.kind == "u":
        joined -= (1 + 1j) * 2.0 ** (8 * values.dtype.itemsize - 1)
    return joined


def from_interleaved(source: Samples) -> Samples:
    """Join I and Q where they alternate along the last axis, which goes if they are all that it holds."""

    def fetch(index: tuple[slice, ...]) -> Array:
        piece = np.asarray(source[(*index[:-1], slice(2 * index[-1].start, 2 * index[-1].stop))])
        return _joined(piece[..., 0::2], piece[..., 1::2])

    *outer, last = source.shape
    joined = Samples.of(source.name, np.dtype(np.complex64), (*outer, last // 2), fetch)
    joined = replace(joined, part=source.dtype, warnings=source.warnings)
    return joined[(*[slice(None)] * len(outer), 0)] if last == 2 else joined


@contextmanager
def reading(name: str, kind: str = "") -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError("too_large", f"{name} needs more memory than there is for it") from None
    except Exception as error:
        reason = (
            " ".join(str(getattr(error, "strerror", None) or error).split())[:200] or type(error).__name__
        )
        raise InputError("unreadable_file", f"cannot read {name}{kind and f' as {kind}'}: {reason}") from None


def need(module: str, extra: str = "captures") -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            "missing_extra", f"{module} is not installed; in adaf's folder, run: pip install '.[{extra}]'"
        ) from None


def _joined(real: Array, imag: Array) -> Array:
    joined = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    joined.real, joined.imag = real, imag
    if real.dtype.kind == "u":
        joined -= (1 + 1j) * 2.0 ** (8 * real.dtype.itemsize - 1)
    return joined
