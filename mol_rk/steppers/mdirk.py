"""Zlatev's modified DIRK: both stages at t + h/2, so one Jacobian and one factor serve both."""

import numpy as np

from mol_rk.linalg.coupling import single_shift
from mol_rk.nonlinear.newton import NewtonReport
from mol_rk.nonlinear.stage_solver import Stages
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import Attempt, Request, State, StepperContext, largest, stage_times
from mol_rk.steppers.implicit import ImplicitStepper
from mol_rk.steppers.interpolant import LINE, Basis, Step
from mol_rk.tableaux.coefficients.mdirk import mdirk_estimator, y12nbf_estimator
from mol_rk.tableaux.tableau import Tableau

# The stored rows are y₁ − y₀ and, once the error is estimated, h y' at one end.
_PARABOLAS = {end: Basis([0, 1], [[0, 0], [1, 0]], [end], [[0, 1]]) for end in (0.0, 1.0)}
# The accuracy of the solve that filters the third stage. What it misses enters the estimate.
_FILTER_RTOL = 0.01
# The weight of the defect at the start. More sees jumps better, and shortens smooth steps.
_START_WEIGHT = 0.3
# Without Newton's iteration nothing corrects a solve, so it gets this share of the tolerance.
_SOLVE_SHARE = 0.1
# With fixed steps it runs to this relative error, which is rounding.
_FINEST_RTOL = 1e-15


class MdirkStepper(ImplicitStepper):
    """``"mdirk2"``: Newton's iteration (3.9), and an estimator of two more, explicit, stages."""

    order = error_order = 2
    _estimator = staticmethod(mdirk_estimator)

    def __init__(self, context: StepperContext, predictor: str, corrected: bool) -> None:
        super().__init__(context, corrected)
        self._tableau, self._guesses = self._estimator(), predictor != "y1"
        self._gamma, self._below = self._tableau.A[1, 1], self._tableau.A[1, 0]
        self._blend = _blend(self._tableau)
        size = self.system.space.size
        self._hk, self._rows = np.empty((3, size)), np.empty((2, size))
        self._sources: np.ndarray | None = None  # the correction of the estimator's four stages

    def accept(self, attempt: Attempt) -> State:
        if self._guesses:
            self._slope = self._rows[0] / self._h
        return super().accept(attempt)

    def _forget(self, t: float) -> None:
        self._slope = np.zeros(self.system.space.size)

    def _advance(self, state: State, request: Request) -> tuple[Step, State]:
        self._h, self._shift = request.h, 1 / (self._gamma * request.h)
        if self.correction is not None:
            times = stage_times(state.t, request.h, request.t_end, self._tableau.c.tolist())
            self._sources = self.correction.sources(
                self._tableau, self.order, times, state, request
            )
        self._solve(state, state.t + request.h / 2, request.norm)
        self._rows[0] = (self._hk[0] + self._hk[1]) / 2
        end = State(self.system, request.t_end, state.y + self._rows[0])
        return Step(state.t, end.t, state.y, end.y, LINE, self._rows[:1]), end

    def _solve(self, state: State, middle: float, norm: Norm) -> None:
        hk, gamma, share = self._hk, self._gamma, self.tolerance.share
        z = gamma * self._h * self._slope[None]
        if (bounds := self.system.transform.bounds) is not None:
            bounds.restrain(state.y, z)
        self.matrix.renew(middle, state.y + z[0])
        self.stages.set_shifts([self._shift], state.y, norm)
        stage = Stages(single_shift(self._shift), [middle], state.y, z, np.empty_like(z))
        first, second = (None, None) if self._sources is None else self._sources[:2]
        self.stages.solve(stage._replace(source=first), share, norm)
        hk[0] = z[0] / gamma
        z[0] = (self._below + gamma) * hk[0] if self._guesses else 0
        known = self._shift * self._below * self.system.mass.apply(hk[0])
        self.stages.solve(stage._replace(known=known, source=second), share, norm)
        hk[1] = (z[0] - self._below * hk[0]) / gamma

    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        tableau, hk, h, mass = self._tableau, self._hk, self._h, self.system.mass
        node = float(tableau.c[2])
        f3 = end.f if node else state.f
        # Unfiltered, k3 would carry errors times the stiffness into the argument of k4.
        near = self._blend * hk[0] + (1 - self._blend) * hk[1]
        change = self.matrix.solve(0, h * f3 - mass.apply(near), _FILTER_RTOL, norm)
        hk[2] = near + self._shift * change
        (t4,) = stage_times(state.t, h, step.t_end, [float(tableau.c[3])])
        f4 = self.system.function.consume(t4, state.y + tableau.A[3, :3] @ hk)
        if self._sources is not None:  # the third stage, at an end of the step, needs none
            f4 += self._sources[3]
        assert tableau.b_embedded is not None
        weights = (tableau.b_embedded - tableau.b) / self._gamma
        raw = mass.apply(weights[:2] @ hk[:2]) / h + weights[2] * f3 + weights[3] * f4
        self._rows[1] = hk[2]
        step.refine(_PARABOLAS[node], self._rows)
        if not node:
            return self.filtered(0, raw, norm)
        # No node of this estimator lies in the first third, where `fun` may have jumped.
        start = state.f - mass.apply(2 * self._rows[0] - hk[2]) / h
        pair = np.array([raw, _START_WEIGHT * start])
        return largest(list(self.matrix.solve_two(0, pair, norm)), norm)


class Y12nbfStepper(MdirkStepper):
    """``"y12nbf"``: scheme (5.2)-(5.8) for linear problems, with no Newton iteration."""

    _estimator = staticmethod(y12nbf_estimator)

    def _solve(self, state: State, middle: float, norm: Norm) -> None:
        hk, system, rtol = self._hk, self.system, _FINEST_RTOL
        if self.adaptive:
            require_finite(system, state.t, state.f)  # first, while A(t) is still remembered
            rtol = max(rtol, _SOLVE_SHARE * self.tolerance.share * system.space.least_rtol)
        self.matrix.renew(middle, state.y)
        self.stages.set_shifts([self._shift], state.y, norm)
        for i in range(2):
            f = system.function(middle, state.y + self._below * hk[0] if i else state.y)
            require_finite(system, middle, f)
            if self._sources is not None:
                f += self._sources[i]
            hk[i] = self.matrix.solve(0, f, rtol, norm) / self._gamma

    def _report(self, attempt: Attempt, request: Request) -> Attempt:
        return super()._report(attempt, request)._replace(newton=NewtonReport())


def _blend(estimator: Tableau) -> float:
    """The share of k1, against k2, that stands in for k3 in stiff components.

    Any share keeps the estimator's order. This one makes the estimate blind, in the stiff limit,
    to the error that y₀ already had, which no shorter step would reduce.
    """
    A, weights = estimator.A, estimator.b_embedded
    assert weights is not None
    gamma = A[0, 0]
    hk1 = -1 / gamma
    hk2 = -(1 + A[1, 0] * hk1) / gamma
    third = 1 + A[2, 0] * hk1 + A[2, 1] * hk2
    hk3 = (-weights[2] / weights[3] * third - 1 - A[3, 0] * hk1 - A[3, 1] * hk2) / A[3, 2]
    return float((hk3 + third / gamma - hk2) / (hk1 - hk2))
