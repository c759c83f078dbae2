"""A digest of all the source that a kernel can hold: its module, and what that imports from its package."""

import hashlib
import re
from functools import cache
from pathlib import Path

# Parsing every module would add a tenth of a second to each start.
_IMPORT = re.compile(r"^[ \t]*(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


@cache
def source_digest(module: str, file: Path) -> str:
    root = file.parents[module.count(".") + (file.name == "__init__.py")]
    package = module.partition(".")[0]
    reached, waiting = {file}, [file]
    while waiting:
        new = _read(waiting.pop(), root, package)[1] - reached
        reached |= new
        waiting += new
    # Numba's files name the module, so the same text in another place is another kernel.
    digests = sorted(_read(path, root, package)[0] for path in reached)
    return hashlib.sha256(b"".join([module.encode(), *digests])).hexdigest()


@cache
def _read(file: Path, root: Path, package: str) -> tuple[bytes, frozenset[Path]]:
    """Return the file's own digest, and the files of the package that it imports."""
    source, names = file.read_bytes(), set()
    for parent, members, whole in _IMPORT.findall(source.decode(errors="replace")):
        if (parent or whole).partition(".")[0] == package:
            names.add(parent or whole)
            if root.joinpath(*parent.split(".")).is_dir():
                names.update(f"{parent}.{member}" for member in re.findall(r"\w+", members))
    stems = [root.joinpath(*name.split(".")) for name in names]
    files = (path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py"))
    return hashlib.sha256(source).digest(), frozenset(filter(Path.is_file, files))
