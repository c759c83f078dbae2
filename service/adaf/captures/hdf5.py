"""HDF5 data sets, such as RENEW's and Agora's. Nothing outside the file is ever opened."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures.samples import Samples, Workspace, need
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array


def read_hdf5(path: Path, workspace: Workspace) -> dict[str, Samples]:
    found: dict[str, Any] = {}
    # The walk follows neither soft nor external links.
    open_hdf5(path, workspace).visititems(found.__setitem__)
    return {
        key: data_set(f"{path}:{key}", item)
        for key, item in found.items()
        if isinstance(item, need("h5py").Dataset) and item.shape
    }


def open_hdf5(path: Path, workspace: Workspace) -> Any:
    try:
        return workspace.cleanup.enter_context(need("h5py").File(path, "r", locking=False))
    except OSError as error:
        if not (whole := re.search(r"truncated file.*stored_eof = (\d+)", str(error))):
            raise
        detail = f"{path} is cut short: {path.stat().st_size} of {whole[1]} bytes are there"
        raise InputError("truncated_file", detail) from None


def data_set(name: str, item: Any) -> Samples:
    return Samples.of(name, item.dtype, item.shape, partial(_fetch, name, item))


def write_hdf5(path: Path, samples: Array) -> None:
    with need("h5py").File(path, "w") as file:
        file["samples"] = samples


def _fetch(name: str, item: Any, index: tuple[slice, ...]) -> Array:
    if item.is_virtual or item.external:
        raise InputError("linked_file", f"{name} keeps its data in other files; expected it in this one")
    return np.asarray(item[index])
