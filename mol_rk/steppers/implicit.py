"""What the implicit families share: a stage solver, and a consistent start."""

import math
from functools import partial

import numpy as np

from mol_rk.linalg.base import NEWTON_RTOL
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.nonlinear.jacobian.after_jump import still_serves
from mol_rk.nonlinear.mass.consistent_start import make_consistent
from mol_rk.nonlinear.mass.index_two import find_index_two, start_index_two
from mol_rk.nonlinear.stage_solver import StageSolver
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import Attempt, Failure, Request, State, Stepper, StepperContext
from mol_rk.steppers.boundary_correction import BoundaryCorrection
from mol_rk.steppers.interpolant import Sample, Step

# In a step of this share of the span, unknowns of index 2 count in full. RADAU5 has the unit of
# time in its place. A smaller share holds them tighter, and takes more steps. In longer steps
# they count up to so many times, since the estimate understates them where the constraints move.
_LONG_STEP, _MOST_WEIGHT = 0.001, 4.0


class ImplicitStepper(Stepper):
    """Owns the `StageSolver`, which it builds at the first start.

    With `trusts_guess`, the Jacobian is taken at the predicted stages. If `corrected`, the family
    adds the sources of `correction` to its stages.
    """

    solves_index_two = False
    stages: StageSolver
    matrix: IterationMatrix

    def __init__(
        self, context: StepperContext, corrected: bool, trusts_guess: bool = False
    ) -> None:
        super().__init__(context)
        self.correction = BoundaryCorrection(self.system, self.adaptive) if corrected else None
        self._table, self._name, self._resumable = context.tuning, context.method, context.resumable
        self._source, self._choice = context.linear_algebra()
        self._trusts_guess, self._started = trusts_guess, False
        self._index_two: np.ndarray | None = None

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        system = self.system
        if self._started:
            if self._resumable and still_serves(system, self.matrix, t, y):
                self.matrix.reuse.confirm()
            else:
                self.matrix.reuse.expire()
        else:
            self.matrix = IterationMatrix(
                system, self._source, self._choice, t, y, not self.adaptive
            )
            self.stages = StageSolver(
                system, self.matrix, self._table, self.adaptive, self._trusts_guess
            )
            self._started = True
            if self.mass_solver.singular:
                self._index_two = find_index_two(system, self.matrix, t, y)
        if self._index_two is not None:
            self._require_radau(self._index_two)
            self._long_step = _LONG_STEP * (t_stop - t) if t_stop < math.inf else 1.0
            y = start_index_two(system, self.matrix, self._index_two, t, y, t_stop - t)
        elif self.mass_solver.singular:
            y = make_consistent(system, self.matrix, t, y, t_stop - t)
        self.costs = self.matrix.solver.costs
        self._forget(t)
        if self.correction is not None:
            self.correction.forget()
        return State(system, t, y)

    def attempt(self, state: State, request: Request) -> Attempt | Failure:
        self.matrix.begin_step(state.t)
        return super().attempt(state, request)

    def accept(self, attempt: Attempt) -> State:
        self.stages.accept(attempt.newton.rate, attempt.norm)
        if self.correction is not None:
            self.correction.remember(attempt.step.t_start, attempt.step.y_start)
        return super().accept(attempt)

    def diagnose(self, state: State) -> str | None:
        return self.matrix.source.fault(state.t, state.y)

    def response(self, defect: np.ndarray, norm: Norm) -> np.ndarray:
        if not self.matrix.shifts:
            return np.full_like(defect, np.nan)
        index = len(self.matrix.shifts) - 1
        return self.filtered(index, defect + 0j if self.matrix.shifts[-1].imag else defect, norm)

    def filtered(self, index: int, defect: np.ndarray, norm: Norm) -> np.ndarray:
        """``(σ M − J)⁻¹ defect``: the state's response to a defect, whether stiff or not."""
        return self.matrix.solve(index, defect, NEWTON_RTOL, norm)

    def defect(self, step: Step, end: State, at: Sample) -> np.ndarray:
        """``f(u) − M u'`` of the interpolant, inside the step or at its end."""
        h, combine = step.t_end - step.t_start, self.matrix.passes.combine
        if at.theta == 1:
            t, y, f = end.t, end.y, end.f
        else:
            t, y = step.t_start + at.theta * h, step.y_start + combine(at.value, step.rows)
            f = self.system.function.consume(t, y.copy() if self.system.mass.varies else y)
        return f - self.system.mass.product(t, y, combine(at.slope / h, step.rows))

    def _require_radau(self, marks: np.ndarray) -> None:
        if not self.solves_index_two:
            raise ValueError(
                "The system has index 2: no constraint determines component "
                f"{self.system.transform.component(int(marks.argmax()))}, as none does the "
                f"pressure of an incompressible flow. `method` {self._name} cannot solve that: "
                "use 'radau'."
            )

    def _weigh(self, norm: Norm, h: float) -> Norm:
        """An unknown of index 2 magnifies the others' errors by 1/h, so it counts in proportion."""
        if self._index_two is None:
            return norm
        factors = np.where(self._index_two, min(_MOST_WEIGHT, h / self._long_step), 1.0)
        return norm._replace(weights=factors * norm.weights)

    def _forget(self, t: float) -> None:
        """Drop what the predictor and the error estimate remember of the steps before `t`."""

    def _decay(self, error: np.ndarray, h: float, norm: Norm) -> np.ndarray:
        matrix = self.matrix
        return -self.filtered(0, matrix.shifts[0] * h * (matrix.jac @ error), norm).real

    def _verify(self, step: Step, end: State, norm: Norm) -> None:
        if not self.stages.is_linear:
            slope = partial(self.matrix.passes.combine, step.basis.end_slope, step.rows)
            self.stages.verify((end.t, end.y, end.f), slope, step.t_end - step.t_start, norm)
        elif self.adaptive:
            require_finite(self.system, end.t, end.f)

    def _report(self, attempt: Attempt, request: Request) -> Attempt:
        solver, growth = self.matrix.solver, attempt.max_growth
        if self.adaptive and attempt.error <= 1:
            growth = solver.max_growth((request.t_stop - request.t_end) / request.h)
        order = 2 * self.stages.most_stages
        return attempt._replace(
            newton=self.stages.report(), costs=solver.costs, max_growth=growth, max_order=order
        )

    def _fail(self, cause: StepFailure, state: State, request: Request) -> Failure:
        if not self.adaptive:  # the next attempt goes without a predictor
            self._forget(state.t)
            if self.correction is not None:
                self.correction.forget()
            return Failure(cause, self.stages.fail(cause, state.t, state.y, request.norm))
        solver = self.matrix.solver
        growth = solver.max_growth((request.t_stop - state.t) / request.h)
        may_retry = self.stages.fail(cause, state.t, state.y, request.norm)
        return Failure(cause, may_retry, solver.costs, growth)
