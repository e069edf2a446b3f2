"""Kernels that move a residual into lanes and a correction out of them, in one pass each.

They take a chunk of points at a time, in four sums that fit the registers of AVX2 and do not wait
for each other. The state's rows must be contiguous, and the small matrices come transposed and
padded to eight columns. `work` is a `lane_array` of `CHUNK` vectors.
"""

import numpy as np

from mol_rk.linalg.simd.tiles import load_run, store_run, transposed
from mol_rk.linalg.simd.vectors import (
    LANES,
    item,
    lane_sum,
    load,
    load_from,
    magnitude,
    prefetch,
    splat,
    store,
    widen,
)

# So many unknowns pass through the work space at a time, which stays in the cache.
CHUNK = 4 * LANES
# The lanes are prefetched this far ahead, two float32 vectors to a cache line. Further hides more
# of the wait for memory, and holds more of the cache.
_POINTS_AHEAD = 2 * CHUNK
_SMALL = "f8[:, ::1]"
GATHER = f"f8(f8[:, :], f8[:, :], {_SMALL}, {_SMALL}, u4[::1], f8[::1], {{0}}[:, ::1], {_SMALL})"
SCATTER = f"f8({{0}}[:, ::1], {_SMALL}, u4[::1], f8[::1], f8[::1], f8[:, :], {_SMALL})"


def gather(
    rhs: np.ndarray,
    mz: np.ndarray,
    coupling: np.ndarray,
    t_inverse: np.ndarray,
    place: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
) -> float:
    """``out[place] = scale · t_inverse (rhs − coupling mz)`` in float64. Returns ``Σ |out|``."""
    rows, size = rhs.shape
    total, whole = splat(0.0), size - size % CHUNK
    for start in range(0, whole, CHUNK):
        one, two, three = start + LANES, start + 2 * LANES, start + 3 * LANES
        for j in range(rows):
            a, b = load_run(rhs, j, start), load_run(rhs, j, one)
            c, d = load_run(rhs, j, two), load_run(rhs, j, three)
            for k in range(len(mz)):
                entry = splat(item(coupling, LANES * k + j))
                a, b = a - entry * load_run(mz, k, start), b - entry * load_run(mz, k, one)
                c, d = c - entry * load_run(mz, k, two), d - entry * load_run(mz, k, three)
            store(work, 4 * j, a * load_from(scale, start))
            store(work, 4 * j + 1, b * load_from(scale, one))
            store(work, 4 * j + 2, c * load_from(scale, two))
            store(work, 4 * j + 3, d * load_from(scale, three))
        for i in range(0, CHUNK, 4):
            a = b = c = d = splat(0.0)
            for j in range(rows):
                row, at = load(t_inverse, j), CHUNK * j + i
                a, b = a + splat(item(work, at)) * row, b + splat(item(work, at + 1)) * row
                c, d = c + splat(item(work, at + 2)) * row, d + splat(item(work, at + 3)) * row
            total = total + ((magnitude(a) + magnitude(b)) + (magnitude(c) + magnitude(d)))
            ahead = item(place, min(start + i + _POINTS_AHEAD, size - 1))
            prefetch(out, ahead)
            prefetch(out, ahead + 2)
            store(out, item(place, start + i), a)
            store(out, item(place, start + i + 1), b)
            store(out, item(place, start + i + 2), c)
            store(out, item(place, start + i + 3), d)
    for i in range(whole, size):
        a = splat(0.0)
        for j in range(rows):
            residual = rhs[j, i]
            for k in range(len(mz)):
                residual -= coupling[k, j] * mz[k, i]
            a = a + splat(residual * scale[i]) * load(t_inverse, j)
        total = total + magnitude(a)
        store(out, place[i], a)
    return lane_sum(total)


def scatter(
    x: np.ndarray,
    t_matrix: np.ndarray,
    place: np.ndarray,
    scale: np.ndarray,
    weights: np.ndarray,
    z: np.ndarray,
    work: np.ndarray,
) -> float:
    """``z += scale · t_matrix x[place]``. Returns the sum of the change's weighted squares."""
    rows, size = z.shape
    squares, rest, whole = splat(0.0), 0.0, size - size % CHUNK
    for start in range(0, whole, CHUNK):
        for part in range(4):
            at = start + LANES * part
            ahead = item(place, min(at + _POINTS_AHEAD, size - 1))
            for k in range(0, LANES, 2):
                prefetch(x, ahead + k)
            lanes = transposed(
                (
                    load(x, item(place, at)),
                    load(x, item(place, at + 1)),
                    load(x, item(place, at + 2)),
                    load(x, item(place, at + 3)),
                    load(x, item(place, at + 4)),
                    load(x, item(place, at + 5)),
                    load(x, item(place, at + 6)),
                    load(x, item(place, at + 7)),
                )
            )
            factors = load_from(scale, at)
            for k in range(LANES):
                store(work, 4 * k + part, widen(lanes[k]) * factors)
        for j in range(rows):
            a = b = c = d = splat(0.0)
            for k in range(LANES):
                entry = splat(item(t_matrix, LANES * k + j))
                a, b = a + entry * load(work, 4 * k), b + entry * load(work, 4 * k + 1)
                c, d = c + entry * load(work, 4 * k + 2), d + entry * load(work, 4 * k + 3)
            changes, sums = (a, b, c, d), splat(0.0)
            for part in range(4):
                at = start + LANES * part
                store_run(z, j, at, load_run(z, j, at) + changes[part])
                weighted = changes[part] * load_from(weights, at)
                sums = sums + weighted * weighted
            squares = squares + sums
    for i in range(whole, size):
        for j in range(rows):
            change = 0.0
            for k in range(LANES):
                change += t_matrix[k, j] * (x[place[i], k] * scale[i])
            z[j, i] += change
            rest += (change * weights[i]) ** 2
    return lane_sum(squares) + rest
