"""An entry names a kernel that Python calls, and its arguments' types, so that it can be compiled alone.

It is a line of JSON in `entries.jsonl`, which `python -m benchmarks.startup --write` renews.
"""

import json
from pkgutil import resolve_name
from typing import Any

from numba import types


def entry_of(function: Any, arguments: Any) -> str:
    return json.dumps([_path(function), *map(_written, arguments)])


def prepare(entry: str) -> None:
    """Load a kernel from the cache, or else compile it."""
    path, *arguments = json.loads(entry)
    kernel = resolve_name(path)
    if hasattr(kernel, "compile"):  # With NUMBA_DISABLE_JIT it is a plain function.
        kernel.compile(tuple(map(_read, arguments)))


def _path(named: Any) -> str:
    return f"{named.__module__}:{named.__qualname__}"


def _written(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout} {'rw' if kind.mutable else 'r'}"
    if isinstance(kind, types.BaseNamedTuple):
        return {_path(kind.instance_class): [*map(_written, kind)]}
    return [*map(_written, kind)] if isinstance(kind, types.BaseTuple) else str(kind)


def _read(written: Any) -> Any:
    if isinstance(written, dict):
        ((path, fields),) = written.items()
        return types.BaseTuple.from_types([*map(_read, fields)], resolve_name(path))
    if isinstance(written, list):
        return types.BaseTuple.from_types([*map(_read, written)])
    name, *array = written.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(array[0]), array[1], readonly=array[2] == "r") if array else scalar
