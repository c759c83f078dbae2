"""The traces of Agora and of RENEW's Sounder, whose attributes describe their own cell.

Both keep slots as [frame, cell, slot, antenna, I and Q]. A slot is zeros, OFDM symbols, and zeros again.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adaf.captures import formats
from adaf.captures.hdf5 import open_hdf5
from adaf.captures.reading import expand
from adaf.captures.samples import Samples, Workspace, reading
from adaf.captures.trace_cells import GROUP, Schedule, TraceFile, describe
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Array

_FRAMES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Trace:
    """`samples` are [F, T, M]: each frame's slots at their true times, and zeros for those not recorded.

    The first prefix was sent `lead` samples into each frame.
    """

    cell: Cell
    samples: Samples
    lead: int
    schedule: Schedule
    file: TraceFile

    def sent(self) -> Samples:
        """Return the symbols that were sent, [F, K, B, A]."""
        slots, uplink = self.file.sent(len(self.cell.users), len(self.cell.bins)), self.schedule.uplink_blocks
        shape = (len(slots), *self.cell.grid.data.shape)

        def fetch(index: tuple[slice, ...]) -> Array:
            rows = np.asarray(slots[index[0]])
            grids = np.zeros((len(rows), *shape[1:]), np.complex64)
            grids[:, :, uplink] = rows.swapaxes(1, 2)
            return grids[(slice(None), *index[1:])]

        return Samples.of(slots.name, slots.dtype, shape, fetch)


def is_trace(paths: Sequence[Path]) -> bool:
    path, workspace = expand(paths)[0], Workspace()
    with workspace.cleanup, reading(str(path)):
        if formats.suffix_of(path.name)[0] != "hdf5" or formats.identify(path, None) != "hdf5":
            return False
        group = TraceFile.group(open_hdf5(path, workspace))
        return group is not None and "BS_FRAME_SCHED" in group.attrs


@contextmanager
def open_trace(paths: Sequence[Path]) -> Iterator[Trace]:
    """Open a trace, or the files over which its recorder split the antennas."""
    workspace = Workspace()
    with workspace.cleanup:
        files = [_open(path, workspace) for path in expand(paths)]
        if len(files) > 1:
            files.sort(key=lambda file: file.integer("ANT_OFFSET"))
        with reading(files[0].name, "a trace"):
            cell, schedule = describe(files[0], sum(file.antennas() for file in files))
            samples = _streams(files, schedule, cell.num_antennas)
        yield Trace(cell, samples, files[0].integer("PREFIX_LEN"), schedule, files[0])


def _open(path: Path, workspace: Workspace) -> TraceFile:
    with reading(str(path)):
        named = path.stat() and formats.suffix_of(path.name)[0] == "hdf5"
        group = TraceFile.group(open_hdf5(path, workspace)) if named else None
    if group is None:
        raise InputError(
            "missing_field",
            f"{path} does not describe its cell; give --cell. Only an HDF5 trace of Agora or RENEW does, in "
            f"the attributes of its group {GROUP}",
        )
    return TraceFile(str(path), group)


def _streams(files: Sequence[TraceFile], schedule: Schedule, antennas: int) -> Samples:
    length, origin = schedule.slot_length, min(schedule.slots)
    sets = {kind: [file.slots(kind) for file in files] for kind, _ in schedule.slots.values()}
    count = min(_filled(part) for parts in sets.values() for part in parts)
    if not count:
        raise InputError("all_zeros", f"{files[0].name} holds no frame that is filled; expected at least one")
    shape = (count, (max(schedule.slots) - origin + 1) * length, antennas)

    def fetch(index: tuple[slice, ...]) -> Array:
        frames, rows, columns = index
        piece = np.zeros((frames.stop - frames.start, rows.stop - rows.start, antennas), np.complex64)
        for slot, (kind, number) in schedule.slots.items():
            first = (slot - origin) * length
            low, high = max(rows.start, first), min(rows.stop, first + length)
            if low < high:
                parts = [
                    np.asarray(part[frames, number, :, low - first : high - first]) for part in sets[kind]
                ]
                piece[:, low - rows.start : high - rows.start] = np.concatenate(parts, 1).swapaxes(1, 2)
        return piece[..., columns]

    return Samples.of(files[0].name, np.dtype(np.complex64), shape, fetch)


def _filled(slots: Samples) -> int:
    """Count the frames up to the last that was written: recorders make room for thousands ahead."""
    for stop in range(len(slots), 0, -_FRAMES_AT_ONCE):
        first = max(stop - _FRAMES_AT_ONCE, 0)
        if len(written := np.flatnonzero(np.asarray(slots[first:stop, 0]).any(axis=(1, 2)))):
            return first + int(written[-1]) + 1
    return 0
