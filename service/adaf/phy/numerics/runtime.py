"""Process-wide set-up for programs that own their process: the server and the commands."""

import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be limited)
from threadpoolctl import threadpool_limits


def limit_blas_threads() -> None:
    """Give BLAS one thread. The matrices are small, and its threads would fight the workers."""
    threadpool_limits(1, user_api="blas")
