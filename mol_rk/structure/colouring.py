"""Sparsity patterns, and groups of their columns that one call of ``fun`` can difference."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import row_indices
from mol_rk.structure.lattice import lattice_colouring

# A colouring with at most this many colours for each entry of the longest row is taken at once.
# Less tries the greedy one more often, which takes longer than several Jacobians' extra calls.
_GOOD_ENOUGH = 1.2


def canonical_pattern(matrix: sp.sparray) -> sp.csr_array:
    """Return where `matrix` stores entries: a new Boolean array, sorted, with int32 indices."""
    stored = sp.csr_array(matrix)
    if stored.nnz > np.iinfo(np.int32).max:
        raise MemoryError(
            f"The Jacobian's pattern has {stored.nnz:,} entries, more than 32-bit indices reach. "
            "Give `jac` as a LinearOperator, or divide the problem among MPI ranks with `comm`."
        )
    pattern = sp.csr_array(
        (
            np.ones(stored.nnz, dtype=bool),
            stored.indices[: stored.nnz].astype(np.int32),
            stored.indptr.astype(np.int32),
        ),
        shape=stored.shape,
    )
    pattern.sum_duplicates()
    return pattern


def band_pattern(n: int, lband: int, uband: int) -> sp.csr_array:
    """Return the n × n pattern with `lband` diagonals below the main one and `uband` above."""
    offsets = list(range(-min(lband, n - 1), min(uband, n - 1) + 1))
    return canonical_pattern(sp.dia_array((np.ones((len(offsets), n), bool), offsets), (n, n)))


def colour_columns(pattern: sp.csr_array) -> np.ndarray:
    """Colour the columns so that no row stores two entries of one colour.

    Parameters
    ----------
    pattern : csr_array
        Every stored entry counts, also an explicit zero.

    Returns
    -------
    ndarray of int32
        The colour of each column, counted from 0 without gaps.
    """
    pattern = canonical_pattern(pattern)
    n = pattern.shape[1]
    if pattern.nnz == 0:
        return np.zeros(n, dtype=np.int32)
    least = int(np.diff(pattern.indptr).max())
    if least == n or 2 * least > n + 64:
        # The search would take n² operations to save fewer than half of the colours.
        return np.arange(n, dtype=np.int32)
    on_grid = lattice_colouring(pattern, least)
    if on_grid is not None and on_grid.max() < _GOOD_ENOUGH * least:
        return on_grid
    # The greedy colouring behind SciPy's own `jac_sparsity`. It never forms the graph AᵀA, which
    # a dense row fills, and on a shuffled grid it is ten times as fast as colouring that graph.
    from scipy.optimize._numdiff import group_columns

    # The given order needs fewer colours on a grid than the default, a random one.
    greedy = group_columns(pattern, order=np.arange(n)).astype(np.int32, copy=False)
    return greedy if on_grid is None or greedy.max() <= on_grid.max() else on_grid


class ColouredPattern:
    """A pattern with its colouring."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix, rows = matrix, row_indices(matrix)
        self.colours = colour_columns(matrix)
        self.count = int(self.colours.max()) + 1
        narrow = self.colours.astype(np.min_scalar_type(self.count))  # for a radix sort
        self._columns, self._entries = (
            np.split(
                np.argsort(keys, kind="stable"),
                np.bincount(keys, minlength=self.count).cumsum()[:-1],
            )
            for keys in (narrow, narrow.take(matrix.indices))
        )
        self._rows = [rows.take(entries) for entries in self._entries]

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each colour: its columns, the places of their entries, and the rows of those."""
        return zip(self._columns, self._entries, self._rows, strict=True)

    def changed_to(self, matrix: sp.csr_array | None) -> "ColouredPattern":
        """Colour a superset or a subset of this pattern, unless it is the same or None."""
        return self if matrix is None or matrix.nnz == self.matrix.nnz else ColouredPattern(matrix)

    def subset(self, kept: np.ndarray) -> sp.csr_array:
        """Return the pattern of the entries that are `kept`."""
        matrix = self.matrix
        pattern = sp.csr_array((kept, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        pattern.eliminate_zeros()
        return pattern
