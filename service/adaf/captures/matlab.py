"""MATLAB workspaces, v5 to v7.3. Arrays have the axes that MATLAB shows, and structs give dotted names."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from adaf.captures.hdf5 import data_sets
from adaf.captures.samples import Samples, Workspace, need
from adaf.phy.numerics.arrays import Array

_USER_BLOCK = 512


def read_mat(path: Path, workspace: Workspace) -> dict[str, Samples]:
    with path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            # HDF5 is row-major and MATLAB column-major, so the file lists the axes in reverse.
            return {
                key.replace("/", "."): samples.transpose(range(len(samples.shape))[::-1])
                for key, samples, attributes in data_sets(path, workspace)
                if not key.startswith("#") and not attributes.get("MATLAB_empty")
            }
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


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays_in(f"{name}.{field}", value[field].item())
    elif value.dtype == object:
        for position, entry in enumerate(value.ravel("F"), 1):
            yield from _arrays_in(f"{name}{{{position}}}", entry)
    elif value.dtype.kind in "iufc":
        yield name, value
