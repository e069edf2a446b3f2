"""How the factors are stored, and the substitutions with them.

``L`` and ``Uᵀ`` have the same layout, so exchanging the two gives the transposed solve. Each is a
sequence of panels of `WIDTH` columns, with the entries of a row together. A panel starts with its
square diagonal block, whose diagonal is inverted. Its record in `panels` holds the start of its
values, and the range in `indices` of the rows below that block. `pivots` holds the block's own
rows. A short panel is filled up with zeros, and with one more index than there are unknowns.
"""

import numpy as np
from numba.extending import register_jitable

from mol_rk.linalg.simd.vectors import item, load, splat, store

# The substitution holds this many vectors in registers.
WIDTH = 4
_TRIANGLE = "f8[::1], u4[::1], u4[::1]"
SUBSTITUTE = f"void(i8[:, ::1], {_TRIANGLE}, {_TRIANGLE}, f8[:, ::1], f8[:, ::1])"


@register_jitable
def store_panel(
    front: np.ndarray,
    corner: int,
    down: int,
    across: int,
    height: int,
    width: int,
    unit_diagonal: bool,
    values: np.ndarray,
    start: int,
) -> None:
    """Copy the panel at `corner` of a front, whose rows and columns have these strides."""
    for a in range(WIDTH):
        for b in range(WIDTH):
            entry = item(front, corner + a * down + b * across) if b <= a < width else 0.0
            if a == b < width:
                entry = 1.0 if unit_diagonal else 1.0 / entry
            values[np.uint64(start + a * WIDTH + b)] = entry
    for a in range(width, height):
        for b in range(WIDTH):
            entry = item(front, corner + a * down + b * across) if b < width else 0.0
            values[np.uint64(start + (WIDTH + a - width) * WIDTH + b)] = entry


def substitute(
    panels: np.ndarray,
    lower: np.ndarray,
    pivot_rows: np.ndarray,
    rows: np.ndarray,
    upper: np.ndarray,
    pivot_columns: np.ndarray,
    columns: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve for the eight lanes of `b`, which is overwritten. Both have one spare vector."""
    store(b, len(b) - 1, splat(0.0))
    for panel in range(len(panels)):
        v, first, end = (
            item(panels, 3 * panel),
            item(panels, 3 * panel + 1),
            item(panels, 3 * panel + 2),
        )
        i0, i1 = item(pivot_rows, WIDTH * panel), item(pivot_rows, WIDTH * panel + 1)
        i2, i3 = item(pivot_rows, WIDTH * panel + 2), item(pivot_rows, WIDTH * panel + 3)
        y0 = load(b, i0) * splat(item(lower, v))
        y1 = (load(b, i1) - splat(item(lower, v + 4)) * y0) * splat(item(lower, v + 5))
        y2 = load(b, i2) - splat(item(lower, v + 8)) * y0 - splat(item(lower, v + 9)) * y1
        y2 = y2 * splat(item(lower, v + 10))
        y3 = load(b, i3) - splat(item(lower, v + 12)) * y0 - splat(item(lower, v + 13)) * y1
        y3 = (y3 - splat(item(lower, v + 14)) * y2) * splat(item(lower, v + 15))
        store(b, i0, y0)
        store(b, i1, y1)
        store(b, i2, y2)
        store(b, i3, y3)
        v += WIDTH * WIDTH
        for p in range(first, end):
            i = item(rows, p)
            rest = load(b, i) - splat(item(lower, v)) * y0 - splat(item(lower, v + 1)) * y1
            store(b, i, rest - splat(item(lower, v + 2)) * y2 - splat(item(lower, v + 3)) * y3)
            v += WIDTH
    for panel in range(len(panels) - 1, -1, -1):
        v, first, end = (
            item(panels, 3 * panel),
            item(panels, 3 * panel + 1),
            item(panels, 3 * panel + 2),
        )
        y0 = load(b, item(pivot_rows, WIDTH * panel))
        y1 = load(b, item(pivot_rows, WIDTH * panel + 1))
        y2 = load(b, item(pivot_rows, WIDTH * panel + 2))
        y3 = load(b, item(pivot_rows, WIDTH * panel + 3))
        for p in range(end - 1, first - 1, -1):  # memory is read in one direction throughout
            known, w = load(x, item(columns, p)), v + (WIDTH + p - first) * WIDTH
            y0, y1 = y0 - splat(item(upper, w)) * known, y1 - splat(item(upper, w + 1)) * known
            y2, y3 = y2 - splat(item(upper, w + 2)) * known, y3 - splat(item(upper, w + 3)) * known
        y3 = y3 * splat(item(upper, v + 15))
        y2 = (y2 - splat(item(upper, v + 14)) * y3) * splat(item(upper, v + 10))
        y1 = y1 - splat(item(upper, v + 13)) * y3 - splat(item(upper, v + 9)) * y2
        y1 = y1 * splat(item(upper, v + 5))
        y0 = y0 - splat(item(upper, v + 12)) * y3 - splat(item(upper, v + 8)) * y2
        y0 = (y0 - splat(item(upper, v + 4)) * y1) * splat(item(upper, v))
        store(x, item(pivot_columns, WIDTH * panel), y0)
        store(x, item(pivot_columns, WIDTH * panel + 1), y1)
        store(x, item(pivot_columns, WIDTH * panel + 2), y2)
        store(x, item(pivot_columns, WIDTH * panel + 3), y3)
