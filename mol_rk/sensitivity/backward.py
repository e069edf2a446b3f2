"""The discrete adjoint of Radau IIA: the transpose of the sensitivities' step.

With ``C = (h A)⁻¹``, that step solves ``(C ⊗ M) z = Jᵢ (s + zᵢ) + ∂f/∂p v``. If the loss has the
derivative ``rᵢ`` by stage ``zᵢ``, and ``D = diag(h b)``, then the adjoint's stages solve

    (D⁻¹ Cᵀ D ⊗ Mᵀ) Λ = Jᵢᵀ Λᵢ + rᵢ / (h bᵢ),

and the step adds ``Σ h bᵢ (∂f/∂p)ᵢᵀ Λᵢ`` to the gradient. An output time inside the step enters
`r` through the interpolant, so it costs no step. `M` is never inverted, and may be singular.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mol_rk.driver.linear_solvers import solver_choices
from mol_rk.driver.options.options import Options
from mol_rk.linalg.coupling import Coupling
from mol_rk.linalg.transposed import (
    transposed,
    transposed_mass,
    transposed_preconditioner,
    transposed_solver,
)
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.policy.linear_solver import Workload
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.sensitivity.column import radau
from mol_rk.sensitivity.derivatives.by_state import row_terms, sizes_of
from mol_rk.sensitivity.derivatives.linearisation import Point
from mol_rk.sensitivity.stages import Lent, LinearStages
from mol_rk.steppers.base import stage_array

# Step k may leave so much of the tolerance to the iteration, divided by k, and at most the second.
_BUDGET, _LOOSE = 8.0, 1.0
_NO_SIZE = 1e-150  # for an adjoint that is still zero
_FURTHEST_GUESS = 1.5  # of the last step's length, up to which its stages are extrapolated


class AdjointStepper:
    """Holds `adjoint`, the derivative by the state of the loss at all later output times."""

    def __init__(self, system: System, options: Options) -> None:
        self._system = replace(system, mass=transposed_mass(system.mass))
        self._options, self._steps = options, 0
        self.adjoint = np.zeros(system.space.size)
        self._stages: LinearStages | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the times and values of stages

    def release(self) -> None:
        """Give up the linear solver, to make room for another run."""
        self._stages = None

    def attempt(
        self,
        span: tuple[float, float],
        points: Sequence[Point],
        outputs: np.ndarray,
        loss_gradient: Callable[[int], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``h bᵢ Λᵢ`` as rows, and the adjoint at the start, or raise `StepFailure`.

        `loss_gradient(k)` belongs to the time ``outputs[k]`` within `span`.
        """
        (t, t_end), count, size = span, len(points), len(self.adjoint)
        scheme, h = radau(count), t_end - t
        weights = h * scheme.tableau.b
        sources, direct = stage_array(count, size), np.zeros(size)
        sources[-1] = self.adjoint
        for k, time in enumerate(outputs):
            gradient, shares = loss_gradient(k), scheme.basis.values([(time - t) / h])[0]
            if time == t_end:
                sources[-1] += gradient
            else:
                sources += shares[:, None] * gradient
                direct += (1 - shares.sum()) * gradient
        z = stage_array(count, size)
        if sources.any():
            sources /= weights[:, None]
            jacobians = [point.jac.T for point in points]

            def evaluate(z: np.ndarray) -> np.ndarray:
                assert self._stages is not None
                rhs = self._stages.work_space(count)
                for k, jac in enumerate(jacobians):
                    self._stages.matrix.passes.product(jac, z[k], sources[k], rhs[k])
                return rhs

            self._solve(
                _transposed_coupling(count).over(h), evaluate, z, points, h, bool(len(outputs))
            )
        self._new = np.array([point.t for point in points]), z, bool(len(outputs))
        # This equals the sum over Jᵢᵀ Λᵢ, which would magnify the iteration's error.
        start = (scheme.coupling.matrix.sum(axis=1) * scheme.tableau.b) @ z
        return weights[:, None] * z, self._system.mass.apply(start) + direct

    def accept(self, adjoint: np.ndarray) -> None:
        self.adjoint, self._steps = adjoint, self._steps + 1
        times, z, jumped = self._new
        self._last = (times[:1], z[:1]) if jumped else (times, z)

    def through_consistent_start(self, point: Point, duration: float) -> np.ndarray:
        """Go back through the constraints. Returns the weights of ``∂f/∂p`` in the gradient."""
        stages = self._renewed(point)
        norm = self._norm_of_constraints(point)
        (weights,) = stages.algebraic_part(point.jac.T, [self.adjoint], duration, norm)
        self.adjoint, self._last = self.adjoint + point.jac.T @ weights, None
        return weights

    def _solve(
        self,
        coupling: Coupling,
        evaluate: Callable[[np.ndarray], np.ndarray],
        z: np.ndarray,
        points: Sequence[Point],
        h: float,
        jumps: bool,
    ) -> None:
        middle, stages = points[len(points) // 2], self._stages
        outer = [points[0].jac, points[-1].jac]
        fresh = stages is None or stages.overstates(outer, h)
        if stages is None or fresh:
            stages = self._renewed(middle)
            if stages.overstates(outer, h):
                raise StepFailure("the stiffness changes abruptly")
        elif fresh := stages.matrix.reuse.is_due(not stages.matrix.holds(coupling.distinct_shifts)):
            self._renewed(middle)
        units = self._units(middle, h)
        plain = Norm(self._system.space, units[0] / units[0].max())
        tolerance = min(_LOOSE, _BUDGET / (self._steps + 1))
        while True:
            self._predict(z, points, jumps)
            try:
                stages.set_shifts(coupling, plain)
                norm = stages.solve(
                    coupling, evaluate, z, lambda z: self._relative(units, z), tolerance
                )
                stages.after_success(norm)
                return
            except StepFailure:
                if fresh:
                    raise
                self._renewed(middle)
                fresh = True

    def _predict(self, z: np.ndarray, points: Sequence[Point], jumps: bool) -> None:
        if self._last is None:
            z[:] = 0
            return
        old, values = self._last
        new = np.array([point.t for point in points])
        if jumps or old[0] - new[0] > _FURTHEST_GUESS * (old[-1] - old[0]):
            z[:] = values[0]
            return
        # Higher degrees would magnify the errors of the old stages more than they gain.
        degree = min(len(old) - 1, 3)
        scaled = [
            np.vander((times - old[0]) / (old[-1] - old[0]), degree + 1) for times in (old, new)
        ]
        np.matmul(scaled[1] @ np.linalg.pinv(scaled[0]), values, out=z)

    def _units(self, point: Point, h: float) -> list[np.ndarray]:
        """What multiplies the adjoint of each equation: all its terms, and those with the mass."""
        mass, sizes = self._system.mass, sizes_of(self._system, point.y)
        masses = np.abs(mass.diagonal) * sizes
        terms = masses + h * row_terms(point.jac, sizes)
        terms[terms == 0] = terms.max()
        return [terms, masses]

    def _relative(self, units: list[np.ndarray], z: np.ndarray) -> Norm:
        """The norm that holds `z` to the relative tolerance in each of the `units`."""
        space, weights = self._system.space, np.zeros(len(self.adjoint))
        magnitude = np.abs(z).mean(axis=0)
        for unit in units:
            weighted = magnitude * unit
            if peak := weighted.max():
                size = peak * np.sqrt(np.mean(np.square(weighted / peak)))
                np.maximum(weights, unit / (space.least_rtol * max(size, _NO_SIZE)), out=weights)
        return Norm(space, weights if weights.any() else units[0] / units[0].max())

    def _norm_of_constraints(self, point: Point) -> Norm:
        terms = row_terms(point.jac, sizes_of(self._system, point.y))
        terms[terms == 0] = terms.max() or 1.0
        return Norm(self._system.space, terms / terms.max())

    def _renewed(self, point: Point) -> LinearStages:
        """The stage solver, with the Jacobian at `point`."""
        jac, system, options = transposed(point.jac), self._system, self._options
        if self._stages is not None:
            self._stages.renew(point.t, point.y, jac)
            return self._stages
        method, source = options.method, Lent(None)
        work = Workload(method.real_shifts, method.complex_shifts, True, False)
        make = solver_choices(transposed_preconditioner(options.preconditioner), work)
        choice = make(system, transposed_solver(options.linear_solver))
        source.lend(jac)
        system.stats.njev -= 1  # it was counted when it was evaluated
        matrix = IterationMatrix(system, source, choice, point.t, point.y, True)
        self._stages = LinearStages(system, matrix, source)
        return self._stages


@cache
def _transposed_coupling(stages: int) -> Coupling:
    """That of ``D⁻¹ Cᵀ D``, which has the shifts of ``C``."""
    scheme = radau(stages)
    own, b = scheme.coupling, scheme.tableau.b
    return replace(
        own, matrix=own.matrix.T * b / b[:, None], T_inv=own.T.T * b, T=own.T_inv.T / b[:, None]
    )
