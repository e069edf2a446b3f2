"""Carries out the policy of ``method="auto"``: counts the work, and says which stepper is next."""

import math
from collections.abc import Sequence
from contextlib import suppress

from mol_rk.jacobian.sources import Form
from mol_rk.nonlinear.newton import NewtonReport
from mol_rk.policy import method as policy
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import error_norm
from mol_rk.steppers.base import State, Stepper, StepperContext
from mol_rk.steppers.explicit.rock import RockStepper
from mol_rk.steppers.implicit import ImplicitStepper


class MethodSwitch:
    """Holds both methods. `stepper` is the one in use, and each change of it is recorded.

    `was_explicit` says that the run goes on from one that had chosen ROCK4.
    """

    stepper: Stepper

    def __init__(
        self,
        context: StepperContext,
        radau: ImplicitStepper,
        state: State,
        was_explicit: bool = False,
    ) -> None:
        self._system, self._end = context.system, context.end
        self._radau, self._rock = radau, RockStepper(context)
        self._counted, self._prices = self._system.function.calls, policy.Prices()
        span = self._end - state.t
        is_mild = was_explicit or self._rock_can(state, policy.short_run(self._prices), span)
        if not is_mild and self._find_prices(state) is not Form.SPARSE:
            is_mild = self._rock_can(state, policy.short_run(self._prices), span)
        self._has_set_up = False
        if is_mild:
            reason = "the problem is only mildly stiff over the span"
            self._take(self._rock, state, "it was in use before" if was_explicit else reason)
            self._record = policy.Record(due=self._prices.setup)
        else:
            reason = "stability alone would cost rock4 more than a short run of radau"
            self._take(radau, state, reason if span < math.inf else "the run has no end in sight")
            self._record = policy.Record(due=policy.short_run(self._prices))

    def after_step(self, state: State, h: float, reports: Sequence[NewtonReport]) -> float | None:
        """Count a step of size `h` to `state`. If `stepper` changes, return its first size."""
        calls = self._system.function.calls
        work, self._counted = self._prices.of_step(calls - self._counted, reports), calls
        record = self._record.after_step(work, h)
        self._record, explicit = record, self.stepper is self._rock
        other = self._radau if explicit else self._rock
        if record.rival and (verdict := policy.verdict(record)) is not None:
            won, reason = verdict
            self._take(self.stepper if won else other, state, reason)
            self._record = record.settled(won)
            return None if won else record.rival[-1][1]
        if not record.is_due:
            return None
        if not self._other_may_win(state, h):
            unpaid = 0.0 if self._has_set_up else self._prices.setup
            self._record = policy.after_no_trial(record, unpaid)
            return None
        self._take(other, state, f"it gets a trial after work worth {record.work:.0f} calls of fun")
        self._record = record.in_trial()
        return policy.first_step_of_trial(not explicit, h)

    def after_failure(self, state: State) -> bool:
        """Whether another stepper can go on where this one cannot. It then stays for good."""
        if self.stepper is self._radau:
            return False
        self._take(self._radau, state, "rock4 cannot go on")
        self._record = policy.Record(due=math.inf)
        return True

    def _other_may_win(self, state: State, h: float) -> bool:
        record, left = self._record, self._end - state.t
        if self.stepper is self._radau:
            return left > h and self._rock_can(state, record.rate * h, h, h)
        # Even the search for the true price must be worth its calls.
        if not policy.radau_may_win(record, left, policy.Prices().setup):
            return False
        self._find_prices(state)
        return self._has_set_up or policy.radau_may_win(record, left, self._prices.setup)

    def _rock_can(self, state: State, work: float, span: float, h: float = math.inf) -> bool:
        """Whether stability lets ROCK4 cross `span` for less than this `work`."""
        most, norm = policy.largest_radius(work, span, h), error_norm(self._system.space, state.y)
        with suppress(StepFailure):
            return most > 0 and self._rock.spectrum.estimate(state, norm, enough=most) < most
        return False

    def _find_prices(self, state: State) -> Form:
        """The first call searches `fun` for the form of the Jacobian."""
        form, calls = self._radau.jacobian_form(state.t, state.y)
        self._prices = policy.prices_of(form, len(state.y), calls)
        return form

    def _take(self, stepper: Stepper, state: State, reason: str) -> None:
        self.stepper, is_radau = stepper, stepper is self._radau
        self._has_set_up |= is_radau
        self._system.explain(state.t, "method", "radau" if is_radau else "rock4", reason)
