"""Radau IIA that switches among the orders 5, 9 and 13."""

from mol_rk.steppers.base import Setting
from mol_rk.steppers.implicit import ImplicitStepper
from mol_rk.tableaux.catalogue import tableau

LOWEST, HIGHEST, STRIDE = 5, 13, 4
_HOLD = 10  # steps after a change, or the start, without a rise
_VOTES = 2  # steps in a row that must ask for a change, where contraction cannot decide


class VariableOrderStepper(ImplicitStepper):
    """With a direct solver for each shift, the order follows section 6.2 of Hairer and Wanner.

    With an iterative solver the contraction is the solver's own, and in lanes a higher order costs
    only its calls of `fun`. There the order follows what limits the step: up when that is the
    error, down when it is Newton.
    """

    def __init__(self, setting: Setting, predictor: str) -> None:
        lowest = tableau(f"radau{LOWEST}")
        most_stages = (HIGHEST + 1) // 2 if setting.adaptive else 0
        super().__init__(setting, lowest, predictor, most_stages)
        self._held, self._votes = _HOLD, 0
        if setting.adaptive and self.linear.solver.in_lanes:
            self._switch(STRIDE)

    @property
    def _follows_paper(self) -> bool:
        return self.linear.solver.exact and not self.linear.solver.in_lanes

    @property
    def _quick(self) -> float:
        """The paper's bound is for a Jacobian at the start; one at mid-step is half as far off."""
        return 0.001 if self.linear.at_mid_step else 0.002

    def adapt_order(self, growth: float, error: float) -> None:
        self._held -= 1
        rate = self.newton.rate
        if not self._follows_paper:
            self._vote(growth, error)
        elif rate >= 0.8:
            self._switch(-STRIDE)
        elif rate <= self._quick and 0.8 <= growth <= 1.2 and self._held <= 0:
            # While steps still grow fast, the contraction is not yet the one that they will have.
            self._switch(STRIDE)

    def after_failure(self) -> None:
        super().after_failure()
        if not self._follows_paper:
            self._votes = min(self._votes, 0) - 1
        elif self._held < _HOLD:  # once for each step, however often it is tried
            self._switch(-STRIDE)

    def _vote(self, growth: float, error: float) -> None:
        # Without lanes each shift is a solve of its own, so a rise has to gain more.
        digits = 3.5 if self.linear.solver.in_lanes else 8.5
        precise = self.space.least_rtol < 10 ** -(digits * (self.order - 1) / 6)
        # A Krylov method's contraction is noise, and would make the order depend on rounding.
        rate = self.nonlinear_rate if self.linear.solver.in_lanes else 0.0
        if rate > 0.1 and error < (0.3 if self.order == HIGHEST else 0.03):
            self._votes = min(self._votes, 0) - 1
        elif error > 0.03 and rate < 0.06 and precise:
            self._votes = max(self._votes, 0) + 1
        elif self._votes > 0 or error > 0.1:
            self._votes = 0
        # Multiples of J split a pair of shifts, and then seven stages no longer fit the lanes.
        if self.audit.drifting and self.order == HIGHEST:
            self._switch(-STRIDE)
        elif self._votes >= _VOTES and not (self.audit.drifting and self.order + STRIDE == HIGHEST):
            self._switch(STRIDE)
        elif self._votes < -_VOTES:
            self._switch(-STRIDE)

    def _switch(self, change: int) -> None:
        if LOWEST <= self.order + change <= HIGHEST:
            self.use(tableau(f"radau{self.order + change}"))
            self._held, self._votes = _HOLD, 0
