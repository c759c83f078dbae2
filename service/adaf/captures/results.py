"""Results of many frames, kept on disk as they come, and saved as .npz or .mat."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from adaf.captures.matlab import write_variables
from adaf.captures.outputs import drafting, writing
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

# Format 1 has a row of data for each block. Format 2 has flat data, for users with their own places.
BY_BLOCK, FLAT = 1, 2
SUFFIXES = (".npz", ".mat")
NUMBERS = (
    *("cfo", "cfo_hz", "cfo_std", "sinr_db", "evm", "delay", "clock_ppm", "doppler_spread_hz"),
    *("symbols_sent", "symbol_errors", "ser", "bits_sent", "bit_errors", "ber"),
)
DATA = ("symbols", "bits", "llrs", "equalized")
TENSORS = ("weights", *DATA)
NO_BIT = 255
_MAT_LIMIT = 2**31 - 1024


class Results:
    """Takes one reply per frame, as a mapping. Numbers stay in memory, and tensors go to `spool`.

    With `flat`, each user's data are saved as one row, whatever their shape.
    """

    def __init__(self, spool: IO[bytes] | None, flat: bool = False) -> None:
        self.user_ids: list[str] = []
        self.method = ""
        self.starts: list[float] = []
        self.statuses: list[list[str]] = []
        # Each code's first detail, and the frames that had it.
        self.warnings: dict[str, tuple[str, list[int]]] = {}
        self._numbers: dict[str, list[Array]] = {}
        self._block_sinrs: dict[int, Array] = {}
        self._spool, self._flat = spool, flat
        self._places: dict[str, list[Array]] = {name: [] for name in TENSORS}
        self._forms: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}

    def __len__(self) -> int:
        return len(self.starts)

    def add(self, reply: Mapping[str, Any]) -> None:
        users = reply["users"]
        for warning in reply["warnings"]:
            frames = self.warnings.setdefault(warning["code"], (warning["detail"], []))[1]
            frames += [] if len(self) in frames[-1:] else [len(self)]
        self.user_ids, self.method = [user["user_id"] for user in users], reply["method"]
        self.starts.append(math.nan if reply["start"] is None else reply["start"])
        self.statuses.append([user["status"] for user in users])
        for name in NUMBERS:
            if name in users[0]:
                self._numbers.setdefault(name, []).append(np.array([user[name] for user in users], float))
        for name in ("symbols", "bits") if self._flat and "bits" in users[0] else ():
            sizes = [0 if user[name] is None else user[name].size for user in users]
            self._numbers.setdefault(f"num_{name}", []).append(np.array(sizes))
        rows = [user.get("block_sinr_db") or () for user in users]
        if blocks := max(map(len, rows)):
            self._block_sinrs[len(self) - 1] = np.array([row or [None] * blocks for row in rows], np.float32)
        if self._spool is not None:
            for name in TENSORS:
                self._places[name].append(np.array([self._keep(name, user.get(name)) for user in users]))

    def numbers(self) -> dict[str, Array]:
        """Return each measured quantity as [F, K], with NaN where there is none."""
        return {name: np.array(rows) for name, rows in self._numbers.items()}

    def block_sinr_db(self) -> Array | None:
        """Return [F, K, B], with NaN where there is none, if any frame has them."""
        if not self._block_sinrs:
            return None
        blocks = max(rows.shape[1] for rows in self._block_sinrs.values())
        values = np.full((len(self), len(self.user_ids), blocks), np.nan, np.float32)
        for frame, rows in self._block_sinrs.items():
            values[frame, :, : rows.shape[1]] = rows
        return values

    def save(self, path: Path) -> None:
        notes = [f"{code} in frames {frames}: {text}" for code, (text, frames) in self.warnings.items()]
        texts = {"user_id": self.user_ids, "status": self.statuses, "warnings": notes}
        small: dict[str, Any] = {"format": FLAT if self._flat else BY_BLOCK, "method": self.method}
        small |= {"start": np.array(self.starts), **self.numbers()}
        if (block_sinr_db := self.block_sinr_db()) is not None:
            small["block_sinr_db"] = block_sinr_db
        with drafting(path) as draft:
            if path.suffix.lower() == ".mat":
                cells = {name: np.array(text, object) for name, text in texts.items()}
                write_variables(draft, small | cells | {name: self._whole(name) for name in self._forms})
            else:
                self._save_npz(draft, small | {name: np.array(text, str) for name, text in texts.items()})

    def _keep(self, name: str, tensor: Array | None) -> int:
        if tensor is None or self._spool is None:
            return -1
        tensor = tensor.ravel() if self._flat and name in DATA else tensor
        _, largest = self._forms.get(name, (None, tensor.shape))
        self._forms[name] = tensor.dtype, tuple(map(max, largest, tensor.shape))
        place = self._spool.tell()
        with writing(Path("the results")):
            npy.write_array(self._spool, tensor, allow_pickle=False)
        return place

    def _shape(self, name: str) -> tuple[int, ...]:
        return (len(self), len(self.user_ids), *self._forms[name][1])

    def _tensors(self, name: str) -> Iterator[Array]:
        """Yield each frame's tensor for each user, at one size. Spare branches of weights are zero."""
        dtype, shape = self._forms[name]
        for place in np.concatenate(self._places[name]):
            padded = np.full(shape, NO_BIT if dtype.kind == "u" else np.nan, dtype)
            if place >= 0 and self._spool is not None:
                self._spool.seek(place)
                tensor = npy.read_array(self._spool)
                if name == "weights":
                    padded[:] = 0
                padded[tuple(map(slice, tensor.shape))] = tensor
            yield padded

    def _whole(self, name: str) -> Array:
        dtype, shape = self._forms[name]
        if math.prod(self._shape(name)) * dtype.itemsize > _MAT_LIMIT:
            raise InputError("too_large", f"{name} is past the 2 GB that a .mat variable holds; save as .npz")
        count = len(self) * len(self.user_ids)
        return np.fromiter(self._tensors(name), np.dtype((dtype, shape)), count).reshape(self._shape(name))

    def _save_npz(self, path: Path, small: Mapping[str, Any]) -> None:
        with path.open("wb") as file:
            np.savez(file, **small)
        with zipfile.ZipFile(path, "a") as archive:
            for name, (dtype, _) in self._forms.items():
                header = {"descr": dtype.str, "fortran_order": False, "shape": self._shape(name)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    for tensor in self._tensors(name):
                        member.write(tensor.tobytes())
