"""Kernels of a factorisation ``L D U`` in lanes, on a symmetric pattern and without pivoting.

Column j of ``L`` and row j of ``U`` share the positions ``starts[j]:starts[j + 1]``, whose other
index is in `others`. Row k of ``L`` has the columns ``reach[reach_starts[k]:reach_starts[k + 1]]``.
"""

import numpy as np

from mol_rk.linalg.simd.vectors import (
    LANES,
    conjugate,
    load,
    magnitude,
    splat,
    store,
    swap,
    times,
)

ROW_PATTERNS = "void(i4[::1], i4[::1], i8[::1], u4[::1])"
FACTOR = (
    "f8(i4[::1], u4[::1], f8[:, ::1], f8[:, ::1], i8[::1], u4[::1], i8[::1], u4[::1], "
    "f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])"
)
SUBSTITUTE = "void(i8[::1], u4[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])"


def row_patterns(
    indptr: np.ndarray, indices: np.ndarray, reach_starts: np.ndarray, reach: np.ndarray
) -> None:
    """Walk the elimination tree from each row's entries. With an empty `reach`, only count."""
    size = len(indptr) - 1
    parent, visited = np.empty(size, np.int64), np.empty(size, np.int64)
    count = 0
    for k in range(size):
        parent[k], visited[k] = -1, k
        for p in range(indptr[k], indptr[k + 1]):
            j = np.int64(indices[p])
            while visited[j] != k:
                visited[j] = k
                if len(reach):
                    reach[count] = j
                count += 1
                if parent[j] < 0:
                    parent[j] = k
                j = parent[j]
        reach_starts[k + 1] = count


def factor(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    shifts: np.ndarray,
    reach_starts: np.ndarray,
    reach: np.ndarray,
    starts: np.ndarray,
    others: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_pivots: np.ndarray,
    work: np.ndarray,
) -> float:
    """Factor row by row. Returns the growth of the pivots' terms over their diagonals.

    That is the 4-norm over the rows, which no single row can exceed, and costs less than a maximum.

    The pattern is the lower triangle with the diagonal last in each row. `values` holds, for each
    entry, ``M`` and ``J`` and then those of its mirror image. `work` is zero before and after.
    """
    size = len(indptr) - 1
    filled = np.empty(size, np.int64)
    shift, zero = load(shifts, 0), splat(0.0)
    one = (splat(1.0) + conjugate(splat(1.0))) * splat(0.5)
    growth = zero
    for k in range(size):
        filled[k] = starts[k]
        last = indptr[k + 1] - 1
        for p in range(indptr[k], last):
            store(work, 2 * indices[p], shift * splat(values[p, 0]) - one * splat(values[p, 1]))
            store(work, 2 * indices[p] + 1, shift * splat(values[p, 2]) - one * splat(values[p, 3]))
        pivot = shift * splat(values[last, 0]) - one * splat(values[last, 1])
        diagonal, terms = magnitude(pivot), zero
        for q in range(reach_starts[k], reach_starts[k + 1]):
            j = reach[q]
            left, top = load(work, 2 * j), load(work, 2 * j + 1)
            store(work, 2 * j, zero)
            store(work, 2 * j + 1, zero)
            end = filled[j]
            for p in range(starts[j], end):
                i = 2 * others[np.uint64(p)]
                store(work, i, load(work, i) - times(left, load(upper, p)))
                store(work, i + 1, load(work, i + 1) - times(top, load(lower, p)))
            left = times(load(inverse_pivots, j), left)
            store(lower, end, left)
            store(upper, end, times(load(inverse_pivots, j), top))
            filled[j] = end + 1
            term = times(left, top)
            pivot, terms = pivot - term, terms + magnitude(term)
        scale = splat(1.0) / (diagonal + swap(diagonal))
        pivot = pivot * scale  # so that its square cannot overflow
        squares = pivot * pivot
        inverse = conjugate(pivot) / (squares + swap(squares))
        store(inverse_pivots, k, inverse * scale)
        ratio = terms * scale
        ratio = ratio * ratio
        growth = growth + ratio * ratio + inverse * zero
    lanes = np.empty((1, LANES))
    store(lanes, 0, growth)
    total = 0.0
    for lane in range(LANES):
        total += lanes[0, lane]
    return total**0.25


def substitute(
    starts: np.ndarray,
    others: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    inverse_pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve in place."""
    size = len(x)
    for j in range(size):
        known = load(x, j)
        for p in range(starts[j], starts[j + 1]):
            i = others[np.uint64(p)]
            store(x, i, load(x, i) - times(load(lower, p), known))
    for j in range(size - 1, -1, -1):
        rest = times(load(inverse_pivots, j), load(x, j))
        for p in range(starts[j + 1] - 1, starts[j] - 1, -1):  # the newest unknown comes last
            rest = rest - times(load(upper, p), load(x, others[np.uint64(p)]))
        store(x, j, rest)
