"""When ``method="auto"`` tries its other method, and which of the two wins.

Work is counted in calls of a ``fun`` that takes a few passes over the state.
"""

import math

from mol_rk.problem.stats import Stats

# What Radau adds to its calls with a sparse matrix: for each iteration and for each Jacobian.
_PER_ITERATION, _PER_JACOBIAN = 5.0, 10.0
# Of n unknowns, a dense factorisation counts as n² over the first number, and a solve as n over
# the second.
_FACTOR_DIVISOR, _SOLVE_DIVISOR = 1000, 60
# A short run on dense differences takes so many calls for each column, and so many factorisations.
_DENSE_COLUMN_CALLS, _DENSE_FACTORS = 6, 20
_TRIAL_STEPS = 8  # enough for the step to grow to the size that suits the method
_TRIAL_WORK = 1000  # after which a trial is lost, unless the run has taken more before it
# A later trial waits for so many times the work of the last, and each one for twice as long.
# Earlier trials waste more where the method in use is the better.
_WAIT = 4.0
_MEMORY = 0.7  # the weight of earlier steps in the work per unit of time


def work_of(stats: Stats, size: int) -> float:
    if stats.linear_solver == "krylov":  # an iteration takes about as long again as its call
        return stats.nfev + stats.linear_iterations
    if stats.linear_solver == "dense":
        algebra = stats.nlu * size / _FACTOR_DIVISOR + stats.linear_solves / _SOLVE_DIVISOR
        return stats.nfev + size * algebra
    return stats.nfev + _PER_ITERATION * stats.newton_iterations + _PER_JACOBIAN * stats.njev


def dense_run_work(size: int) -> float:
    """The work of a short run of Radau on dense differences and factors."""
    return size * (_DENSE_COLUMN_CALLS + _DENSE_FACTORS * size / _FACTOR_DIVISOR)


class Trials:
    """In a trial, a method gets a few steps to show that it takes less work per unit of time.

    Except in `leave_out`, `work` is that of the whole run so far.
    """

    def __init__(self) -> None:
        self.due_at = math.inf  # the work from which the next trial is due
        self._wait = _WAIT
        self._steps_left, self._rival_rate = 0, math.inf
        self._begun = self._counted = self._recent_work = self._recent_time = 0.0

    @property
    def under_way(self) -> bool:
        return self._steps_left > 0

    @property
    def rate(self) -> float:
        """The work per unit of time of the method in use."""
        return self._recent_work / self._recent_time if self._recent_time else math.inf

    def leave_out(self, work: float) -> None:
        """Leave out some work that is done once, and so says nothing of the steps."""
        self._counted += work
        self._begun += work

    def count_step(self, work: float, h: float) -> None:
        self._recent_work = _MEMORY * self._recent_work + work - self._counted
        self._recent_time, self._counted = _MEMORY * self._recent_time + h, work

    def begin(self, work: float) -> None:
        self._steps_left, self._rival_rate, self._begun = _TRIAL_STEPS, self.rate, work
        self._recent_work = self._recent_time = 0.0

    def is_last_step(self, work: float) -> bool:
        return self._steps_left == 1 or work - self._begun > max(self._begun, _TRIAL_WORK)

    def verdict(self, work: float) -> bool | None:
        """After a step of a trial: whether its method has won, or None if the trial goes on."""
        won = self.rate < self._rival_rate
        if not (won or self.is_last_step(work)):
            self._steps_left -= 1
            return None
        self._steps_left, self.due_at = 0, work + self._wait * (work - self._begun)
        self._wait *= 2
        if not won:
            self._recent_work = self._recent_time = 0.0
        return won
