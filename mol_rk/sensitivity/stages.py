"""Solves the linear equations of a sensitivity or an adjoint with the matrices of Newton's method.

Each stage has its own Jacobian, and the linear solver holds one that is near them. So these
equations are iterated as the state's are, with the exact Jacobians in the residual.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mol_rk.control.tuning import stage_tuning_for
from mol_rk.jacobian.sources import JacobianSource
from mol_rk.linalg.coupling import Coupling
from mol_rk.nonlinear.acceleration import Aitken, Anderson
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.nonlinear.mass.consistent_start import SOLVE_RTOL, fastest_rate
from mol_rk.nonlinear.newton import Newton
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import stage_array

_MOST_ITERATIONS = 40  # a linear iteration keeps its rate, so patience is cheaper than a new step
_ROUNDINGS = 100  # of the solution, below which no iteration is asked to go
_ACCELERATED_FROM = 20  # unknowns; a smaller system is cheaper to factor again
# A diagonal that is so many times the true one makes corrections small although the residual is
# not, so that a component would pass for converged without having moved.
_OVERSTATED = 4.0
# As for the state's consistent start: how far the shift lies above the fastest rate in sight.
_SEPARATIONS, _PROJECTIONS = (1e4, 1e9, 1e14), 3
_POOR_GUESS = 0.2  # of the solution: after a larger correction, its size is taken anew
_MOST_PASSES = 50  # of the consistent start, with a Jacobian that is not exact


class Lent(JacobianSource):
    """The run's own source, which can be handed one Jacobian to give in place of its next."""

    def __init__(self, own: JacobianSource | None) -> None:
        self._own = own
        self._next: Matrix | None = None
        self.approximates = own is not None and own.approximates

    def lend(self, jac: Matrix) -> None:
        self._next = jac

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        return self._give(lambda own: own(t, y))

    def approximate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        return self._give(lambda own: own.approximate(t, y, f))

    @property
    def calls(self) -> int:
        return 0 if self._own is None else self._own.calls

    def fault(self, t: float, y: np.ndarray) -> str | None:
        return None if self._own is None else self._own.fault(t, y)

    def mend(self, t: float, y: np.ndarray) -> bool:
        return self._own is not None and self._own.mend(t, y)

    def _give(self, evaluate: Callable[[JacobianSource], Matrix]) -> Matrix:
        jac, self._next = self._next, None
        if jac is None:
            assert self._own is not None
            jac = evaluate(self._own)
        return jac


class LinearStages:
    """`matrix` takes its Jacobians from `source`. For an adjoint, all of them are transposed."""

    def __init__(self, system: System, matrix: IterationMatrix, source: Lent) -> None:
        self.system, self.matrix, self._source = system, matrix, source
        self._newton, self._steps = Newton(system.stats), 0
        self._work = self._before = stage_array(0, system.space.size)

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return self._newton.iterations

    def renew(self, t: float, y: np.ndarray, jac: Matrix | None) -> None:
        """Set the solver up with `jac`, or with None, with the run's own Jacobian here."""
        if jac is not None:
            self._source.lend(jac)
            self.system.stats.njev -= 1  # it was counted when it was evaluated
        self.matrix.renew(t, y)

    def overstates(
        self, jacobians: Sequence[Matrix], h: float, in_constraints: bool = False
    ) -> bool:
        """Whether the solver's Jacobian is far stiffer in some component than one of these.

        A constraint's diagonal may pass through zero, so by default it is not compared.
        """
        if any(isinstance(jac, LinearOperator) for jac in (self.matrix.jac, *jacobians)):
            return False
        held = np.abs(self.matrix.jac.diagonal()) / _OVERSTATED
        masses = np.abs(self.system.mass.diagonal)
        held = np.where((masses > 0) | in_constraints, held - masses / h, 0.0)
        return held.max() > 0 and any((held > np.abs(jac.diagonal())).any() for jac in jacobians)

    def set_shifts(self, coupling: Coupling, norm: Norm) -> None:
        self._steps += 1
        self.matrix.set_shifts(coupling.distinct_shifts, norm, self._steps)

    def solve(
        self,
        coupling: Coupling,
        evaluate: Callable[[np.ndarray], np.ndarray],
        z: np.ndarray,
        norm_for: Callable[[np.ndarray], Norm],
        tolerance: float,
    ) -> Norm:
        """Solve ``(C ⊗ M) z = evaluate(z)`` in place, or raise `StepFailure`.

        The norm follows the size of the solution, which the first correction shows. It is returned.
        """
        matrix, newton, aitken, anderson = self.matrix, self._newton, Aitken(), Anderson()
        space, norm, has_guess = self.system.space, norm_for(z), bool(z[-1].any())

        def correct() -> float:
            nonlocal norm
            rhs = evaluate(z)
            if newton.iterations > 1 and not anderson.active:
                return matrix.correct(coupling, rhs, z, norm, aitken)
            if anderson.active:
                plain = partial(matrix.correct, coupling, rhs, z, norm, None)
                return anderson.improve(plain, z, norm, matrix.passes)
            before = self._before[: len(z)]
            before[:] = z
            size = matrix.correct(coupling, rhs, z, norm, aitken if has_guess else None)
            if has_guess and size * space.least_rtol < _POOR_GUESS:
                return size
            norm = norm_for(z)
            return norm(np.subtract(z, before, out=before))

        newton.to_tolerance(
            correct,
            max(tolerance, _ROUNDINGS * EPS / space.least_rtol),
            _MOST_ITERATIONS,
            matrix.solver.costs.contraction,
            aitken,
            anderson if space.size >= _ACCELERATED_FROM else None,
        )
        return norm

    def work_space(self, rows: int) -> np.ndarray:
        """For the values that `evaluate` returns."""
        if len(self._work) < rows:
            self._work, self._before = (stage_array(rows, self.system.space.size) for _ in range(2))
        return self._work[:rows]

    def after_success(self, norm: Norm) -> None:
        """Let the solver and the policy for reusing its Jacobian learn from the last solve."""
        matrix, rate = self.matrix, self._newton.rate
        if matrix.reuse.is_current:
            matrix.solver.observe(rate, norm)
        costs = matrix.solver.costs
        matrix.reuse.after_success(rate, 0.0, costs, stage_tuning_for(costs))

    def algebraic_part(
        self, jac: Matrix, residuals: Sequence[np.ndarray], duration: float, norm: Norm
    ) -> list[np.ndarray]:
        """For each residual `r`, the `x` with ``M x = 0`` that puts ``r + jac x`` in M's range.

        As in `make_consistent`, a large shift tells the two parts of a vector apart. The map from
        `r` to `x` is linear, and the same steps with the transposed matrices give its transpose.
        """
        rate = max(fastest_rate(self.system, self.matrix, norm), 1 / duration)
        for separation in _SEPARATIONS:
            self.matrix.set_shifts([separation * rate], norm, None)
            parts = [self._algebraic_part(jac, residual, norm) for residual in residuals]
            if all(x is not None for x in parts):
                return parts  # type: ignore[return-value]
        raise StepFailure("the derivatives cannot be made consistent with the constraints")

    def _algebraic_part(self, jac: Matrix, residual: np.ndarray, norm: Norm) -> np.ndarray | None:
        matrix, mass = self.matrix, self.system.mass
        shift, x = matrix.shifts[0].real, np.zeros(len(residual))
        rtol = max(1e-3 * self.system.space.least_rtol, _ROUNDINGS * EPS)
        for _ in range(_MOST_PASSES):
            change = matrix.solve(0, residual + jac @ x, SOLVE_RTOL, norm)
            whole = norm(change)
            for _ in range(_PROJECTIONS):
                last = matrix.solve(0, shift * mass.apply(change), SOLVE_RTOL, norm)
                change = change - last
            x += change
            size = norm(x) + whole
            if not norm(last) <= 1e-6 * size:  # a rate is too near the shift
                return None
            if norm(change) <= max(rtol, SOLVE_RTOL) * size:
                return x
        return None
