"""Eight float64 lanes, or sixteen float32 ones, as one Numba value.

LLVM does not vectorise small matrix algebra by itself: it cannot prove that so many arrays are
apart. With this type a kernel reads like scalar code and always compiles to vector instructions,
as wide as the processor has them. Sums keep a fixed order, so results do not depend on alignment.

Memory is addressed in slots: slot s of an array is its s-th 64 bytes, and its type sets the lanes'.
A complex value is a (real, imaginary) pair, and complex slot s is the real slots 2s and 2s + 1. No
index is checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from cfpipe.core.arrays import Floats
from cfpipe.core.compiling import inner

LANES = 8
Lanes = Any
Pair = tuple[Lanes, Lanes]

# Untyped, because callers leave out the first argument, which is Numba's typing context.
intrinsic: Any = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(name=f"Lanes({number})")
        self.number, self.count = number, 64 * LANES // number.bitwidth

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.count == LANES else ir.FloatType(), self.count)


_LANES = _LanesType(types.float64)
_PAIR = types.UniTuple(_LANES, 2)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(value, value, mask)


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any, lanes: Any) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, lanes.number)
    first = builder.insert_element(ir.Constant(lanes.vector, None), number, _INDEX(0))
    return _shuffle(builder, first, [0] * lanes.count)


def _lanewise(build: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """The signature and code of an intrinsic whose arguments are lanes, or numbers to spread."""
    lanes = next((kind for kind in kinds if isinstance(kind, _LanesType)), _LANES)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        typed = zip(signature.args, args, strict=True)
        return build(builder, *(_as_lanes(context, builder, *each, lanes) for each in typed))

    return (result or lanes)(*kinds), codegen


def _define(function: Any, instruction: str) -> None:
    """An operator on lanes. With `overload`, Numba would compile a function for each use of it."""

    def build(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=("contract",))

    def result_type(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, _LanesType)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, codegen = _lanewise(build, *signature.args)
        return codegen(context, builder, signature, args)

    extending.type_callable(function)(lambda context: result_type)
    for other in _LanesType, types.Number, types.Boolean:
        extending.lower_builtin(function, _LanesType, other)(lower)
        if other is not _LanesType:
            extending.lower_builtin(function, other, _LanesType)(lower)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """A number in every lane, in double precision."""
    return _lanewise(lambda builder, x: x, number)


@intrinsic
def like(_: Any, memory: Any, number: Any) -> Any:
    """The same in the precision of an array."""
    lanes = _LanesType(memory.dtype)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_lanes(context, builder, number, args[1], lanes)

    return lanes(memory, number), codegen


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        name = f"llvm.sqrt.v{value.count}f{value.number.bitwidth}"
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(x.type, [x.type]), name
        )
        return builder.call(root, [x])

    return _lanewise(build, value)


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest."""

    def build(builder: Any, x: Any, y: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), yes, no)

    return _lanewise(build, a, b, then, otherwise)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def build(builder: Any, x: Any) -> Any:
        count = step = x.type.count
        while step := step // 2:
            x = builder.fadd(x, _shuffle(builder, x, [(i + step) % count for i in range(count)]))
        return builder.extract_element(x, _INDEX(0))

    return _lanewise(build, value, result=value.number)


@intrinsic
def totals(_: Any, pair: Any) -> Any:
    """The sum over the lanes of each part of a pair, for little more than the cost of one."""
    result = types.UniTuple(types.float64, 2)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def interleaved(first: int) -> Any:
            order = [first + i - i % 2 + LANES * (i % 2) for i in range(LANES)]
            mask = ir.Constant(ir.VectorType(_INDEX, LANES), order)
            return builder.shuffle_vector(*cgutils.unpack_tuple(builder, args[0]), mask)

        x = builder.fadd(interleaved(0), interleaved(1))
        for step in (4, 2):
            x = builder.fadd(x, _shuffle(builder, x, [i + step & 7 for i in range(LANES)]))
        sums = [builder.extract_element(x, _INDEX(i)) for i in range(2)]
        return context.make_tuple(builder, result, sums)

    return result(pair), codegen


def _first_slot(context: Any, builder: Any, kind: Any, memory: Any) -> Any:
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return builder.bitcast(memory, _LanesType(kind.dtype).vector.as_pointer())


def _slots(context: Any, builder: Any, signature: Any, args: Any, count: int) -> list[Any]:
    base = _first_slot(context, builder, signature.args[0], args[0])
    first = builder.mul(args[1], args[1].type(count))
    return [builder.gep(base, [builder.add(first, first.type(i))]) for i in range(count)]


@intrinsic
def load(_: Any, memory: Any, slot: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_slots(context, builder, signature, args, 1)[0], align=8)

    return _LanesType(memory.dtype)(memory, types.intp), codegen


@intrinsic
def load_pair(_: Any, memory: Any, slot: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(at, align=8) for at in _slots(context, builder, signature, args, 2)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LanesType(memory.dtype), 2)(memory, types.intp), codegen


@intrinsic
def gather(_: Any, array: Any, first: Any, stride: Any, rows: Any) -> Any:
    """Elements first + stride × row of a flat array: lanes if it is real, and else a pair.

    `rows` has an entry for each lane. A negative one gives zero, and its element is not read.
    """
    width = 2 if isinstance(array.dtype, types.Complex) else 1

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        padding = cgutils.alloca_once_value(builder, ir.Constant(data.type.pointee, None))
        parts = [ir.Constant(_VECTOR, None)] * width
        listed = context.make_array(rows)(context, builder, args[3]).data
        for lane in range(LANES):
            row = builder.load(builder.gep(listed, [_INDEX(lane)]))
            offset = builder.add(args[1], builder.mul(args[2], row))
            inside = builder.icmp_signed(">=", row, row.type(0))
            value = builder.load(builder.select(inside, builder.gep(data, [offset]), padding))
            for i in range(width):
                number = builder.extract_value(value, i) if width == 2 else value
                parts[i] = builder.insert_element(parts[i], number, _INDEX(lane))
        return context.make_tuple(builder, _PAIR, parts) if width == 2 else parts[0]

    return (_PAIR if width == 2 else _LANES)(array, types.intp, types.intp, rows), codegen


@intrinsic
def store(_: Any, memory: Any, slot: Any, value: Any) -> Any:
    """Write lanes to a real slot, or a pair to a complex slot."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = (
            [args[2]] if isinstance(value, _LanesType) else cgutils.unpack_tuple(builder, args[2])
        )
        slots = _slots(context, builder, signature, args, len(parts))
        for part, at in zip(parts, slots, strict=True):
            builder.store(part, at, align=8)

    return types.none(memory, types.intp, value), codegen


@intrinsic
def registers(_: Any, unrolled: Any, spare: Any) -> Any:
    """Room for an n × n complex matrix, n = len(unrolled), that LLVM may keep in registers.

    For an empty tuple, whose n is not known when compiling, this is the array `spare`.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if len(unrolled) == 0:
            memory = _first_slot(context, builder, spare, args[1])
        else:
            with builder.goto_entry_block():
                memory = builder.alloca(ir.ArrayType(_VECTOR, 2 * len(unrolled) ** 2))
        return builder.bitcast(memory, context.get_value_type(spare.dtype).as_pointer())

    return types.CPointer(spare.dtype)(unrolled, spare), codegen


@inner()
def allocate_raw(slots: int) -> Floats:
    """Real slots that start on a cache line, so that no load straddles two."""
    memory = np.empty((slots + 1) * LANES)
    start = (64 - np.int64(memory.ctypes.data & 63)) // 8
    return memory[start : start + slots * LANES]


@inner()
def allocate(slots: int) -> Floats:
    """The same, filled with zeros."""
    memory = allocate_raw(slots)
    for slot in range(slots):
        store(memory, slot, spread(0.0))
    return memory


def aligned(*shape: int) -> Floats:
    """`allocate` for Python's side of a kernel."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


@inner(forceinline=True)
def zero() -> Pair:
    return spread(0.0), spread(0.0)


@inner(forceinline=True, _nrt=False)
def zero_like(memory: Floats) -> Pair:
    return like(memory, 0.0), like(memory, 0.0)


@inner(forceinline=True, _nrt=False)
def take(sums: Floats, slot: int) -> float:
    """The sum over a slot's lanes, which then start from zero again."""
    value = total(load(sums, slot))
    store(sums, slot, like(sums, 0.0))
    return value


@inner(forceinline=True)
def scaled(a: Pair, factor: Lanes) -> Pair:
    return a[0] * factor, a[1] * factor


@inner(forceinline=True)
def dot(a: Pair, b: Pair) -> Lanes:
    """Re(conj(a) b)."""
    return a[0] * b[0] + a[1] * b[1]


@inner(forceinline=True)
def add_product(start: Pair, a: Pair, b: Pair) -> Pair:
    """start + a b."""
    return start[0] + a[0] * b[0] - a[1] * b[1], start[1] + a[0] * b[1] + a[1] * b[0]


@inner(forceinline=True)
def add_inner(start: Pair, a: Pair, b: Pair) -> Pair:
    """start + conj(a) b."""
    return start[0] + a[0] * b[0] + a[1] * b[1], start[1] + a[0] * b[1] - a[1] * b[0]


@inner(forceinline=True)
def sub_product(start: Pair, a: Pair, b: Pair) -> Pair:
    """start − a b."""
    return start[0] - a[0] * b[0] + a[1] * b[1], start[1] - a[0] * b[1] - a[1] * b[0]


@inner(forceinline=True)
def sub_inner(start: Pair, a: Pair, b: Pair) -> Pair:
    """start − conj(a) b."""
    return start[0] - a[0] * b[0] - a[1] * b[1], start[1] - a[0] * b[1] + a[1] * b[0]
