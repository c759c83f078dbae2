"""Lets whoever started long work stop it, between its stages and blocks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watcher: ContextVar[Callable[[], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(check: Callable[[], object]) -> Iterator[None]:
    """Have each `checkpoint` of this thread call `check`, which raises to stop the work."""
    token = _watcher.set(check)
    try:
        yield
    finally:
        _watcher.reset(token)


def checkpoint() -> None:
    if check := _watcher.get():
        check()
