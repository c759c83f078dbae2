"""Cells and their training in one file, for backups and for moving between stores.

An archive is a zip. `adaf.json` holds the format and the cell ids; cell i has `cells/i/cell.json`, and its
user k has `cells/i/k.pilot` and perhaps `k.covariance` and `k.data_mask`, all as `codec` writes them.
"""

import json
import os
import secrets
import shutil
import sys
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.store import codec

FORMAT = 2
_MANIFEST = "adaf.json"

# What a zip, or JSON, of the wrong form can raise. RuntimeError covers encryption and deep nesting.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    MemoryError,
)


def is_archive(path: str | Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _MANIFEST in archive.namelist()
    except (OSError, *_DAMAGE):
        return False


def write_archive(path: str | Path, cells: Iterable[tuple[str, Cell]]) -> int:
    """Write cells, one at a time, and return their number. `path` changes only once all are on disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError("unwritable_file", f"{path} is not a regular file; expected the archive's name")
    draft = target.with_name(f".adaf-{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                ids = [_write_cell(archive, index, *entry) for index, entry in enumerate(cells)]
                archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps({"format": FORMAT, "cells": ids}))
            file.flush()
            _sync(file.fileno())
        if target.exists():
            if not ids and _holds_cells(target):
                raise InputError(
                    "no_cells",
                    f"there are no cells to save, so {path} keeps its own; is this the right store?",
                )
            with suppress(OSError):
                shutil.copymode(target, draft)
        draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError("unwritable_file", f"cannot write {path}: {error.strerror}") from error
    finally:
        if draft.exists():
            draft.unlink()
    return len(ids)


def read_archive(path: str | Path) -> Iterator[tuple[str, Cell]]:
    """Yield each cell with its id, reading one at a time."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            check_integer("format", manifest["format"], 1)
            if manifest["format"] <= FORMAT:
                for index, cell_id in enumerate(manifest["cells"]):
                    yield cell_id, _read_cell(archive, index)
                return
    except OSError as error:
        raise InputError("invalid_archive", f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(
            "invalid_archive",
            f"{path} is damaged or is not a cell archive ({error}); "
            "expected a file from adaf export or adaf train",
        ) from error
    raise InputError(
        "newer_format",
        f"{path} has format {manifest['format']}, from a later release; this one reads up to {FORMAT}",
    )


def _holds_cells(path: Path) -> bool:
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return any(name.startswith("cells/") for name in archive.namelist())
    return False


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync stops at the drive's cache. Network file systems refuse this call.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _sync_folder(folder: Path) -> None:
    """Make a new name last, where the system can: Windows cannot open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _write_cell(archive: zipfile.ZipFile, index: int, cell_id: str, cell: Cell) -> str:
    # A bare ZipInfo has a fixed date, so equal cells give equal files.
    archive.writestr(zipfile.ZipInfo(f"cells/{index}/cell.json"), codec.describe(cell))
    for position, user in enumerate(cell.users):
        for name, data in codec.pack(user)._asdict().items():
            if data is not None:
                archive.writestr(zipfile.ZipInfo(f"cells/{index}/{position}.{name}"), data)
    return cell_id


def _read_cell(archive: zipfile.ZipFile, index: int) -> Cell:
    description = json.loads(archive.read(f"cells/{index}/cell.json"))
    arrays = []
    for position, user in enumerate(description["users"]):
        stem = f"cells/{index}/{position}"
        covariance = None if user["training_weight"] is None else archive.read(f"{stem}.covariance")
        mask = archive.read(f"{stem}.data_mask") if user.get("mask_rows") else None
        arrays.append(codec.UserArrays(archive.read(f"{stem}.pilot"), covariance, mask))
    return codec.rebuild(description, arrays)
