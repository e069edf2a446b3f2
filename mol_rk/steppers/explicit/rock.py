"""A stabilised explicit method of order 4, after Abdulle's ROCK4."""

import math

import numpy as np

from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import State, StepperContext, largest
from mol_rk.steppers.explicit.base import StabilisedStepper
from mol_rk.steppers.interpolant import Step
from mol_rk.tableaux.coefficients.rock import interval, rock4

# The numbers of stages in use. Closer ones save calls, and each takes milliseconds to construct.
# The finishing stages magnify rounding errors by the cube of h ρ, which limits the largest.
_STAGES = 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 18, 20, 23, 26, 30, 35, 40, 46, 53, 60


class RockStepper(StabilisedStepper):
    name = "rock4"
    order, error_order = 4, 3
    fewest_stages, most_stages = _STAGES[0], _STAGES[-1]

    def __init__(self, context: StepperContext) -> None:
        super().__init__(context)
        # Two changes ``Y − y₀`` of the recurrence, and the slopes of the four finishing stages.
        self._terms = np.empty((6, self.system.space.size))
        self._work = np.empty(self.system.space.size)

    @staticmethod
    def stages_for(reach: float) -> float:
        beyond = np.ceil(_STAGES[-1] * math.sqrt(reach / interval(_STAGES[-1])))
        return next((stages for stages in _STAGES if interval(stages) >= reach), float(beyond))

    reach_of = staticmethod(interval)

    def _change(self, state: State, h: float, stages: int, first: np.ndarray) -> np.ndarray:
        method = self._method = rock4(stages)
        terms, work, times = self._terms, self._work, [state.t + c * h for c in method.nodes]
        # The first two rows take turns to hold the newest change, which ends in the second.
        newest, degree = (stages + 1) % 2, stages - 4
        terms[newest], terms[1 - newest] = 0, 0
        terms[2] = first / h
        for j, (mu, nu) in enumerate(method.recurrence.tolist()):
            if j:
                self._evaluate(times[j], state.y, terms[newest], terms[2])
            weights = [1 - nu, nu, mu * h] if newest else [nu, 1 - nu, mu * h]
            newest = 1 - newest
            terms[newest] = np.dot(weights, terms[:3], work)
        change = terms[1]
        for k, row in enumerate(h * method.finish):
            self._evaluate_up_to_stop(times[degree + k], state.y, change, terms[2 + k])
            change = np.dot([1, *row[: k + 1]], terms[1 : 3 + k], work)
        return change

    def _evaluate_up_to_stop(
        self, t: float, y: np.ndarray, change: np.ndarray, out: np.ndarray
    ) -> None:
        """The last node lies just beyond the step. Past a stop, `fun` is extrapolated in time."""
        self._evaluate(min(t, self._t_stop), y, change, out)
        if (beyond := t - self._t_stop) > 0:
            earlier = np.empty((2, len(out)))
            for k, row in enumerate(earlier, 1):
                self._evaluate(self._t_stop - k * beyond, y, change, row)
            out += 2 * (out - earlier[0]) - (earlier[0] - earlier[1])

    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        weights = self._method.errors
        estimates = (self._h * weights[:, 1:5]) @ self._terms[2:]
        estimates += weights[:, [0, 5]] @ self._rows[1:]
        return largest(list(estimates), norm)
