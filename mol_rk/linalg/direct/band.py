"""Banded LU with pivoting, from LAPACK."""

from collections.abc import Sequence

import numpy as np

from mol_rk.linalg.base import ShiftedSolver, SolverCosts
from mol_rk.linalg.direct.lapack import band_solver, reciprocal_powers, tridiagonal_solver
from mol_rk.linalg.graph import inverse_permutation, narrowest_band
from mol_rk.linalg.pencil import Pencil
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory


class BandSolver(ShiftedSolver):
    name = "band"

    def __init__(self, space: Space, stats: Stats) -> None:
        super().__init__(space, stats)
        self._pencil = Pencil()

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        if not self._pencil.update(jac, mass):
            return
        band = self._band = narrowest_band(self._pencil.pattern)
        rows, columns = self._pencil.rows(), self._pencil.pattern.indices
        if band.order is not None:
            self._place = inverse_permutation(band.order)
            rows, columns = self._place[rows], self._place[columns]
        # LAPACK's routines for three diagonals take a fraction of the time of those for a band.
        self._is_tridiagonal = max(band.lower, band.upper) <= 1 and self.space.size > 2
        if self._is_tridiagonal:
            self._height = 3
            self._slots = (1 + columns - rows).astype(np.intp) * self.space.size + rows
        else:
            self._height = 2 * band.lower + band.upper + 1
            self._slots = columns.astype(np.intp) * self._height + band.lower + band.upper
            self._slots += rows - columns
        self.costs = SolverCosts(setup=1 + band.width / 4)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        size = self.space.size
        require_memory(16.0 * size * self._height * len(shifts), self.name)
        pencil = self._pencil
        # As `row_scale`, without the cost of building sparse matrices. No row is empty.
        terms = abs(shifts[-1]) * np.abs(pencil.mass) + np.abs(pencil.jac)
        terms *= norm.sizes().take(pencil.pattern.indices)
        self._row_scale = reciprocal_powers(np.add.reduceat(terms, pencil.pattern.indptr[:-1]))
        entry_scale = np.repeat(self._row_scale, np.diff(pencil.pattern.indptr))
        self._solvers = []
        for shift in shifts:
            packed = np.zeros(size * self._height, complex if shift.imag else float)
            packed[self._slots] = pencil.shifted(shift) * entry_scale
            self.stats.nlu += 1
            if self._is_tridiagonal:
                self._solvers.append(tridiagonal_solver(packed.reshape(3, size)))
            else:
                widths = self._band.lower, self._band.upper
                self._solvers.append(band_solver(packed.reshape(size, -1).T, *widths))

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        solve, order, rhs = self._solvers[index], self._band.order, rhs * self._row_scale
        return solve(rhs) if order is None else solve(rhs[order])[self._place]
