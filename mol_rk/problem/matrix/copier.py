"""Copies the sparse matrices that one function returns, most of which have the same pattern."""

from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import as_csr, as_sparse_array


class CsrCopier:
    """Gives what `as_csr` does, but a matrix with the last one's indices shares their copy.

    That saves sorting and comparing them again, and a third of the memory of each matrix.
    """

    def __init__(self) -> None:
        self._last: sp.csr_array | None = None
        self._given: np.ndarray | None = None  # the last column indices as they came, if unsorted
        self._order: np.ndarray | None = None  # that sorts them, once they have come twice

    def __call__(self, matrix: Any) -> sp.csr_array:
        source, last = as_sparse_array(matrix).tocsr(), self._last
        if last is None or not self._repeats(source, last):
            self._last = last = as_csr(source)
            is_sorted = np.array_equal(source.indices, last.indices)
            self._given, self._order = None if is_sorted else source.indices.copy(), None
            return last
        values = source.data
        if self._given is not None and self._order is None:
            places = np.arange(source.nnz), source.indices, source.indptr
            self._order = sp.csr_array(places, shape=source.shape).sorted_indices().data
        self._last = result = copy(last)
        if self._order is None:
            result.data = values.astype(float)
        else:
            result.data = values.take(self._order).astype(float, copy=False)
        return result

    def _repeats(self, source: sp.csr_array, last: sp.csr_array) -> bool:
        """Duplicate entries never do, since their sum has shorter rows."""
        indices = last.indices if self._given is None else self._given
        return (
            (source.shape, len(source.data)) == (last.shape, len(last.data))
            and np.array_equal(source.indptr, last.indptr)
            and np.array_equal(source.indices, indices)
        )
