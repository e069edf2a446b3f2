"""Guesses from the diagonals on which known entries lie, as those of a stencil on a grid do."""

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.structure.lattice import grid_strides

# Diagonals are guessed only up to this many. Each costs a call, and memory for a whole column.
_MOST_DIAGONALS = 160
# An offset that occurs this often in a sample is a diagonal, and not chance.
_ENTRIES_PER_OFFSET = 8
# An offset belongs to the stencil, and not to the edges of a grid, from this share of the entries
# of the fullest one. A higher share would miss the diagonals of one species among several.
_STENCIL_SHARE = 0.2
# The share of a sample that such offsets must cover. With less, guessing only delays group testing.
_REGULAR_SHARE = 0.9
# Every offset of a sample is guessed if there are no more than this many rare ones.
_RARE_OFFSETS = 12
# A diagonal is completed from this many entries on. Fewer would spread a lone coupling.
_LEAST_ENTRIES = 4
# Entries lie on diagonals if `_REGULAR_SHARE` of them need only so many for each of a row's.
_SPREAD = 3
# From this many, entries show that they lie on diagonals whatever the rest does, as the reactions
# between species do on an irregular mesh. Fewer may do so by chance.
_TELLING_ENTRIES = 32
# Completion may multiply the entries by this, counting at least four to a row. More fills the
# diagonals of many species, at the price of false entries.
_MOST_GROWTH = 2.5


def likely_offsets(rows: np.ndarray, columns: np.ndarray, on_grid: bool) -> np.ndarray | None:
    """Return the diagonals, as column minus row, of a sample of entries; None if it has none.

    A rare offset is taken for a diagonal too, if the mesh may be a grid.
    """
    offsets, counts = np.unique(columns - rows, return_counts=True)
    common = counts >= _ENTRIES_PER_OFFSET
    if on_grid and np.count_nonzero(~common) <= _RARE_OFFSETS + np.count_nonzero(common):
        common[:] = True
    if counts[common].sum() < _REGULAR_SHARE * rows.size or common.sum() > _MOST_DIAGONALS:
        return None
    return offsets[common]


def diagonal_pattern(n: int, offsets: np.ndarray) -> sp.csr_array:
    """Return the pattern of the whole diagonals at the sorted `offsets`."""
    rows = np.arange(n, dtype=np.int32)
    columns = rows[:, None] + offsets.astype(np.int32)
    indices = columns[columns.view(np.uint32) < n]
    edges = np.bincount(np.maximum(0, -offsets), minlength=n + 1)
    edges -= np.bincount(np.minimum(n, n - offsets), minlength=n + 1)
    indptr = np.append(0, edges[:n].cumsum().cumsum()).astype(np.int32)
    return sp.csr_array((np.ones(indices.size, dtype=bool), indices, indptr), shape=(n, n))


def periodic_stencil(named: sp.csr_array) -> sp.csr_array | None:
    """Continue the common diagonals of `named` across the edges of a periodic grid.

    Returns None unless `named` has other entries too, and that explains nearly all of them.
    """
    n, rows = named.shape[0], row_indices(named)
    offsets, kinds, counts = np.unique(
        named.indices - rows, return_inverse=True, return_counts=True
    )
    stencil = offsets[counts >= max(_ENTRIES_PER_OFFSET, _STENCIL_SHARE * counts.max(initial=0))]
    if not 0 < stencil.size <= _MOST_DIAGONALS:
        return None
    other = ~np.isin(offsets, stencil)[kinds]
    explained = (_wrapped(rows[other], stencil, n) == named.indices[other, None]).any(axis=1)
    if not explained.sum() > _REGULAR_SHARE * explained.size:
        return None
    columns = _wrapped(np.arange(n), stencil, n)
    return pattern_of(n, np.repeat(np.arange(n), stencil.size), columns.ravel())


def _wrapped(rows: np.ndarray, stencil: np.ndarray, n: int) -> np.ndarray:
    """For each of the `rows`, the column at each offset of the `stencil` on a periodic grid."""
    columns, outer = np.zeros((rows.size, stencil.size), np.intp), n
    for stride in reversed(grid_strides(stencil, n)):
        steps = np.rint(stencil / stride).astype(np.intp)
        columns += (rows[:, None] // stride + steps) % (outer // stride) * stride
        stencil, outer = stencil - steps * stride, stride
    return columns


def pattern_of(n: int, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    """Return the pattern with these entries."""
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sp.csr_array((np.ones(rows.size, dtype=bool), places), shape=(n, n))


def completed(pattern: sp.csr_array, conditional: sp.csr_array) -> sp.csr_array | None:
    """Fill the diagonals of the `conditional` entries, or return None on an irregular mesh.

    An entry that shows at some states only, such as a limiter's branch or a reaction ahead of a
    front, is likely to show at the other points of the grid later.
    """
    n, rows = pattern.shape[0], row_indices(pattern)
    offsets = pattern.indices - rows
    counts = np.bincount(offsets + n, minlength=2 * n)
    present = np.flatnonzero(counts) - n
    chosen = np.unique(conditional.indices - row_indices(conditional))
    telling = conditional.nnz >= _TELLING_ENTRIES and lies_on_diagonals(conditional)
    if chosen.size > _MOST_DIAGONALS or not (telling or lies_on_diagonals(pattern)):
        return None
    lengths = np.unique(np.abs(present[counts[present + n] >= _LEAST_ENTRIES]))
    lengths = lengths[(lengths > 1) & (n % np.maximum(lengths, 1) == 0)]
    new_rows, new_columns = [rows[:0]], [rows[:0]]
    for offset in chosen[counts[chosen + n] >= _LEAST_ENTRIES]:
        filled = _rows_like(rows[offsets == offset], offset, n, lengths)
        # On a periodic line the diagonal goes on in the opposite corner.
        corner = offset - n * np.sign(offset)
        if 4 * abs(offset) > n or np.abs(np.abs(present) - abs(corner)).min() > abs(offset):
            filled = filled[(filled + offset >= 0) & (filled + offset < n)]
        new_rows.append(filled)
        new_columns.append((filled + offset) % n)
    result = pattern + pattern_of(n, np.concatenate(new_rows), np.concatenate(new_columns))
    return result if result.nnz <= _MOST_GROWTH * max(pattern.nnz, 4 * n) else None


def lies_on_diagonals(pattern: sp.csr_array) -> bool:
    """Tell whether a few diagonals hold most of the entries."""
    counts = np.bincount(pattern.indices - row_indices(pattern) + pattern.shape[0])
    few = _SPREAD * int(np.diff(pattern.indptr).max())
    return bool(np.sort(counts[counts > 0])[-few:].sum() >= _REGULAR_SHARE * pattern.nnz)


def _rows_like(rows: np.ndarray, offset: int, n: int, lengths: np.ndarray) -> np.ndarray:
    """Continue the `rows` of a diagonal with their stride.

    The `lengths` may be those of the grid's lines, planes or species. If no entry leads from one
    such block to the next, then no new one does.
    """
    stride = int(np.gcd.reduce(np.diff(rows)))
    filled = np.arange(rows[0] % stride, n, stride)
    for length in lengths[lengths > abs(offset)]:
        if (rows // length == (rows + offset) // length).all():
            filled = filled[filled // length == (filled + offset) // length]
    return filled
