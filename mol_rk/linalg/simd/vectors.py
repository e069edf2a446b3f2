"""An eight-lane vector type for Numba.

Plain loops over the lanes run at half the speed. These are LLVM's portable vectors, which it
splits into as many registers as the machine needs. A row of an (n, 8) array is one vector, and
neighbouring lanes are the real and imaginary parts of one complex number.
"""

import operator
import platform
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

# Untyped, since callers leave out the first parameter of what it decorates.
intrinsic: Any = numba.extending.intrinsic

# A vector holds so many real numbers: four complex shifts.
LANES = 8
SLOTS = LANES // 2  # complex numbers in a vector
_INT = ir.IntType(32)
_SWAPPED = [1, 0, 3, 2, 5, 4, 7, 6]
_X86 = platform.machine().lower() in ("x86_64", "amd64")


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"mol_rk.Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def lane_array(rows: int, dtype: Any) -> np.ndarray:
    """Zeroed vectors that do not straddle cache lines."""
    size = rows * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, LANES)


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    row = context.cast(builder, args[1], signature.args[1], types.int64)
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


def _converted(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if source == target:
        return value
    convert = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
    return convert(value, context.get_value_type(Vector(target)))


def _shuffled(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT, LANES), lanes))


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, row), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = _converted(context, builder, args[2], vector.dtype, array.dtype)
        builder.store(value, _row_pointer(context, builder, signature, args), align=4)

    return types.void(array, row, vector), generate


def _entry_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [context.cast(builder, args[1], signature.args[1], types.int64)])


@intrinsic
def item(typing: Any, array: Any, offset: Any) -> Any:
    """``array.ravel()[offset]`` of a contiguous array, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_entry_pointer(context, builder, signature, args))

    return array.dtype(array, offset), generate


def emit_prefetch(builder: Any, pointer: Any, offset: int = 0) -> None:
    """Ask for the cache line `offset` bytes after `pointer`. It need not be a valid address."""
    address = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [_INT(offset)])
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])  # to read, into every cache, as data


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Start to bring a vector into the cache. The row may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, _row_pointer(context, builder, signature, args))

    return types.void(array, row), generate


@intrinsic
def load_from(typing: Any, array: Any, offset: Any) -> Any:
    """``array[offset:offset + 8]`` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type).as_pointer()
        pointer = _entry_pointer(context, builder, signature, args)
        return builder.load(builder.bitcast(pointer, vector), align=4)

    return Vector(array.dtype)(array, offset), generate


@intrinsic
def store_from(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _entry_pointer(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=4)

    return types.void(array, offset, Vector(array.dtype)), generate


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _converted(context, builder, args[0], vector.dtype, types.float64)

    return Vector(types.float64)(vector), generate


def repeated(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, number, _INT(0)), [0] * LANES)


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return Vector(number)(number), lambda _, builder, __, args: repeated(builder, args[0])


@intrinsic
def swap(typing: Any, vector: Any) -> Any:
    """Real and imaginary parts exchanged."""
    return vector(vector), lambda _, builder, __, args: _shuffled(builder, args[0], _SWAPPED)


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return reduce(
            builder.fadd, [builder.extract_element(args[0], _INT(k)) for k in range(LANES)]
        )

    return vector.dtype(vector), generate


def _signs(like: Any, even: float) -> Any:
    return ir.Constant(like.type, [even, -even] * SLOTS)


@intrinsic
def conjugate(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], _signs(args[0], 1.0))

    return vector(vector), generate


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """The absolute value of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.fabs.v{LANES}f{vector.dtype.bitwidth}"
        fabs = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(fabs, args)

    return vector(vector), generate


def _define(operation: Any, instruction: str) -> None:
    """Overload an operator for vectors.

    Numba names compiled code after ``__qualname__``. Where a call is not inlined, as under a
    profiler, cached functions that shared a name would be linked in each other's place.
    """

    def emit(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, b), generate

    def implementation(a, b):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        return emitted(a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]
        return implementation if isinstance(a, Vector) and a == b else None

    for function in emit, implementation, choose:
        function.__name__ = function.__qualname__ = f"{function.__name__}_{instruction}"
    emitted = intrinsic(emit)
    overload(operation, inline="never")(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))


def _real_and_imaginary(builder: Any, value: Any, even: float) -> tuple[Any, Any]:
    """Each part in both lanes of its slot, the second with signs that alternate from `even`."""
    re, im = (
        _shuffled(builder, value, [k - k % 2 + part for k in range(LANES)]) for part in (0, 1)
    )
    return re, builder.fmul(im, _signs(value, even))


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """The complex product. What depends on `a` alone is moved out of loops."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        re, im = _real_and_imaginary(builder, args[0], -1.0)
        swapped = _shuffled(builder, args[1], _SWAPPED)
        return multiply_add(builder, im, swapped, builder.fmul(re, args[1]))

    return (a(a, b), generate) if a == b else None


@intrinsic
def over_shifted(typing: Any, vector: Any, shift: Any, mass: Any, jac: Any) -> Any:
    """``vector / (shift · mass − jac)``, for real numbers `mass` and `jac`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        re, im = _real_and_imaginary(builder, args[1], 1.0)
        masses, jacs = repeated(builder, args[2]), repeated(builder, builder.fneg(args[3]))
        re, im = multiply_add(builder, re, masses, jacs), builder.fmul(im, masses)
        square = multiply_add(builder, re, re, builder.fmul(im, im))
        swapped = _shuffled(builder, args[0], _SWAPPED)
        product = multiply_add(builder, im, swapped, builder.fmul(re, args[0]))
        # The division waits for no neighbour's result, so it overlaps with the row's sum.
        return builder.fmul(product, builder.fdiv(square.type([1.0] * LANES), square))

    return vector(vector, shift, mass, jac), generate


@intrinsic
def set_float_mode(typing: Any, mode: Any) -> Any:
    """Switch on the control bits of a negative `mode`, or restore what an earlier call returned.

    Decaying tails reach float32's subnormal numbers, which x86 processors are very slow on.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return _INT(0)
        cell = cgutils.alloca_once(builder, _INT)
        pointer = builder.bitcast(cell, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(read, [pointer])
        old, wanted = builder.load(cell), context.cast(builder, args[0], mode, types.int32)
        adding = builder.icmp_signed("<", wanted, _INT(0))
        builder.store(builder.select(adding, builder.or_(old, builder.neg(wanted)), wanted), cell)
        builder.call(write, [pointer])
        return old

    return types.int32(mode), generate


# This asks `set_float_mode` to take subnormal numbers as zero, since they are very slow.
FLUSH_SUBNORMALS = -0x8040
