"""The decorator that compiles a kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload

import numba

from adaf.phy.numerics.kernel_cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, nogil: bool = True) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, nogil: bool = True) -> Any:
    """Compile a function on first use, to run without the GIL, and cache the machine code on disk.

    A real division by zero gives infinity or NaN, as in NumPy, but a complex one raises.
    """
    if function is None:
        return partial(kernel, nogil=nogil)
    if numba.config.DISABLE_JIT:
        return function
    return cached(function, partial(numba.njit, nogil=nogil, fastmath=_FAST_MATH, error_model="numpy"))
