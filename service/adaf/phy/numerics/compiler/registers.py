"""Variables, records and reference counts, with each load and each field's extraction written once."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.ir import Assign
from numba.core.lowering import Lower


class RegisterLowering(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        blocks = self.blocks.values()
        self._assignments = Counter(each.target.name for block in blocks for each in block.find_insts(Assign))
        self._labels = {block: label for label, block in self.blocks.items()}
        self._dominators = self.func_ir.variable_lifetime.cfg.dominators()
        self._known: dict[Any, tuple[int, Any]] = {}

    def pre_block(self, block: Any) -> None:
        self._label = self._labels[block]
        # The blocks that have surely run by now, whose values are therefore at hand.
        self._before = self._dominators.get(self._label, ())
        super().pre_block(block)

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        if any(target in self._before for target in block.terminator.get_targets()):
            # Unrolling a loop of unknown length takes a quarter of LLVM's time. It still vectorises.
            hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            loop = ir.MDValue(self.module, [], str(len(self.module.metadata)))
            loop.operands = (loop, hint)
            self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        super().storevar(value, name, argidx)
        if self._assignments[name] == 1:
            self._known[name] = self._label, value

    def loadvar(self, name: str) -> Any:
        label, value = self._known.get(name, (None, None))
        return value if label in self._before else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if self._model(self.typeof(name)).contains_nrt_meminfo():
            super().delvar(name)

    def incref(self, typ: Any, val: Any) -> None:
        self._count(super().incref, typ, val)

    def decref(self, typ: Any, val: Any) -> None:
        self._count(super().decref, typ, val)

    def _count(self, change: Callable[[Any, Any], None], kind: Any, value: Any) -> None:
        model = self._model(kind)
        if isinstance(kind, types.BaseTuple):
            for position, member in enumerate(kind):
                if self._model(member).contains_nrt_meminfo():
                    self._count(change, member, self._part(value, position))
        elif type(kind) is types.Array:
            change(model.get_type("meminfo"), self._part(value, model.get_field_position("meminfo")))
        elif model.contains_nrt_meminfo():
            change(kind, value)

    def _once(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        """Return a value that is at hand, or else make it. Instructions in `key` count by identity."""
        label, value = self._known.get(key, (None, None))
        if label not in self._before:
            self._known[key] = self._label, (value := make())
        return value

    def _part(self, record: Any, position: int) -> Any:
        while isinstance(record, ir.InsertValue) and len(record.indices) == 1:
            if record.indices[0] == position:
                return record.value
            record = record.aggregate
        return self._once((record, position), lambda: self.builder.extract_value(record, position))

    def _parts(self, record: Any) -> list[Any]:
        return [self._part(record, position) for position in range(len(record.type))]

    def _fields(self, variable: Any, *names: str) -> list[Any]:
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        # A method's value is that of its object.
        model = self._model(getattr(kind, "this", kind))
        return [self._part(value, model.get_field_position(name)) for name in names]

    def _record(self, kind: Any, *fields: Any) -> Any:
        value = self.context.get_value_type(kind)(ir.Undefined)
        for position, field in enumerate(fields):
            value = self.builder.insert_value(value, field, position)
        return value

    def _load(self, variable: Any, kind: Any) -> Any:
        return self._cast(self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        if source == target or not (isinstance(target, types.Complex) and isinstance(source, types.Number)):
            return self.context.cast(self.builder, value, source, target)
        part = target.underlying_float
        if isinstance(source, types.Complex):
            parts = (self._cast(each, source.underlying_float, part) for each in self._parts(value))
            return self._record(target, *parts)
        real = self._cast(value, source, part)
        return self._record(target, real, real.type(0))

    def _model(self, kind: Any) -> Any:
        return self.context.data_model_manager[kind]
