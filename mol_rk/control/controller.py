"""Accepts or rejects an attempt, and sets the next step: section 5.2 of Hairer and Wanner."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mol_rk.control.order import OrderSelection
from mol_rk.control.tuning import tuning_for
from mol_rk.linalg.base import SolverCosts
from mol_rk.nonlinear.newton import NewtonReport
from mol_rk.steppers.base import Attempt, Failure

# Bounds on the factor from one step to the next, as in RADAU5. Wider ones cross transients in
# fewer steps, and fail more often.
_MOST_GROWTH, _LEAST_GROWTH, _MOST_SHRINKAGE = 8.0, 0.2, 0.1
_AFTER_FAILURE = 0.5  # also after a second rejection, whose error does not follow its order
_SAFETY = 0.9  # after a rejection, and where the error is too small to be measured
_LEAST_ERROR, _LEAST_REMEMBERED_ERROR = 1e-12, 1e-2  # so that a lucky step does not mislead
_OPENING_GROWTH = 4.0  # the least, until a step has met a limit; first steps are far too short
# An estimate below so many times the error that Newton left is that error, and says nothing of the
# step, which may then grow by the second number.
_NEWTON_FLOOR, _UNMEASURED_GROWTH = 3.0, 1.2
_MOST_TREND, _TREND_WEIGHT = 1.5, 0.7  # of a growing time scale that is anticipated
_LOW_ORDER, _SMOOTHED_BELOW = 4, 1.5  # up to this order, a growth below this is smoothed
_STRETCH = 1.1  # a step is lengthened by up to this to land on a stop
_CUT = 0.5  # of the proposed size; a step that is held below this wastes a high order
_SPACINGS = 10  # of the times; no step is shorter

# Newton's iteration sets a ceiling on the step where it contracts worse than `Tuning.target_rate`,
# over more than so many iterations.
_FEW_ITERATIONS = 3
_LEAST_NEWTON_GROWTH = 0.7  # a slow iteration alone shortens the step no more than this
# The ceiling rises by the first factor a step, which is raised to the given power while the
# iteration is quick. Quicker lifting regains long steps sooner, and fails more often.
_LIFT, _LIFT_POWER = 1.12, 1.7


class Decision(NamedTuple):
    accept: bool
    h: float
    order: int


def shortest_step(t: float) -> float:
    return max(_SPACINGS * math.ulp(t), 1e-290)


def standard_factor(attempt: Attempt | Failure) -> float:
    """The factor on the step size that this attempt alone suggests."""
    if isinstance(attempt, Failure):
        return _AFTER_FAILURE
    factor = _SAFETY * max(attempt.error, _LEAST_ERROR) ** (-1 / (attempt.error_order + 1))
    return min(_MOST_GROWTH, max(_MOST_SHRINKAGE, factor))


class Controller:
    """The only place that sets the size of a step under error control."""

    def __init__(
        self, orders: Sequence[int], rtol: float, max_step: float, costs: SolverCosts | None
    ) -> None:
        self._max_step, self._tuning = max_step, tuning_for(costs)
        self._orders = OrderSelection(orders, rtol, self._tuning)
        self.forget()

    @property
    def order(self) -> int:
        return self._orders.order

    def forget(self, proposed: float = 0.0) -> None:
        """Start afresh after a jump in the problem, with a step of size `proposed`, if known."""
        self._last: tuple[float, float, int] | None = None  # a step, its error and that's order
        self._rejected = self._retried = False  # in the step in hand
        self._ceiling, self._lift = math.inf, _LIFT
        self._opening, self._trend = True, 1.0
        self._proposed = proposed  # the size for this attempt, if the last was accepted

    def step_end(self, t: float, h: float, t_stop: float) -> float:
        """Where a step of about `h` ends: on `t_stop` if that is near, and never just before it."""
        h, room = min(h, self._max_step), t_stop - t
        if room <= min(_STRETCH * h, self._max_step) or room <= 2 * shortest_step(t):
            return t_stop
        if room < 2 * h:
            return t + room / 2
        return t + h if t + h - t <= self._max_step else math.nextafter(t + h, t)

    def decide(self, h: float, attempt: Attempt | Failure) -> Decision:
        """Judge an attempt of size `h`."""
        tuning = self._tuning = tuning_for(attempt.costs)
        proposed, self._proposed = self._proposed, 0.0
        if isinstance(attempt, Failure):
            return Decision(False, h * self._after_failure(h, attempt), self.order)
        if attempt.error > 1:
            return Decision(False, h * self._after_rejection(attempt), self.order)
        growth = min(self._for_error(h, attempt), self._for_newton(h, attempt.newton))
        most = 1.0 if self._rejected else _MOST_GROWTH
        growth = min(most, max(_LEAST_GROWTH, growth), attempt.max_growth)
        self._rejected = self._retried = False
        self._orders.after_acceptance(attempt, growth, h < _CUT * proposed, tuning)
        self._proposed = h if 1 <= growth <= tuning.hold else h * growth
        return Decision(True, self._proposed, self.order)

    def _for_error(self, h: float, attempt: Attempt) -> float:
        """The smaller of the standard proposal (27) and the predictive one (28)."""
        error, order, last = max(attempt.error, _LEAST_ERROR), attempt.error_order, self._last
        self._last = h, max(error, _LEAST_REMEMBERED_ERROR), order
        exponent, safety = 1 / (order + 1), self._tuning.safety
        growth = safety * error**-exponent
        below_newton = error < _NEWTON_FLOOR * attempt.newton.error_left
        if below_newton:
            growth = max(growth, min(_UNMEASURED_GROWTH, _SAFETY * error**-exponent))
        self._opening &= (below_newton or growth > _OPENING_GROWTH) and not self._rejected
        if self._opening:
            return max(growth, _OPENING_GROWTH)
        if last is None or last[2] != order or below_newton:
            return growth
        last_h, last_error, _ = last
        trend = h / last_h * (last_error / error) ** exponent
        steady, self._trend = min(trend, self._trend), trend
        is_low = self.order <= _LOW_ORDER
        if steady > 1 and not is_low and self._tuning.follows_trend:
            # The time scale has grown twice running, and steps would lag behind it.
            return growth * min(steady, _MOST_TREND) ** _TREND_WEIGHT
        growth *= min(1.0, trend)
        if growth < _SMOOTHED_BELOW and is_low:
            # An error that is barely damped alternates in sign, and so in size.
            growth = min(growth, max(1.0, safety * last_error**-exponent * last_h / h))
        return growth

    def _for_newton(self, h: float, newton: NewtonReport) -> float:
        """The growth that keeps Newton's rate, which goes about as h², at its target."""
        affordable = math.inf
        if newton.iterations >= _FEW_ITERATIONS and newton.nonlinear_rate > 0 and newton.fresh:
            affordable = math.sqrt(self._tuning.target_rate / newton.nonlinear_rate)
            self._opening &= affordable > 1
        if newton.iterations > _FEW_ITERATIONS and affordable < math.sqrt(2):
            self._ceiling, self._lift = h * max(_LEAST_NEWTON_GROWTH, affordable), _LIFT
        else:
            self._ceiling *= self._lift
            if newton.iterations <= _FEW_ITERATIONS:
                self._lift = min(_MOST_GROWTH, self._lift**_LIFT_POWER)
        growth = max(_LEAST_NEWTON_GROWTH, self._ceiling / h)
        return min(growth, max(1.0, affordable)) if self._tuning.saves_iterations else growth

    def _after_rejection(self, attempt: Attempt) -> float:
        most, self._rejected = _AFTER_FAILURE if self._rejected else _SAFETY, True
        return min(most, standard_factor(attempt))

    def _after_failure(self, h: float, failure: Failure) -> float:
        if failure.may_retry and not self._retried:
            self._retried = True
            return 1.0
        self._orders.after_failure(self._tuning)
        self._ceiling, self._lift, self._rejected = _AFTER_FAILURE * h, _LIFT, True
        return _AFTER_FAILURE
