"""The decorator that compiles a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core.registry import CPUDispatcher

from adaf.phy.numerics.compiler.pipeline import EntryCompiler, KernelCompiler
from adaf.phy.numerics.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS = {"nopython": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, signatures: list[str] | None = None, nogil: bool = True) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, signatures: list[str] | None = None, nogil: bool = True) -> Any:
    """Compile a function on first use, to run without the GIL, and cache the machine code on disk.

    With `signatures`, other kernels call those alone, and it is not compiled again for each layout.
    """
    if function is None:
        return lambda function: _compile(function, signatures or [], nogil)
    return _compile(function, [], nogil)


def _compile(function: Any, signatures: list[str], nogil: bool) -> Any:
    return function if numba.config.DISABLE_JIT else _Entry(function, signatures, nogil)


class _Entry(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Other kernels see a `_Callee` in its place."""

    def __init__(self, function: Any, signatures: list[str], nogil: bool) -> None:
        self._callee = _Callee(function, signatures)
        super().__init__(function, targetoptions=_OPTIONS | {"nogil": nogil}, pipeline_class=EntryCompiler)
        self._cache = KernelCache(function)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as kernels call it: with no wrapper for Python, and no machine code of its own."""

    def __init__(self, function: Any, signatures: list[str]) -> None:
        options = _OPTIONS | {"no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=KernelCompiler)
        self._stated = signatures

    def get_call_template(self, args: Any, kws: Any) -> Any:
        if self._stated and self._can_compile:
            for signature in self._stated:
                self.compile(signature)
            self.disable_compile()
        # Numba would compile it again for each constant that it is given.
        return super().get_call_template([numba.types.unliteral(kind) for kind in args], kws)
