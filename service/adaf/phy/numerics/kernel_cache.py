"""Compiled kernels on disk. Whatever is wrong with the cache, the only cost is compiling again.

Numba's own cache raises on a short file or a full disk, runs damaged code unchecked, and will not read a
folder that it cannot write. This one keeps each signature in one file, behind its digest.
"""

import hashlib
import logging
import pickle
import secrets
import sys
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from adaf.phy.numerics.entries import entry_of
from adaf.phy.numerics.kernel_files import cache_folder
from adaf.phy.numerics.precompiling import claim

_DIGEST_BYTES = hashlib.sha256().digest_size

# How many signatures this process has taken from the cache, and how many it has had to compile.
counts = Counter(loaded=0, compiled=0)
# Those signatures as entries, in the order of their first use.
used: list[str] = []


class KernelCache:
    """What a Numba dispatcher asks of its cache, for one function."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.cache_path = cache_folder()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        entry, result = entry_of(self._function, signature), self._load(signature, context)
        if result is None:
            claim(entry)
            result = self._load(signature, context)
        counts["compiled" if result is None else "loaded"] += 1
        used.append(entry)
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        # Such code holds addresses in this process.
        if result.lifted or result.library.has_dynamic_globals:
            return
        path = self._file(signature, result.codegen)
        data = dumps((signature, result._reduce()))
        draft = path.with_suffix(f".{secrets.token_hex(4)}.part")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_digest(path, data) + data)
            draft.replace(path)
        except OSError as error:
            _warn_once(self.cache_path.parent, error.strerror)
            with suppress(OSError):
                draft.unlink()

    def _load(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            path = self._file(signature, context.codegen())
            data = path.read_bytes()
            if data[:_DIGEST_BYTES] == _digest(path, data[_DIGEST_BYTES:]):
                saved, payload = pickle.loads(data[_DIGEST_BYTES:])
                if saved == signature:
                    return CompileResult._rebuild(context, *payload)
        return None

    def _file(self, signature: Any, codegen: Any) -> Path:
        function, code = self._function, self._function.__code__
        source = (code.co_filename, code.co_firstlineno, code.co_code)
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        target = (numba.__version__, sys.implementation.cache_tag, codegen.magic_tuple())
        key = hashlib.sha256(repr((source, closure, str(signature), target)).encode()).hexdigest()
        return self.cache_path / f"{function.__name__}-{key[:24]}.nbc"


def _digest(path: Path, data: bytes) -> bytes:
    """It covers the name, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + data).digest()


@cache
def _warn_once(root: Path, cause: str | None) -> None:
    logging.getLogger("adaf").warning(
        "compiled kernels cannot be kept in %s (%s), so each start will be slow; see ADAF_KERNEL_CACHE",
        root,
        cause,
    )
