"""The capture formats, and how a file's name and first bytes tell them apart."""

import re
import struct
import tarfile
import zipfile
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
READABLE = SUFFIXES | {
    "sigmf-archive": (*SUFFIXES["sigmf-archive"], ".sigmf.bz2"),
    "wav": (".wav", ".rf64"),
    "text": (".csv", ".tsv", ".txt"),
    "gnuradio": (),
}
_MARKS = {b"\x93NUMPY": "npy", b"PK\3\4": "npz", b"MATLAB ": "mat", b"\x89HDF\r\n": "hdf5"}
_PACKED = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d1AY": "bzip2", rb"\xfd7zXZ": "xz", rb"\(\xb5/\xfd": "zstd"}
# What a file that begins so is, and what to do about it.
_TEXTS = {
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb"# Created by Octave|Octave-1-": "in Octave's own format; save it with -v7",
}
_STRANGERS = {
    rb"RIFX....WAVE": "a big-endian WAV file (RIFX); convert it, as with: sox IN.wav -L OUT.wav",
    rb"\x89PNG\r\n": "a PNG picture; expected the samples themselves",
    rb"\xff\xd8\xff(\xe0..JFIF|\xe1..Exif|\xdb\0[C\x84])": "a JPEG picture; expected the samples themselves",
    rb"GIF8[79]a": "a GIF picture; expected the samples themselves",
    rb"BM....\0{4}..\0\0[(l|]\0{3}": "a BMP picture; expected the samples themselves",
    rb"II\*\0\x08\0{3}|MM\0\*\0{3}\x08": "a TIFF picture; expected the samples themselves",
    rb"RIFF....WEBP": "a WebP picture; expected the samples themselves",
    rb"(<\?xml.*)?<svg": "an SVG picture; expected the samples themselves",
    rb"%PDF-": "a PDF document; expected the samples themselves",
}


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
    marked = _marked(path, head, stated in RAW)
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


def _marked(path: Path, head: bytes, raw: bool) -> str | None:
    """Return the format that a file's first bytes show. Refuse one that they show to be no capture.

    Samples may begin with a short mark by chance, so stating that they are `raw` overrules those.
    """
    for pattern, what in (_TEXTS if raw else _TEXTS | _STRANGERS).items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError("mislabelled_file", f"{path} is {what}")
    if not raw and _is_mat4(head):
        raise InputError("mislabelled_file", f"{path} is a MAT-file of version 4; save it with -v7")
    if not raw and (packer := next((name for mark, name in _PACKED.items() if re.match(mark, head)), None)):
        if not tarfile.is_tarfile(path):
            raise InputError("mislabelled_file", f"{path} is compressed with {packer}; unpack it first")
        return "sigmf-archive"
    if head[257:262] == b"ustar" or (head.startswith(b"PK\3\4") and _zips_sigmf(path)):
        return "sigmf-archive"
    if head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return "wav"
    return next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), None)


def _is_mat4(head: bytes) -> bool:
    """It has no mark: only a type, two sizes, a flag for complex values, and a name with its length."""
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", head)
        if kind < 1053 and imaginary < 2 and 1 < length <= 64:
            return bool(re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]))
    return False


def _zips_sigmf(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".sigmf-meta") for name in archive.namelist())
