"""Sparse Cholesky, from CHOLMOD, for symmetric ``J`` and ``M``.

A complex shift gives a matrix that is symmetric but not Hermitian, so it has no Cholesky factor.
With ``P = |σ| M − J``, the eigenvalues of ``P⁻¹ (σ M − J)`` lie on the chord from 1 to ``σ / |σ|``
whenever ``−J`` is positive semidefinite. An iteration on the real factor of ``P`` therefore gains
a factor ``tan(arg σ / 4)``, at most 0.42 in the right half plane, for each solve, on any mesh.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import UNKNOWN_SETUP, SingularShift, SolverCosts, UnsuitableSolver
from mol_rk.linalg.direct.cholmod import Analysis, load
from mol_rk.linalg.graph import forecast_fill
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.base import Preconditioner, Quality
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix, as_csr, row_indices
from mol_rk.problem.norm import Norm
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# An asymmetry below this share of a row's entries is put down to differences and assembly.
ASYMMETRY = 1e-7
# A simplicial factor solves twice as fast. Only with more multiplications than this for each of
# its entries does the supernodal factorisation win that back.
SUPERNODAL_WORK = 250.0
# The memory for each entry of the factor: a number, its index, and slack.
BYTES_PER_ENTRY = 14.0
_MEND = 'Use linear_solver="auto" or "lu".'


class Cholesky(Preconditioner):
    name = "cholmod"
    cost = SolverCosts(UNKNOWN_SETUP, exact=False)

    def __init__(self, stats: Stats) -> None:
        load()
        self._stats, self._pencil = stats, Pencil()
        self._analysis: Analysis | None = None
        self._factors: dict[float, tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]] = {}

    def analyse(self, jac: Matrix, mass: Mass) -> None:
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

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        self._shifts = list(shifts)
        self.cost = self.cost._replace(exact=not any(shift.imag for shift in shifts))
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
        self._stats.nlu += 1
        return self._analysis.factor(values), scale

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        solve, scale = self._factors[_real_stand_in(self._shifts[group])]
        if block.dtype.kind != "c":
            return scale * solve(scale * block)
        # Both parts go through the factor in one pass.
        parts = solve((scale * np.array([block.real, block.imag])).T)
        return scale * (parts[:, 0] + 1j * parts[:, 1])

    def apply_to_product(self, block: np.ndarray, group: int) -> np.ndarray:
        shift = self._shifts[group]
        return block + (shift - _real_stand_in(shift)) * self.apply(self._mass.apply(block), group)

    def quality(self, group: int) -> Quality:
        return Quality(None if self._shifts[group].imag else 0.0, visibility=1.0)


def _real_stand_in(shift: complex) -> float:
    return abs(shift) if shift.imag else shift.real
