"""Raw samples as they come, from standard input or a FIFO."""

import io
import os
import re
import select
import sys
import time
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import RLock
from typing import NamedTuple

import numpy as np

from adaf.captures import formats
from adaf.captures.raw import PARTS, check_type
from adaf.captures.samples import Gap, from_parts, reading
from adaf.captures.segments import MAX_INDEX
from adaf.captures.streams import Stream
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex

# A sender that is silent for so long has paused, and for so long has stalled.
PAUSE_S, STALL_S = 0.2, 2.0
_PIPE_BYTES = 1 << 20
# As a path, the address has lost one of its slashes.
_ZMQ = re.compile(r"zmq\+(\w+):[/\\]*(.*)")


class Watch(NamedTuple):
    """`tell` takes a message for the user. A run ends when `stopped()`, or after `timeout_s` of silence."""

    tell: Callable[[str], None]
    stopped: Callable[[], bool]
    timeout_s: float | None = None


class Feed(Stream):
    """Holds the bytes that have come and are not yet released. Places count bytes from the first sent."""

    live = True

    def __init__(self, name: str, kind: str, antennas: int, watch: Watch) -> None:
        self.name, self.antennas, self._kind, self._watch = name, antennas, kind, watch
        self._part = np.dtype(PARTS[kind])
        self._row = 2 * self._part.itemsize * antennas
        self._lock = RLock()
        self._chunks: list[memoryview] = []
        self._ends: list[int] = []
        self._gaps: list[Gap] = []
        self._held = self._received = self._released = 0
        self._ended, self._checked = False, False
        self._warnings: tuple[Notice, ...] = ()

    def __len__(self) -> int:
        return self._received // self._row if self._ended else MAX_INDEX

    @property
    def first(self) -> int:
        return self._released // self._row

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._warnings

    def read(self, start: int, stop: int, least: int | None = None) -> Complex:
        self._wait(stop * self._row, (least or stop) * self._row)
        with self._lock:
            count = max(min(stop, self._received // self._row) - start, 0)
            first, end = start * self._row, (start + count) * self._row
            whole = start >= 0 and first >= self._released and not any(self.missing(start, stop))
            values = np.empty((count, 2 * self.antennas), self._part)
            if not whole:
                values[...] = 1 << (8 * self._part.itemsize - 1) if self._part.kind == "u" else 0
            out = values.reshape(-1).view(np.uint8).data
            for number in range(bisect_right(self._ends, first), len(self._ends)):
                chunk, until = self._chunks[number], self._ends[number]
                since = until - len(chunk)
                if (low := max(first, since)) >= (high := min(end, until)):
                    break
                out[low - first : high - first] = chunk[low - since : high - since]
        if whole and count and not self._checked:
            self._checked = True
            check_type(self.name, out.tobytes()[: 1 << 16], self._kind)
        return from_parts(values)

    def missing(self, start: int, stop: int) -> Iterator[Gap]:
        with self._lock:
            return iter([gap for gap in self._gaps if gap.stop > start and gap.start < stop])

    def release(self, before: int) -> None:
        with self._lock:
            self._released = max(self._released, before * self._row)
            self._discard(bisect_right(self._ends, self._released))
            while self._gaps and self._gaps[0].stop <= before:
                del self._gaps[0]

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _receive(self, seconds: float) -> bool:
        """Take in what comes within that time. Returns False if the sender has gone."""

    def _add(self, chunk: memoryview) -> None:
        self._received += len(chunk)
        if len(chunk) and self._received > self._released:
            self._chunks.append(chunk)
            self._ends.append(self._received)
            self._held += len(chunk)

    def _discard(self, count: int) -> None:
        self._held -= sum(map(len, self._chunks[:count]))
        del self._chunks[:count], self._ends[:count]

    def _lose(self, first: int, end: int) -> None:
        """Note that the samples which touch these bytes are gone."""
        start, stop = first // self._row, -(-end // self._row)
        merged = [gap for gap in self._gaps if gap.stop >= start and gap.start <= stop] + [Gap(start, stop)]
        whole = Gap(min(gap.start for gap in merged), max(gap.stop for gap in merged))
        self._gaps = sorted([gap for gap in self._gaps if gap not in merged] + [whole])

    def _wait(self, end: int, least: int) -> None:
        since, told = time.monotonic(), False
        while self._received < end and not self._ended:
            before = self._received
            if self._watch.stopped():
                self._ended = True
            elif not self._receive(PAUSE_S):
                self._end()
            elif self._received > before:
                if told:
                    self._watch.tell(f"Samples are coming from {self.name}.")
                since, told = time.monotonic(), False
            elif (silence := time.monotonic() - since) < PAUSE_S:
                continue
            elif self._received >= least:
                return
            elif silence >= (self._watch.timeout_s or np.inf):
                self._watch.tell(f"{self._silence(silence)}; stopping, as --timeout says.")
                self._end()
            elif silence >= STALL_S and not told:
                told = True
                self._watch.tell(f"{self._silence(silence)}; still waiting. Ctrl-C stops.")

    def _silence(self, seconds: float) -> str:
        if self._received:
            return f"{self.name} stalled at sample {self._received // self._row}, {seconds:.1f} s ago"
        return f"No samples have come from {self.name} in {seconds:.1f} s"

    def _end(self) -> None:
        self._ended = True
        sample, rest = divmod(self._received, self._row)
        if rest:
            detail = (
                f"{self.name} stopped {rest} byte(s) into sample {sample}, where {self.antennas} antenna(s) "
                f"of {self._kind} take {self._row} bytes a sample. Its sender died, or sends another type or "
                "number of antennas"
            )
            self._warnings += (Notice("truncated_file", detail),)


class _Pipe(Feed):
    """Reads only what is asked for, so the sender waits for us."""

    def __init__(self, path: Path, kind: str, antennas: int, watch: Watch) -> None:
        standard = str(path) == "-"
        super().__init__("standard input" if standard else str(path), kind, antennas, watch)
        self._file: int | None = None
        if not standard:
            # Opened plainly, a FIFO would hold us until it has a writer.
            self._file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        elif sys.stdin.isatty():
            raise InputError("unreadable_file", "standard input is a terminal; expected samples from a pipe")
        elif os.name == "posix":
            with suppress(io.UnsupportedOperation):
                self._file = os.dup(sys.stdin.fileno())
        if self._file is not None and sys.platform == "linux":
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(self._file, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)

    def _receive(self, seconds: float) -> bool:
        with reading(self.name):
            if self._file is None:
                data = sys.stdin.buffer.read(_PIPE_BYTES // 16)
            elif select.select([self._file], [], [], seconds)[0]:
                data = os.read(self._file, _PIPE_BYTES)
            else:
                return True
        self._add(memoryview(data))
        return bool(data)


def is_live(paths: Sequence[Path]) -> bool:
    live = [path for path in paths if str(path) == "-" or _ZMQ.fullmatch(str(path)) or path.is_fifo()]
    if live and len(paths) > 1:
        raise InputError(
            "invalid_value", f"{live[0]} is live, and one of {len(paths)} sources; send all antennas in one"
        )
    return bool(live)


@contextmanager
def open_feed(path: Path, file_format: str | None, antennas: int, watch: Watch) -> Iterator[Feed]:
    """Open a live source, whose antennas take turns. Its samples are fc32, unless stated or so named."""
    kind = file_format or formats.suffix_of(path.name, formats.READABLE)[0] or "fc32"
    if kind not in formats.RAW:
        raise InputError(
            "invalid_value", f"the format is {kind}, but a live source is raw; expected one of {formats.RAW}"
        )
    feed: Feed
    if address := _ZMQ.fullmatch(str(path)):
        from adaf.captures.zeromq import ZmqFeed

        feed = ZmqFeed(address[1], address[2], kind, antennas, watch)
    else:
        with reading(str(path)):
            feed = _Pipe(path, kind, antennas, watch)
    with closing(feed):
        yield feed
