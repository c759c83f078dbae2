"""Reads a capture or a cell file that came from someone else, in a process of its own.

The MATLAB and HDF5 libraries are compiled code, which a crafted file can crash, stall or make allocate
without end, and a few lines of YAML can stand for gigabytes. Run as a module, this is that process: a
request in, and out a line of warnings, or of one refusal, and then what was read.
"""

import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from adaf.captures import cell_files, formats
from adaf.captures.documents import load_document
from adaf.captures.gaps import describe_gaps
from adaf.captures.reading import open_capture
from adaf.captures.samples import Workspace
from adaf.captures.scratch import discard, scratch_folder
from adaf.captures.spellings import respell
from adaf.phy.errors import InputError, Notice
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex

_NAME_SHOWN = 80
_OPTIONS = "options"
_REFUSED = 3
_LOOK_EVERY_S = 0.1
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL")
# The interpreter with NumPy, SciPy and HDF5 loaded.
_BASE_BYTES = 512 * 2**20


def read_upload(
    data: bytes,
    filename: str,
    *,
    num_antennas: int | None,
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
    name = "upload" + (suffix if kind else "")
    reply = _read_apart("samples", data, (name, filename if kind else name), options, timeout_s, warn)
    samples: Complex = np.load(reply, allow_pickle=False)
    return samples


def read_cell_upload(
    data: bytes, filename: str, *, max_bytes: int, timeout_s: float = 30.0
) -> dict[str, Any]:
    """Return the document in a cell file's or a slot file's bytes, or raise `InputError`.

    `max_bytes` limits its size as JSON, with YAML's aliases written out. No file that it names is opened.
    """
    name = "upload" + re.sub(r"[^.\w]", "", Path(filename).suffix[:_NAME_SHOWN])
    reply = _read_apart("document", data, (name, filename), {"max_bytes": max_bytes}, timeout_s, None)
    return _without_files(filename[-_NAME_SHOWN:], respell(json.load(reply)))


def _read_apart(
    job: str,
    data: bytes,
    names: tuple[str, str],
    options: dict[str, Any],
    timeout_s: float,
    warn: Callable[[Notice], None] | None,
) -> io.BytesIO:
    """Save `data` under the first of `names`, and have it read. Messages call it by the second."""
    name, known_as = names
    with scratch_folder() as folder:
        (folder / name).write_bytes(data)
        (folder / _OPTIONS).write_text(json.dumps(options))
        command = [sys.executable, "-P", "-m", __name__, job, name]
        status, output = _run(command, folder, timeout_s)
    if status not in (0, _REFUSED):
        raise _failure(status)
    reply = io.BytesIO(output)
    for code, detail in json.loads(reply.readline()):
        shown = detail.replace(name, known_as[-_NAME_SHOWN:])
        if status or warn is None:
            raise InputError(code, shown)
        warn(Notice(code, shown))
    return reply


def _run(command: list[str], folder: Path, timeout_s: float) -> tuple[int, bytes]:
    """Return the reader's status and output. It is killed if it is late, or if its work is called off."""
    deadline, quiet = time.monotonic() + timeout_s, subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, cwd=folder, env=_environment(str(folder))
    ) as reader:
        try:
            while (left := deadline - time.monotonic()) > 0:
                with suppress(subprocess.TimeoutExpired):
                    output = reader.communicate(timeout=min(left, _LOOK_EVERY_S))[0]
                    return reader.returncode, output
                checkpoint()
        finally:
            reader.kill()
    raise InputError("unreadable_file", f"the upload was not read within {timeout_s:g} s")


def _failure(status: int) -> InputError:
    """Only a crash speaks against the file. Any other signal came from outside."""
    name = next((each.name for each in signal.Signals if each == -status), None)
    if name in (None, *_CRASHES):
        return InputError(
            "unreadable_file", "the upload is damaged, or needs too much memory: its reader failed"
        )
    why = ", which is also how the system ends a process when memory runs out" * (name == "SIGKILL")
    return InputError("reader_stopped", f"the upload's reader was stopped by {name}{why}; send it again")


def _without_files(name: str, document: dict[str, Any]) -> dict[str, Any]:
    """Refuse what the commands would read from beside a cell file, and turn listed pilots into arrays."""
    users = document.get("users")
    users = [user for user in users if isinstance(user, dict)] if isinstance(users, list) else []
    values = (user.get(key) for user in users for key in ("pilot", "pilot_grid", "data_mask"))
    if "pilots" in document or any(map(cell_files._is_pointer, values)):
        raise InputError(
            "linked_file",
            f"{name} points to other files, which did not come with it; store the cell first, as any "
            "command does with --cell FILE --url URL",
        )
    for position, user in enumerate(users):
        if isinstance(user.get("pilot"), list):
            user["pilot"] = cell_files._listed(f"users[{position}].pilot of {name}", user["pilot"])
    return document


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


def _samples(path: Path, options: dict[str, Any], result: io.BytesIO) -> Sequence[Notice]:
    whole = options.pop("whole")
    if options["num_antennas"] is None and formats.identify(path, options["file_format"]) in formats.RAW:
        raise InputError("missing_field", f"{path} holds raw samples, and not how many antennas; state that")
    options["num_antennas"] = options["num_antennas"] or 1
    with open_capture([path], **options) as samples:
        Workspace(options["max_bytes"]).admit(samples.name, 8 * samples.size)
        first = 0 if whole else samples.described_from()
        wanted = tuple(slice(first * (axis == samples.time_axis), None) for axis in samples.axes)
        np.save(result, np.asarray(samples[wanted].squeeze(), np.complex64))
        return (*samples.warnings, *describe_gaps(samples, first, samples.duration()))


def _document(path: Path, options: dict[str, Any], result: io.BytesIO) -> Sequence[Notice]:
    document = load_document(path)
    try:
        # YAML and TOML have dates, which a field may then refuse by name.
        for piece in json.JSONEncoder(default=str).iterencode(document):
            result.write(piece.encode())
            if result.tell() > options["max_bytes"]:
                break
        else:
            return ()
    except (TypeError, ValueError) as error:
        raise InputError("unreadable_file", f"{path} is not a plain document: {error}") from None
    raise InputError(
        "too_large", f"{path} holds over {options['max_bytes']} bytes; store so large a cell first"
    )


def _serve(job: str, path: Path, options: dict[str, Any]) -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_BASE_BYTES + 4 * options["max_bytes"],) * 2)
    result = io.BytesIO()
    try:
        warnings = {"samples": _samples, "document": _document}[job](path, options, result)
    except InputError as error:
        print(json.dumps([[error.code, error.detail]]))
        sys.exit(_REFUSED)
    print(json.dumps([[note.code, note.detail] for note in warnings]), flush=True)
    sys.stdout.buffer.write(result.getbuffer())


if __name__ == "__main__":
    try:
        _serve(sys.argv[1], Path(sys.argv[2]), json.loads(Path(_OPTIONS).read_text()))
    finally:
        # The caller would, but it may have been killed meanwhile.
        discard(Path.cwd())
