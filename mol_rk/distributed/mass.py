"""The mass matrix, from each rank's rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.distributed.matrix import DistributedMatrix
from mol_rk.distributed.rows import diagonal_rows, local_rows
from mol_rk.distributed.space import DistributedSpace
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import finite, row_indices


class DistributedMass(Mass):
    """`is_diagonal` speaks of the whole matrix, and `as_csr` gives this rank's rows."""

    def __init__(self, value: Any, space: DistributedSpace) -> None:
        super().__init__(space.size)
        self._space = space
        if value is None:
            return
        rows = space.ranks.together(_checked, value, space)
        self.matrix = matrix = DistributedMatrix(rows, space)
        finite(matrix, "mass", space.paired)
        self.is_identity, self.diagonal = False, matrix.diagonal()
        off_diagonal = not np.array_equal(row_indices(rows) + space.start, rows.indices)
        self.is_diagonal = not space.any(off_diagonal)

    def magnitudes(self, v: np.ndarray) -> np.ndarray:
        if self.matrix is None or self.is_diagonal:
            return np.abs(self.diagonal * v)
        return abs(self.matrix) @ np.abs(v)

    def as_csr(self) -> sp.csr_array:
        if self.matrix is None:
            return diagonal_rows(self.diagonal, self._space.start, self._space.global_size)
        return self.matrix.local_rows


def _checked(value: Any, space: DistributedSpace) -> sp.csr_array:
    is_mat = hasattr(value, "getValuesCSR")
    if callable(value) and not is_mat:
        raise TypeError(
            "With `comm`, `mass` must be constant: this rank's rows, or its part of the diagonal."
        )
    rows = local_rows(value, space, "mass", block=not is_mat and np.ndim(value) == 1)
    rows.eliminate_zeros()
    return rows
