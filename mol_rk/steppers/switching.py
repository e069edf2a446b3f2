"""``method="auto"``: an explicit method while that takes less work, and Radau otherwise."""

import math
from dataclasses import replace

import numpy as np

from mol_rk.jacobian.sources import Form
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm, error_norm
from mol_rk.steppers.base import (
    Attempt,
    Failure,
    Request,
    State,
    Stepper,
    StepperContext,
    StepperFactory,
)
from mol_rk.steppers.explicit.base import StabilisedStepper
from mol_rk.steppers.explicit.rkc import RkcStepper
from mol_rk.steppers.explicit.rock import RockStepper
from mol_rk.steppers.interpolant import Step
from mol_rk.steppers.trials import Trials, dense_run_work, work_of

_LEAST_SIZE = 200  # unknowns; below this, dense factors are cheap and Radau is more accurate
# ROCK4 begins below this product of the spectral radius and the span. It then takes about 2,000
# calls, which is also the work of a short run of Radau with its search for the pattern.
_MILD_STIFFNESS = 2e4
# Radau is tried once ROCK4 has taken the first number of calls, if it may save the second in the
# rest of the run. Lower ones waste trials on transients, and higher ones put off a better method.
_FIRST_TRIAL, _WORTH_A_TRIAL = 300, 650
# Radau may save the stages that stability adds to this many, and at least this share of the calls,
# since waves and flows shorten the steps instead.
_FEW_STAGES, _LEAST_SAVING = 6, 0.15
_FIRST_COSTLY_TRIAL = 15_000  # at the latest: of Radau on dense rows, or of RKC on a stiff problem
_USUAL_STEPS = 100  # of RKC, by which its work is foreseen; more would favour dense factors
_DENSE_ROWS = Form.DENSE, Form.MATRIX_FREE
_WITH_PATTERN = (Form.SPARSE,)


def automatic(context: StepperContext, radau: StepperFactory) -> Stepper:
    """Radau itself, unless an explicit method could serve too."""
    system, mass = context.system, context.system.mass
    invertible = mass.is_diagonal and not (context.mass_solver.singular or mass.varies)
    large = system.space.size >= _LEAST_SIZE and not system.space.distributed
    return (
        SwitchingStepper(context, radau)
        if invertible and large and context.adaptive
        else radau(context)
    )


class SwitchingStepper(Stepper):
    """Passes each call on to the method in use. The other one, if there is any, gets `Trials`."""

    def __init__(self, context: StepperContext, radau: StepperFactory) -> None:
        super().__init__(context)
        self._source, _ = parts = context.linear_algebra()
        self._context = replace(context, linear_algebra=lambda: parts)
        self._current = self._radau = radau(self._context)
        self._other: Stepper | None = None
        self._trials = Trials()
        self._has_started = self._must_start = self._wants_trial = False
        self._h = self._other_h = math.inf  # the last step of each method

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        before = self._work
        if not self._has_started:
            self._choose(t, y)
        self._has_started, self._must_start = True, False
        state = self._current.start(t, y, t_stop)
        self._trials.leave_out(self._work - before)
        self._mirror()
        return state

    def attempt(self, state: State, request: Request) -> Attempt | Failure:
        trials = self._trials
        try:
            if self._must_start:
                self.start(state.t, state.y, request.t_stop)
        except StepFailure as failure:
            return Failure(type(failure)(*failure.args))
        attempt = self._current.attempt(state, request)
        self._mirror()
        if isinstance(attempt, Failure) or self._other is None:
            return attempt
        self._wants_trial = not trials.under_way and self._is_trial_due(state)
        if self._wants_trial or (trials.under_way and trials.is_last_step(self._work)):
            return attempt._replace(max_growth=min(attempt.max_growth, self._other_h / request.h))
        return attempt

    def accept(self, attempt: Attempt) -> State:
        state, trials, work = self._current.accept(attempt), self._trials, self._work
        if self._other is None:
            return state
        self._h = attempt.step.t_end - attempt.step.t_start
        trials.count_step(work, self._h)
        if self._current.tolerance.falls_short:  # RKC, whose order is too low for this tolerance
            self._switch()
            self._other = None
        elif self._wants_trial:
            trials.begin(work)
            self._switch()
        elif trials.under_way and (won := trials.verdict(work)) is not None:
            if not won:
                self._switch()
            elif self._current is self._radau and self._has_pattern(state):
                self._other = None  # stiffness seldom passes, and Radau then loses little
        return state

    def reject(self, attempt: Attempt | Failure, t_end: float) -> None:
        self._current.reject(attempt, t_end)
        if isinstance(attempt, Failure) and self._current is not self._radau:
            self._trials.begin(self._work)
            self._switch()

    def error_order_at(self, order: int) -> int:
        return self._current.error_order_at(order)

    def diagnose(self, state: State) -> str | None:
        return self._current.diagnose(state)

    def response(self, defect: np.ndarray, norm: Norm) -> np.ndarray:
        return self._current.response(defect, norm)

    def _advance(self, state: State, request: Request) -> tuple[Step, State]:
        return self._current._advance(state, request)

    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        return self._current._estimate(state, step, end, norm)

    @property
    def _work(self) -> float:
        return work_of(self.system.stats, self.system.space.size)

    def _choose(self, t: float, y: np.ndarray) -> None:
        """Settle which method begins, and whether another gets trials."""
        system, context, trials = self.system, self._context, self._trials
        rock, state, norm = RockStepper(context), State(system, t, y), error_norm(system.space, y)
        span = context.end - t
        stiff = _MILD_STIFFNESS / span
        if stiff > 0 and rock.spectrum.estimate(state, norm, enough=stiff) < stiff:
            self._current, self._other, trials.due_at = rock, self._radau, _FIRST_TRIAL
            return
        structure = self._source.find_form(t, y)
        if structure in _WITH_PATTERN:
            return
        # The other method is tried once the first has done the work of its whole run.
        self._other, work = RkcStepper(context), math.inf
        if span < math.inf:
            # The estimate above has stopped as soon as it showed stiffness.
            reach = rock.spectrum.estimate(state, norm) * span / _USUAL_STEPS
            work = _USUAL_STEPS * RkcStepper.stages_for(reach)
        dense_work = dense_run_work(len(y))
        if structure in _DENSE_ROWS and dense_work > min(work, _FIRST_COSTLY_TRIAL):
            self._current, self._other, work = self._other, self._radau, dense_work
        trials.due_at = min(work, _FIRST_COSTLY_TRIAL)

    def _is_trial_due(self, state: State) -> bool:
        trials, work = self._trials, self._work
        current, other, h = self._current, self._other, self._h
        if work < trials.due_at:
            return False
        share = _LEAST_SAVING
        if isinstance(current, RockStepper) and h < math.inf:
            share = max(share, 1 - _FEW_STAGES / current.calls_for(h))
        if not share * trials.rate * (self._context.end - state.t) > _WORTH_A_TRIAL:
            return False
        # An explicit method has the lower order, so its steps would be no longer than Radau's.
        if isinstance(other, StabilisedStepper) and other.calls_for(h) > trials.rate * h:
            return False
        is_early = isinstance(current, RockStepper) and work < _FIRST_COSTLY_TRIAL
        if is_early and self._has_dense_rows(state):
            trials.due_at = _FIRST_COSTLY_TRIAL
            return False
        return True

    def _has_dense_rows(self, state: State) -> bool:
        before = self._work
        is_dense = self._source.find_form(state.t, state.y) in (*_DENSE_ROWS, Form.STENCIL)
        self._trials.leave_out(self._work - before)
        return is_dense

    def _has_pattern(self, state: State) -> bool:
        return self._source.find_form(state.t, state.y) in _WITH_PATTERN

    def _mirror(self) -> None:
        current = self._current
        self.order, self.costs, self.tolerance = current.order, current.costs, current.tolerance

    def _switch(self) -> None:
        assert self._other is not None
        self._current, self._other, self._must_start = self._other, self._current, True
        self._h, self._other_h = self._other_h, self._h
