"""The size of the next step: section 5.2 of Hairer and Wanner."""

import math

import numpy as np

from mol_rk.problem.probing import probe
from mol_rk.steppers.base import Stepper

# Lower where a short step also saves dear iterations, and lowest in lanes, whose orders are high.
_SAFETY, _WARY_SAFETY, _LANE_SAFETY = 0.9, 0.8, 0.75
_MOST_TREND, _TREND_WEIGHT = 1.5, 0.7
_BOLD_GROWTH, _BLIND_GROWTH = 4.0, 1.2
# Beyond this contraction of Newton's, a longer step no longer pays for its iterations. The
# ceiling that it sets on the step is lifted, ever faster, while Newton finds the steps easy.
_EASY_RATE, _RELAXATION, _MEMORY = 0.2, 1.12, 0.95
_MOST_GROWTH, _MOST_SHRINKAGE = 8.0, 0.1


class StepControl:
    """Proposes the factor by which the step changes, from errors measured in tolerances."""

    _ceiling: float
    _relaxation: float

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._last: tuple[float, float, int] | None = None
        self._troubled, self._trend = False, 1.0
        self._setbacks = 0.0  # Newton's failures, fading with each step
        self._limit(math.inf)
        self._opening = True  # no step has yet met a limit

    def after_acceptance(self, h: float, error: float, stepper: Stepper) -> float:
        growth = min(self._for_error(h, max(error, 1e-12), stepper), self._for_newton(h, stepper))
        most, self._troubled = 1.0 if self._troubled else _MOST_GROWTH, False
        return min(most, max(0.2, growth))

    def _for_error(self, h: float, error: float, stepper: Stepper) -> float:
        """The smaller of the standard proposal (27) and the predictive one (28)."""
        order, last = stepper.estimate_order, self._last
        self._last = h, max(error, 1e-2), order
        exponent = 1 / (order + 1)
        # An estimate below the error that Newton left is that error, and says nothing of the step.
        unheard = error < 3 * stepper.newton.leftover
        in_lanes = stepper.linear.solver.in_lanes
        safety = _SAFETY
        if stepper.linear.dear_iterations:
            safety = _LANE_SAFETY if in_lanes else _WARY_SAFETY
        growth = safety * error**-exponent
        if unheard:
            growth = max(growth, min(_BLIND_GROWTH, _SAFETY * error**-exponent))
        self._opening &= (unheard or growth > _BOLD_GROWTH) and not self._troubled
        if self._opening:
            return max(growth, _BOLD_GROWTH)
        if last is None or last[2] != order or unheard:
            return growth
        last_h, last_error, _ = last
        trend = h / last_h * (last_error / error) ** exponent
        steady, self._trend = min(trend, self._trend), trend
        if steady > 1 and stepper.order > 4 and not in_lanes:
            # The time scale has grown twice running, and steps would lag behind it.
            return growth * min(steady, _MOST_TREND) ** _TREND_WEIGHT
        growth *= min(1.0, trend)
        if growth < 1.5 and stepper.order <= 4:
            # An error that is barely damped alternates in sign, and so in size.
            growth = min(growth, max(1.0, safety * last_error**-exponent * last_h / h))
        return growth

    def _for_newton(self, h: float, stepper: Stepper) -> float:
        rate, iterations = stepper.nonlinear_rate, stepper.newton.iterations
        self._setbacks *= _MEMORY * stepper.linear.dear_iterations  # a cheap failure is forgotten
        affordable = math.inf
        if iterations > 2 and rate > 0 and stepper.linear.is_current:
            affordable = math.sqrt(_EASY_RATE / rate)
        if iterations > 3 and affordable < math.sqrt(2):
            self._opening &= affordable > 1
            self._limit(h * max(0.7, affordable))
        else:
            # Where Newton keeps failing, as at a moving front, the limit is real and stays put.
            self._ceiling *= self._relaxation ** (1 / max(1.0, self._setbacks))
            if iterations <= 3 and (self._setbacks < 0.3 or stepper.newton.rate < _EASY_RATE / 4):
                self._relaxation = min(_MOST_GROWTH, self._relaxation**1.7)
        growth = max(0.7, self._ceiling / h)
        return min(growth, max(1.0, affordable)) if stepper.linear.dear_iterations else growth

    def after_rejection(self, error: float, stepper: Stepper) -> float:
        shrinkage = _SAFETY * error ** (-1 / (stepper.estimate_order + 1)) if error > 0 else 0.0
        # A second rejection in a row means that the error does not follow its order.
        most = 0.5 if self._troubled else _SAFETY
        self._troubled = True
        return min(most, max(_MOST_SHRINKAGE, shrinkage))

    def after_failure(self, h: float) -> float:
        self._setbacks += 1
        self._limit(0.5 * h)
        self._troubled = True
        return 0.5

    def _limit(self, ceiling: float) -> None:
        self._ceiling, self._relaxation = ceiling, _RELAXATION


def steadied(growth: float, shift_cost: float) -> float:
    """Keep the step, and so the factors, where a change would gain less than it costs."""
    if shift_cost >= 1 and 1 - 0.1 * (shift_cost > 5) <= growth <= min(2.0, 1.2 + shift_cost / 30):
        return 1.0
    return growth


def first_step(stepper: Stepper, room: float) -> float:
    """Guess from the solution's first two derivatives, in a way that no unit enters."""
    system, space, t, y = stepper.system, stepper.space, stepper.t, stepper.y
    inertia = system.mass.diagonal
    mobility = np.divide(1.0, inertia, out=np.zeros_like(inertia), where=inertia != 0)
    space.weigh(y)
    slope = mobility * stepper.f
    size, speed = max(1.0, space.norm(y)), space.norm(slope)
    quiet = 1e-4 * room if room < math.inf else 1e-6
    trial = min(0.01 * size / speed, room / 2) if 0 < speed < math.inf else quiet
    change = mobility * probe(system.function.consume, t + trial, y + trial * slope) - slope
    bend = space.norm(change) / trial
    if not bend < math.inf:
        return min(trial, room)
    reach = math.sqrt(size / bend) if bend else math.inf
    return min(100 * trial, reach * size ** (-1 / (stepper.estimate_order + 1)), room)
