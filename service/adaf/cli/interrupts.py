"""Ctrl-C ends a run at the next slot or frame, so that its summary and its files are whole."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from adaf.captures.feeds import Watch

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def watching(timeout_s: float | None) -> Iterator[Watch]:
    """The first SIGINT or SIGTERM sets `stopped`. A second one acts as it would have."""
    stopped = threading.Event()
    usual: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def stop(*_: Any) -> None:
        stopped.set()
        restore()

    if threading.current_thread() is threading.main_thread():
        usual = {number: signal.signal(number, stop) for number in _SIGNALS}
    try:
        yield Watch(tell, stopped.is_set, timeout_s)
    finally:
        restore()


def tell(message: str) -> None:
    tqdm.write(message, sys.stderr)


def print_line(line: str, at_once: bool) -> None:
    """Print a result, above any progress bar."""
    if sys.stdout.isatty():
        tqdm.write(line, sys.stdout)
    else:
        print(line, flush=at_once)
