"""Dense LU, from LAPACK."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import Accelerator, ShiftedSolver, SolverCosts
from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.direct.lapack import GENERAL, factored, row_scale
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# Up to so many unknowns, calls into NumPy cost more than the arithmetic.
_TINY_UP_TO = 6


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


class TinySolver(DenseSolver):
    """Factors on first use, and coupled stages as one real matrix instead of shift by shift."""

    def __init__(self, space: Space, stats: Stats) -> None:
        super().__init__(space, stats)
        self._layouts: dict[int, tuple[np.ndarray, ...]] = {}  # of the Kronecker products

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self._shifts = shifts
        self.row_scale = row_scale(self.jac, self.mass, shifts[-1], norm)
        self._single: dict[int, tuple[Any, ...]] = {}
        self._coupled: tuple[Any, ...] | None = None
        self.stats.nlu += len(shifts)

    def factors(self, index: int) -> tuple[Any, ...]:
        if index not in self._single:
            self._single[index] = self.factor(self._shifts[index])
        return self._single[index]

    def correct(
        self,
        coupling: Coupling,
        rhs: np.ndarray,
        z: np.ndarray,
        mass: Mass,
        norm: Norm,
        accelerator: Accelerator | None = None,
    ) -> float:
        residual = rhs - coupling.matrix.dot(mass.apply(z))
        if len(z) == 1:
            change = self.solve(coupling.slots[0], residual[0], 0.0, norm)[None]
        else:
            if self._coupled is None:
                self._coupled = self._factor_coupled(coupling.matrix)
            residual *= self.row_scale
            solve, lu, pivots = self._coupled
            solve(lu, pivots, residual.ravel(), 0, 1)  # in place
            change = residual
        z += change
        return norm(change)

    def _factor_coupled(self, matrix: np.ndarray) -> tuple[Any, ...]:
        rows, size = len(matrix), self.space.size
        if rows not in self._layouts:
            # Transposed, which is LAPACK's order.
            stage, unknown = np.divmod(np.arange(rows * size), size)
            pair, entry = stage * rows + stage[:, None], unknown * size + unknown[:, None]
            same = (stage[:, None] == stage).astype(float)
            self._layouts[rows] = pair, self.mass.take(entry), entry, same, unknown
        pair, masses, entry, same, unknown = self._layouts[rows]
        coupled = matrix.take(pair) * masses - self.jac.take(entry) * same
        coupled *= self.row_scale.take(unknown)
        return factored(GENERAL, coupled.T)


def dense_solver(space: Space, stats: Stats) -> DenseSolver:
    return (TinySolver if space.size <= _TINY_UP_TO else DenseSolver)(space, stats)
