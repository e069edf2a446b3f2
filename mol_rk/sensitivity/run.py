"""The run for the state, with an observer that uses its steps and its linear solver."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mol_rk.control.jumps import Crossing
from mol_rk.driver.result import Result
from mol_rk.driver.run import Run
from mol_rk.driver.stop_times import StopTimes
from mol_rk.jacobian.sources import JacobianSource
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.sensitivity.amplification import TIGHTEST_RTOL
from mol_rk.sensitivity.arguments import Arguments
from mol_rk.sensitivity.derivatives.by_parameters import OfParameters, ParameterJacobian
from mol_rk.sensitivity.derivatives.by_state import StateJacobian
from mol_rk.sensitivity.derivatives.jumps import JumpSearch, Switch
from mol_rk.sensitivity.derivatives.linearisation import Linearisation
from mol_rk.sensitivity.stages import Lent, LinearStages
from mol_rk.steppers.base import Attempt, Failure, Request, State, Stepper, StepperContext
from mol_rk.steppers.firk.stepper import FirkStepper
from mol_rk.steppers.interpolant import Step
from mol_rk.tableaux.catalogue import tableau

_SEARCH_TIMES = 0.37, 0.81  # shares of the span, at which no common forcing vanishes
# The error that a step over a switch is given. A larger one shortens the next attempt more.
_UNRESOLVED = 100.0


class Setup(NamedTuple):
    """What an observer works with. `stages` solves with the linear solver of the state."""

    linearisation: Linearisation
    stages: LinearStages
    singular: bool


class Observer(Protocol):
    def start(self, setup: Setup) -> None:
        """Comes before the first step that has a length."""

    def observe(self, step: Step, restarts: bool) -> None:
        """Follow an accepted step, which `restarts` at the start of the run and after a stop."""


def run_observed(
    arguments: Arguments, observer: Observer, transposed: bool
) -> tuple[Result, list[str]]:
    """Solve for the state. Also returns the notes on Jacobians that had to be replaced."""
    options, parts = arguments.options, _Parts(arguments)
    run = Run(replace(options, method=replace(options.method, make=parts.make)), arguments.times)
    watch = _Watch(arguments, parts, observer, transposed)
    return run.execute([watch]), [] if watch.linearisation is None else watch.linearisation.notes


class _Parts:
    """Makes the stepper, and keeps what it is built from."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments = arguments

    def make(self, context: StepperContext) -> Stepper:
        source, choice = context.linear_algebra()
        self.own: JacobianSource = source
        self.lent = lent = Lent(source)
        context = replace(context, linear_algebra=lambda: (lent, choice))
        self.stepper = _SearchingRadau(context, self._arguments)
        return self.stepper


class _SearchingRadau(FirkStepper):
    """Radau IIA, which also rejects a step that passes over a switch in `fun`."""

    def __init__(self, context: StepperContext, arguments: Arguments) -> None:
        options, system = arguments.options, context.system
        family = {order: tableau(f"radau{order}") for order in options.method.orders}
        super().__init__(context, family, arguments.predictor, arguments.corrected)
        self.fun = OfParameters(system, arguments.fun)
        span = options.start, float(arguments.times[-1])
        self._jumps = JumpSearch(system, self.fun, arguments.p, span)
        self._last_output, self._searched_until, self._p = span[1], -math.inf, arguments.p
        self._last_f: np.ndarray | None = None
        self._switch = -math.inf, 0.0  # the time by which it is passed, and the state's speed there

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        if self._last_f is not None and t < self._last_output:
            self._jumps.at_restart(t, y, self._last_f, self.matrix.jac)
        return super().start(t, y, t_stop)

    def attempt(self, state: State, request: Request) -> Attempt | Failure:
        h, norm, rtol = request.h, request.norm, self.system.space.least_rtol
        share, (until, speed) = 1.0, self._switch
        if state.t < until:
            # A Jacobian that changes within a tolerance of the state needs the state to be known
            # better than that. So the error is held relative to the change in the step.
            share = min(1.0, max(rtol * speed * h, TIGHTEST_RTOL / rtol))
            request = request._replace(norm=norm._replace(weights=norm.weights / share))
        attempt = super().attempt(state, request)
        if isinstance(attempt, Failure):
            return attempt
        step, error = attempt.step, attempt.error / share
        # The first step to meet a switch is mostly rejected, and the later ones are too short to
        # show that it is one.
        if error <= 1 or state.t >= self._searched_until:
            self._searched_until = max(self._searched_until, step.t_end)
            last = self.fun(step.t_end, step.y_end, self._p) if error > 1 else attempt.end.f
            switch = self._jumps.in_step(step, (state.f, last), self.matrix.jac, error <= 1)
            if switch is Switch.STATE:
                self._switch = max(until, step.t_end), norm(step.y_end - step.y_start) / h
            if switch is not None and error <= 1:
                error = _UNRESOLVED
        return attempt._replace(error=error)

    def accept(self, attempt: Attempt) -> State:
        self._last_f = attempt.end.f
        return super().accept(attempt)


class _Watch:
    """Hands the observer each step up to the last output time."""

    def __init__(
        self, arguments: Arguments, parts: _Parts, observer: Observer, transposed: bool
    ) -> None:
        self._arguments, self._parts, self._observer = arguments, parts, observer
        self._stops = StopTimes(arguments.options, parts.stepper.system.transform)
        self._transposed = transposed
        self.linearisation: Linearisation | None = None

    def step(self, step: Step) -> None:
        first = self.linearisation is None
        if step.t_end == step.t_start or (not first and step.t_start >= self._arguments.times[-1]):
            return
        if isinstance(step, Crossing):
            raise RunFailure(
                "an algebraic unknown or `mass` jumps here, and derivatives cannot follow that: "
                "put the time of the jump in `tstops`, or smooth it"
            )
        try:
            if first:
                self._observer.start(self._setup(step))
            after_stop = self._stops.is_stop(step.t_start)
            self._observer.observe(step, first or after_stop)
        except DomainError:
            raise
        except StepFailure as failure:
            raise RunFailure(str(failure)) from None

    def _setup(self, step: Step) -> Setup:
        arguments, parts, stepper = self._arguments, self._parts, self._parts.stepper
        system, singular = stepper.system, stepper.mass_solver.singular
        if stepper.index_two is not None:
            raise ValueError(
                "With this `mass` the system has index 2, and derivatives need index 1: "
                "differentiate the constraints once."
            )
        span = arguments.options.start, arguments.options.end
        times = [span[0] + share * (span[1] - span[0]) for share in _SEARCH_TIMES]
        by_state = StateJacobian(system, parts.own, span, times, self._transposed)
        by_p = ParameterJacobian(system, stepper.fun, arguments.jac_p, arguments.p, span)
        self.linearisation = Linearisation(system, by_state, by_p)
        return Setup(self.linearisation, LinearStages(system, stepper.matrix, parts.lent), singular)
