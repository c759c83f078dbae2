"""Compiled kernels on disk. Whatever is wrong with the cache, the only cost is compiling again.

Numba's cache follows a kernel's own file alone, raises on a short file or a full disk, runs damaged code
unchecked, and will not read a folder that it cannot write. So each process gives Numba a scratch folder of
its own. The shared cache holds a ZIP file a kernel, which is unpacked there if its checksums hold.
"""

import atexit
import logging
import os
import secrets
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numba
import platformdirs
from numba.core import event

from adaf.phy.numerics.progress import report_compiling
from adaf.phy.numerics.sources import source_digest

# Room for every kernel, since Numba fails the call whose code it cannot save.
_SCRATCH_BYTES = 24 << 20
# A killed process leaves its scratch folder behind.
_ABANDONED_SECONDS = 24 * 3600

_archives: dict[Any, Path | None] = {}
_configuring = threading.Lock()


def cached(function: Any, jit: Callable[..., Any]) -> Any:
    """Return `jit(function)`, which loads whatever an earlier process compiled from the same source."""
    root = Path(os.environ.get("ADAF_KERNEL_CACHE") or platformdirs.user_cache_dir("adaf"))
    file, scratch = Path(function.__code__.co_filename), _scratch(root)
    if scratch is None or not file.is_file():
        dispatcher = jit(function)
        _archives[dispatcher] = None
        return dispatcher
    digest = source_digest(function.__module__, file)[:16]
    name = f"{function.__name__}-{function.__code__.co_firstlineno}-{digest}"
    with _configuring:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, tempfile.mkdtemp(dir=scratch)
        try:
            dispatcher = jit(function, cache=True)
        finally:
            numba.config.CACHE_DIR = usual
    folder = root / f"kernels-{sys.implementation.cache_tag}-{numba.__version__}"
    _archives[dispatcher] = archive = folder / f"{name}.zip"
    _unpack(archive, Path(dispatcher.stats.cache_path))
    return dispatcher


def counts() -> dict[str, int]:
    """Return how many signatures this process has taken from the cache, and how many it has compiled."""
    stats = [dispatcher.stats for dispatcher in list(_archives)]
    return {
        "loaded": sum(each.cache_hits.total() for each in stats),
        "compiled": sum(each.cache_misses.total() for each in stats),
    }


@cache
def _scratch(root: Path) -> str | None:
    own = root / "scratch"
    with suppress(OSError):
        own.mkdir(parents=True, exist_ok=True)
        for old in own.iterdir():
            if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(old, ignore_errors=True)
    parents: list[Callable[[], str]] = [lambda: str(own), tempfile.gettempdir, lambda: "/dev/shm"]
    for parent in parents:
        with suppress(OSError):
            if shutil.disk_usage(parent()).free >= _SCRATCH_BYTES:
                folder = tempfile.mkdtemp(prefix="adaf-kernels-", dir=parent())
                atexit.register(shutil.rmtree, folder, ignore_errors=True)
                return folder
    _warn_once(root, "no temporary folder has room")
    return None


def _unpack(archive: Path, folder: Path) -> None:
    # A damaged archive raises errors of many kinds. All is read, and so checked, before any is written.
    with suppress(Exception), ZipFile(archive) as packed:
        files = {Path(name).name: packed.read(name) for name in packed.namelist()}
        try:
            for name, data in files.items():
                (folder / name).write_bytes(data)
        except OSError:
            shutil.rmtree(folder)


def _pack(folder: Path, archive: Path) -> None:
    draft = archive.with_suffix(f".{secrets.token_hex(4)}.part")
    try:
        archive.parent.mkdir(parents=True, exist_ok=True)
        with ZipFile(draft, "w") as packed:
            for file in folder.glob("*.nb[ic]"):
                packed.writestr(file.name, file.read_bytes())
        draft.replace(archive)
    except OSError as error:
        _warn_once(archive.parents[1], error.strerror)
        with suppress(OSError):
            draft.unlink()


@cache
def _warn_once(root: Path, cause: str | None) -> None:
    logging.getLogger("adaf").warning(
        "compiled kernels cannot be kept in %s (%s), so each start will be slow; see ADAF_KERNEL_CACHE",
        root,
        cause,
    )


# Each thread's kernel that has been compiled, and that Numba saves before it next releases its lock.
_unsaved: dict[int, Any] = {}


class _Compilations(event.Listener):  # type: ignore[misc]
    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] in _archives:
            report_compiling()

    def on_end(self, happening: Any) -> None:
        if _archives.get(happening.data["dispatcher"]):
            _unsaved[threading.get_ident()] = happening.data["dispatcher"]


class _Releases(event.Listener):  # type: ignore[misc]
    def on_start(self, happening: Any) -> None:
        pass

    def on_end(self, happening: Any) -> None:
        dispatcher = _unsaved.pop(threading.get_ident(), None)
        if archive := _archives.get(dispatcher):
            _pack(Path(dispatcher.stats.cache_path), archive)


event.register("numba:compile", _Compilations())
event.register("numba:compiler_lock", _Releases())
