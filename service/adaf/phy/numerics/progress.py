"""Says that kernels are being compiled, which takes a while. Importing this loads no numerical library."""

import logging
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_REPORT_SECONDS = 3

_begun, _reported, _printing = 0, -math.inf, False


@contextmanager
def printing_progress() -> Iterator[None]:
    """Report on stderr meanwhile, unless the log already does."""
    global _printing
    before, _printing = _printing, True
    try:
        yield
    finally:
        _printing = before


def report_compiling() -> None:
    global _begun, _reported
    done, _begun = _begun, _begun + 1
    if time.monotonic() - _reported < _REPORT_SECONDS:
        return
    _reported, logger = time.monotonic(), logging.getLogger("adaf")
    if logger.isEnabledFor(logging.INFO):
        logger.info("compiling kernels", extra={"fields": {"done": done}})
    elif _printing:
        print(f"Compiling kernels for this and later runs: {done} so far", file=sys.stderr)
