"""A psycopg connection that gives up on a server that has gone silent.

A paused or hung server still acknowledges packets, so no TCP setting notices it, and psycopg would wait
for ever.
"""

import time
from collections.abc import Generator
from typing import Any, TypeVar

import psycopg
from psycopg.pq import TransactionStatus

Result = TypeVar("Result")

_SILENCE_SECONDS = 5.0
# A write may be waiting for a lock, and the server's own time-out for that comes first.
_SILENCE_SECONDS_IN_WRITE = 20.0


class WatchfulConnection(psycopg.Connection[Any]):
    def wait(self, gen: Generator[Any, Any, Result], *args: Any, **kwargs: Any) -> Result:
        return super().wait(self._watch(gen), *args, **kwargs)

    def _watch(self, steps: Generator[Any, Any, Result]) -> Generator[Any, Any, Result]:
        idle = self.pgconn.transaction_status == TransactionStatus.IDLE
        patience = _SILENCE_SECONDS if idle else _SILENCE_SECONDS_IN_WRITE
        try:
            wanted = next(steps)
            while True:
                asked = time.monotonic()
                # psycopg wakes us several times a second, with 0 if the socket is not ready.
                while not (ready := (yield wanted)):
                    if time.monotonic() - asked > patience:
                        self.pgconn.finish()
                        raise psycopg.OperationalError(f"the server was silent for {patience:g} s")
                wanted = steps.send(ready)
        except StopIteration as done:
            result: Result = done.value
            return result
