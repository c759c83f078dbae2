"""A psycopg connection that gives up on a server that has gone silent.

A paused or hung server still acknowledges packets, so no TCP setting notices it, and psycopg would wait
for ever.
"""

import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from psycopg.pq import TransactionStatus

Result = TypeVar("Result")

_SILENCE_SECONDS = 5.0
# A write may be waiting for a lock, and the server's own time-out for that comes first.
_SILENCE_SECONDS_IN_WRITE = 20.0
_CANCEL_SECONDS = 1.0


class WatchfulConnection(psycopg.Connection[Any]):
    def wait(self, gen: Generator[Any, Any, Result], *args: Any, **kwargs: Any) -> Result:
        return super().wait(self._watch(gen), *args, **kwargs)

    def _watch(self, steps: Generator[Any, Any, Result]) -> Generator[Any, Any, Result]:
        idle = self.pgconn.transaction_status == TransactionStatus.IDLE
        patience = _SILENCE_SECONDS if idle else _SILENCE_SECONDS_IN_WRITE
        cancelled = False
        try:
            wanted = next(steps)
            while True:
                deadline = time.monotonic() + patience
                # psycopg wakes us several times a second, with 0 if the socket is not ready.
                while not (ready := (yield wanted)):
                    if time.monotonic() < deadline:
                        continue
                    if cancelled or not self._ask_to_cancel():
                        self.pgconn.finish()
                        raise psycopg.OperationalError(f"the server was silent for {patience:g} s")
                    cancelled, deadline = True, time.monotonic() + _CANCEL_SECONDS
                wanted = steps.send(ready)
        except psycopg.errors.QueryCanceled:
            if not cancelled:
                raise
            raise psycopg.OperationalError(
                f"a query got no answer in {patience:g} s; another program may have locked the tables"
            ) from None
        except StopIteration as done:
            result: Result = done.value
            return result

    def _ask_to_cancel(self) -> bool:
        """A server that waits for a lock does not notice a closed socket, and would keep its connection."""
        # Before libpq 17, the request could itself wait for ever.
        if psycopg.capabilities.has_cancel_safe():
            with suppress(psycopg.Error):
                self.cancel_safe(timeout=_CANCEL_SECONDS)
                return True
        return False
