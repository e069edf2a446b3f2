"""Steps that follow those of another solution, and are shorter only where needed."""

import math

import numpy as np

from mol_rk.control.controller import shortest_step, standard_factor
from mol_rk.control.growth import hidden_growth_rate
from mol_rk.control.jumps import Crossing, cross
from mol_rk.control.projection import projection_for
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import error_norm, relative_norm
from mol_rk.steppers.base import Attempt, Failure, Request, State, Stepper
from mol_rk.steppers.implicit import ImplicitStepper
from mol_rk.steppers.interpolant import Step

# Newton's errors are held to this share of those of the other solution. A smaller share costs
# iterations, and a larger one would hide what the other's iteration has left.
_NEWTON_SHARE = 0.01
# No tolerance is tightened below so many roundings of the state.
_ROUNDINGS = 100
# Up to this relative distance between the solutions, the other's steps are taken to suit this one.
# A smaller distance costs error estimates and Newton's first guess.
_NEAR = 0.02
# After so many failures within one step of the other, rounding is taken to bar the tighter
# iteration. Fewer give it up where shorter steps would have served.
_FAILURES_WHILE_TIGHT = 8
# The most attempts within one step of the other, so that a second solution never runs on.
_MOST_ATTEMPTS = 5000
# A mode may grow by the exponential of this in one step. A longer step understates its growth.
_MOST_GROWTH = 3.0


class GuidedSteps:
    """Takes each step of a guide in equal `parts`.

    If that is no whole number, the method must be explicit. Its steps then follow the guide's in
    size alone, and their error is controlled, since nothing else would show that they are unstable.

    Once the two solutions have drawn apart, the error is controlled too. They may then reach a
    quick change at different times, and the guide's steps would not resolve it. Nor would they
    resolve a mode that grows from below the tolerance, so that shortens the steps as well.

    Steps that end on the guide's are added up by Kahan's compensated summation. So the difference
    also shows the rounding that the guide's state has gathered, as in a total that it conserves.
    """

    def __init__(self, stepper: Stepper, parts: float) -> None:
        self._stepper, self._system, self._parts = stepper, stepper.system, parts
        self.order, self._shares_ends = stepper.order, float(parts).is_integer()
        self._lost: np.ndarray | float = 0.0  # what rounding has kept out of the state so far
        self.restart()

    def restart(self) -> None:
        self._longest = math.inf  # that the error and Newton's iteration allow
        self._projection = projection_for(self._stepper)

    def follow(self, guide: Step, order: int, share: float) -> None:
        """Turn to the next step of the guide, which could use this `share` of the tolerance."""
        self._guide, self.order, self._attempts, self._failures = guide, order, 0, 0
        least = _ROUNDINGS * EPS / self._system.space.least_rtol
        self._tightening = 1 / min(1.0, max(_NEWTON_SHARE * share, least))

    def advance(self, state: State, t_stop: float) -> tuple[Step, State]:
        """Take one step towards the end of the guide's, or raise `RunFailure`."""
        stepper, space, guide = self._stepper, self._system.space, self._guide
        if isinstance(guide, Crossing):
            return cross(stepper, state, guide.t_end, t_stop)
        if stepper.adaptive:
            norm = error_norm(space, state.y)
            if state.t == guide.t_start:
                self._is_near = space.least_rtol * norm(state.y - guide.y_start) < _NEAR
            if self._failures < _FAILURES_WHILE_TIGHT and self._shares_ends:
                norm = norm._replace(weights=self._tightening * norm.weights)
        else:
            norm, self._is_near = relative_norm(space, state.y), True
        may_retry = True
        while True:
            h, t_end, trusted = self._next_step(state.t, t_stop)
            request = Request(h, t_end, t_stop, self.order, norm, guide if trusted else None)
            attempt = stepper.attempt(state, request)
            if self._projection is not None:
                attempt = self._projection.judge(attempt, stepper.adaptive)
            resolving = self._resolving_step(attempt)
            if isinstance(attempt, Attempt) and attempt.error <= 1 and h <= resolving:
                by_error = math.inf if trusted else h * max(1.0, standard_factor(attempt))
                self._longest = min(by_error, max(h, resolving / 2))
                if self._shares_ends:
                    self._compensate(attempt.step)
                return attempt.step, stepper.accept(attempt)
            stepper.reject(attempt, t_end)
            self._failures += isinstance(attempt, Failure)
            if not isinstance(attempt, Failure) or not (attempt.may_retry and may_retry):
                self._longest = min(h * standard_factor(attempt), resolving / 2)
            may_retry = False
            if self._longest < shortest_step(state.t):
                cause = attempt.cause if isinstance(attempt, Failure) else "its error stays large"
                raise RunFailure(f"{cause}, however short the step")

    def _resolving_step(self, attempt: Attempt | Failure) -> float:
        """The longest step that follows what grows below the tolerance at the end of `attempt`."""
        stepper = self._stepper
        if isinstance(attempt, Failure) or not isinstance(stepper, ImplicitStepper):
            return math.inf
        try:
            rate = stepper.adaptive and hidden_growth_rate(stepper, attempt)
        except StepFailure:  # of the solve, and a shorter step will do better
            return (attempt.step.t_end - attempt.step.t_start) / 2
        return _MOST_GROWTH / rate if rate else math.inf

    def _compensate(self, step: Step) -> None:
        """Move the end by less than its rounding, so that `fun` need not be evaluated again."""
        end = step.y_end
        lost = step.basis.end_value @ step.rows - (end - step.y_start)
        lost *= np.abs(lost) <= EPS * np.abs(end)  # anything larger is a projection
        lost += self._lost
        moved = end + lost
        self._lost, end[:] = lost - (moved - end), moved

    def _next_step(self, t: float, t_stop: float) -> tuple[float, float, bool]:
        """Its size and end, and whether the guide vouches for it."""
        self._attempts += 1
        if self._attempts > _MOST_ATTEMPTS:
            raise RunFailure(f"{_MOST_ATTEMPTS} of its steps do not cross one of the run's")
        start, end = self._guide.t_start, self._guide.t_end
        if not self._shares_ends:
            h = min((end - start) / self._parts, self._longest, t_stop - t)
            return h, t_stop if h == t_stop - t else t + h, False
        planned = max(1, round(self._parts * (end - t) / (end - start)))
        count = max(planned, math.ceil((end - t) / self._longest))
        h = (end - t) / count
        return h, end if count == 1 else t + h, self._is_near and count == planned
