"""Solves with ``M`` alone, and whether that can be done."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mol_rk.linalg.base import SingularShift, SolverBreakdown
from mol_rk.linalg.krylov.gmres import gmres
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import as_csr
from mol_rk.problem.space import Space
from mol_rk.runtime.jit import interrupts_deferred, jit_enabled

# Beyond so many unknowns, iterating beats a factor, since a mass matrix is well conditioned.
_FACTOR_UP_TO = 5000
# A mass that needs more iterations than this is factored instead.
_ITERATION_LIMIT = 150


class MassSolver:
    def __init__(self, mass: Mass, space: Space) -> None:
        self._mass, self._space = mass, space
        self._iterates = space.distributed or space.size > _FACTOR_UP_TO

    @cached_property
    def singular(self) -> bool:
        mass, space = self._mass, self._space
        if mass.is_diagonal:
            return space.any(not mass.diagonal.all())
        probe = np.random.default_rng(0).uniform(0.5, 1.5, space.size)
        if space.any(not np.diff(mass.as_csr().indptr).all()):
            return True
        # A random right-hand side lies outside the range of a singular matrix.
        if self._iterates and self._iterate(probe * mass.diagonal, 1e-9) is not None:
            return False
        self._iterates = space.distributed
        if space.distributed or self._factor is None:
            return True
        return not np.abs(self._factor.solve(probe)).max() < 1e12

    def solve(self, v: np.ndarray) -> np.ndarray:
        """``M⁻¹ v``, for a mass that is not singular."""
        if self._mass.is_diagonal:
            return v / self._mass.diagonal
        if self._iterates and (x := self._iterate(v, 1e-13)) is not None:
            return x
        if self._space.distributed:
            return np.full_like(v, np.nan)  # no factor to fall back on, so the step fails
        rows, columns = self._scales
        return columns * self._factor.solve(rows * v)

    def _iterate(self, v: np.ndarray, rtol: float) -> np.ndarray | None:
        mass, space = self._mass, self._space
        if space.any(not mass.diagonal.all()):
            return None
        x, _, converged = gmres(
            lambda u: mass.apply(u) / mass.diagonal,
            v / mass.diagonal,
            rtol,
            space,
            _ITERATION_LIMIT,
        )
        return x if converged else None

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors for the rows and the columns, so that their units cannot pass for a lost rank."""
        sizes = abs(self._mass.as_csr())
        rows = 1 / sizes.sum(axis=1)
        columns = rows @ sizes
        return rows, 1 / np.where(columns > 0, columns, 1.0)

    @cached_property
    def _factor(self) -> Any:
        rows, columns = map(sp.diags_array, self._scales)
        matrix = as_csr(rows @ self._mass.as_csr() @ columns)
        try:
            if self._space.size > _FACTOR_UP_TO and jit_enabled():
                with interrupts_deferred():
                    from mol_rk.linalg.multifrontal.factor import MatrixFactor

                with suppress(SolverBreakdown):
                    return MatrixFactor(matrix)
            return splu(sp.csc_array(matrix))
        except (RuntimeError, SingularShift):
            return None
