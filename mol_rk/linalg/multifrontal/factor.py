"""The numeric phase of Duff and Reid's multifrontal method.

Each front sums its entries of the matrix and the Schur complements of its children, eliminates
what it can, and leaves its own Schur complement on a stack. A row without a good pivot stays in
that complement, and so is delayed to the parent. Zeros on the diagonal therefore need no special
ordering, but the size of a front is known only when it is reached.
"""

import numpy as np
import scipy.sparse as sp
from numba.extending import register_jitable

from mol_rk.linalg.base import SingularShift, SolverTooSlow
from mol_rk.linalg.multifrontal.front import BLOCK, TILE_ROWS, eliminate
from mol_rk.linalg.multifrontal.panels import SUBSTITUTE, WIDTH, store_panel, substitute
from mol_rk.linalg.multifrontal.tree import AssemblyTree, Ordering, assembly_tree
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import LANES, item, lane_array, load_from, splat, store_from
from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.runtime.memory import fits

# The room for delayed pivots, as a multiple of what is needed without them. It doubles on demand.
_FIRST_ROOM = 1.5
# Beyond this multiple the ordering has lost its use, and SuperLU's own does better.
_MOST_ROOM = 12.0
# The kernel's codes of failure.
_SINGULAR = -1
_NO_ROOM = -2
_FACTOR = "i8({})".format(
    ", ".join(["i8[::1]"] * 4 + ["u4[::1]"] * 9 + ["f8[::1]"] * 7 + ["i8[:, ::1]", "i8[:, ::1]"])
)


class Factor:
    """Factors matrices on one pattern. Vectors are in the order of the tree's places."""

    def __init__(self, pattern: sp.csr_array, tree: AssemblyTree) -> None:
        self._tree, self._size = tree, pattern.shape[0]
        rows, columns = tree.place[row_indices(pattern)], tree.place[pattern.indices]
        fronts = len(tree.parent)
        owner = np.repeat(np.arange(fronts), np.diff(tree.starts))[np.minimum(rows, columns)]
        # The conversion is a counting sort of the entries by their front.
        one_a_row = np.ones(pattern.nnz, bool), owner, np.arange(pattern.nnz + 1)
        by_front = sp.csr_array(one_a_row, shape=(pattern.nnz, fronts)).tocsc()
        sources = by_front.indices
        children = np.bincount(tree.parent + 1, minlength=fronts + 1)[1:]
        self._structure = (
            *(a.astype(np.int64) for a in (tree.starts, children, tree.border, by_front.indptr)),
            *(a.astype(np.uint32) for a in (sources, rows[sources], columns[sources])),
        )
        self._kernel = compiled(_factor, _FACTOR)
        self._substitute = compiled(substitute, SUBSTITUTE)
        self._pattern = pattern.indptr.astype(np.uint32), pattern.indices.astype(np.uint32)
        self._equilibrate = compiled(
            _column_maxima, "void(u4[::1], u4[::1], f8[::1], f8[::1], f8[::1])"
        )
        self._allocate(_FIRST_ROOM)

    def _allocate(self, room: float) -> None:
        """Pages that stay untouched cost nothing."""
        tree, self._room = self._tree, room
        pivots, squares = np.diff(tree.starts), tree.border**2
        sizes, panels = pivots + tree.border, -(-pivots // WIDTH)
        values = WIDTH * (panels * (sizes + WIDTH) - WIDTH * panels * (panels - 1) // 2).sum()
        freed = np.bincount(tree.parent + 1, squares, len(squares) + 1)[1:]
        stack = np.cumsum(squares - freed).max()
        front = (sizes.max() + 2 * LANES) ** 2
        if room > _MOST_ROOM or (room > _FIRST_ROOM and not fits(8 * room * (values + front))):
            raise SolverTooSlow("the matrix needs pivoting far from the diagonal")
        self._lower, self._upper, self._front, self._stack = (
            np.empty(int(room * count) + LANES) for count in (values, values, front, stack + front)
        )
        self._rows, self._columns = np.empty((2, int(room * sizes.sum())), np.uint32)
        self._pivot_rows, self._pivot_columns = np.empty((2, WIDTH * self._size), np.uint32)
        self._all_panels = np.empty((self._size, 3), np.int64)

    def factor(self, values: np.ndarray, sizes: np.ndarray) -> None:
        """`values` lie on the pattern. `sizes` are the unknowns' units, in its order."""
        size, fronts = self._size, len(self._tree.parent)
        largest, units = np.zeros(size), np.empty(size)
        self._equilibrate(*self._pattern, values, sizes, largest)
        if not (largest > 0).all():
            raise SingularShift
        units[self._tree.place] = sizes / largest
        while True:
            indices = self._rows, self._columns, self._pivot_rows, self._pivot_columns
            count = self._kernel(
                *self._structure,
                *indices,
                *np.zeros((2, size), np.uint32),
                *(values, units, self._lower, self._upper, self._front, self._stack),
                np.empty(BLOCK * BLOCK),
                self._all_panels,
                np.empty((fronts, 3), np.int64),
            )
            if count == _SINGULAR:
                raise SingularShift
            if count != _NO_ROOM:
                self._panels = self._all_panels[:count]
                return
            self._allocate(2 * self._room)

    def solve(self, b: np.ndarray, x: np.ndarray, transpose: bool = False) -> None:
        """Solve for the lanes of `b`, which is overwritten. Both have one spare vector."""
        lower = self._lower, self._pivot_rows, self._rows
        upper = self._upper, self._pivot_columns, self._columns
        self._substitute(self._panels, *(upper + lower if transpose else lower + upper), b, x)


class MatrixFactor:
    """The factor of one scaled matrix, with SuperLU's ``solve`` for a real vector."""

    def __init__(self, matrix: sp.csr_array) -> None:
        size = matrix.shape[0]
        tree = assembly_tree(Ordering(abs(matrix).sign() + sp.eye_array(size, format="csr")).best)
        self._place, self._factor = tree.place, Factor(matrix, tree)
        self._factor.factor(matrix.data, np.ones(size))
        self._b, self._x = lane_array(size + 1, "f8"), lane_array(size + 1, "f8")

    def solve(self, rhs: np.ndarray, trans: str = "N") -> np.ndarray:
        self._b[self._place, 0] = rhs
        self._factor.solve(self._b, self._x, transpose=trans != "N")
        return self._x[self._place, 0]


def _column_maxima(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """With the columns multiplied by `sizes`, and then each row scaled to a largest entry of 1."""
    for i in range(len(sizes)):
        largest = 0.0
        for p in range(starts[i], starts[i + 1]):
            largest = max(largest, abs(values[p]) * sizes[columns[p]])
        for p in range(starts[i], starts[i + 1]):
            share = abs(values[p]) * sizes[columns[p]] / largest
            if share > out[columns[p]]:
                out[columns[p]] = share


def _factor(
    starts: np.ndarray,
    children: np.ndarray,
    borders: np.ndarray,
    entry_starts: np.ndarray,
    sources: np.ndarray,
    entry_rows: np.ndarray,
    entry_columns: np.ndarray,
    all_rows: np.ndarray,
    all_columns: np.ndarray,
    pivot_rows: np.ndarray,
    pivot_columns: np.ndarray,
    row_at: np.ndarray,
    column_at: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    front: np.ndarray,
    stack: np.ndarray,
    triangle: np.ndarray,
    panels: np.ndarray,
    waiting: np.ndarray,
) -> int:
    """Returns the number of panels, or a code of failure.

    `waiting` describes each Schur complement on the stack: where its indices start, its size, and
    how many of its first rows are delayed. `row_at` and `column_at` locate an index in the front.
    """
    listed = stored = stacked = depth = panel = 0
    for f in range(len(children)):
        first, end, oldest = starts[f], starts[f + 1], depth - children[f]
        candidates = end - first
        for child in range(oldest, depth):
            candidates += waiting[child, 2]
        size = candidates + borders[f]
        stride = size + LANES
        if listed + size > len(all_rows) or (size + TILE_ROWS) * stride + LANES > len(front):
            return _NO_ROOM

        # The indices are the front's own, then the delayed ones, and then its border.
        rows, columns = all_rows[listed : listed + size], all_columns[listed : listed + size]
        for j in range(end - first):
            rows[j] = columns[j] = first + j
        delayed, count = end - first, candidates
        for child in range(oldest, depth):
            at = waiting[child, 0]
            for p in range(at, at + waiting[child, 2]):
                rows[delayed], columns[delayed] = item(all_rows, p), item(all_columns, p)
                delayed += 1
        for child in range(oldest, depth):
            at = waiting[child, 0]
            for p in range(at + waiting[child, 2], at + waiting[child, 1]):
                count = _add_to_border(item(all_rows, p), end, rows, columns, count, row_at)
        for p in range(entry_starts[f], entry_starts[f + 1]):
            later = max(item(entry_rows, p), item(entry_columns, p))
            count = _add_to_border(later, end, rows, columns, count, row_at)
        for j in range(size):
            row_at[item(rows, j)] = column_at[item(columns, j)] = j

        for p in range(0, (size + TILE_ROWS) * stride, LANES):
            store_from(front, p, splat(0.0))
        for p in range(entry_starts[f], entry_starts[f + 1]):
            row, column = item(row_at, item(entry_rows, p)), item(column_at, item(entry_columns, p))
            front[np.uint64(np.int64(row) * stride + column)] = item(values, item(sources, p))
        while depth > oldest:
            depth -= 1
            at, width = waiting[depth, 0], waiting[depth, 1]
            stacked -= width * width
            for a in range(width):
                row = np.int64(item(row_at, item(all_rows, at + a))) * stride
                for b in range(width):
                    target = np.uint64(row + item(column_at, item(all_columns, at + b)))
                    front[target] += item(stack, stacked + a * width + b)

        done = eliminate(front, stride, size, candidates, rows, columns, units, triangle)
        if done < size and borders[f] == 0:
            return _SINGULAR
        for k in range(0, done, WIDTH):
            width, corner = min(WIDTH, done - k), k * stride + k
            following = stored + WIDTH * (WIDTH + size - k - width)
            if following > len(lower):
                return _NO_ROOM
            store_panel(front, corner, stride, 1, size - k, width, False, lower, stored)
            store_panel(front, corner, 1, stride, size - k, width, True, upper, stored)
            for a in range(WIDTH):
                pivot_rows[WIDTH * panel + a] = rows[k + a] if a < width else len(units)
                pivot_columns[WIDTH * panel + a] = columns[k + a] if a < width else len(units)
            panels[panel, 0], panels[panel, 1] = stored, listed + k + width
            panels[panel, 2] = listed + size
            stored, panel = following, panel + 1

        width = size - done
        if stacked + width * width + LANES > len(stack):
            return _NO_ROOM
        for a in range(width):
            for b in range(0, width, LANES):
                entries = load_from(front, (done + a) * stride + done + b)
                store_from(stack, stacked + a * width + b, entries)
        waiting[depth, 0], waiting[depth, 1] = listed + done, width
        waiting[depth, 2] = candidates - done
        listed, stacked, depth = listed + size, stacked + width * width, depth + 1
    return panel


@register_jitable
def _add_to_border(
    index: int, end: int, rows: np.ndarray, columns: np.ndarray, count: int, row_at: np.ndarray
) -> int:
    """Append an index from `end` on, unless it is among the first `count`. Returns their count.

    `row_at` may be out of date, so all of those first indices must have been written.
    """
    at = item(row_at, index)
    if index < end or (at < count and item(rows, at) == index):
        return count
    rows[count] = columns[count] = index
    row_at[index] = count
    return count + 1
