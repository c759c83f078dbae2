"""Results of many frames, kept on disk as they come, and saved as .npz or .mat."""

import math
import zipfile
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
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
    *("crc_ok", "rnti", "harq_process"),
)
DATA = ("symbols", "bits", "llrs", "equalized", "harq_ack", "csi1", "csi2")
TENSORS = ("weights", "block_sinr_db", *DATA)
NO_BIT = 255
_FRAME_NUMBERS = ("start", "slot", "slot_number")
_MAT_LIMIT = 2**31 - 1024
_SPOOLED = Path("the results")


class _Table:
    """Rows of numbers in a file, so that a live run of any length takes no more memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._names = file, list[str]()

    def add(self, row: Mapping[str, float | None]) -> None:
        self._names = self._names or [*row]
        values = (row.get(name) for name in self._names)
        self._file.write(array("d", [math.nan if value is None else value for value in values]))

    def columns(self) -> dict[str, Array]:
        self._file.seek(0)
        rows = np.frombuffer(self._file.read()).reshape(-1, len(self._names) or 1)
        return dict(zip(self._names, rows.T, strict=False))


class Spool:
    """Takes one reply per frame, as a mapping. A user may be absent from some.

    With `flat`, each user's data are saved as one row, whatever their shape.
    """

    def __init__(self, files: Sequence[IO[bytes]], tensors: IO[bytes] | None, flat: bool) -> None:
        self._frames, self._users, self._notes = map(_Table, files)
        self._tensors, self._flat, self._count, self._method = tensors, flat, 0, ""
        # Each name with its number, and each warning's code with its number and its first detail.
        self._user_ids: dict[str, int] = {}
        self._statuses = {"not_scheduled": 0}
        self._codes: dict[str, tuple[int, str]] = {}
        self._forms: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}

    def add(self, reply: Mapping[str, Any]) -> None:
        with writing(_SPOOLED):
            for user in reply["users"]:
                self._users.add(self._row(user))
            for warning in reply["warnings"]:
                code = self._codes.setdefault(warning["code"], (len(self._codes), warning["detail"]))[0]
                self._notes.add({"code": code, "frame": self._count})
            self._frames.add({name: reply[name] for name in _FRAME_NUMBERS if name in reply})
        self._count, self._method = self._count + 1, reply["method"]

    def results(self) -> "Results":
        users, notes = self._users.columns(), self._notes.columns()
        places = users.pop("frame").astype(int), users.pop("user").astype(int)

        def spread(name: str, absent: float) -> Array:
            table = np.full((self._count, len(self._user_ids)), absent)
            table[places] = users.pop(name)
            return table

        results = Results(self._method, [*self._user_ids], self._flat, self._tensors)
        results.statuses = np.array([*self._statuses])[spread("status", 0)].tolist()
        results.tensors = {name: (*form, spread(name, -1)) for name, form in self._forms.items()}
        results.numbers = {
            name: spread(name, 0 if name.startswith("num_") else math.nan)
            for name in [*users]
            if name not in TENSORS
        }
        frames = self._frames.columns()
        starts = frames.pop("start")
        results.starts = starts if np.isnan(starts).any() else starts.astype(int)
        results.numbers |= {name: column.astype(int) for name, column in frames.items()}
        results.warnings = {
            code: (detail, np.unique(notes["frame"][notes["code"] == number]).astype(int).tolist())
            for code, (number, detail) in self._codes.items()
        }
        return results

    def _row(self, user: Mapping[str, Any]) -> dict[str, float | None]:
        row: dict[str, float | None] = {
            "frame": self._count,
            "user": self._user_ids.setdefault(user["user_id"], len(self._user_ids)),
            "status": self._statuses.setdefault(user["status"], len(self._statuses)),
        }
        row |= {name: user[name] for name in NUMBERS if name in user}
        for name in ("symbols", "bits") if self._flat else ():
            if name in user:
                row[f"num_{name}"] = 0 if user[name] is None else user[name].size
        return row | {name: self._keep(name, user.get(name)) for name in TENSORS}

    def _keep(self, name: str, values: Any) -> int:
        if values is None or self._tensors is None or (name == "block_sinr_db" and not len(values)):
            return -1
        tensor = np.asarray(values, np.float32 if name == "block_sinr_db" else None)
        tensor = tensor.ravel() if self._flat and name in DATA else tensor
        _, largest = self._forms.get(name, (None, tensor.shape))
        self._forms[name] = tensor.dtype, tuple(map(max, largest, tensor.shape))
        place = self._tensors.tell()
        self._tensors.write(array("q", tensor.shape).tobytes() + tensor.tobytes())
        return place


@contextmanager
def spooling(out: Path | None, flat: bool) -> Iterator[Spool]:
    """Keep results beside the output, where there must be room for as much. With none, keep no tensors."""
    with ExitStack() as stack:
        with writing(out or _SPOOLED):
            *files, tensors = (stack.enter_context(TemporaryFile(dir=out and out.parent)) for _ in range(4))
        yield Spool(files, tensors if out else None, flat)


class Results:
    """F frames of K users. `numbers` are [F, K], with NaN where there is none, or [F] for a slot's own.

    `warnings` has each code's first detail, and the frames that had it. `tensors` has each one's type, its
    largest shape, and its places [F, K] in the spool.
    """

    def __init__(self, method: str, user_ids: list[str], flat: bool, spool: IO[bytes] | None) -> None:
        self.method, self.user_ids, self._flat, self._spool = method, user_ids, flat, spool
        self.starts: Array = np.empty(0)
        self.statuses: list[list[str]] = []
        self.numbers: dict[str, Array] = {}
        self.warnings: dict[str, tuple[str, list[int]]] = {}
        self.tensors: dict[str, tuple[np.dtype[Any], tuple[int, ...], Array]] = {}

    def __len__(self) -> int:
        return len(self.starts)

    def failed(self) -> Array:
        """Mark [F, K] the blocks whose CRC did not pass."""
        return np.asarray(self.numbers.get("crc_ok", np.ones((len(self), 1))) == 0)

    def save(self, path: Path) -> None:
        notes = [f"{code} in frames {frames}: {text}" for code, (text, frames) in self.warnings.items()]
        texts = {"user_id": self.user_ids, "status": self.statuses, "warnings": notes}
        small: dict[str, Any] = {"format": FLAT if self._flat else BY_BLOCK, "method": self.method}
        small |= {"start": self.starts, **self.numbers}
        if "crc_ok" in small:
            small["crc_ok"] = small["crc_ok"] == 1
        with drafting(path) as draft:
            if path.suffix.lower() == ".mat":
                cells = {name: np.array(text, object) for name, text in texts.items()}
                write_variables(draft, small | cells | {name: self._whole(name) for name in self.tensors})
            else:
                self._save_npz(draft, small | {name: np.array(text, str) for name, text in texts.items()})

    def _shape(self, name: str) -> tuple[int, ...]:
        return (len(self), len(self.user_ids), *self.tensors[name][1])

    def _padded(self, name: str) -> Iterator[Array]:
        """Yield each frame's tensor for each user, at one size. Spare branches of weights are zero."""
        dtype, shape, places = self.tensors[name]
        for place in places.flat:
            padded = np.full(shape, NO_BIT if dtype.kind == "u" else np.nan, dtype)
            if place >= 0 and self._spool is not None:
                self._spool.seek(place)
                own = array("q", self._spool.read(8 * len(shape)))
                if name == "weights":
                    padded[:] = 0
                values = np.frombuffer(self._spool.read(math.prod(own) * dtype.itemsize), dtype)
                padded[tuple(map(slice, own))] = values.reshape(own)
            yield padded

    def _whole(self, name: str) -> Array:
        dtype, shape, places = self.tensors[name]
        if math.prod(self._shape(name)) * dtype.itemsize > _MAT_LIMIT:
            raise InputError("too_large", f"{name} is past the 2 GB that a .mat variable holds; save as .npz")
        whole = np.fromiter(self._padded(name), np.dtype((dtype, shape)), places.size)
        return whole.reshape(self._shape(name))

    def _save_npz(self, path: Path, small: Mapping[str, Any]) -> None:
        with path.open("wb") as file:
            np.savez(file, **small)
        with zipfile.ZipFile(path, "a") as archive:
            for name, (dtype, _, _) in self.tensors.items():
                header = {"descr": dtype.str, "fortran_order": False, "shape": self._shape(name)}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    for tensor in self._padded(name):
                        member.write(tensor.tobytes())
