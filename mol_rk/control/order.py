"""The order of the next step, for Radau IIA with variable order."""

from collections.abc import Sequence

from mol_rk.control.tuning import Tuning
from mol_rk.steppers.base import Attempt

# Section 6.2 of Hairer and Wanner: the order rises at the first rate and falls at the second.
# A Jacobian from the middle of the step is half as far off, which halves the first.
_QUICK_RATE, _SLOW_RATE = 0.002, 0.8
_STEADY = 0.8, 1.2  # while steps change faster, the rate is not yet the one that they will have
_HOLD = 10  # steps after a change, or the start, without a rise

# Where the rate is the linear solver's own, steps vote. One votes down if Newton's iteration is
# slower than `Tuning.target_rate`, and up if it is quicker than this.
_EASY_RATE = 0.06
# The error, in tolerances, from which it counts as what limits a step: below the highest order,
# at the highest, and for the purpose of withdrawing the votes to go down.
_LIMITING_ERROR, _LIMITING_ERROR_AT_TOP, _CLEARLY_LIMITING = 0.03, 0.3, 0.1
_VOTES = 2  # in a row to rise, and one more to fall; more of them delay a change that would pay
_ORDERS_PER_RISE = 6  # the unit of `Tuning.digits_for_rise`


class OrderSelection:
    """Moves among `orders`, which ascend.

    With a direct solver for each shift it follows Newton's rate. Otherwise it follows what limits
    the step: up when that is the error, down when it is Newton's iteration or the stop times.
    """

    def __init__(self, orders: Sequence[int], rtol: float, tuning: Tuning) -> None:
        self._orders, self._rtol = orders, rtol
        self.begin(tuning)

    def begin(self, tuning: Tuning) -> None:
        """Take the order with which this kind of solver starts."""
        self.order = tuning.first_order if tuning.first_order in self._orders else self._orders[0]
        self._held, self._votes = _HOLD, 0

    def after_acceptance(
        self, attempt: Attempt, growth: float, was_cut: bool, tuning: Tuning
    ) -> None:
        """`was_cut` says that a stop or `max_step` made the step far shorter than it could be."""
        self._held -= 1
        newton = attempt.newton
        if tuning.digits_for_rise is not None:
            self._vote(attempt, was_cut, tuning.digits_for_rise, tuning.target_rate)
        elif newton.rate >= _SLOW_RATE:
            self._move(-1)
        elif newton.rate <= _QUICK_RATE / (1 + newton.mid_step) and self._held <= 0:
            self._move(1 if _STEADY[0] <= growth <= _STEADY[1] else 0)

    def after_failure(self, tuning: Tuning) -> None:
        if tuning.digits_for_rise is not None:
            self._votes = min(self._votes, 0) - 1
        elif self._held < _HOLD:  # once for each step, however often it is tried
            self._move(-1)

    def _vote(self, attempt: Attempt, was_cut: bool, digits: float, target_rate: float) -> None:
        error, rate = attempt.error, attempt.newton.nonlinear_rate
        precise = self._rtol < 10 ** -(digits * (self.order - 1) / _ORDERS_PER_RISE)
        limiting = _LIMITING_ERROR_AT_TOP if self.order == self._orders[-1] else _LIMITING_ERROR
        if was_cut and error < _LIMITING_ERROR:
            self._votes = min(self._votes, 0) - _VOTES
        elif rate > target_rate and error < limiting:
            self._votes = min(self._votes, 0) - 1
        elif error > _LIMITING_ERROR and rate < _EASY_RATE and precise:
            self._votes = max(self._votes, 0) + 1
        elif self._votes > 0 or error > _CLEARLY_LIMITING:
            self._votes = 0
        if self.order > attempt.max_order or self._votes < -_VOTES:
            self._move(-1)
        elif self._votes >= _VOTES:
            self._move(1, attempt.max_order)

    def _move(self, change: int, max_order: float = float("inf")) -> None:
        index = self._orders.index(self.order) + change
        if change and 0 <= index < len(self._orders) and self._orders[index] <= max_order:
            self.order, self._held, self._votes = self._orders[index], _HOLD, 0
