"""Vectors along the rows of the state, and the transposition of eight vectors."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from mol_rk.linalg.simd.vectors import LANES, Vector, emit_prefetch, intrinsic

_VECTOR = Vector(types.float64)
_RAW = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
# The processor does not foresee a walk along many rows at once. Asking further ahead hides more of
# the wait for memory, and holds more of the cache.
_BYTES_AHEAD = 1024


def _pointer(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    """Points at eight neighbouring float64 entries."""
    data = context.make_array(kind)(context, builder, array)
    element = cgutils.get_item_pointer(context, builder, kind, data, list(index))
    return builder.bitcast(element, _RAW.as_pointer())


@intrinsic
def load_run(typing: Any, array: Any, row: Any, start: Any) -> Any:
    """``array[row, start:start + 8]``, for an array whose rows are contiguous."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, *args)
        emit_prefetch(builder, pointer, _BYTES_AHEAD)
        return builder.load(pointer, align=8)

    return _VECTOR(array, types.intp, types.intp), generate


@intrinsic
def store_run(typing: Any, array: Any, row: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _pointer(context, builder, array, *args[:3]), align=8)

    return types.void(array, types.intp, types.intp, _VECTOR), generate


@intrinsic
def transposed(typing: Any, tile: Any) -> Any:
    """Of a tuple of eight vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, mask = cgutils.unpack_tuple(builder, args[0]), ir.VectorType(_INT, LANES)
        # Each round exchanges the blocks off the diagonal, which takes single instructions.
        for width in 4, 2, 1:
            low = [j + (LANES - width) * bool(j & width) for j in range(LANES)]
            for k in (k for k in range(LANES) if not k & width):
                rows[k], rows[k + width] = (
                    builder.shuffle_vector(rows[k], rows[k + width], mask(lanes))
                    for lanes in (low, [j + width for j in low])
                )
        return context.make_tuple(builder, tile, rows)

    return tile(tile), generate
