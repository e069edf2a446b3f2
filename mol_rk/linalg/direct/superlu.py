"""Sparse LU, from SuperLU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mol_rk.linalg.base import ShiftedSolver, SingularShift, SolverCosts
from mol_rk.linalg.graph import (
    COMPLEX_BYTES_PER_ENTRY,
    REAL_BYTES_PER_ENTRY,
    SYMMETRIC_ORDERING,
    forecast_fill,
)
from mol_rk.linalg.ordering import SymmetricOrdering
from mol_rk.linalg.pencil import Pencil
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# An ordering for symmetric patterns suits from this share of entries that have a mirror image.
_MIRRORED = 0.8
# It also needs this share of the diagonal entries to be large enough as pivots.
_GOOD_PIVOTS = 0.99


class SuperLuSolver(ShiftedSolver):
    name = "lu"
    costs = SolverCosts(setup=25.0)

    def __init__(self, space: Space, stats: Stats) -> None:
        super().__init__(space, stats)
        self._pencil = Pencil()

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        pencil = self._pencil
        if pencil.update(jac, mass):
            pattern = pencil.pattern
            self._entries = forecast_fill(pattern).entries
            self._symmetric = pattern.multiply(pattern.T).nnz >= _MIRRORED * pattern.nnz
            self._rows = pencil.rows()
            self._ordering = SymmetricOrdering(pattern)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        each = sum(COMPLEX_BYTES_PER_ENTRY if s.imag else REAL_BYTES_PER_ENTRY for s in shifts)
        require_memory(each * self._entries, self.name)
        self._factors: list[tuple[Any, np.ndarray]] = []
        for shift in shifts:
            self._factors.append(self._factor(self._pencil.shifted(shift), norm))

    def _factor(self, values: np.ndarray, norm: Norm) -> tuple[Any, np.ndarray]:
        pattern = self._pencil.pattern
        # Pivots are chosen by size, so the units of equations and unknowns must not show.
        units = 1 / norm.sizes()
        values = values * (units[self._rows] / units[pattern.indices])
        largest = np.maximum.reduceat(np.abs(values), pattern.indptr[:-1])
        if not largest.all():
            raise SingularShift
        values /= largest[self._rows]
        matrix = self._pencil.matrix(values)
        is_pivot = np.abs(matrix.diagonal()) > SYMMETRIC_ORDERING["diag_pivot_thresh"]
        on_diagonal = self._symmetric and np.mean(is_pivot) > _GOOD_PIVOTS
        self.stats.nlu += 1
        try:
            factor = self._ordering.factor(matrix) if on_diagonal else splu(sp.csc_array(matrix))
        except RuntimeError as error:
            if "singular" in str(error):
                raise SingularShift from None
            raise MemoryError(f'linear_solver="lu" ran out of memory ({error}).') from None
        return factor, np.array([units / largest, 1 / units])

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        factor, (row_scale, column_scale) = self._factors[index]
        return factor.solve(rhs * row_scale) * column_scale
