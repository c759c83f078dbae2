"""The decorator that compiles a kernel, and the folder that keeps the result."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, signatures: list[str] | None = None, nogil: bool = True) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, signatures: list[str] | None = None, nogil: bool = True) -> Any:
    """Compile a function on first use, to run without the GIL, and cache the machine code on disk.

    With `signatures` it is compiled at once, and not again for each layout or constant it is called with.
    """
    if function is None:
        return lambda function: _compile(function, signatures, nogil)
    return _compile(function, None, nogil)


def _compile(function: Any, signatures: list[str] | None, nogil: bool) -> Any:
    theirs, folder = numba.config.CACHE_DIR, _cache_folder()
    # Numba reads this while it decorates; restoring it leaves the host program's own kernels alone.
    numba.config.CACHE_DIR = folder or theirs
    try:
        options = {
            "nogil": nogil,
            "fastmath": _FAST_MATH,
            "error_model": "numpy",
            "cache": folder is not None,
        }
        return numba.njit(signatures, no_cfunc_wrapper=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = theirs


@cache
def _cache_folder() -> str | None:
    """Return a writable folder, or None to compile in memory.

    Numba checks only a kernel's own file for changes, so the name covers all of them.
    A read-only cache (a container image) is copied, because Numba will not read where it cannot write.
    """
    texts = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    sources = b"".join(text for text in texts if b"@kernel" in text or b"import kernel" in text)
    root = os.environ.get("ADAF_KERNEL_CACHE") or platformdirs.user_cache_dir("adaf")
    folder = Path(root, f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _scratch_copy(folder)
    return str(folder)


def _scratch_copy(folder: Path) -> str | None:
    try:
        scratch = tempfile.mkdtemp(prefix="adaf-kernels-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        for source in folder.glob("*/*"):
            target = Path(scratch, source.parent.name, source.name)
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(source, target)
    except OSError:
        return None
    return scratch
