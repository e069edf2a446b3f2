"""The kernels of `smoothing` for several species, or for a mass that couples points.

Unknowns are stored point by point, `m` species to a point. The entries within a point are in
`inverse`, already shifted and inverted. `masses` is empty unless the mass matrix couples points.
Only the length of `species` is used: as part of its type, it lets the compiler unroll the blocks.
"""

import numpy as np

from mol_rk.linalg.simd.blocks import complex_one, fetch_ahead, invert_block
from mol_rk.linalg.simd.rows import add_row, spread_row
from mol_rk.linalg.simd.vectors import (
    FLUSH_SUBNORMALS,
    LANES,
    load,
    set_float_mode,
    splat,
    store,
    times,
    widen,
)

INVERT = "void({0}u4[::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], f4[:, ::1])"


def sweep(
    species: tuple[int, ...],
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    from_zero: bool,
) -> None:
    mode, size, shift = set_float_mode(FLUSH_SUBNORMALS), len(nodes) * len(species), load(shifts, 0)
    m, zero = len(species), splat(np.float32(0))
    totals = np.empty((m, LANES), np.float32)
    for k in range(len(nodes)):
        first = nodes[k] * m
        for a in range(m):
            r = k * m + a
            fetch_ahead(inverse, r, m, 1)
            total = add_row(load(b, first + a), starts, r, columns, values, x)
            if not from_zero:
                total = add_row(total, starts, size + r, columns, values, x)
            if len(masses):
                mass_sum = add_row(zero, starts, r, columns, masses, x)
                if not from_zero:
                    mass_sum = add_row(mass_sum, starts, size + r, columns, masses, x)
                total = total - times(shift, mass_sum)
            store(totals, a, total)
        for a in range(m):
            total = zero
            for c in range(m):
                total = total + times(load(totals, c), load(inverse, (k * m + a) * m + c))
            store(x, first + a, total)
    set_float_mode(mode)


def reduce(
    species: tuple[int, ...],
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
    parents: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    down: bool,
) -> None:
    mode, size = set_float_mode(FLUSH_SUBNORMALS), len(nodes) * len(species)
    m, zero = len(species), splat(np.float32(0))
    totals = np.empty((m, LANES), np.float32)
    for count in range(len(nodes)):
        k = np.uint32(len(nodes) - 1 - count if down else count)
        first, parent = nodes[k] * m, parents[k] * m
        if parent >= 0 and down:
            for a in range(m):
                total = add_row(load(x, first + a), starts, size + k * m + a, columns, values, x)
                store(coarse, parent + a, total)
                store(x, first + a, zero)
        elif parent >= 0:
            for a in range(m):
                store(x, first + a, load(coarse, parent + a))
        else:
            for a in range(m):
                if down:
                    store(totals, a, load(x, first + a))
                    store(x, first + a, zero)
                else:
                    store(totals, a, add_row(zero, starts, k * m + a, columns, values, x))
            for a in range(m):
                total = load(x, first + a)
                for c in range(m):
                    total = total + times(load(totals, c), load(inverse, (k * m + a) * m + c))
                store(x, first + a, total)
    set_float_mode(mode)


def reduce_border(
    species: tuple[int, ...],
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
    parents: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    down: bool,
    border: np.ndarray,
    first_ghost: int,
) -> None:
    mode, size, m = set_float_mode(FLUSH_SUBNORMALS), len(nodes) * len(species), len(species)
    for k in border:
        if (parents[k] >= 0) != down:
            continue
        for c in range(m):
            total, r = splat(np.float32(0)), size + k * m + c
            for p in range(starts[r], starts[r + 1]):
                if columns[p] >= first_ghost:
                    total = total + splat(values[p]) * load(x, columns[p])
            if down:
                store(coarse, parents[k] * m + c, load(coarse, parents[k] * m + c) + total)
                continue
            for a in range(m):
                change = times(total, load(inverse, (k * m + a) * m + c))
                store(x, nodes[k] * m + a, load(x, nodes[k] * m + a) + change)
    set_float_mode(mode)


def restrict(
    species: tuple[int, ...],
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    x: np.ndarray,
    parent_starts: np.ndarray,
    parents: np.ndarray,
    weights: np.ndarray,
    coarse: np.ndarray,
    share: np.ndarray,
) -> None:
    mode, size, shift = set_float_mode(FLUSH_SUBNORMALS), len(nodes) * len(species), load(shifts, 0)
    m, zero = len(species), splat(np.float32(0))
    for i in range(len(share)):
        store(share, i, zero)
    for k in range(len(nodes)):
        for a in range(m):
            r = size + k * m + a
            if starts[np.uint64(r)] != starts[np.uint64(r + 1)]:
                residual = add_row(zero, starts, r, columns, values, x)
                if len(masses):
                    mass_sum = add_row(zero, starts, r, columns, masses, x)
                    residual = residual - times(shift, mass_sum)
                spread_row(residual, parent_starts, nodes[k] * m + a, parents, weights, coarse)
    set_float_mode(mode)


def invert(
    species: tuple[int, ...],
    nodes: np.ndarray,
    mass: np.ndarray,
    jac: np.ndarray,
    shifts: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Invert each point's block in float64: fast reactions cancel in float32."""
    m = len(species)
    block, shift = np.empty((m * m, LANES)), widen(load(shifts, 0))
    one = complex_one()
    for k in range(len(nodes)):
        node = nodes[k]
        for a in range(m):
            for c in range(m):
                entry = shift * splat(mass[node, a, c]) - one * splat(jac[node, a, c])
                store(block, a * m + c, entry)
        invert_block(block, m)
        for c in range(m * m):
            store(inverse, k * m * m + c, load(block, c))
