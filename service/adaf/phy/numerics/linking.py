"""Machine code for a kernel and all that it calls, optimised and emitted once.

Numba optimises and emits each function, and then does so again inside every caller, at every depth.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from llvmlite import binding, ir
from numba.core.cgutils import normalize_ir_text
from numba.core.codegen import JITCodeLibrary


class LateLibrary(JITCodeLibrary):  # type: ignore[misc]
    """One function's LLVM source, which stays as it is until something asks for its address."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._sources: list[str] = []
        self._defined: set[str] = set()
        self._callees: list[Any] = []
        self._environments: dict[str, Any] = {}

    @property
    def codegen(self) -> Any:
        """Numba writes a function's environment into its machine code, which must wait until there is any."""
        return self._codegen if self._finalized else SimpleNamespace(set_env=self._environments.__setitem__)

    def add_ir_module(self, ir_module: ir.Module) -> None:
        # Inlining matters for functions of scalars, which stand in loops that should vectorise. Those that
        # count references to arrays have loops of their own, and copies of them only take time to optimise.
        takes_arrays = "NRT_decref" in ir_module.globals
        for function in ir_module.functions:
            if not function.is_declaration:
                # Numba's shared helpers must stay private to each kernel, which may have built constants in.
                if function.linkage != "linkonce_odr":
                    self._defined.add(function.name)
                if takes_arrays and "alwaysinline" not in function.attributes:
                    function.attributes.add("noinline")
                    # The wrapper for Python is long, and only calls other functions.
                    if function.name.startswith("_ZN7cpython"):
                        function.attributes.add("optnone")
        self._sources.append(normalize_ir_text(str(ir_module)))

    def add_linking_library(self, library: Any) -> None:
        self._callees.append(library)

    def get_pointer_to_function(self, name: str) -> int:
        return int(super().get_pointer_to_function(name)) if name in self._defined else 0

    def finalize(self) -> None:
        module, reached = self._final_module, list(self._reached({self}))
        late = [library for library in reached if isinstance(library, LateLibrary)]
        for library in late:
            for source in library._sources:
                module.link_in(binding.parse_assembly(source))
        for function in module.functions:
            if not function.is_declaration and function.name not in self._defined:
                function.linkage = "internal"
        self._linking_libraries = [library for library in reached if library not in late]
        super().finalize()
        for library in late:
            for name, environment in library._environments.items():
                self._codegen.set_env(name, environment)

    def _reached(self, seen: set[Any]) -> Iterator[Any]:
        yield self
        for library in self._callees:
            if library not in seen:
                seen.add(library)
                yield from library._reached(seen) if isinstance(library, LateLibrary) else [library]

    def _optimize_final_module(self) -> None:
        """Remove the reference counts that would hinder the loop passes, and then run the usual ones."""
        first = binding.create_new_module_pass_manager()
        first.add_sroa_pass()
        first.add_simplify_cfg_pass()
        first.add_instruction_combine_pass()
        first.add_refprune_pass()
        first.run(self._final_module, self._codegen._pass_builder())
        usual, builder = self._codegen._module_pass_manager()
        usual.run(self._final_module, builder)
