"""The passes that a kernel goes through."""

import gc
from functools import cache
from types import CodeType
from typing import Any

from numba import types
from numba.core import typed_passes, untyped_passes
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.typing import signature

from adaf.phy.numerics.compiler.expressions import KernelLowering, own_result
from adaf.phy.numerics.linking import LateLibrary


class KernelCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(_REPLACED.get(kind, kind), text) for kind, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


class EntryCompiler(KernelCompiler):
    """For a kernel that Python calls. It and all that it calls become machine code together."""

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


@cache
class _RememberedTyping:
    """A typing context that works each answer out once. Inference asks again at every use, in every round."""

    def __init__(self, context: Any) -> None:
        self._context, self._calls = context, dict[Any, Any]()
        for name in ("resolve_getattr", "resolve_setitem"):
            setattr(self, name, cache(getattr(context, name)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = (function, *arguments, *dict(keywords).items())
        if key not in self._calls:
            own = None if keywords else own_result(self._context, function, arguments)
            usual = self._context.resolve_function_type
            self._calls[key] = signature(own, *arguments) if own else usual(function, arguments, keywords)
        return self._calls[key]


_step = register_pass(mutates_CFG=True, analysis_only=False)


@_step
class _Inference(typed_passes.NopythonTypeInference):  # type: ignore[misc]
    _name = "adaf_inference"

    def run_pass(self, state: Any) -> Any:
        usual, state.typingctx = state.typingctx, _RememberedTyping(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = usual


@_step
class _InlineClosures(untyped_passes.InlineClosureLikes):  # type: ignore[misc]
    _name = "adaf_inline_closures"

    def run_pass(self, state: Any) -> Any:
        nested = any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts)
        return nested and super().run_pass(state)


@_step
class _FuseArrayExpressions(typed_passes.NopythonRewrites):  # type: ignore[misc]
    _name = "adaf_fuse_array_expressions"

    def run_pass(self, state: Any) -> Any:
        on_arrays = any(
            getattr(node, "op", "") in ("binop", "unary") and isinstance(call.return_type, types.Array)
            for node, call in state.calltypes.items()
        )
        return on_arrays and super().run_pass(state)


@_step
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "adaf_lowering"
    lowering_class = KernelLowering


_REPLACED = {kind.__base__: kind for kind in (_Inference, _InlineClosures, _FuseArrayExpressions, _Lowering)}
