"""Opens any capture as complex samples."""

import glob
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from adaf.captures import formats
from adaf.captures.antennas import join_antennas
from adaf.captures.documents import check_keys
from adaf.captures.gnuradio import read_gnuradio
from adaf.captures.hdf5 import read_hdf5
from adaf.captures.integers import check_integers
from adaf.captures.matlab import read_mat
from adaf.captures.numpy_files import read_npy, read_npz
from adaf.captures.raw import read_raw
from adaf.captures.samples import Index, Samples, Workspace, from_interleaved, from_pairs, reading
from adaf.captures.sequences import join_in_time
from adaf.captures.sigmf_files import read_sigmf, read_sigmf_archive
from adaf.captures.text import read_text_table
from adaf.captures.wav import read_wav
from adaf.phy.errors import InputError

_READERS: dict[str, Callable[[Path, Workspace], dict[str, Samples]]] = {
    "npy": read_npy,
    "npz": read_npz,
    "mat": read_mat,
    "hdf5": read_hdf5,
    "sigmf": read_sigmf,
    "sigmf-archive": read_sigmf_archive,
    "wav": read_wav,
    "text": read_text_table,
    "gnuradio": read_gnuradio,
}


@contextmanager
def open_capture(
    paths: Sequence[Path],
    *,
    num_antennas: int,
    file_format: str | None = None,
    array: str | None = None,
    axes: str = "",
    allow_real: bool = False,
    max_bytes: float = math.inf,
    consecutive: bool = False,
) -> Iterator[Samples]:
    """Open one file, or several that share the antennas. Samples are read when the result is.

    `array` names a variable or data set, and may end in an index, as in `Data/Pilot_Samples[0,0]`.
    `num_antennas` and `axes` say how a single raw file holds the antennas, and along which axis several
    files join. `allow_real` takes values as they are: real ones not as I and Q, and none as a radio's.
    `max_bytes` limits what is unpacked. `consecutive` files follow each other in time, with all antennas.
    """
    files, workspace = expand(paths), Workspace(max_bytes)
    with workspace.cleanup:
        parts = []
        for path in files:
            alone = len(files) == 1 or consecutive
            kind, arrays = read_arrays(
                path, file_format, num_antennas if alone else 1, workspace, alone and axes == "MN"
            )
            parts += [_choose(path, arrays, each, kind, allow_real) for each in _entries(arrays, array)]
        samples = parts[0]
        if len(parts) > 1:
            name = f"{samples.name} and the {len(parts) - 1} after it"
            samples = (
                join_in_time(name, parts) if consecutive else join_antennas(name, parts, num_antennas, axes)
            )
        yield samples if allow_real else replace(samples, warnings=samples.warnings + check_integers(samples))


def read_arrays(
    path: Path, file_format: str | None, channels: int, workspace: Workspace, planar: bool = False
) -> tuple[str, dict[str, Samples]]:
    """Return a file's format, and its arrays by name. `channels` and `planar` describe a raw file."""
    with reading(str(path)):
        kind = formats.identify(path, file_format)
    with reading(str(path), kind):
        if kind in formats.RAW:
            return kind, {"": read_raw(path, kind, channels, planar)}
        return kind, _READERS[kind](path, workspace)


def expand(paths: Sequence[Path]) -> list[Path]:
    """Expand patterns and UHD's numbered names, and put antenna 100 after antenna 99."""
    files = []
    for path in paths:
        matches = [] if path.exists() else [*map(Path, glob.glob(str(path)))] or _numbered(path)
        files += sorted(matches) or [path]
    # GNU Radio's detached header stands for its samples, unless they are named too.
    data = {path: path.with_suffix("") for path in files if path.suffix == ".hdr"}
    files = [data.get(path, path) for path in files if data.get(path) not in files]
    if len(set(files)) < len(files):
        raise InputError("invalid_value", "a file is named twice; expected one file per antenna")

    def pieces(path: Path) -> list[str]:
        return re.split(r"(\d+)", str(path))

    # A shell sorts as text. Any other order was chosen by hand, and stands.
    as_text = (sorted(files, key=str), sorted(files, key=lambda path: re.sub(r"[\W_]", "", str(path))))
    if files in as_text and all(pieces(path)[0::2] == pieces(files[0])[0::2] for path in files):
        files.sort(key=lambda path: [int(number) for number in pieces(path)[1::2]])
    return files


def _numbered(path: Path) -> list[Path]:
    """Return the files that UHD's examples write for this name: NAME.00.dat, or NAME_ch0.dat."""
    beside = [*map(Path, glob.glob(glob.escape(str(path.parent / path.stem)) + "*"))]
    for number in (r"\.\d\d+", r"_ch\d+"):
        pattern = re.escape(path.stem) + number + re.escape(path.suffix)
        if matches := [file for file in beside if re.fullmatch(pattern, file.name)]:
            return matches
    return []


def _entries(arrays: Mapping[str, Samples], array: str | None) -> list[str | None]:
    """Expand MATLAB's rx{:} and radios(:).rx, whose entries share the antennas."""
    key, bracket, index = (array or "").partition("[")
    pattern = re.sub(r"(?<=[{(]):(?=\\[})])", r"\\d+", re.escape(key.strip()))
    names = [name + bracket + index for name in arrays if ":" in key and re.fullmatch(pattern, name)]
    return [*names] or [array]


def _choose(path: Path, arrays: Mapping[str, Samples], array: str | None, kind: str, real: bool) -> Samples:
    key, bracket, index = (array or "").partition("[")
    key = key.strip().strip("/")
    joined = {name: _as_complex(from_pairs(samples), kind, real) for name, samples in arrays.items()}
    usable = {name: samples for name, samples in joined.items() if samples is not None and samples.size}
    if key:
        if "" in arrays:
            raise InputError("invalid_value", f"array is {key!r}, but {path} holds one array, with no name")
        check_keys(f"the choice of array in {path}", {key: None}, arrays)
        usable = {name: samples for name, samples in usable.items() if name == key}
        arrays = {key: arrays[key]}
    elif not real:
        # Counters and settings are integers too, so arrays that are stored as complex come first.
        stored = [
            name for name in usable if from_pairs(arrays[name]).dtype.kind == "c" and usable[name].size > 1
        ]
        # Likewise, variables come before the entries of cells and struct arrays.
        outer = [name for name in stored or usable if kind != "mat" or not re.search(r"[{(]", name)]
        usable = {name: usable[name] for name in outer or stored or usable}
    if not usable:
        pickled = any(samples.dtype.hasobject for samples in arrays.values())
        raise InputError(
            "not_complex",
            f"{path} holds {_listing(arrays) or 'no arrays'}; expected complex samples, or I and Q in turn "
            f"along the last axis{', so an even number of filled columns' * (kind == 'text')}"
            f"{'. Pickled objects are never loaded' if pickled else ''}",
        )
    if len(usable) > 1:
        raise InputError("several_arrays", f"{path} holds {_listing(usable)}; name the array to use")
    (samples,) = usable.values()
    return _indexed(samples, index) if bracket else samples


def _as_complex(samples: Samples, kind: str, allow_real: bool) -> Samples | None:
    if samples.dtype.kind == "c":
        return samples
    if samples.dtype.kind not in ("biuf" if allow_real else "iuf") or not samples.shape:
        return None
    if allow_real:
        return samples
    last = samples.shape[-1]
    interleaved = (kind == "text" or (samples.dtype.kind == "i" and kind != "mat")) and last % 2 == 0
    return from_interleaved(samples) if (last == 2 and samples.size > 2) or interleaved else None


def _indexed(samples: Samples, text: str) -> Samples:
    """Apply an index such as `0, :, 2:5]`, counted from 0 as in NumPy."""
    index: list[Index] = []
    try:
        for step in text.removesuffix("]").split(","):
            first, colon, last = (part.strip() for part in step.partition(":"))
            index.append(slice(int(first or 0), int(last) if last else None) if colon else int(first))
        if len(index) <= len(samples.shape) and (chosen := samples[tuple(index)]).size:
            return chosen
    except (ValueError, IndexError):
        pass
    raise InputError(
        "invalid_value",
        f"the index [{text} selects nothing of {samples.name}, which has shape {list(samples.shape)}; "
        "expected integers from 0 and ranges, as in [0,:,2:5]",
    )


def _listing(arrays: Mapping[str, Samples]) -> str:
    entries = [
        f"{name!r} {samples.describe()}" if name else samples.describe() for name, samples in arrays.items()
    ]
    return ", ".join(entries[:20]) + (f" and {len(entries) - 20} more" if len(entries) > 20 else "")
