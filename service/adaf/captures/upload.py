"""Reads a capture that came from someone else, in a process of its own.

The MATLAB and HDF5 libraries are compiled code, which a crafted file can crash, stall or make allocate
without end. Run as a module, this is that process: a request in, and out a line of warnings, or of
one refusal, and then the array.
"""

import io
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from adaf.captures import formats
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex

_NAME_SHOWN = 80
_REFUSED = 3
# The interpreter with NumPy, SciPy and HDF5 loaded.
_BASE_BYTES = 512 * 2**20


def read_upload(
    data: bytes,
    filename: str,
    *,
    num_antennas: int,
    max_bytes: int,
    file_format: str | None = None,
    array: str | None = None,
    whole: bool = True,
    timeout_s: float = 30.0,
    warn: Callable[[Notice], None] | None = None,
) -> Complex:
    """Return the complex samples in a file's bytes, without axes of length 1, or raise `InputError`.

    `filename` gives the format, and is never a path. `max_bytes` limits the decoded size. No other file
    is opened. Unless the file is wanted `whole`, what precedes SigMF's first capture is left out. `warn` is
    told of gaps, a ragged end and the like; without it they are refused.
    """
    kind, suffix = formats.suffix_of(filename, formats.READABLE)
    if (file_format or kind) == "sigmf":
        raise InputError(
            "linked_file", "a SigMF pair or collection is several files; expected a .sigmf archive"
        )
    options = {
        "num_antennas": num_antennas,
        "file_format": file_format,
        "array": array,
        "max_bytes": max_bytes,
        "whole": whole,
    }
    with TemporaryDirectory(prefix="adaf-") as folder:
        name = "upload" + (suffix if kind else "")
        Path(folder, name).write_bytes(data)
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-m", __name__, name],
                input=json.dumps(options).encode(),
                capture_output=True,
                cwd=folder,
                env=_environment(folder),
                timeout=timeout_s,
            )
        except subprocess.TimeoutExpired:
            raise InputError("unreadable_file", f"the upload was not read within {timeout_s:g} s") from None
    if done.returncode not in (0, _REFUSED):
        raise InputError(
            "unreadable_file", "the upload is damaged, or needs too much memory: its reader failed"
        )
    reply = io.BytesIO(done.stdout)
    for code, detail in json.loads(reply.readline()):
        shown = detail.replace(name, filename[-_NAME_SHOWN:]) if kind else detail
        if done.returncode or warn is None:
            raise InputError(code, shown)
        warn(Notice(code, shown))
    samples: Complex = np.load(reply, allow_pickle=False)
    return samples


def _environment(folder: str) -> dict[str, str]:
    """Pass on no keys or database address, and keep temporary files where the caller removes them."""
    needed = {name: value for name, value in os.environ.items() if name in ("LD_LIBRARY_PATH", "SYSTEMROOT")}
    search = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return needed | {
        "PYTHONPATH": search,
        "TMPDIR": folder,
        "OPENBLAS_NUM_THREADS": "1",
        "HDF5_PLUGIN_PRELOAD": "::",
    }


def _serve(path: Path, options: dict[str, Any]) -> None:
    from adaf.captures.gaps import describe_gaps
    from adaf.captures.reading import open_capture
    from adaf.captures.samples import Workspace

    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_BASE_BYTES + 4 * options["max_bytes"],) * 2)
    whole = options.pop("whole")
    try:
        with open_capture([path], **options) as samples:
            Workspace(options["max_bytes"]).admit(samples.name, 8 * samples.size)
            result = io.BytesIO()
            first = 0 if whole else samples.described_from()
            warnings = (*samples.warnings, *describe_gaps(samples, first, samples.duration()))
            wanted = tuple(slice(first * (axis == samples.time_axis), None) for axis in samples.axes)
            result.write(json.dumps([[note.code, note.detail] for note in warnings]).encode() + b"\n")
            np.save(result, np.asarray(samples[wanted].squeeze(), np.complex64))
    except InputError as error:
        print(json.dumps([[error.code, error.detail]]))
        sys.exit(_REFUSED)
    sys.stdout.buffer.write(result.getbuffer())


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), json.load(sys.stdin))
