"""HDF5 data sets, such as RENEW's and Agora's. Nothing outside the file is ever opened."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.samples import Samples, Workspace, need
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array


def read_hdf5(path: Path, workspace: Workspace) -> dict[str, Samples]:
    return {key: samples for key, samples, _ in data_sets(path, workspace)}


def data_sets(path: Path, workspace: Workspace) -> Iterator[tuple[str, Samples, Any]]:
    """Yield each data set's path, samples and attributes."""
    h5py = need("h5py")
    file = workspace.cleanup.enter_context(h5py.File(path, "r", locking=False))
    found: list[tuple[str, Any]] = []
    # The walk follows neither soft nor external links.
    file.visititems(lambda key, item: found.append((key, item)))
    for key, item in found:
        if isinstance(item, h5py.Dataset) and item.shape:
            name = f"{path}:{key}"
            yield key, Samples.of(name, item.dtype, item.shape, partial(_fetch, name, item)), item.attrs


def write_hdf5(path: Path, samples: Array) -> None:
    with need("h5py").File(path, "w") as file:
        file["samples"] = samples


def _fetch(name: str, item: Any, index: tuple[slice, ...]) -> Array:
    if item.is_virtual or item.external:
        raise InputError("linked_file", f"{name} keeps its data in other files; expected it in this one")
    return np.asarray(item[index])
