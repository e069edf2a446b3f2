"""The partial LU of one dense front, with threshold pivoting.

The front is stored by rows of length `stride`. It has `TILE_ROWS` spare rows and `LANES` spare
columns of zeros, so that a tile may overlap its edge. ``U`` has the unit diagonal.
"""

import numpy as np
from numba.extending import register_jitable

from mol_rk.linalg.simd.vectors import LANES, item, load_from, splat, store_from

# So many rows of a tile, with vectors of eight, fill half the registers of AVX2.
TILE_ROWS = 4
# One pass over a front takes so many pivots. More make the work within a block dominate.
BLOCK = 16
# A pivot's least share of the largest entry in its row. More is safer, and delays more pivots.
_THRESHOLD = 1e-3


@register_jitable
def eliminate(
    front: np.ndarray,
    stride: int,
    size: int,
    candidates: int,
    rows: np.ndarray,
    columns: np.ndarray,
    units: np.ndarray,
    triangle: np.ndarray,
) -> int:
    """Eliminate as many of the first `candidates` rows as have a pivot, and return their number.

    `rows` and `columns` are the front's indices, and are exchanged with it. Entries are compared
    after multiplication by the `units` of their columns. `triangle` is work space.
    """
    k = end = 0
    while True:
        start, end = k, min(candidates, end + BLOCK)
        untried = end
        while k < untried and k < start + BLOCK:
            column = _pivot_column(front, k * stride, k, candidates, size, columns, units)
            if column < 0:
                untried -= 1
                _exchange(front, k * stride, untried * stride, 1, size)
                rows[k], rows[untried] = rows[untried], rows[k]
                continue
            if column != k:
                _exchange(front, k, column, stride, size)
                columns[k], columns[column] = columns[column], columns[k]
            inverse = splat(1.0 / item(front, k * stride + k))
            for j in range(k + 1, size, LANES):
                upper = load_from(front, k * stride + j) * inverse
                store_from(front, k * stride + j, upper)
                for row in range((k + 1) * stride, end * stride, stride):
                    left = splat(item(front, row + k))
                    store_from(front, row + j, load_from(front, row + j) - left * upper)
            k += 1
        _update(front, stride, size, start, k, end, triangle)
        if end == candidates and k == untried:
            return k


@register_jitable
def _pivot_column(
    front: np.ndarray,
    row: int,
    k: int,
    candidates: int,
    size: int,
    columns: np.ndarray,
    units: np.ndarray,
) -> int:
    """The diagonal if it is large enough, or else the largest candidate if that is, or else -1."""
    largest, best = 0.0, k
    diagonal = candidate = abs(item(front, row + k)) * item(units, item(columns, k))
    for j in range(k, size):
        entry = abs(item(front, row + j)) * item(units, item(columns, j))
        if entry > largest:
            largest = entry
            if j < candidates:
                candidate, best = entry, j
    if diagonal > _THRESHOLD * largest:
        return k
    return best if candidate > _THRESHOLD * largest else -1


@register_jitable
def _exchange(front: np.ndarray, a: int, b: int, step: int, count: int) -> None:
    for offset in range(0, count * step, step):
        front[a + offset], front[b + offset] = front[b + offset], front[a + offset]


@register_jitable
def _update(
    front: np.ndarray, stride: int, size: int, start: int, k: int, end: int, triangle: np.ndarray
) -> None:
    """Apply the pivots ``start:k`` to the rows from `end` on."""
    count = k - start
    width = (count + LANES - 1) // LANES * LANES
    for a in range(count):
        for b in range(width):
            above = item(front, (start + a) * stride + start + b) if a < b < count else 0.0
            triangle[np.uint64(a * BLOCK + b)] = above
    for r0 in range(end * stride, size * stride, TILE_ROWS * stride):
        r1, r2, r3 = r0 + stride, r0 + 2 * stride, r0 + 3 * stride
        for a in range(count - 1):
            for row in (r0 + start, r1 + start, r2 + start, r3 + start):
                left = splat(item(front, row + a))
                for b in range((a + 1) // LANES * LANES, width, LANES):
                    product = left * load_from(triangle, a * BLOCK + b)
                    store_from(front, row + b, load_from(front, row + b) - product)
        for j in range(k, size, LANES):
            c0, c1 = load_from(front, r0 + j), load_from(front, r1 + j)
            c2, c3 = load_from(front, r2 + j), load_from(front, r3 + j)
            for a in range(start, k):
                upper = load_from(front, a * stride + j)
                c0 = c0 - splat(item(front, r0 + a)) * upper
                c1 = c1 - splat(item(front, r1 + a)) * upper
                c2 = c2 - splat(item(front, r2 + a)) * upper
                c3 = c3 - splat(item(front, r3 + a)) * upper
            store_from(front, r0 + j, c0)
            store_from(front, r1 + j, c1)
            store_from(front, r2 + j, c2)
            store_from(front, r3 + j, c3)
