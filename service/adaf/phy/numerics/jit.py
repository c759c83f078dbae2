"""The decorator that compiles a kernel."""

import gc
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from adaf.phy.numerics.kernel_cache import KernelCache
from adaf.phy.numerics.linking import LateLibrary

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
        super().__init__(function, targetoptions=_OPTIONS | {"nogil": nogil}, pipeline_class=_EntryCompiler)
        self._cache = KernelCache(function)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as kernels call it: with no wrapper for Python, and no machine code of its own."""

    def __init__(self, function: Any, signatures: list[str]) -> None:
        super().__init__(function, targetoptions=_OPTIONS | {"no_cpython_wrapper": True})
        self._stated = signatures

    def get_call_template(self, args: Any, kws: Any) -> Any:
        if self._stated and self._can_compile:
            for signature in self._stated:
                self.compile(signature)
            self.disable_compile()
        # Numba would compile it again for each constant that it is given.
        return super().get_call_template([numba.types.unliteral(kind) for kind in args], kws)


class _EntryCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, func: Any) -> Any:
        # Numba's compiler lock is held, so no one else's function is compiled into such a library.
        codegen, collecting = self.state.targetctx.codegen(), gc.isenabled()
        usual, codegen._library_class = codegen._library_class, LateLibrary
        # Looking for garbage among the compiler's objects would add a tenth to its time.
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            codegen._library_class = usual
            if collecting:
                gc.enable()
