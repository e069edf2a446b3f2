"""The kernels of the V-cycle for one species and a diagonal mass, in float32.

A part's matrix has one row for each unknown, in the order in which `nodes` visits them. Of n
rows, row r holds ``J``'s entries at points visited earlier in ``starts[r]:starts[r + 1]``, and at
later ones in ``starts[n + r]:starts[n + r + 1]``. Row r of `own` is the diagonal of ``M`` and of
``J``: dividing by ``σ M − J`` each time is quicker than fetching a stored inverse.
"""

import numpy as np

from mol_rk.linalg.simd.rows import add_row, spread_row
from mol_rk.linalg.simd.vectors import (
    FLUSH_SUBNORMALS,
    load,
    over_shifted,
    set_float_mode,
    splat,
    store,
)

_LANES = "f4[:, ::1]"
_ROWS = "u4[::1], u4[::1], f4[::1]"
_MATRIX = f"{{0}}u4[::1], {_ROWS}, f4[::1], {_LANES}"
# The kernels for blocks take one more argument, in front.
SWEEP = f"void({_MATRIX}, {_LANES}, {_LANES}, {_LANES}, b1)"
REDUCE = f"void({_MATRIX}, {_LANES}, i4[::1], {_LANES}, {_LANES}, b1)"
BORDER = f"void({_MATRIX}, {_LANES}, i4[::1], {_LANES}, {_LANES}, b1, u4[::1], i8)"
RESTRICT = f"void({_MATRIX}, {_LANES}, {_ROWS}, {_LANES}, {_LANES})"
PROLONG = f"void({_ROWS}, {_LANES}, {_LANES})"


def sweep(
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    own: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    from_zero: bool,
) -> None:
    """Gauss-Seidel."""
    mode, size, shift = set_float_mode(FLUSH_SUBNORMALS), len(nodes), load(shifts, 0)
    for r in range(size):
        i = nodes[r]
        total = load(b, i)
        if not from_zero:
            total = add_row(total, starts, size + r, columns, values, x)
        total = add_row(total, starts, r, columns, values, x)
        store(x, i, over_shifted(total, shift, own[r, 0], own[r, 1]))
    set_float_mode(mode)


def reduce(
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    own: np.ndarray,
    parents: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    down: bool,
) -> None:
    """Eliminate the fine points from the right-hand side `x`, or substitute back, in place.

    `parents` gives each visited point's place on the coarse level, or −1.
    """
    mode, size, shift = set_float_mode(FLUSH_SUBNORMALS), len(nodes), load(shifts, 0)
    zero = splat(np.float32(0))
    if down:
        for k in range(size):
            r = np.uint64(size - 1 - k)
            i = nodes[r]
            if parents[r] < 0:
                store(x, i, over_shifted(load(x, i), shift, own[r, 0], own[r, 1]))
            else:
                total = add_row(load(x, i), starts, 2 * size - 1 - k, columns, values, x)
                store(coarse, parents[r], total)
                store(x, i, zero)
    else:
        for k in range(size):
            i = nodes[k]
            if parents[k] < 0:
                total = add_row(zero, starts, k, columns, values, x)
                store(x, i, load(x, i) + over_shifted(total, shift, own[k, 0], own[k, 1]))
            else:
                store(x, i, load(coarse, parents[k]))
    set_float_mode(mode)


def reduce_border(
    nodes: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    masses: np.ndarray,
    shifts: np.ndarray,
    own: np.ndarray,
    parents: np.ndarray,
    x: np.ndarray,
    coarse: np.ndarray,
    down: bool,
    border: np.ndarray,
    first_ghost: int,
) -> None:
    """Add the ghosts' terms, which `reduce` has left out of the rows `border`."""
    mode, size, shift = set_float_mode(FLUSH_SUBNORMALS), len(nodes), load(shifts, 0)
    for r in border:
        if (parents[r] >= 0) == down:
            total = splat(np.float32(0))
            for p in range(starts[size + r], starts[size + r + 1]):
                if columns[p] >= first_ghost:
                    total = total + splat(values[p]) * load(x, columns[p])
            if down:
                store(coarse, parents[r], load(coarse, parents[r]) + total)
            else:
                change = over_shifted(total, shift, own[r, 0], own[r, 1])
                store(x, nodes[r], load(x, nodes[r]) + change)
    set_float_mode(mode)


def restrict(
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
    """Restrict the residual after a sweep from zero, which only later points contribute to.

    `share` is this part's range of `coarse`. Other parents are ghosts, which start at zero.
    """
    mode, size, zero = set_float_mode(FLUSH_SUBNORMALS), len(nodes), splat(np.float32(0))
    for i in range(len(share)):
        store(share, i, zero)
    for r in range(size):
        if starts[np.uint64(size + r)] != starts[np.uint64(size + r + 1)]:
            residual = add_row(zero, starts, size + r, columns, values, x)
            spread_row(residual, parent_starts, nodes[r], parents, weights, coarse)
    set_float_mode(mode)


def prolong(
    starts: np.ndarray, parents: np.ndarray, weights: np.ndarray, coarse: np.ndarray, x: np.ndarray
) -> None:
    mode = set_float_mode(FLUSH_SUBNORMALS)
    for i in range(len(x)):
        store(x, i, add_row(load(x, i), starts, i, parents, weights, coarse))
    set_float_mode(mode)
