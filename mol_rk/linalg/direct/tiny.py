"""Dense LU for a handful of unknowns, where calls into NumPy cost more than arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mol_rk.linalg.base import Accelerator
from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.direct.dense import DenseSolver
from mol_rk.linalg.direct.lapack import GENERAL, factored, row_scale
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats

TINY_UP_TO = 6  # unknowns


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
