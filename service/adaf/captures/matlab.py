"""MATLAB workspaces, v5 to v7.3. Arrays have the axes that MATLAB shows, and names such as runs(2).rx{1}."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io

from adaf.captures.hdf5 import data_set, open_hdf5
from adaf.captures.samples import Samples, Workspace, need
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

_HEADER, _USER_BLOCK = 128, 512
_MAX_ENTRIES = 1 << 20


def read_mat(path: Path, workspace: Workspace) -> dict[str, Samples]:
    with path.open("rb") as file:
        _check_whole(path, file)
        if io.matlab.matfile_version(file)[0] == 2:
            return dict(_Walk(path).group("", open_hdf5(path, workspace)))
        # These versions keep I apart from Q and may compress both, so they can only be read whole.
        variables = io.loadmat(file)
    return {
        key: Samples.of(f"{path}:{key}", array.dtype, array.shape, array.__getitem__)
        for name, value in variables.items()
        if not name.startswith("__")
        for key, array in _arrays_in(name, value)
    }


def write_mat(path: Path, samples: Array) -> None:
    write_variables(path, {"samples": samples})


def write_variables(path: Path, variables: Mapping[str, Any]) -> None:
    with path.open("wb") as file:
        io.savemat(file, variables)


def write_mat73(path: Path, samples: Array) -> None:
    with need("h5py").File(path, "w", userblock_size=_USER_BLOCK) as file:
        pairs = np.ascontiguousarray(samples.T, "<c8").view([("real", "<f4"), ("imag", "<f4")])
        file.create_dataset("samples", data=pairs).attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(
            b"MATLAB 7.3 MAT-file, written by adaf, HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\2IM"
        )


def _check_whole(path: Path, file: IO[bytes]) -> None:
    """Follow the variables' stated sizes. Version 7.3 is HDF5, which checks its own."""
    size, place, head = path.stat().st_size, _HEADER, file.read(_HEADER)
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(head[-4:])
    while order and place < size:
        file.seek(place)
        place += 8 + struct.unpack(f"{order}4xI", file.read(8).ljust(8, b"\0"))[0]
    if head[-4:] == b"\0\2IM":
        place = _USER_BLOCK + 8
    if place > size:
        raise InputError("truncated_file", f"{path} is cut short: {size} of at least {place} bytes are there")
    file.seek(0)


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for position, entry in enumerate(value.ravel("F"), 1):
            stem = name if value.size == 1 else f"{name}({position})"
            for field in value.dtype.names:
                yield from _arrays_in(f"{stem}.{field}", entry[field])
    elif value.dtype == object:
        for position, entry in enumerate(value.ravel("F"), 1):
            yield from _arrays_in(f"{name}{{{position}}}", entry)
    elif value.dtype.kind in "iufc":
        yield name, value


class _Walk:
    """Finds the arrays of a v7.3 file. It meets each object once, so references cannot lead in a circle."""

    def __init__(self, path: Path) -> None:
        self._path, self._h5py, self._seen = path, need("h5py"), set[Any]()

    def group(self, name: str, group: Any) -> Iterator[tuple[str, Samples]]:
        for field in group:
            if field.startswith("#") or not isinstance(group.get(field, getlink=True), self._h5py.HardLink):
                continue
            item = group[field]
            if name and self._refers(item) and "MATLAB_class" not in item.attrs:
                # A struct array keeps, for each field, a reference for each element.
                for position, entry in self._entries(name, item):
                    yield from self._item(f"{name}({position}).{field}", entry)
            else:
                yield from self._item(f"{name}.{field}" if name else field, item)

    def _item(self, name: str, item: Any) -> Iterator[tuple[str, Samples]]:
        opaque = any(f"MATLAB_{mark}" in item.attrs for mark in ("empty", "sparse", "object_decode"))
        if opaque or item.attrs.get("MATLAB_class") == b"char" or item.id in self._seen:
            return
        self._seen.add(item.id)
        if isinstance(item, self._h5py.Group):
            yield from self.group(name, item)
        elif self._refers(item):
            for position, entry in self._entries(name, item):
                yield from self._item(f"{name}{{{position}}}", entry)
        elif isinstance(item, self._h5py.Dataset) and item.shape:
            # HDF5 is row-major and MATLAB column-major, so the file lists the axes in reverse.
            yield name, data_set(f"{self._path}:{name}", item).transpose(range(item.ndim)[::-1])

    def _refers(self, item: Any) -> bool:
        return isinstance(item, self._h5py.Dataset) and self._h5py.check_ref_dtype(item.dtype) is not None

    def _entries(self, name: str, item: Any) -> Iterator[tuple[int, Any]]:
        if item.size > _MAX_ENTRIES:
            raise InputError(
                "too_large", f"{self._path}:{name} has {item.size} entries; expected at most {_MAX_ENTRIES}"
            )
        file = item.file
        for position, reference in enumerate(np.asarray(data_set(f"{self._path}:{name}", item)).ravel(), 1):
            if reference:
                yield position, file[reference]
