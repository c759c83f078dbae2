"""SigMF recordings: pairs, archives and collections. A collection's streams are antennas, in its order."""

import json
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from adaf.captures.antennas import join_streams
from adaf.captures.documents import decode_text
from adaf.captures.samples import Samples, Workspace, need
from adaf.captures.segments import Segment, open_segments
from adaf.phy.errors import InputError, Notice, check_integer, check_number
from adaf.phy.numerics.arrays import Array

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_MAX_METADATA = 64 << 20


class _Extent(NamedTuple):
    path: Path
    offset: int
    size: int


@dataclass(frozen=True)
class _Folder:
    """A folder or an archive. `find` gives a member's bytes, or None; names cannot lead out of it."""

    label: str
    find: Callable[[str], _Extent | None]

    def extent(self, name: str) -> _Extent:
        outside = PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or "\\" in name
        if outside or (extent := self.find(name)) is None:
            raise InputError(
                "unreadable_file", f"{self.label}{name} is missing; the SigMF recording needs it"
            )
        return extent

    def document(self, name: str) -> Any:
        path, offset, size = self.extent(name)
        if size > _MAX_METADATA:
            raise InputError(
                "too_large",
                f"{self.label}{name} has {size} bytes of metadata; expected at most {_MAX_METADATA}",
            )
        return json.loads(decode_text(np.fromfile(path, np.uint8, size, offset=offset).tobytes(), name))


def read_sigmf(path: Path, workspace: Workspace) -> dict[str, Samples]:
    """Open a collection, or a pair by either of its files."""

    def find(name: str) -> _Extent | None:
        file = path.parent / name
        return _Extent(file, 0, file.stat().st_size) if file.is_file() else None

    folder = _Folder(str(path).removesuffix(path.name), find)
    if path.suffix == COLLECTION:
        return {"": _collection(folder, path.name)}
    return {"": _recording(folder, path.stem + META)}


def read_sigmf_archive(path: Path, workspace: Workspace) -> dict[str, Samples]:
    members = _zip_members(path, workspace) if _starts(path, b"PK\3\4") else _tar_members(path, workspace)
    folder = _Folder(f"{path}:", lambda name: members[name]() if name in members else None)
    for suffix, read in ((COLLECTION, partial(_collection, members=list(members))), (META, _recording)):
        if names := [name for name in members if name.endswith(suffix) and "/._" not in f"/{name}"]:
            return {name.removesuffix(suffix): read(folder, name) for name in names}
    raise InputError("unreadable_file", f"{path} holds no {META} file; expected a SigMF archive")


def write_sigmf(path: Path, stream: Array, sample_rate: float, center_hz: float | None = None) -> None:
    """Write [T, M] as a pair, an archive, or a collection with one pair per antenna, as `path` ends."""
    sigmf = need("sigmf")
    if path.suffix == COLLECTION:
        names = [f"{path.stem}.{antenna:02d}{META}" for antenna in range(stream.shape[1])]
        for name, column in zip(names, stream.T, strict=True):
            write_sigmf(path.with_name(name), column[:, None], sample_rate, center_hz)
        sigmf.SigMFCollection(names, base_path=path.parent).tofile(path, overwrite=True)
        return
    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": stream.shape[1],
        "core:sample_rate": sample_rate,
    }
    with TemporaryDirectory(prefix=".adaf-", dir=path.parent) as folder:
        paired = path.suffix in (META, DATA)
        data = path.with_suffix(DATA) if paired else Path(folder, f"samples{DATA}")
        np.asarray(stream, "<c8").tofile(data)
        recording = sigmf.SigMFFile(global_info=fields, data_file=data)
        recording.add_capture(0, {} if center_hz is None else {"core:frequency": center_hz})
        if paired:
            path.with_suffix(META).write_text(recording.dumps() + "\n")
        else:
            recording.archive(path, overwrite=True)


def _recording(folder: _Folder, name: str) -> Samples:
    sigmf, label = need("sigmf"), folder.label + name
    recording = sigmf.SigMFFile(metadata=folder.document(name))
    field = recording.get_global_field
    channels, rate = field("core:num_channels"), field("core:sample_rate")
    check_integer(f"core:num_channels of {label}", channels, 1)
    if rate is not None:
        check_number(f"core:sample_rate of {label}", rate, 0)
    kind = sigmf.sigmffile.dtype_info(field("core:datatype"))
    row = kind["sample_size"] * channels
    if not kind["is_complex"]:
        # SigMF's converter describes a WAV file's I and Q as two real channels.
        origin = " ".join(str(field(f"core:{key}", "")) for key in ("dataset", "recorder", "description"))
        if channels % 2 or not re.search(r"\bwav\b", origin, re.IGNORECASE):
            cure = ". If its channels are I and Q, begin the type with c, and halve core:num_channels"
            cure *= channels % 2 == 0
            raise InputError(
                "not_complex",
                f"{label} has type {field('core:datatype')}; expected a complex one{cure}",
            )
        channels //= 2
    trailing, first_index = field("core:trailing_bytes", 0), field("core:offset", 0)
    check_integer(f"core:trailing_bytes of {label}", trailing, 0)
    check_integer(f"core:offset of {label}", first_index, 0)
    dataset = field("core:dataset") or PurePosixPath(name).stem + DATA
    path, offset, size = folder.extent(str(PurePosixPath(name).parent / dataset))
    stated = field("core:sha512")
    if stated and stated.lower() != sigmf.hashing.calculate_sha512(filename=path, offset=offset, size=size):
        raise InputError(
            "truncated_file", f"the data of {label} is cut short or changed: core:sha512 differs"
        )
    captures, end = recording.get_captures() or [{}], offset + size - trailing
    lead, *segments = _segments(label, captures, first_index, row, offset, end)
    samples = open_segments(label, path, kind["component_dtype"], channels, [lead, *segments], end)
    warnings = (*samples.warnings, *_retuned(label, captures))
    tuned = captures[0].get("core:frequency")
    if tuned is not None:
        check_number(f"core:frequency of {label}", tuned)
    return replace(
        samples, sample_rate=rate, center_frequency=tuned, first=lead.size // row, warnings=warnings
    )


def _segments(
    label: str, captures: list[dict[str, Any]], first_index: int, row: int, offset: int, end: int
) -> list[Segment]:
    """Return the samples that come before the first capture, and then each capture's."""
    for number, capture in enumerate(captures):
        for key in ("core:sample_start", "core:header_bytes", "core:global_index"):
            check_integer(f"{key} of capture {number} in {label}", capture.get(key, 0), 0)
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise InputError("unreadable_file", f"the captures of {label} are not in order of core:sample_start")
    # Indices count from core:offset, but some writers count them from the file's first sample.
    base = first_index if starts[0] >= first_index else 0
    segments = [Segment(offset, (starts[0] - base) * row)]
    for capture, start, stop in zip(captures, starts, [*starts[1:], None], strict=True):
        begins = segments[-1].offset + segments[-1].size + capture.get("core:header_bytes", 0)
        # A later capture that states no global index follows on from the one before.
        index = capture.get("core:global_index", start - base + first_index if len(segments) == 1 else None)
        segments.append(
            Segment(begins, max(end - begins, 0) if stop is None else (stop - start) * row, index)
        )
    return segments


def _retuned(label: str, captures: list[dict[str, Any]]) -> list[Notice]:
    tuned = [
        (number, capture["core:frequency"])
        for number, capture in enumerate(captures)
        if "core:frequency" in capture
    ]
    for (_, before), (number, after) in pairwise(tuned):
        if after != before:
            detail = (
                f"{label} moves from {before} Hz to {after} Hz at capture {number}; the move is not "
                "undone, so later CFOs include it, and a frame that spans the move is wrong"
            )
            return [Notice("retuned", detail)]
    return []


def _collection(folder: _Folder, name: str, members: list[str] | None = None) -> Samples:
    collection = need("sigmf").SigMFCollection(metadata=folder.document(name), skip_checksums=True)
    streams = []
    for stream in collection.get_collection_field("core:streams", []):
        # Early versions of the standard give each stream as a list of its name and hash.
        file = (stream["name"] if isinstance(stream, dict) else stream[0]).removesuffix(META) + META
        # In an archive, each recording may have a folder of its own.
        inside = [member for member in members or () if f"/{member}".endswith(f"/{file}")]
        streams.append(_recording(folder, inside[0] if inside else file))
    if not streams:
        raise InputError("unreadable_file", f"{folder.label}{name} lists no core:streams; expected some")
    return join_streams(folder.label + name, streams)


def _starts(path: Path, *marks: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith(marks)


def _tar_members(path: Path, workspace: Workspace) -> dict[str, Callable[[], _Extent]]:
    archive = workspace.cleanup.enter_context(tarfile.open(path))  # noqa: SIM115
    compressed = _starts(path, b"\x1f\x8b", b"\xfd7zXZ", b"BZh")

    def extent(member: tarfile.TarInfo) -> _Extent:
        if not (compressed or member.issparse()):
            return _Extent(path, member.offset_data, member.size)
        content: Any = archive.extractfile(member)
        return _Extent(workspace.unpack(f"{path}:{member.name}", content, member.size), 0, member.size)

    members: dict[str, Callable[[], _Extent]] = {}
    for member in archive:
        # Listing a compressed archive inflates it, so the limit applies before each step.
        workspace.admit(str(path), member.offset_data + member.size)
        if member.isfile():
            members[str(PurePosixPath(member.name))] = partial(extent, member)
    return members


def _zip_members(path: Path, workspace: Workspace) -> dict[str, Callable[[], _Extent]]:
    archive = workspace.cleanup.enter_context(zipfile.ZipFile(path))

    def extent(member: zipfile.ZipInfo) -> _Extent:
        size = member.file_size
        return _Extent(workspace.unpack(f"{path}:{member.filename}", archive.open(member), size), 0, size)

    return {member.filename: partial(extent, member) for member in archive.infolist()}
