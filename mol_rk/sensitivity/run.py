"""The run for the state, with an observer that uses its steps and its linear solver."""

from dataclasses import replace
from typing import NamedTuple, Protocol

from mol_rk.driver.result import Result
from mol_rk.driver.run import Run
from mol_rk.driver.stop_times import StopTimes
from mol_rk.jacobian.sources import JacobianSource
from mol_rk.nonlinear.mass.index_two import find_index_two
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.sensitivity.arguments import Arguments
from mol_rk.sensitivity.derivatives.by_parameters import ParameterJacobian
from mol_rk.sensitivity.derivatives.by_state import StateJacobian
from mol_rk.sensitivity.derivatives.jumps import JumpMonitor
from mol_rk.sensitivity.derivatives.linearisation import Linearisation
from mol_rk.sensitivity.stages import Lent, LinearStages
from mol_rk.steppers.base import Stepper, StepperContext, StepperFactory
from mol_rk.steppers.implicit import ImplicitStepper
from mol_rk.steppers.interpolant import Step

_SEARCH_TIMES = 0.37, 0.81  # shares of the span, at which no common forcing vanishes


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
    options, parts = arguments.options, _Parts(arguments.options.method.make)
    run = Run(replace(options, method=replace(options.method, make=parts.make)), arguments.times)
    watch = _Watch(arguments, parts, observer, transposed)
    return run.execute([watch]), [] if watch.linearisation is None else watch.linearisation.notes


class _Parts:
    """Makes the stepper, and keeps what it is built from."""

    def __init__(self, make: StepperFactory) -> None:
        self._make = make

    def make(self, context: StepperContext) -> Stepper:
        source, choice = context.linear_algebra()
        self.own: JacobianSource = source
        self.lent = lent = Lent(source)
        stepper = self._make(replace(context, linear_algebra=lambda: (lent, choice)))
        assert isinstance(stepper, ImplicitStepper)
        self.stepper = stepper
        return stepper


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
        try:
            if first:
                self._observer.start(self._setup(step))
            after_stop = self._stops.is_stop(step.t_start)
            self._jumps.observe(step, after_stop)
            self._observer.observe(step, first or after_stop)
        except DomainError:
            raise
        except StepFailure as failure:
            raise RunFailure(str(failure)) from None

    def _setup(self, step: Step) -> Setup:
        arguments, parts, stepper = self._arguments, self._parts, self._parts.stepper
        system, singular = stepper.system, stepper.mass_solver.singular
        if (
            singular
            and find_index_two(system, stepper.matrix, step.t_start, step.y_start) is not None
        ):
            raise ValueError(
                "With this `mass` the system has index 2, and derivatives need index 1: "
                "differentiate the constraints once."
            )
        span = arguments.options.start, arguments.options.end
        times = [span[0] + share * (span[1] - span[0]) for share in _SEARCH_TIMES]
        by_state = StateJacobian(system, parts.own, span, times, self._transposed)
        by_p = ParameterJacobian(system, arguments.fun, arguments.jac_p, arguments.p, span, times)
        self.linearisation = Linearisation(system, by_state, by_p)
        self._jumps = JumpMonitor(system, by_p.evaluate, arguments.p, span[1] - span[0])
        return Setup(self.linearisation, LinearStages(system, stepper.matrix, parts.lent), singular)
