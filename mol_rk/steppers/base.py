"""What every family of methods shares: the values that go in and out, and an attempt's course."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mol_rk.jacobian.sources import JacobianSource
from mol_rk.linalg.base import SolverCosts
from mol_rk.linalg.choice import SolverChoice
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.nonlinear.newton import NewtonReport
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm, error_norm
from mol_rk.problem.system import System
from mol_rk.steppers.interpolant import Step
from mol_rk.steppers.tolerance_scaling import ToleranceScaling

# Rows whose length is near a multiple of so many numbers would share cache sets.
_CACHE_PERIOD = 512
# Such rows are padded by so many numbers.
_CACHE_PADDING = 24


@dataclass(frozen=True)
class StepperContext:
    """What a stepper is built from. An explicit one needs no `linear_algebra`."""

    system: System
    mass_solver: MassSolver
    adaptive: bool
    linear_algebra: Callable[[], tuple[JacobianSource, SolverChoice]]  # checks their options
    method: str  # its name, for messages
    resumable: bool = False  # the user restarts it, and a Jacobian that still serves is then kept
    end: float = math.inf  # of the run, if that is known


class State:
    """A point on the solution. `f` is evaluated when it is first read."""

    __slots__ = ("_f", "_system", "t", "y")

    def __init__(self, system: System, t: float, y: np.ndarray) -> None:
        self._system, self.t, self.y = system, t, y
        self._f: np.ndarray | None = None

    @property
    def f(self) -> np.ndarray:
        if self._f is None:
            self._f = self._system.function.on_solution(self.t, self.y, self._system.space)
        return self._f

    @property
    def known_f(self) -> np.ndarray | None:
        """`f` if it has been evaluated."""
        return self._f


class Request(NamedTuple):
    """The step to attempt."""

    h: float  # equal to ``t_end − t`` up to rounding
    t_end: float
    t_stop: float  # the next stop time, or the end of the run
    order: int
    norm: Norm
    # An accepted step of a nearby solution, which covers this one. It serves as a guess, and makes
    # an estimate of the error needless.
    guide: Step | None = None


class Attempt(NamedTuple):
    """A step that was computed, whatever its error."""

    step: Step
    end: State
    norm: Norm  # in which `estimate` was measured
    estimate: np.ndarray | None = None  # None with fixed steps, and with a guide
    error: float = 0.0  # in shares of the tolerance that one step may use
    error_order: int = 0  # the estimate shrinks as h to this power plus one
    newton: NewtonReport = NewtonReport()
    costs: SolverCosts | None = None  # None without a linear solver
    max_growth: float = math.inf  # of the next step, for reasons other than its error
    max_order: float = math.inf


class Failure(NamedTuple):
    """A step that could not be computed."""

    cause: StepFailure
    may_retry: bool = False  # the same step stands a better chance now
    costs: SolverCosts | None = None


class Stepper(ABC):
    """A family writes `_advance`, `_estimate` and `response`. The rest has defaults.

    `start` comes first, and again after each jump in the problem. Each `attempt` is followed by
    `accept` or `reject`.
    """

    order: int
    error_order: int
    costs: SolverCosts | None = None

    def __init__(self, context: StepperContext) -> None:
        self.system, self.adaptive = context.system, context.adaptive
        self.mass_solver, self.tolerance = context.mass_solver, ToleranceScaling()

    def start(self, t: float, y: np.ndarray, t_stop: float) -> State:
        """Begin here, with no memory of earlier steps. The state returned is consistent."""
        return State(self.system, t, y)

    def attempt(self, state: State, request: Request) -> Attempt | Failure:
        if (norm := self._weigh(request.norm, request.h)) is not request.norm:
            request = request._replace(norm=norm)
        try:
            step, end = self._advance(state, request)
            if self.adaptive and request.guide is None:
                return self._with_error(state, request, step, end)
            self._require_no_overflow(step)
            self._verify(step, end, request.norm)
            return self._report(Attempt(step, end, request.norm), request)
        except StepFailure as failure:
            # A copy, since the traceback would make a reference cycle.
            return self._fail(type(failure)(*failure.args), state, request)

    def accept(self, attempt: Attempt) -> State:
        """Go on from the end of `attempt`."""
        self.tolerance.count_step()
        return attempt.end

    def reject(self, attempt: Attempt | Failure, t_end: float) -> None:  # noqa: B027
        """Learn that the step to `t_end` has failed, and is tried again."""

    def error_order_at(self, order: int) -> int:
        """The `error_order` of a step of this order."""
        return self.error_order

    def stiffness(self, norm: Norm) -> float:
        """About the fastest rate of the problem, as far as the method knows it."""
        return 0.0

    def diagnose(self, state: State) -> str | None:
        """What is wrong with the user's input at this state, if a check finds anything."""
        return None

    @abstractmethod
    def response(self, defect: np.ndarray, norm: Norm) -> np.ndarray:
        """About how far a step like the last moves the state if `defect` is added to `fun`."""

    @abstractmethod
    def _advance(self, state: State, request: Request) -> tuple[Step, State]:
        """Compute the step and its end, or raise `StepFailure`."""

    @abstractmethod
    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        """Estimate the error of the step just computed, at its end and within it."""

    def _weigh(self, norm: Norm, h: float) -> Norm:
        """The norm in which a step of size `h` is solved for and judged."""
        return norm

    def _decay(self, error: np.ndarray, h: float, norm: Norm) -> np.ndarray:
        """What one step takes away from an `error`. It may be underestimated."""
        return np.zeros_like(error)

    def _verify(self, step: Step, end: State, norm: Norm) -> None:
        """Raise `StepFailure` if the end of a step is no place to go on from."""
        require_finite(self.system, end.t, end.f)

    def _report(self, attempt: Attempt, request: Request) -> Attempt:
        """Add what the controller should know besides the error."""
        return attempt

    def _fail(self, cause: StepFailure, state: State, request: Request) -> Failure:
        return Failure(cause)

    def _with_error(self, state: State, request: Request, step: Step, end: State) -> Attempt:
        estimate = self._estimate(state, step, end, request.norm)
        norm = self._weigh(error_norm(self.system.space, state.y, end.y), request.h)
        error = norm(estimate)
        if not error < math.inf:
            error = math.inf
        elif self.error_order >= self.order:
            self.tolerance.update(
                self.order, estimate, end.y, norm, lambda e: self._decay(e, request.h, norm)
            )
            error /= self.tolerance.share
        if not 1 < error < math.inf:  # an infinite error may be the fault of `fun`
            self._verify(step, end, norm)
        return self._report(Attempt(step, end, norm, estimate, error, self.error_order), request)

    def _require_no_overflow(self, step: Step) -> None:
        system = self.system
        if system.space.any(not np.isfinite(step.y_end).all()):
            index = system.transform.component(system.space.locate(np.abs(step.y_start)))
            raise RunFailure(
                f"the solution overflows, and component {index} is the largest. It may blow up "
                "here, or the method may be unstable at this `dt`"
            )


StepperFactory = Callable[[StepperContext], Stepper]


def largest(estimates: Sequence[np.ndarray], norm: Norm) -> np.ndarray:
    """The estimate with the largest norm. A NaN counts as the largest."""
    return estimates[int(np.argmax([norm(estimate) for estimate in estimates]))]


def stage_times(t: float, h: float, t_end: float, nodes: Sequence[float]) -> list[float]:
    return [t_end if c == 1 else t + c * h for c in nodes]


def stage_array(rows: int, size: int) -> np.ndarray:
    """Zeroed rows. They are padded only where needed, since NumPy is quicker without."""
    is_aliased = (
        size > _CACHE_PADDING and (size + _CACHE_PADDING // 2) % _CACHE_PERIOD < _CACHE_PADDING
    )
    return np.zeros((rows, size + _CACHE_PADDING * is_aliased))[:, :size]
