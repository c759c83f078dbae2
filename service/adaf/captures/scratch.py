"""Temporary folders that do not pile up when their process is killed.

Each is locked while it is in use. The system drops the lock with the process, so `sweep` can tell the
abandoned ones, whichever server or container they came from.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = "adaf-scratch-"


@contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[Path]:
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="adaf-new-", dir=parent))
        stack.callback(lambda: shutil.rmtree(folder, ignore_errors=True))
        with suppress(OSError):  # Not every file system has locks.
            stack.enter_context(_locked(folder))
            # Only now may a sweep see it.
            folder = folder.rename(folder.with_name(_PREFIX + os.urandom(12).hex()))
        yield folder


def discard(folder: Path) -> None:
    """Remove a folder on behalf of its process, if it is one of these."""
    if folder.name.startswith(_PREFIX):
        shutil.rmtree(folder, ignore_errors=True)


def sweep(parent: str | None = None) -> None:
    """Remove this user's abandoned folders."""
    with suppress(OSError):
        for folder in Path(parent or tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError), _locked(folder):
                shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        raise OSError("folders cannot be locked")
    import fcntl

    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.fstat(handle).st_uid != os.geteuid():
            raise PermissionError(folder)
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(handle)
