"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import struct
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.lib import format as npy

from adaf.captures.samples import Samples, Workspace, mapped
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array


def read_npy(path: Path, workspace: Workspace) -> dict[str, Samples]:
    return {"": _open(str(path), path, 0)}


def read_npz(path: Path, workspace: Workspace) -> dict[str, Samples]:
    archive = workspace.cleanup.enter_context(zipfile.ZipFile(path))
    arrays = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            key = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                dtype, shape, _ = _header(file)
            opened = cache(partial(_open_member, f"{path}:{key}", archive, member, workspace))
            arrays[key] = Samples.of(f"{path}:{key}", dtype, shape, partial(_fetch, opened))
    return arrays


def write_npy(path: Path, samples: Array) -> None:
    with path.open("wb") as file:
        np.save(file, samples)


def write_npz(path: Path, samples: Array) -> None:
    with path.open("wb") as file:
        np.savez(file, samples=samples)


def _header(file: IO[bytes]) -> tuple[np.dtype[Any], tuple[int, ...], Literal["C", "F"]]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read(file)
    if any(length < 0 for length in shape):
        raise ValueError(f"its header gives the shape {list(shape)}")
    return dtype, shape, "F" if fortran else "C"


def _open(name: str, path: Path, offset: int) -> Samples:
    with path.open("rb") as file:
        file.seek(offset)
        dtype, shape, order = _header(file)
        if dtype.hasobject:
            raise InputError(
                "pickle_refused",
                f"{name} holds pickled objects, which are never loaded; save a complex array",
            )
        return mapped(name, path, file.tell(), dtype, shape, order)


def _open_member(
    name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, workspace: Workspace
) -> Samples:
    if member.compress_type != zipfile.ZIP_STORED:
        return _open(name, workspace.unpack(name, archive.open(member), member.file_size), 0)
    # Reading to the end checks the member against its checksum.
    with archive.open(member) as file:
        while file.read(1 << 22):
            pass
    path = Path(str(archive.filename))
    with path.open("rb") as file:
        # The data follow a local header of 30 bytes, whose last two fields give the lengths of the rest.
        file.seek(member.header_offset + 26)
        offset = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return _open(name, path, offset)


def _fetch(opened: Any, index: tuple[slice, ...]) -> Array:
    samples: Samples = opened()
    return samples.fetch(index)
