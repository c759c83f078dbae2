"""Counts a detection's errors against the symbols or bits that were sent."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.documents import check_keys
from adaf.captures.reading import read_arrays
from adaf.captures.results import NO_BIT
from adaf.captures.samples import Samples, Workspace, from_pairs
from adaf.captures.traces import is_trace, open_trace
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Array, Integer

# How far a sent symbol may lie from its point, as a part of the distance between points.
_ROUNDING = 0.1


@contextmanager
def open_sent(path: Path, array: str | None) -> Iterator[list[Samples]]:
    """Open what was sent: one array for all the users, or one for each."""
    if array is None and is_trace([path]):
        with open_trace([path]) as trace:
            yield [trace.sent()]
        return
    workspace = Workspace()
    with workspace.cleanup:
        groups: dict[str, dict[int, Samples]] = {}
        for name, samples in read_arrays(path, None, 1, workspace)[1].items():
            own = re.fullmatch(r"(.+)(?:_(\d+)|\{(\d+)\})", name)
            stem, number = (own[1], int(own[2] or own[3])) if own and name != array else (name, 0)
            groups.setdefault(stem, {})[number] = from_pairs(samples)
        if array is not None:
            check_keys(f"the choice of array in {path}", {array: None}, groups)
        usual: list[str] = [name for name in ("symbols", "bits") if name in groups]
        names = [array] if array else usual[:1] or list(groups)
        if len(names) != 1:
            raise InputError(
                "several_arrays", f"{path} holds {names}; expected symbols or bits, or a name in --sent-array"
            )
        yield [samples for _, samples in sorted(groups[names[0]].items())]


class Scorer:
    """Adds each user's errors to a frame's reply. A user with no result has everything wrong.

    `blocks` is the length of the frames, if it is known.
    """

    def __init__(
        self, sent: Sequence[Samples], cell: Cell, user_ids: Sequence[str] | None, blocks: int | None
    ) -> None:
        self._sent, self._cell, self._users = sent, cell, cell.user_indices(user_ids)
        self._modulations = [user.modulation or cell.modulation for user in cell.users]
        self._widths = [BITS_PER_SYMBOL[name] for name in self._modulations]
        self._as_symbols = any(samples.dtype.kind == "c" for samples in sent)
        self._blocks, self._bits = blocks, lru_cache(maxsize=1)(self._read)
        if blocks is not None:
            self._bits(0, blocks)

    def score(self, reply: Mapping[str, Any], last: bool) -> dict[str, Any]:
        """`last` says that the recording ends with this frame."""
        decoded = [user["bits"] for user in reply["users"]]
        blocks = self._blocks or next((len(bits) + 1 for bits in decoded if bits is not None), None)
        blocks = blocks or self._blocks_sent()
        frames, number = self._frames(blocks), reply["frame"]
        users, warnings, beyond = [], reply["warnings"], frames is not None and number >= frames
        if beyond or (last and frames not in (None, number + 1)):
            detail = (
                f"{self._sent[0].name} holds {frames} frames, and the recording "
                f"{'more, which are not scored' if beyond else f'only {number + 1}'}. They are paired in "
                "order, so if one is missing from either, the errors after it mean nothing"
            )
            warnings = [*warnings, {"code": "unequal_frames", "detail": detail}]
        expected = self._bits(min(number, (frames or 1) - 1), blocks)
        for user, bits, sent in zip(reply["users"], decoded, expected, strict=True):
            counted = (sent != NO_BIT) & (not beyond)
            wrong = counted if bits is None else counted & (bits.reshape(sent.shape) != sent)
            counts = {
                "symbols_sent": int(counted.any(axis=1).sum()),
                "symbol_errors": int(wrong.any(axis=1).sum()),
                "bits_sent": int(counted.sum()),
                "bit_errors": int(wrong.sum()),
            }
            users.append(user | counts | _rates([counts]))
        return {**reply, "users": users, "warnings": warnings} | _rates(users)

    def _blocks_sent(self) -> int:
        """With no result to go by, the paper's frame is as long as what was sent."""
        shape, width = self._sent[0].shape, 1 if self._as_symbols else max(self._widths)
        values = math.prod(shape[-2:] if len(shape) > 2 or len(self._sent) > 1 else shape[-1:])
        return 1 + max(values // (len(self._cell.bins) * width), 1)

    def _frames(self, blocks: int) -> int | None:
        """Return the number of frames that were sent, or None if all were alike."""
        first = self._sent[0]
        if len(self._sent) > 1 or len(first.shape) < 2 or self._rows(first, blocks):
            return None
        return len(first) if len(first) > 1 else None

    def _read(self, frame: int, blocks: int) -> list[Integer]:
        """Return each scored user's bits, [symbols, bits per symbol]."""
        first, data, lengths = self._sent[0], self._cell.grid_of(blocks).data, self._lengths(blocks)
        if len(self._sent) > 1:
            rows = self._assigned(self._sent, blocks)
        else:
            rows = (
                self._rows(first, blocks) or (len(first.shape) > 1 and self._rows(first[frame], blocks)) or {}
            )
        if not rows:
            kind = "symbols" if self._as_symbols else "bits"
            shapes = ", ".join(str(list(samples.shape)) for samples in self._sent)
            raise InputError(
                "wrong_shape",
                f"{first.name} has shape {shapes}; expected a row for each of {len(lengths)} user(s), of "
                f"{lengths[0] if len(set(lengths)) == 1 else lengths} {kind}, or one such array a frame",
            )
        bits = []
        for k in self._users:
            values = np.asarray(rows[k])
            whole = self._as_symbols and values.shape == data[k].shape
            values = values[data[k]] if whole else values.ravel()[: lengths[k]]
            where = f"{rows[k].name}, for user {self._cell.users[k].user_id!r},"
            bits.append(
                self._labels(where, values, k) if self._as_symbols else self._checked(where, values, k)
            )
        return bits

    def _lengths(self, blocks: int) -> list[int]:
        counts = self._cell.grid.data[:, :blocks].sum(axis=(1, 2))
        counts *= 1 if self._cell.num_blocks else blocks - 1
        return [int(count) for count in (counts if self._as_symbols else counts * self._widths)]

    def _rows(self, samples: Samples, blocks: int) -> dict[int, Samples]:
        """Split one frame's array into users' rows, or a matrix's columns. A lone user may have it all."""
        counts = (len(self._cell.users), len(self._users))
        readings = [samples, samples.transpose([1, 0])] if len(samples.shape) == 2 else [samples]
        splits = [
            [each[row] for row in range(len(each))] for each in readings if each.shape and len(each) in counts
        ]
        return next(filter(None, (self._assigned(rows, blocks) for rows in [*splits, [samples]])), {})

    def _assigned(self, rows: Sequence[Samples], blocks: int) -> dict[int, Samples]:
        """Give the rows to the cell's users, or to the scored ones, if they fit. They may be padded."""
        lengths, grid = self._lengths(blocks), (blocks, len(self._cell.bins))
        users = self._users if len(rows) == len(self._users) else range(len(lengths))
        if len(rows) != len(users):
            return {}
        longest = max(lengths[k] for k in users)
        fitting = all(
            row.size == lengths[k] or row.shape == (longest,) or (self._as_symbols and row.shape == grid)
            for k, row in zip(users, rows, strict=True)
        )
        return dict(zip(users, rows, strict=True)) if fitting else {}

    def _checked(self, where: str, bits: Array, user: int) -> Integer:
        if bits.dtype.kind not in "biuf" or not np.isin(bits, (0, 1, NO_BIT)).all():
            raise InputError(
                "invalid_value", f"{where} holds values other than 0 and 1; expected bits, or complex symbols"
            )
        return bits.astype(np.uint8).reshape(-1, self._widths[user])

    def _labels(self, where: str, symbols: Array, user: int) -> Integer:
        """Return the bits of symbols at unit power, or at any scale if they reach the outer points."""
        levels, labels, places = constellation(self._modulations[user], self._cell.bit_mapping)
        sent = np.isfinite(symbols) & (symbols != 0)
        parts = np.stack([symbols[sent].real, symbols[sent].imag], axis=1).astype(float)
        bits = np.full((len(symbols), places.size), NO_BIT, np.uint8)
        for scale in (1, levels[-1] / np.abs(parts).max(initial=1e-300)):
            position = (scale * parts - levels[0]) / (levels[1] - levels[0])
            nearest = position.round().clip(0, len(levels) - 1).astype(int)
            if (np.abs(position - nearest) < _ROUNDING).all():
                bits[np.flatnonzero(sent)[:, None, None], places] = labels[nearest]
                return bits
        raise InputError(
            "invalid_value",
            f"{where} holds other symbols than those of {self._modulations[user]}, its modulation",
        )


def _rates(counts: Sequence[Mapping[str, Any]]) -> dict[str, float | None]:
    def rate(unit: str) -> float | None:
        sent = sum(each[f"{unit}s_sent"] for each in counts)
        return sum(each[f"{unit}_errors"] for each in counts) / sent if sent else None

    return {"ser": rate("symbol"), "ber": rate("bit")}
