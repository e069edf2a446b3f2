"""Sparse Cholesky, from CHOLMOD, for symmetric ``J`` and ``M``.

A complex shift gives a matrix that is symmetric but not Hermitian, so it has no Cholesky factor.
With ``P = |σ| M − J``, the eigenvalues of ``P⁻¹ (σ M − J)`` lie on the chord from 1 to ``σ / |σ|``
whenever ``−J`` is positive semidefinite. An iteration on the real factor of ``P`` therefore gains
a factor ``tan(arg σ / 4)``, at most 0.42 in the right half plane, for each solve, on any mesh.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import (
    ShiftedSolver,
    SingularShift,
    SolverBreakdown,
    SolverCosts,
    UnsuitableSolver,
)
from mol_rk.linalg.direct.cholmod_api import Analysis, available, load
from mol_rk.linalg.graph import forecast_fill
from mol_rk.linalg.krylov.gmres import gmres
from mol_rk.linalg.pencil import Pencil
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix, as_csr, row_indices
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

__all__ = ["CholmodSolver", "available"]

ASYMMETRY = 1e-7  # of a row's entries: what differences and assembly may leave
# A simplicial factor solves twice as fast. Only with more multiplications than this for each of
# its entries does the supernodal factorisation win that back.
SUPERNODAL_WORK = 250.0
BYTES_PER_ENTRY = 14.0
MOST_ITERATIONS = 90
_MEND = 'Use linear_solver="auto" or "lu".'


class CholmodSolver(ShiftedSolver):
    name = "cholmod"
    costs = SolverCosts(setup=10.0, exact=False)

    def __init__(self, space: Space, stats: Stats) -> None:
        load()
        super().__init__(space, stats)
        self._pencil = Pencil()
        self._analysis: Analysis | None = None
        self._factors: dict[float, tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]] = {}

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._factors, self._mass = {}, mass
        if self._pencil.update(jac, mass):
            self._mirror_pattern()
        self._mass_values = self._symmetric(self._pencil.mass, "`mass`")
        self._jac_values = self._symmetric(self._pencil.jac, "the Jacobian")
        diagonal = self._rows == self._pattern.indices
        self._mass_diagonal = self._mass_values[diagonal]
        self._jac_diagonal = self._jac_values[diagonal]
        hopeless = (mass.diagonal < 0) | ((mass.diagonal == 0) & (self._jac_diagonal >= 0))
        if hopeless.any():
            raise UnsuitableSolver(
                f'linear_solver="cholmod" needs sigma M - J positive definite, but its diagonal '
                f"in row {hopeless.argmax()} is not positive, however short the step. {_MEND}"
            )

    def _mirror_pattern(self) -> None:
        """Add the mirror image of each entry: a zero may be stored on one side only."""
        given = self._pencil.pattern
        marked = as_csr(2 * given + given.T)
        self._pattern, self._rows = marked, row_indices(marked)
        self._given = marked.data >= 2
        numbered = (np.arange(marked.nnz), marked.indices, marked.indptr)
        self._mirror = sp.csr_array(numbered, shape=marked.shape).tocsc().data
        self._fill = forecast_fill(marked)
        self._analysis = None

    def _symmetric(self, given: np.ndarray, what: str) -> np.ndarray:
        values = np.zeros(self._pattern.nnz)
        values[self._given] = given
        mirrored = values[self._mirror]
        if np.array_equal(values, mirrored):
            return values
        rows, columns = self._rows, self._pattern.indices
        size = np.add.reduceat(np.abs(values), self._pattern.indptr[:-1])
        beyond = np.abs(values - mirrored) > ASYMMETRY * np.minimum(size[rows], size[columns])
        if beyond.any():
            k = beyond.argmax()
            raise UnsuitableSolver(
                f'linear_solver="cholmod" needs {what} to be symmetric, but its entry '
                f"({rows[k]}, {columns[k]}) is {values[k]:.9g} and ({columns[k]}, {rows[k]}) is "
                f"{mirrored[k]:.9g}. {_MEND}"
            )
        return (values + mirrored) / 2

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self._shifts = list(shifts)
        self.costs = self.costs._replace(exact=not any(shift.imag for shift in shifts))
        wanted = dict.fromkeys(map(_real_stand_in, shifts))
        require_memory(BYTES_PER_ENTRY * self._fill.entries * len(wanted), self.name)
        self._factors = {shift: kept for shift, kept in self._factors.items() if shift in wanted}
        for shift in wanted:
            if shift not in self._factors:
                self._factors[shift] = self._factor(shift)

    def _factor(self, shift: float) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        diagonal = shift * self._mass_diagonal - self._jac_diagonal
        if not (diagonal > 0).all() or not np.isfinite(diagonal).all():
            raise SingularShift
        if self._analysis is None:
            supernodal = self._fill.work > SUPERNODAL_WORK * self._fill.entries
            self._analysis = Analysis(self._pattern, supernodal)
        # With a unit diagonal, the size of a pivot means the same in any units.
        scale = diagonal**-0.5
        values = shift * self._mass_values - self._jac_values
        values *= scale[self._rows] * scale[self._pattern.indices]
        self.stats.nlu += 1
        return self._analysis.factor(values), scale

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        shift = self._shifts[index]
        stand_in = _real_stand_in(shift)
        solve, scale = self._factors[stand_in]

        def invert(v: np.ndarray) -> np.ndarray:
            if v.dtype.kind != "c":
                return scale * solve(scale * v)
            # Both parts go through the factor in one pass.
            parts = solve((scale * np.array([v.real, v.imag])).T)
            return scale * (parts[:, 0] + 1j * parts[:, 1])

        if not shift.imag:
            return invert(rhs)
        # Preconditioned from the left and weighted, the residual is the error that Newton sees.
        units = 1 / norm.sizes()
        units = units / units.max()
        gap = shift - stand_in
        x, iterations, converged = gmres(
            lambda v: v + gap * units * invert(self._mass.apply(v / units)),
            units * invert(rhs.astype(complex, copy=False)),
            max(rtol, 1e-14),
            self.space,
            MOST_ITERATIONS,
        )
        self.stats.linear_iterations += iterations
        if not converged:
            raise SolverBreakdown("the iteration on the Cholesky factor does not converge")
        return x / units


def _real_stand_in(shift: complex) -> float:
    return abs(shift) if shift.imag else shift.real
