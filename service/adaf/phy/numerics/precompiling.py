"""Compiles kernels on the other cores, ahead of their use. Importing this loads no numerical library.

Numba compiles one function at a time in a process, so the work goes to other processes, and comes back
through the kernel cache. Whatever they fail to deliver is compiled here as usual.
"""

import gc
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from adaf.phy.numerics.kernel_files import cache_folder, listed

# Each takes about 300 MB, and with more the longest kernel sets the time.
_MOST_PROCESSES = 3
_REPORT_SECONDS = 2
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import work; work()"


class _Compilers:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[str] = []
        self._busy: set[str] = set()
        self._processes: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []
        self._total = 0

    def claim(self, entry: str) -> None:
        """Return once no other process is compiling `entry`, or will."""
        with self._changed:
            self.start()
            self._report()
            if entry in self._waiting:
                self._waiting.remove(entry)
            self._changed.wait_for(lambda: entry not in self._busy)

    def finish(self) -> None:
        for _, feeder in self._processes:
            while feeder.is_alive():
                self._report()
                feeder.join(_REPORT_SECONDS)

    def close(self) -> None:
        with self._changed:
            self._waiting.clear()
        for process, feeder in self._processes:
            process.kill()
            feeder.join()

    def start(self) -> None:
        from joblib import cpu_count

        if self._total:
            return
        self._waiting, folder = listed(), cache_folder()
        self._total = len(self._waiting)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            for _ in range(min(cpu_count() - 1, _MOST_PROCESSES) if os.access(folder, os.W_OK) else 0):
                process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, *sys.path],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                )
                feeder = threading.Thread(target=self._feed, args=(process,), daemon=True)
                self._processes.append((process, feeder))
                feeder.start()

    def _feed(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin
        assert process.stdout
        with process:
            alive = True
            while alive:
                with self._changed:
                    if not self._waiting:
                        return
                    entry = self._waiting.pop(0)
                    self._busy.add(entry)
                try:
                    process.stdin.write(f"{entry}\n".encode())
                    alive = bool(process.stdout.readline())
                except OSError:
                    alive = False
                with self._changed:
                    self._busy.remove(entry)
                    self._changed.notify_all()

    def _report(self) -> None:
        logger, done = logging.getLogger("adaf"), self._total - len(self._waiting) - len(self._busy)
        if logger.hasHandlers():
            logger.info("compiling kernels", extra={"fields": {"done": done, "of": self._total}})
        else:
            print(f"Compiling kernels for this and later runs: {done} of {self._total} done", file=sys.stderr)


_active: list[_Compilers] = []


@contextmanager
def precompiling() -> Iterator[None]:
    """Within this, the first kernel that the cache lacks sets other processes to work on the listed ones."""
    if _active:
        yield
        return
    _active.append(_Compilers())
    try:
        yield
    finally:
        _active.pop().close()


def expect_kernels() -> None:
    """Start that work now if the cache is empty, so that it overlaps the imports."""
    for compilers in _active if not any(cache_folder().glob("*.nbc")) else ():
        compilers.start()


def claim(entry: str) -> None:
    """Say that the cache lacks `entry`. It may have it when this returns."""
    for compilers in _active:
        compilers.claim(entry)


def await_kernels() -> None:
    """Return once the other processes have done all that they can."""
    for compilers in _active:
        compilers.finish()


def work() -> None:
    """Compile each entry that comes on standard input, and answer with an empty line."""
    gc.disable()
    from adaf.phy.numerics.entries import prepare

    for entry in sys.stdin:
        with suppress(Exception):
            prepare(entry)
        print(flush=True)
