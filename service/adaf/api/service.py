"""What one server process holds: its store, its threads and its readiness."""

import asyncio
import gc
import threading
import time

from starlette.requests import HTTPConnection

from adaf.api.intake import Intake
from adaf.api.logs import logger
from adaf.api.metrics import Metrics
from adaf.api.pools import MemoryBudget, Pool
from adaf.api.problems import HttpProblem
from adaf.api.scheduler import Scheduler
from adaf.api.settings import Settings
from adaf.phy.numerics import kernel_cache
from adaf.simulation.warmup import warm_kernels
from adaf.store.cells import CellStore


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.store = CellStore(
            settings.database or None,
            max_cells=settings.max_cells,
            cache_entries=settings.cache_entries,
            cache_bytes=settings.cache_bytes,
        )
        self.metrics = Metrics()
        self.intake = Intake(settings)
        self.memory = MemoryBudget(settings.max_memory_bytes)
        self.compute = Scheduler(settings, self.metrics.jobs)
        self.storage = Pool("storage", 4, 256, self.metrics.jobs)
        # Probes have threads of their own, so that a busy server is not taken for a broken one.
        self.probes = Pool("probes", 2, 64, self.metrics.jobs)
        self.streams, self.draining = 0, asyncio.Event()
        self._not_ready: str | None = "the kernels are being prepared; the first start compiles them"

    def start(self) -> None:
        """Warm the kernels in the background, so that `/healthz` answers meanwhile."""
        threading.Thread(target=self._warm, name="adaf-warm", daemon=True).start()

    def check_ready(self) -> None:
        self.store.check()
        if self._not_ready:
            raise HttpProblem(503, "starting", self._not_ready)

    def close(self) -> None:
        for pool in (self.compute, self.storage, self.probes):
            pool.close()
        self.store.close()

    def _warm(self) -> None:
        began = time.perf_counter()

        def reached(stage: str) -> None:
            # Numba leaves many objects, and each full collection over them would stall a request.
            gc.freeze()
            self._not_ready = None
            fields = {"ms": round(1000 * (time.perf_counter() - began)), **kernel_cache.counts()}
            logger.info(stage, extra={"fields": fields})

        try:
            warm_kernels(ready=lambda: reached("ready"))
        except Exception:
            logger.exception("the kernels could not be prepared")
            self._not_ready = "the kernels could not be prepared; the server's log has the cause"
        else:
            reached("kernels are warm")


def service_of(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service
