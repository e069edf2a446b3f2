"""The time loop, one step at a time, from stop to stop."""

import math
from array import array
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mol_rk.control.adaptive import AdaptiveSteps
from mol_rk.control.controller import shortest_step
from mol_rk.control.fixed import FixedSteps
from mol_rk.control.guided import GuidedSteps
from mol_rk.control.projection import projected_start
from mol_rk.driver.assembly import adapted_equations, make_context, make_system
from mol_rk.driver.options.options import Options
from mol_rk.driver.stop_times import StopTimes
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.calls.terms import Inputs
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.problem.norm import error_norm
from mol_rk.problem.notices import warn_user
from mol_rk.problem.system import Equations
from mol_rk.runtime.blas_threads import one_blas_thread
from mol_rk.steppers.base import State, Stepper
from mol_rk.steppers.interpolant import Step

_LAST_TIME = 1e300  # a few steps short of overflow
_PROBE_TIMES = 0.37, 0.81  # shares of the span, at which no common forcing vanishes


class TimeLoop:
    """Holds the last accepted `t` and `y`, which are real and run forward.

    `y0` is the initial state to report: the user's own, unless it was inconsistent. Only a
    `resumable` loop can `restart` or `take_over`, which costs one more call around each function.
    """

    def __init__(self, options: Options, resumable: bool = False) -> None:
        self._inputs = Inputs(options.equations) if resumable else None
        if self._inputs is not None:
            options = replace(options, equations=self._inputs.forwarding())
        self._options = options = replace(options, equations=adapted_equations(options))
        self.y0 = options.y0
        self.system = system = make_system(options)
        self._state = State(system, options.start, options.y0)
        self._probe_times: list[float] = []  # the search for a pattern reads them when it runs
        with one_blas_thread(0 if system.mass.is_diagonal else system.space.size):
            self._context = make_context(options, system, self._probe_times, resumable)
        self._stepper = options.method.make(self._context)
        self._stops = StopTimes(options, system.transform)
        self._sizes, self._orders = array("d"), array("b")
        self._steps: AdaptiveSteps | FixedSteps | GuidedSteps | None = None
        self._at_stop = self._jumped = self._is_spoilt = self._has_started = False
        self._size_after_jump = math.inf  # what the first step after the last jump found fit
        self._uncounted = 0  # steps that do not count towards `max_steps`

    @property
    def t(self) -> float:
        return self._state.t

    @property
    def y(self) -> np.ndarray:
        return self._state.y

    @property
    def finished(self) -> bool:
        return self._state.t >= self._options.end

    def start(self) -> None:
        """Meet the problem at its initial state, and make that consistent."""
        options, given = self._options, self.y
        if self.finished or not self.system.space.global_size:
            return
        if self._is_spoilt:
            self._stepper, self._is_spoilt = options.method.make(self._context), False
        stepper, span = self._stepper, options.end - self.t
        self._probe_times[:] = [self.t + share * span for share in _PROBE_TIMES if span < math.inf]
        self._restart(first=True)
        if stepper.mass_solver.singular and not self._has_started and self._warn_if_moved(given):
            self.y0 = self.y
        self._at_stop, self._jumped, self._has_started = False, False, True
        if options.dt is None:
            orders = options.method.orders
            self._steps = AdaptiveSteps(stepper, orders, options.first_step, options.max_step)
        else:
            self._steps = FixedSteps(stepper, self.t, options.dt)

    def step(self) -> Step:
        """Take one accepted step, or raise `RunFailure` or `DomainError`."""
        options, stats, t = self._options, self.system.stats, self._state.t
        if self._steps is None:
            self._state = State(self.system, options.end, self.y)
            return Step.at_rest(t, options.end, self.y)
        if options.max_steps is not None and stats.steps - self._uncounted >= options.max_steps:
            raise RunFailure(f"`max_steps` = {options.max_steps} was reached")
        if abs(t) > _LAST_TIME and options.end == math.inf:
            raise RunFailure("time is about to overflow, and no event or callback ended the run")
        if options.max_step < shortest_step(t):
            raise RunFailure(
                "with this `max_step`, the step size is less than the spacing of the times"
            )
        if self._jumped:
            step = self._step_after_jump(self._steps)
        else:
            if self._at_stop:
                self._restart(first=False)
                self._steps.restart()
            step, self._state = self._steps.advance(self._state, self._stops.end)
        self._at_stop, order = step.t_end >= self._stops.end, self._steps.order
        stats.steps += 1
        stats.steps_by_order[order] = stats.steps_by_order.get(order, 0) + 1
        self._sizes.append(step.t_end - step.t_start)
        self._orders.append(order)
        return step

    def hand_over(self, make: Callable[[Stepper], GuidedSteps]) -> GuidedSteps:
        """After `start`, leave the choice of steps to what `make` builds."""
        self._steps = steps = make(self._stepper)
        return steps

    @property
    def order(self) -> int:
        """That of the last step, or 0 before the first."""
        return self._orders[-1] if self._orders else 0

    @property
    def tolerance_share(self) -> float:
        """The share of the tolerance that the last step could use."""
        return self._stepper.tolerance.share

    def move_end(self, end: float) -> None:
        """Take a new end of the run, between two steps."""
        options = self._options
        if end == options.end and (self._steps is not None or self.finished):
            return
        if not end > self.t or (self._steps is not None and isinstance(options.dt, np.ndarray)):
            raise ValueError(
                "`t_bound` can be moved only to a time ahead of `t`, and not with an array as `dt`."
            )
        self._options = replace(options, start=self.t, end=end)
        self._stops = StopTimes(self._options, self.system.transform)
        if self._steps is None:
            self.start()
            return
        self._at_stop = self._at_stop and self._stops.is_stop(self.t)
        self._stops.enter(self.t)

    def restart(self, t: float, y: np.ndarray, equations: Equations) -> None:
        """Jump to this point and to the functions of `equations`. A `move_end` must follow."""
        self._exchange(equations)
        if t != self.t and isinstance(self._steps, FixedSteps):
            self._steps = None  # the grid of times is laid anew
        self._options = replace(self._options, start=t, end=t)
        self._state, self._jumped = State(self.system, t, y), True

    def take_over(self, options: Options) -> None:
        """Turn to a run with the same settings, which may be the sequel of the last one."""
        self.y0, self._has_started = options.y0, False
        self._options = replace(self._options, first_step=options.first_step)
        self.renew_step_limit()
        if isinstance(self._steps, AdaptiveSteps) and self._is_sequel(options):
            return
        self.restart(options.start, options.y0, options.equations)
        singular = self._stepper.mass_solver.singular
        if options.dt is not None or options.first_step is not None or singular:
            self._steps = None  # `start` lays the grid, takes the step, or reports the new `y0`

    def discard_setup(self) -> None:
        """Begin anew from the last accepted step, since a failure may have left anything behind."""
        self._steps, self._is_spoilt, self._size_after_jump = None, True, math.inf
        self._state = State(self.system, self.t, self.y)

    def renew_step_limit(self) -> None:
        """Count the steps for `max_steps` from here."""
        self._uncounted = self.system.stats.steps

    def failure_message(self, cause: object, t: float | None = None) -> str:
        time = self._options.direction * (self.t if t is None else t) + 0.0
        return f"The run stopped at t = {time:.9g}: {cause}."

    def close(self) -> None:
        """Complete the statistics."""
        stats = self.system.stats
        stats.step_sizes, stats.step_orders = np.array(self._sizes), np.array(self._orders, int)

    def _exchange(self, equations: Equations) -> None:
        assert self._inputs is not None
        self._inputs.exchange(equations)
        if self.system.linear_terms is not None:
            self.system.linear_terms.forget()

    def _is_sequel(self, options: Options) -> bool:
        """Whether this run starts where the last has ended, and `fun` has not jumped there."""
        if self._jumped or options.start != self.t or not np.array_equal(options.y0, self.y):
            return False
        before = self._state.known_f
        self._exchange(options.equations)
        after = probe(self.system.function, self.t, self.y)
        return before is not None and np.array_equal(before, after)

    def _step_after_jump(self, steps: AdaptiveSteps | FixedSteps | GuidedSteps) -> Step:
        """Jumps tend to be alike, so the first step is no longer than the last one allowed."""
        self._restart(first=True)
        if isinstance(steps, AdaptiveSteps):
            steps.restart(steps.next_size and min(steps.next_size, self._size_after_jump))
        step, self._state = steps.advance(self._state, self._stops.end)
        if isinstance(steps, AdaptiveSteps):
            self._size_after_jump = steps.next_size or math.inf
        self._jumped = False
        return step

    def _restart(self, first: bool) -> None:
        system, t, y = self.system, self.t, self.y
        self._stops.enter(t)
        try:
            if first:
                require_finite(system, t, system.function(t, y))
                system.function.pool.require_safe_layer()
            self._state = projected_start(system, self._stepper.start(t, y, self._stops.end))
        except DomainError:
            raise
        except StepFailure as failure:
            raise RunFailure(str(failure)) from None

    def _warn_if_moved(self, given: np.ndarray) -> bool:
        """Whether the constraints moved some component by more than its tolerance."""
        space, change = self.system.space, np.abs(self.y - given)
        beyond = change * error_norm(space, given, self.y).weights > 1
        if not space.any(beyond.any()):
            return False
        change *= beyond
        warn_user(
            "`y0` is inconsistent with the algebraic constraints and was made consistent: the "
            f"largest change is {space.max(change.max(initial=0)):.3g}, "
            f"in component {self.system.transform.component(space.locate(change))}."
        )
        return True
