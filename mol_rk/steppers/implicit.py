"""What the implicit families share: a stage solver, and a consistent start."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from mol_rk.jacobian.sources import Form
from mol_rk.linalg.base import NEWTON_RTOL
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.nonlinear.jacobian.after_jump import still_serves
from mol_rk.nonlinear.mass.consistent_start import fastest_rate, make_consistent
from mol_rk.nonlinear.mass.index_two import IndexTwo, find_index_two, off_flat_part
from mol_rk.nonlinear.stage_solver import StageSolver
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import Attempt, Failure, Request, State, Stepper, StepperContext
from mol_rk.steppers.boundary_correction import BoundaryCorrection
from mol_rk.steppers.interpolant import Sample, Step

# In a step of this share of the solution's time scale, unknowns of index 2 count in full. RADAU5
# has the unit of time in its place. A smaller share holds them tighter, and takes more steps.
_LONG_STEP = 0.01
# In longer steps, unknowns of index 2 count up to so many times, since the estimate understates
# their error where the constraints move.
_MOST_WEIGHT = 4.0
# A mass that grows by up to this factor within a step needs no estimate of its own. A higher one
# understates the error at a jump as much, and a lower one shortens steps where the mass is smooth.
_GRADUAL = 2.0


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
        self._name, self._resumable = context.method, context.resumable
        self._source, self._choice = context.linear_algebra()
        self._trusts_guess, self._started = trusts_guess, False
        self.index_two: IndexTwo | None = None
        # The slope at the end of the last step, if the mass varies.
        self._last_slope: np.ndarray | None = None
        self._stiffness: tuple[object, float] = None, 0.0  # a Jacobian, and its fastest rate

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        system, is_first = self.system, not self._started
        if system.mass.varies and not is_first:  # its rank may have changed
            self.mass_solver = MassSolver(system.mass.at(t, y), system.space)
        if is_first:
            self.matrix = IterationMatrix(
                system, self._source, self._choice, t, y, not self.adaptive
            )
            self.stages = StageSolver(system, self.matrix, self.adaptive, self._trusts_guess)
            self._started = True
        elif (
            self._resumable
            and not self.mass_solver.singular
            and still_serves(system, self.matrix, t, y)
        ):
            self.matrix.reuse.confirm()
        else:
            self.matrix.reuse.expire()
        index_two = None
        if self.mass_solver.singular:
            self.matrix.renew(t, y)
            y, index_two = make_consistent(system, self.matrix, t, y, t_stop - t)
            self._require_radau(index_two, ValueError if is_first else RunFailure)
        self._set_index(t, index_two)
        self._span = t_stop - t
        self.costs = self.matrix.solver.costs
        self._last_slope = None
        self._forget(t)
        if self.correction is not None:
            self.correction.forget()
        return State(system, t, y)

    def attempt(self, state: State, request: Request) -> Attempt | Failure:
        self.matrix.begin_step(state.t)
        if self.index_two is not None:
            self._long_step = _LONG_STEP * self._time_scale(state, request)
        attempt = super().attempt(state, request)
        if self.system.mass.varies and isinstance(attempt, Attempt) and attempt.error > 1:
            self.matrix.reuse.expire()  # the mass may be frozen beyond a jump
        return attempt

    def accept(self, attempt: Attempt) -> State:
        self.stages.accept(attempt.newton.rate, attempt.norm)
        if self.correction is not None:
            self.correction.remember(attempt.step.t_start, attempt.step.y_start)
        if self.system.mass.varies:
            step = attempt.step
            self._last_slope = step.basis.end_slope @ step.rows / (step.t_end - step.t_start)
        return super().accept(attempt)

    def jacobian_form(self, t: float, y: np.ndarray) -> tuple[Form, int]:
        """The form of the Jacobian, and the calls that one takes. This may search `fun` here."""
        return self._source.find_form(t, y), self._source.calls

    def stiffness(self, norm: Norm) -> float:
        if self._stiffness[0] is not self.matrix.jac:
            self._stiffness = self.matrix.jac, fastest_rate(self.system, self.matrix, norm)
        return self._stiffness[1]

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

    def bend(self, state: State, slope: np.ndarray) -> np.ndarray:
        """The defect that stands for a mass which jumps up within the step from `state`.

        Such a jump bends the solution, but where the mass is still small ``f − M u'`` hardly shows
        it. So the mass that is gained weighs the gap between the last step's slope and `slope`.
        """
        frozen, true = self.system.mass.diagonal, self.system.mass.at(state.t, state.y).diagonal
        gain = np.copysign(np.maximum(np.abs(frozen) - _GRADUAL * np.abs(true), 0.0), frozen)
        before = self._last_slope
        if before is None:
            before = np.divide(state.f, true, out=slope.copy(), where=true != 0)
        return gain * (before - slope)

    def defect(self, step: Step, end: State, at: Sample) -> np.ndarray:
        """``f(u) − M u'`` of the interpolant, inside the step or at its end."""
        h, combine = step.t_end - step.t_start, self.matrix.passes.combine
        if at.theta == 1:
            t, y, f = end.t, end.y, end.f
        else:
            t, y = step.t_start + at.theta * h, step.y_start + combine(at.value, step.rows)
            f = self.system.function.consume(t, y.copy() if self.system.mass.varies else y)
        return f - self.system.mass.product(t, y, combine(at.slope / h, step.rows))

    def _require_radau(self, index_two: IndexTwo | None, error: type[Exception]) -> None:
        if index_two is not None and not self.solves_index_two:
            raise error(
                "The system has index 2: no constraint determines component "
                f"{self.system.transform.component(int(index_two.unknowns.argmax()))}, as none "
                f"does the pressure of an incompressible flow. `method` {self._name} cannot solve "
                "that: use 'radau'" + "." * (error is ValueError)
            )

    def _set_index(self, t: float, index_two: IndexTwo | None) -> None:
        if index_two is not None and self.index_two is None:
            reason = f"no constraint determines {index_two.unknowns.sum()} of the unknowns"
            self.system.explain(t, "index", "2", reason)
        elif index_two is None and self.index_two is not None:
            self.system.explain(t, "index", "1", "the constraints now read all algebraic unknowns")
        self.index_two = index_two

    def _time_scale(self, state: State, request: Request) -> float:
        """The time in which the differential unknowns change by their own size, or the span."""
        diagonal, norm = self.system.mass.diagonal, request.norm
        speed = norm(state.f / np.where(diagonal == 0, math.inf, diagonal))
        size = max(1.0, norm(state.y * (diagonal != 0)))
        scale = min(self._span, size / speed if speed else math.inf)
        return scale if scale < math.inf else request.h

    def _weigh(self, norm: Norm, h: float) -> Norm:
        """An unknown of index 2 magnifies the others' errors by 1/h, so it counts in proportion."""
        if self.index_two is None:
            return norm
        factors = np.where(self.index_two.unknowns, min(_MOST_WEIGHT, h / self._long_step), 1.0)
        return norm._replace(weights=factors * norm.weights)

    def _verify_index(self, end: State, index_two: IndexTwo) -> None:
        """Fail a step whose norm was loosened for an unknown that a constraint has come to read."""
        system, matrix = self.system, self.matrix
        if not index_two.holds(system, end.t, end.y, end.f):
            matrix.source.mend(end.t, end.y)
            matrix.renew(end.t, end.y)
            self._set_index(end.t, find_index_two(system, matrix, end.t, end.y)[0])
            raise StepFailure("the index of the system falls")
        if not index_two.holds_in(matrix.jac):
            matrix.reuse.expire()
            raise StepFailure("the Jacobian is from beyond a fall of the index")

    def _forget(self, t: float) -> None:
        """Drop what the predictor and the error estimate remember of the steps before `t`."""

    def _decay(self, error: np.ndarray, h: float, norm: Norm) -> np.ndarray:
        matrix = self.matrix
        return -self.filtered(0, matrix.shifts[0] * h * (matrix.jac @ error), norm).real

    def _verify(self, step: Step, end: State, norm: Norm) -> None:
        h = step.t_end - step.t_start
        if self.adaptive and self.index_two is not None and h < self._long_step:
            self._verify_index(end, self.index_two)
        if not self.stages.is_linear:
            slope = partial(self.matrix.passes.combine, step.basis.end_slope, step.rows)
            self.stages.verify((end.t, end.y, end.f), slope, step.t_end - step.t_start, norm)
        elif self.adaptive:
            require_finite(self.system, end.t, end.f)

    def _report(self, attempt: Attempt, request: Request) -> Attempt:
        report, order = self.stages.report(), 2 * self.stages.most_stages
        return attempt._replace(newton=report, costs=self.matrix.solver.costs, max_order=order)

    def _fail(self, cause: StepFailure, state: State, request: Request) -> Failure:
        if not self.adaptive:  # the next attempt goes without a predictor
            self._forget(state.t)
            if self.correction is not None:
                self.correction.forget()
            may_retry = self.stages.fail(cause, state.t, state.y, request.norm)
            if self.mass_solver.singular:
                # No step can be shortened, so damped Newton finds the place for the Jacobian.
                middle, y = state.t + request.h / 2, state.y
                with suppress(StepFailure, RunFailure):
                    self.matrix.renew(middle, y)
                    y, _ = make_consistent(self.system, self.matrix, middle, y, request.h / 2)
                    self.matrix.renew(middle, y)
                    self._leave_flat_part(State(self.system, middle, y))
            return Failure(cause, may_retry)
        may_retry = self.stages.fail(cause, state.t, state.y, request.norm)
        return Failure(cause, self._leave_flat_part(state) or may_retry, self.matrix.solver.costs)

    def _leave_flat_part(self, state: State) -> bool:
        """Where a constraint is flat, as ``q |q|`` is at rest, take the Jacobian beside the state.

        Returns whether it does. The one at the state is singular, or sends Newton far astray.
        """
        if self.mass_solver.singular and self.index_two is None:
            with suppress(StepFailure):
                beside = off_flat_part(self.system, self.matrix, state.t, state.y, state.f)
                if beside is not state.y:
                    self.matrix.renew(state.t, beside)
                    return True
        return False
