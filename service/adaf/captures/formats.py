"""The capture formats, and how a file's name and first bytes tell them apart."""

import re
from collections.abc import Mapping
from pathlib import Path

from adaf.phy.errors import InputError

RAW = ("fc32", "fc64", "sc16", "sc8", "cu16", "cu8")
# Formats that are written as well as read.
SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "sigmf": (".sigmf-meta", ".sigmf-data", ".sigmf-collection"),
    "sigmf-archive": (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"),
    "fc32": (".fc32", ".cf32", ".cfile"),
    "fc64": (".fc64", ".cf64"),
    "sc16": (".sc16", ".cs16", ".ci16"),
    "sc8": (".sc8", ".cs8", ".ci8"),
    "cu16": (".cu16",),
    "cu8": (".cu8",),
}
READABLE = SUFFIXES | {"wav": (".wav", ".rf64"), "text": (".csv", ".tsv", ".txt"), "gnuradio": ()}
_MARKS = {b"\x93NUMPY": "npy", b"PK\3\4": "npz", b"MATLAB ": "mat", b"\x89HDF\r\n": "hdf5"}


def suffix_of(name: str, among: Mapping[str, tuple[str, ...]] = SUFFIXES) -> tuple[str | None, str]:
    """Return the format that a file's name implies, if any, and the suffix as it is written."""
    for kind, suffixes in among.items():
        for suffix in suffixes:
            if name.lower().endswith(suffix):
                return kind, name[-len(suffix) :]
    return None, Path(name).suffix


def is_gnuradio(head: bytes) -> bool:
    """Tell whether bytes begin as a metadata header does: a PMT dictionary that has the key strt."""
    return head.startswith((b"\7\7\2\0", b"\x09\7\2\0")) and b"\2\0\4strt" in head


def detached_header(path: Path) -> Path | None:
    """Return the file beside `path` that holds its GNU Radio headers, if there is one."""
    header = path.with_name(f"{path.name}.hdr")
    if not header.is_file():
        return None
    with header.open("rb") as file:
        return header if is_gnuradio(file.read(512)) else None


def identify(path: Path, stated: str | None) -> str:
    """Return the format that is stated, or named, or else marked in the file. They must not disagree."""
    if stated is not None and stated not in READABLE:
        raise InputError("invalid_value", f"format is {stated!r}; expected one of {[*READABLE]}")
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise InputError("truncated_file", f"{path} is empty; expected samples")
    if head.startswith(b"version https://git-lfs"):
        raise InputError("mislabelled_file", f"{path} is a Git LFS pointer; fetch the file with git lfs pull")
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError("mislabelled_file", f"{path} is in Octave's own format; save it with -v7")
    marked = next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), None)
    if head[257:262] == b"ustar":
        marked = "sigmf-archive"
    if head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        marked = "wav"
    kind = stated or suffix_of(path.name, READABLE)[0] or marked
    # Such files are commonly named after the samples between their headers. Stating a raw format is the
    # way to leave a detached header unread.
    if is_gnuradio(head) or (stated not in RAW and not marked and detached_header(path)):
        marked = "gnuradio"
        kind = marked if kind in (None, *RAW) else kind
    if kind is None and re.fullmatch(rb"(\xef\xbb\xbf)?[\t\n\r -~]{64,}", head) and b"\n" in head:
        kind = "text"
    if kind is None:
        raise InputError(
            "unknown_format",
            f"neither the name nor the content of {path} gives its format; state one of {(*RAW, 'text')}",
        )
    if marked not in (kind, None) and (kind, marked) not in (("sigmf-archive", "npz"), ("hdf5", "mat")):
        raise InputError(
            "mislabelled_file",
            f"{path} is labelled {kind} but holds {marked}; rename it, or state its format",
        )
    if marked is None and kind in ("npy", "npz", "mat", "wav", "gnuradio"):
        raise InputError("mislabelled_file", f"{path} does not begin as {kind} files do; is it raw samples?")
    return kind
