"""Dense LU, from LAPACK."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import ShiftedSolver, SolverCosts
from mol_rk.linalg.direct.lapack import GENERAL, factored, row_scale
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.runtime.memory import require_memory


class DenseSolver(ShiftedSolver):
    name = "dense"
    mass = np.empty((0, 0))

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        if not len(self.mass):
            require_memory(80.0 * mass.size**2, self.name)
            self.mass, self.costs = mass.as_dense(), SolverCosts(setup=1 + mass.size / 30)
        if not isinstance(jac, np.ndarray):
            jac = jac.toarray() if sp.issparse(jac) else jac @ np.eye(mass.size)
        self.jac = np.asfortranarray(jac)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.stats.nlu += len(shifts)
        self.row_scale = row_scale(self.jac, self.mass, shifts[-1], norm)
        self._factors = []  # so that two sets are never held at once
        self._factors = [self.factor(shift) for shift in shifts]

    def factor(self, shift: complex) -> tuple[Any, ...]:
        matrix = (shift if shift.imag else shift.real) * self.mass - self.jac
        matrix *= self.row_scale[:, None]
        return factored(GENERAL, matrix)

    def factors(self, index: int) -> tuple[Any, ...]:
        return self._factors[index]

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        solve, lu, pivots = self.factors(index)
        return solve(lu, pivots, rhs * self.row_scale)[0]
