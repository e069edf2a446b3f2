"""Iteration matrices ``σ M − J`` whose ``M`` is frozen anew with each Jacobian.

A linear solver is built for one mass ``R``. Where ``M = D R`` with a diagonal ``D``, as for any
diagonal mass, ``σ M − J = D (σ R − D⁻¹ J)``. So the solver only gets another Jacobian, and keeps
its ordering or its coarsening.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.jacobian.sources import JacobianSource
from mol_rk.linalg.base import ShiftedSolver, SolverCosts
from mol_rk.linalg.choice import SolverChoice
from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.matrix.varying_mass import VaryingMass
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.structure.structure import Structure

# The solvers that are worth keeping, and that need no symmetry, with the share of a row of M by
# which D R may miss it. A larger share keeps a coarsening for longer, and slows Newton's iteration.
_MISFIT = {"amg": 0.1, "ilu": 0.1, "band": 1e-12, "lu": 1e-12, "fields": 1e-12}
# A solver is built anew if an entry of D is beyond this, either way. A wider range keeps it for
# longer, and takes multigrid nearer to the limits of single precision.
_WIDEST_SCALING = 1e6


class Renewable(JacobianSource):
    """A constant Jacobian that is asked for again, since each time the mass is frozen anew."""

    def __init__(self, source: JacobianSource) -> None:
        self._source, self.plan = source, source.plan

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        return self._source(t, y)

    def fault(self, t: float, y: np.ndarray) -> str | None:
        return self._source.fault(t, y)


class RowScaledSolver(ShiftedSolver):
    """Solves with ``D`` times the matrix of `inner`, whose mass is `reference`."""

    def __init__(self, inner: ShiftedSolver, reference: Mass, scale: np.ndarray) -> None:
        super().__init__(inner.space, inner.stats)
        self.inner, self.name, self._reference, self._scale = inner, inner.name, reference, scale

    @property
    def costs(self) -> SolverCosts:  # type: ignore[override]
        return self.inner.costs

    @property
    def iterations(self) -> int:
        return self.inner.iterations

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self.inner.set_jacobian(_divided(jac, self._scale), self._reference)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.inner.set_shifts(shifts, norm)

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        return self.inner.solve(index, rhs / self._scale, rtol, norm)

    def solve_two(self, index: int, pair: np.ndarray, norm: Norm) -> np.ndarray:
        return self.inner.solve_two(index, pair / self._scale, norm)

    def correct(
        self, coupling: Coupling, rhs: np.ndarray, z: np.ndarray, mass: Mass, norm: Norm
    ) -> float:
        """Here `rhs` is the whole residual, which only the stage solver can form."""
        change, residual = np.zeros(z.shape), rhs / self._scale
        size = self.inner.correct(coupling, residual, change, self._reference, norm)
        z += change
        return size

    def observe(self, rate: float, norm: Norm) -> bool:
        return self.inner.observe(rate, norm)


class FrozenMassChoice(SolverChoice):
    """Scales the rows for as long as that serves, and then starts another choice for the new mass.

    `make` gives the choice for a system with a constant mass and a ``linear_solver``.
    """

    def __init__(
        self, system: System, wanted: Any, make: Callable[[System, Any], SolverChoice]
    ) -> None:
        assert isinstance(system.mass, VaryingMass)
        self._varying, self._mass, self._request, self._new = system, system.mass, wanted, make
        self._begin()

    def first(self, jac: Matrix, structure: Structure, t: float) -> ShiftedSolver:
        self._begin()
        return self._scaled(self._choice.first(jac, structure, t))

    def begin_step(self, t: float) -> None:
        self._choice.begin_step(t)

    def for_new_jacobian(
        self, solver: ShiftedSolver, jac: Matrix, structure: Structure, t: float
    ) -> ShiftedSolver:
        assert isinstance(solver, RowScaledSolver)
        if (scale := self._fitting_scale(solver.name)) is None:
            return self.first(jac, structure, t)
        self._scale = scale
        return self._scaled(
            self._choice.for_new_jacobian(solver.inner, _divided(jac, scale), structure, t)
        )

    def after_breakdown(
        self, jac: Matrix, breakdown: Exception, step: int | None, t: float
    ) -> ShiftedSolver | None:
        successor = self._choice.after_breakdown(_divided(jac, self._scale), breakdown, step, t)
        if successor is None:
            return None
        self._request = successor.name  # a later choice must not return to what has failed
        return self._scaled(successor)

    def _begin(self) -> None:
        self._reference = reference = self._mass.frozen
        self._scale = np.ones(reference.size)
        self._choice = self._new(replace(self._varying, mass=reference), self._request)
        self._mass_solver = MassSolver(reference, self._varying.space)

    def _scaled(self, solver: ShiftedSolver) -> ShiftedSolver:
        return RowScaledSolver(solver, self._reference, self._scale)

    def _fitting_scale(self, solver: str) -> np.ndarray | None:
        """The ``D`` for the mass that is now frozen, or None if the solver must be built anew."""
        new, old, ones = self._mass.frozen, self._reference, np.ones(self._mass.size)
        if solver not in _MISFIT:
            return None
        sizes, old_sizes = (_row_sizes(mass) for mass in (new, old))
        has_mass = sizes > 0
        if not np.array_equal(has_mass, old_sizes > 0):
            return None
        scale = np.divide(sizes, old_sizes, out=ones, where=has_mass)
        if max(scale.max(), 1 / scale.min()) > _WIDEST_SCALING:
            return None
        if new.is_diagonal and old.is_diagonal:
            return scale if np.all(new.diagonal * old.diagonal >= 0) else None
        # A misfit must not hide a constraint, which is safe where that is a row of zeros.
        allowed = 0.0 if has_mass.all() and self._mass_solver.singular else _MISFIT[solver]
        misfit = abs(new.as_csr() - sp.diags_array(scale) @ old.as_csr()) @ np.ones(new.size)
        return scale if np.all(misfit <= allowed * sizes) else None


def _row_sizes(mass: Mass) -> np.ndarray:
    return np.abs(mass.diagonal) if mass.is_diagonal else mass.magnitudes(np.ones(mass.size))


def _divided(jac: Matrix, scale: np.ndarray) -> Matrix:
    """``D⁻¹ J``."""
    if np.all(scale == 1):
        return jac
    if isinstance(jac, LinearOperator):
        return LinearOperator(jac.shape, matvec=lambda v: jac @ v.ravel() / scale, dtype=float)
    if isinstance(jac, np.ndarray):
        return jac / scale[:, None]
    values = jac.data / np.repeat(scale, np.diff(jac.indptr))
    return sp.csr_array((values, jac.indices, jac.indptr), shape=jac.shape)
