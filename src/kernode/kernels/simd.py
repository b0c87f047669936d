"""Write a Numba kernel in explicit SIMD vectors.

LLVM does not vectorise across samples when the loop over time is the inner one. So a kernel here
is a Python function that runs once, at compile time, and whose arithmetic on ``Value`` objects
emits instructions. Vectors may span several registers; LLVM cuts them to fit any processor, and
the parts hide each other's latency. No fast-math flag is set.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernode.kernels.cost import REGISTER_BYTES
from kernode.kernels.jit import jit, source_digest

_INDEX = ir.IntType(64)


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _bits(kind: Any) -> int:
    element = _element(kind)
    if isinstance(element, ir.IntType):
        return element.width
    return 64 if isinstance(element, ir.DoubleType) else 32


def _operator(real: str, whole: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        operands = self.raw, self.like(other).raw
        emit = getattr(self.builder, whole if self.is_whole else real)
        return Value(self.builder, emit(*(operands[::-1] if reflected else operands)))

    return apply


def _comparison(symbol: str) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        emit = self.builder.icmp_signed if self.is_whole else self.builder.fcmp_ordered
        return Value(self.builder, emit(symbol, self.raw, self.like(other).raw))

    return apply


class Value:
    """A number or a vector of them. The other operand is broadcast to this one's type."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        self.is_whole = isinstance(_element(raw.type), ir.IntType)
        self.bits = _bits(raw.type)

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", reflected=True)
    __truediv__, __floordiv__ = _operator("fdiv", ""), _operator("", "sdiv")
    __mod__, __lshift__, __xor__ = _operator("", "srem"), _operator("", "shl"), _operator("", "xor")
    __lt__, __le__, __gt__ = _comparison("<"), _comparison("<="), _comparison(">")

    def __bool__(self) -> bool:
        raise TypeError("A Value is known only at run time. Use Program.when or Value.choose.")

    def __abs__(self) -> "Value":
        return self.call("fabs")

    def like(self, other: Any) -> "Value":
        """Return a Python number or a scalar ``Value`` in this type."""
        kind = self.raw.type
        if not isinstance(other, Value):
            return Value(self.builder, ir.Constant(kind, other))
        return other if other.raw.type == kind else other.broadcast(kind.count)

    def broadcast(self, lanes: int) -> "Value":
        """Return a vector with this scalar in every lane."""
        blank = ir.Constant(ir.VectorType(self.raw.type, lanes), ir.Undefined)
        first = Value(self.builder, self.builder.insert_element(blank, self.raw, _INDEX(0)))
        return first.pick([0] * lanes)

    def call(self, name: str, *others: Any) -> "Value":
        """Apply the LLVM intrinsic of that name to this value and the others."""
        kind, operands = self.raw.type, [self.raw, *(self.like(other).raw for other in others)]
        lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * len(operands)),
            f"llvm.{name}.{lanes}f{self.bits}",
        )
        return Value(self.builder, self.builder.call(function, operands))

    def fma(self, factor: Any, addend: Any) -> "Value":
        """Return ``self * factor + addend``, rounded once where the processor can."""
        return self.call("fmuladd", factor, addend)

    def choose(self, condition: "Value", other: Any) -> "Value":
        """Return ``other`` where ``condition`` holds, and this value elsewhere."""
        chosen = self.builder.select(condition.raw, self.like(other).raw, self.raw)
        return Value(self.builder, chosen)

    def at_most(self, limit: Any) -> "Value":
        """Return the smaller of the two; a NaN in this value stays."""
        limit = self._opaque(limit)
        return self.choose(self > limit, limit)

    def at_least(self, limit: Any) -> "Value":
        """Return the larger of the two; a NaN in this value stays."""
        limit = self._opaque(limit)
        return self.choose(self < limit, limit)

    def _opaque(self, limit: Any) -> Any:
        """Hide a zero from LLVM, which would use a comparison and a mask for one ``max``."""
        if self.is_whole or isinstance(limit, Value) or limit:
            return limit
        return Value(self.builder, _element(self.raw.type)(0.0)).call("arithmetic.fence")

    def converted(self, like: "Value") -> "Value":
        """Return this scalar in the floating-point type of ``like``."""
        if not self.is_whole and self.bits == like.bits:
            return self
        name = "sitofp" if self.is_whole else "fpext" if self.bits < like.bits else "fptrunc"
        return Value(self.builder, getattr(self.builder, name)(self.raw, _element(like.raw.type)))

    def reinterpret(self) -> "Value":
        """Return the bits of a vector of floats as integers, or the reverse."""
        real = ir.DoubleType() if self.bits == 64 else ir.FloatType()
        kind = ir.VectorType(real if self.is_whole else ir.IntType(self.bits), self.raw.type.count)
        return Value(self.builder, self.builder.bitcast(self.raw, kind))

    def any(self) -> "Value":
        """Return whether any lane of a comparison holds."""
        mask = self.builder.bitcast(self.raw, ir.IntType(self.raw.type.count))
        return Value(self.builder, self.builder.icmp_unsigned("!=", mask, mask.type(0)))

    def total(self) -> "Value":
        """Return the sum of the lanes, a power of two in number, in a fixed order."""
        folded = self
        while half := folded.raw.type.count // 2:
            folded = folded.pick(range(half)) + folded.pick(range(half, 2 * half))
        return Value(self.builder, self.builder.extract_element(folded.raw, _INDEX(0)))

    def pick(self, lanes: Any) -> "Value":
        """Return the vector of those lanes."""
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, self.raw, order))


Index = int | Value


def _raw_index(index: Index) -> Any:
    return index.raw if isinstance(index, Value) else _INDEX(index)


class Memory:
    """Consecutive numbers, or vectors of them, with no check of bounds."""

    def __init__(self, builder: Any, pointer: Any, kind: Any) -> None:
        self.builder, self.kind = builder, kind
        self.pointer = builder.bitcast(pointer, kind.as_pointer())

    def __add__(self, offset: Index) -> "Memory":
        return Memory(self.builder, self._address(offset), self.kind)

    def __getitem__(self, index: Index) -> Value:
        loaded = self.builder.load(self._address(index), align=_bits(self.kind) // 8)
        return Value(self.builder, loaded)

    def __setitem__(self, index: Index, value: Value | float) -> None:
        stored = Value(self.builder, ir.Constant(self.kind, None)).like(value)
        self.builder.store(stored.raw, self._address(index), align=_bits(self.kind) // 8)

    def choose(self, condition: Value | bool, other: "Memory") -> "Memory":
        """Return ``other`` if ``condition`` holds, and this memory otherwise."""
        if not isinstance(condition, Value):
            return other if condition else self
        chosen = self.builder.select(condition.raw, other.pointer, self.pointer)
        return Memory(self.builder, chosen, self.kind)

    def record(self, kind: Any, index: Index = 0) -> Any:
        """Return row ``index`` of a table whose columns are the fields of a named tuple."""
        row = self + index * len(kind._fields)
        return kind(*(row[column] for column in range(len(kind._fields))))

    def vectors(self, lanes: int) -> "Memory":
        """Return the same memory as vectors of that many lanes."""
        return Memory(self.builder, self.pointer, ir.VectorType(_element(self.kind), lanes))

    def numbers(self) -> "Memory":
        """Return the same memory as single numbers."""
        return Memory(self.builder, self.pointer, _element(self.kind))

    def _address(self, index: Index) -> Any:
        return self.builder.gep(self.pointer, [_raw_index(index)], inbounds=True)


class Program:
    """The control flow and the local memory of a kernel."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def loop(self, start: Index, stop: Index, plain: bool = False) -> Iterator[Value]:
        """Emit ``for index in range(start, stop)``; the Python body runs once.

        A value passes from one turn to the next only through ``local`` memory. LLVM neither
        unrolls nor vectorises a ``plain`` loop, which compiles faster and suits few turns.
        """
        first, last = _raw_index(start), _raw_index(stop)
        with cgutils.for_range(self.builder, last, start=first, intp=_INDEX) as turn:
            yield Value(self.builder, turn.index)
            latch = self.builder.block
        if plain:
            module = self.builder.module
            hints = ["llvm.loop.unroll.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]
            options = [module.add_metadata(hint) for hint in hints]
            # LLVM knows a loop's options by a first entry that points back at them.
            node = ir.MDValue(module, options, name=str(len(module.metadata)))
            node.operands = (node, *options)
            latch.terminator.set_metadata("llvm.loop", node)

    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Emit ``while condition()``; the Python body runs once."""
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().raw, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def provided(self, condition: Value | bool) -> Iterator[None]:
        """Emit the body of a ``for`` under a condition that may be known already."""
        if isinstance(condition, Value):
            with self.when(condition):
                yield
        elif condition:
            yield

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Emit ``if condition``."""
        with self.builder.if_then(condition.raw):
            yield

    def local(self, like: Memory | Value, count: int = 1) -> Memory:
        """Return ``count`` variables, which stay in registers if all indices are Python ints."""
        kind = like.kind if isinstance(like, Memory) else like.raw.type
        with self.builder.goto_entry_block():
            pointer = self.builder.alloca(ir.ArrayType(kind, count))
            pointer.align = 64
        return Memory(self.builder, pointer, kind)

    def lane_numbers(self, lanes: int) -> Value:
        """Return the vector ``0, 1, …, lanes - 1``."""
        return Value(self.builder, ir.Constant(ir.VectorType(_INDEX, lanes), list(range(lanes))))


def simd_kernel(write: Callable[..., None], variant: str) -> Callable[..., None]:
    """Return the kernel that ``write(program, *arguments)`` emits.

    The kernel takes C-contiguous arrays and integers, which ``write`` sees as ``Memory`` and
    ``Value``. ``variant`` names it in the cache, and must cover all that ``write`` depends on.
    """

    @intrinsic
    def body(_typing: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            def wrap(kind: Any, value: Any) -> Memory | Value:
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, value).data
                    return Memory(builder, data, context.get_data_type(kind.dtype))
                return Value(builder, context.cast(builder, value, kind, types.int64))

            write(Program(builder), *map(wrap, arguments, cgutils.unpack_tuple(builder, values[0])))
            return context.get_dummy_value()

        return types.none(arguments), emit

    def kernel(*arguments: Any) -> None:
        body(arguments)

    return jit(kernel, f"{variant} {REGISTER_BYTES} {source_digest(write)}")
