"""Small dense blocks whose entries are vectors of lanes, stored row by row in float64."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from mol_rk.linalg.simd.vectors import conjugate, load, prefetch, splat, store, swap, times

# Stored blocks are fetched so many vectors ahead of a sweep, which the processor is slow to do by
# itself. Further hides more of the wait for memory, and holds more of the cache.
_AHEAD = 64


@register_jitable(inline="always")
def complex_one() -> Any:
    return (splat(1.0) + conjugate(splat(1.0))) * splat(0.5)


@register_jitable(inline="always")
def fetch_ahead(blocks: np.ndarray, row: int, m: int, direction: int) -> None:
    """For a sweep in this `direction` that is at `row` of float32 `blocks`, two vectors a line."""
    if m > 1:
        for c in range(0, m, 2):
            prefetch(blocks, row * m + c + direction * _AHEAD)


@register_jitable(inline="always")
def invert_block(block: np.ndarray, m: int) -> None:
    """In place, by Gauss-Jordan elimination. Lanes cannot pivot separately, so none does."""
    for a in range(m):
        pivot = load(block, a * m + a)
        squares = pivot * pivot
        reciprocal = conjugate(pivot) / (squares + swap(squares))
        store(block, a * m + a, complex_one())
        for c in range(m):
            store(block, a * m + c, times(reciprocal, load(block, a * m + c)))
        for row in range(m):
            if row != a:
                multiple = load(block, row * m + a)
                store(block, row * m + a, splat(0.0))
                for c in range(m):
                    change = times(multiple, load(block, a * m + c))
                    store(block, row * m + c, load(block, row * m + c) - change)
