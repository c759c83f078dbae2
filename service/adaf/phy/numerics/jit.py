"""The decorator that compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba

from adaf.phy.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, signatures: list[str] | None = None, nogil: bool = True) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, signatures: list[str] | None = None, nogil: bool = True) -> Any:
    """Compile a function on first use, to run without the GIL, and cache the machine code on disk.

    With `signatures` it is compiled at once, and not again for each layout or constant it is called with.
    """
    if function is None:
        return lambda function: _compile(function, signatures, nogil)
    return _compile(function, None, nogil)


def _compile(function: Any, signatures: list[str] | None, nogil: bool) -> Any:
    compiled = numba.njit(nogil=nogil, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(
        function
    )
    if numba.config.DISABLE_JIT:
        return compiled
    compiled._cache = KernelCache(function)
    if signatures:
        for signature in signatures:
            compiled.compile(signature)
        compiled.disable_compile()
    return compiled
