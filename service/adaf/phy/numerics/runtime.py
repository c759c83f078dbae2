"""Process-wide set-up for programs that own their process: the server and the commands."""

import ctypes
import platform

import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be limited)
from threadpoolctl import threadpool_limits

# glibc's numbers for the size from which a block gets its own mapping, and for the free memory that it keeps.
_M_MMAP_THRESHOLD, _M_TRIM_THRESHOLD = -3, -1
_MAPPED_FROM, _KEPT_FREE = 32 << 20, 128 << 20


def prepare_process() -> None:
    # The matrices are small, and BLAS's threads would fight the workers.
    threadpool_limits(1, user_api="blas")
    # Left alone, glibc hands a large frame's memory back, and the next frame waits to fault it in again.
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _MAPPED_FROM)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE)
