"""Holds negative values against a run whose equations keep the state from passing zero."""

import numpy as np

from mol_rk.problem.calls.probing import probe
from mol_rk.problem.diagnostics import largest_component
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.system import System
from mol_rk.steppers.base import Attempt, Failure

# The tolerances by which one step may take any one component further below zero. A lower number
# keeps more runs off a false branch, and rejects more steps whose undershoot would have decayed.
_MOST_DESCENT = 3.0
# The run is given up once the norm of the negative values is so many tolerances.
_WRONG = 3.0
# `fun` is first asked about a value that is so many tolerances below zero. Earlier costs calls,
# and sees weaker and briefer pushes.
_FIRST_DEPTH = 1e-3
# It is asked again whenever a value is so many times as far below.
_DEEPER = 10.0
# It is asked at so many times in a step that may be kept, since a push may be over by its end.
_TIMES_ASKED = 6


class SignMonitor:
    """Below zero, rate laws have solutions of their own, on which every error estimate is small.

    Saturating uptake goes on beyond its pole, and a fast reaction has a second equilibrium. Where
    `fun` does not push a component at zero downwards, a negative value is all error. Once it has
    pushed one, the signs say nothing, and the watch ends. `y` is the state at the start.
    """

    def __init__(self, system: System, y: np.ndarray) -> None:
        self._system, self._asked_at = system, _FIRST_DEPTH
        mass, space = system.mass, system.space
        self._watched = (y >= 0) & (mass.diagonal != 0) & (space.atol > 0)
        # A linear law has no second branch. Another mass may give the rate another sign than `fun`.
        is_plain = not (space.paired or mass.varies or space.any(not mass.is_diagonal))
        self._watches = is_plain and not system.linear

    def judge(self, attempt: Attempt | Failure) -> Attempt | Failure:
        """Fail an attempt that descends too far, or raise `RunFailure` if the run has."""
        if not self._watches or isinstance(attempt, Failure) or attempt.error > 1:
            return attempt
        step, norm, space = attempt.step, attempt.norm, self._system.space
        if not space.any(step.y_end.min(initial=0.0) < 0):
            return attempt
        below = np.minimum(step.y_end, 0.0) * self._watched
        if (depth := space.max(-(below * norm.weights).min(initial=0.0))) < _FIRST_DEPTH:
            return attempt
        before = np.minimum(step.y_start, 0.0) * self._watched
        too_fast = space.max(((before - below) * norm.weights).max(initial=0.0)) > _MOST_DESCENT
        is_wrong = not too_fast and depth > _WRONG and norm(below) > max(_WRONG, norm(before))
        if too_fast or is_wrong or depth > self._asked_at:
            times = np.linspace(step.t_end, step.t_start, 1 if too_fast else _TIMES_ASKED).tolist()
            self._watches = not any(self._is_pushed(t, step(t)[0], below < 0) for t in times)
            if not too_fast:
                self._asked_at = _DEEPER * depth
        if not (self._watches and (too_fast or is_wrong)):
            return attempt
        index = largest_component(self._system, below, norm)
        cause = f"component {index} turns negative, although `fun` does not take it below zero"
        if too_fast:
            return Failure(StepFailure(cause), costs=attempt.costs)
        raise RunFailure(f"{cause}. Give it a lower bound of 0 in `bounds`, or a lower `atol`")

    def _is_pushed(self, t: float, y: np.ndarray, ends_below: np.ndarray) -> bool:
        """Whether a component that is or ends below zero might fall, if all such were zero."""
        system, below = self._system, ends_below | (self._watched & (y < 0))
        f = probe(system.function.consume, t, np.where(below, 0.0, y))
        return system.space.any(not (f * system.mass.diagonal >= 0)[below].all())
