"""Steps over a point at which an algebraic unknown jumps or has an infinite slope.

No shorter step lessens the error of such an unknown. So once rejections have closed in on the
point, the differential unknowns cross it by explicit Euler, and the constraints are solved anew.
"""

import math
from contextlib import suppress

import numpy as np

from mol_rk.control.controller import shortest_step
from mol_rk.control.projection import projected_start
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import State, Stepper
from mol_rk.steppers.interpolant import LINE, Step

# A crossing is tried once a step fails at this share of the longest so far. Output within it is
# only interpolated, so a smaller share places the jump better, for more rejected steps.
_SHORT = 1e-10
# The crossing is so many times the step that failed, since the point may lie just beyond that.
_REACH = 2.0
# It may move the differential unknowns by so many tolerances, which bounds its error.
_MOST_MOVE = 0.01
# After each try, the next waits for a step shorter by this factor, so that a slope that is steep
# but finite is left to the method.
_WAIT = 0.01
# A crossing that comes within so many lengths of the last is twice as long as that. It ends the
# crawl near a singularity that the spacing of the times cannot resolve.
_SOON = 1000.0


class Crossing(Step):
    """A line across a jump. It is no step of the method, and has no stages."""


class JumpCrossing:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system = stepper, stepper.system
        self._due = self._limit = 0.0  # the step size that calls for a try, now and at most
        self._last: tuple[float, float] | None = None  # the time and length of a crossing

    def restart(self) -> None:
        """Forget the sizes of the steps so far, since the time scale may have changed."""
        self._due = self._limit = 0.0

    def note(self, h: float) -> None:
        """Learn the size with which a step is first tried."""
        self._due, self._limit = max(self._due, _SHORT * h), max(self._limit, _SHORT * h)

    def after_rejection(
        self, state: State, h: float, h_next: float, t_stop: float, norm: Norm
    ) -> tuple[Step, State] | None:
        """Cross what has made a step of size `h` fail, if that is due and safe.

        Raises `RunFailure` if no shorter step is left and the constraints beyond have no solution.
        """
        stepper, system, t = self._stepper, self._system, state.t
        is_last = h_next < shortest_step(t)
        if not (is_last or h_next < h <= self._due):
            return None
        if not (stepper.mass_solver.singular or system.mass.varies):
            return None
        if self._last is not None and 0 <= t - self._last[0] < _SOON * self._last[1]:
            h = max(h, min(self._last[1], self._limit))
        t_end = min(t + _REACH * h, t_stop)
        if not (t_end - t) * norm(_slope(system, state)) <= _MOST_MOVE:
            return None
        self._due *= _WAIT
        try:
            step, end = cross(stepper, state, t_end, t_stop)
            if (t_end - t) * norm(_slope(system, end)) <= _MOST_MOVE:
                if self._last is None:
                    reason = "no step resolves a change in an algebraic unknown or in `mass`"
                    system.explain(t, "jumps", "a new start after each", reason)
                self._last = t, t_end - t
                return step, end
        except (StepFailure, RunFailure) as failure:
            if is_last and isinstance(failure, RunFailure):
                raise
        with suppress(StepFailure, RunFailure):
            stepper.start(t, state.y, t_stop)
        return None


def cross(stepper: Stepper, state: State, t_end: float, t_stop: float) -> tuple[Step, State]:
    """Go to `t_end` by explicit Euler, and make a consistent start there."""
    system, h = stepper.system, t_end - state.t
    # At the very end nothing is left of the span, by which the start chooses its shift.
    end = stepper.start(t_end, state.y + h * _slope(system, state), max(t_stop, t_end + h))
    end = projected_start(system, end)
    return Crossing(state.t, t_end, state.y, end.y, LINE, (end.y - state.y)[None]), end


def _slope(system: System, state: State) -> np.ndarray:
    """About ``y'`` in the rows that have mass, and 0 in the others."""
    diagonal = system.mass.at(state.t, state.y).diagonal
    return state.f / np.where(diagonal == 0, math.inf, diagonal)
