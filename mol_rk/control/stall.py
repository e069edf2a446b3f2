"""Notices a run that is getting nowhere, and finds out why."""

import math

from mol_rk.control.rounding import noise_in_a_step
from mol_rk.problem.calls.probing import EPS, probe
from mol_rk.problem.diagnostics import largest_component, require_finite
from mol_rk.problem.failures import DomainError, NotFinite, RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.notices import warn_user
from mol_rk.steppers.base import Attempt, Failure, State, Stepper

# These trade the time that a doomed run wastes against the risk of ending one that would finish.

# So many steps and failures are judged together, as a window.
_WINDOW = 100
# So many failures in a window call for a look at the Jacobian.
_MANY_FAILURES = 15
# A step counts as a failure too if Newton's iteration has kept it short, with a rate above this.
_SLOW_RATE = 0.3
# Its error is then below this.
_SMALL_ERROR = 0.01
# A window that covers so many times the time of an earlier one is no stall.
_RECOVERING = 4
# With a fault that is known, the run goes on if no more than so many windows are left.
_WORTH_WAITING = 20
# Whatever the cause, a window is hopeless if so many more are needed.
_HOPELESS = 10_000
# The run ends after so many hopeless windows in a row.
_PATIENCE = 30
# Until then, the Jacobian is looked at once in so many of them.
_DIAGNOSE_EVERY = 10
# Noise is reported if it moves a step by more than this share of its tolerance.
_NOTICEABLE_NOISE = 2e-3
# It must also exceed so many roundings of the state.
_ROUNDINGS = 2
# From this share of the tolerance, it is known to limit the step.
_LIMITING_NOISE = 0.1
# It is also known to with so many failures in a window.
_SOME_FAILURES = 5
# Where noise limits the step, a window is hopeless if so many more are needed.
_HOPELESS_WITH_NOISE = 1000
# The run then ends after so many such windows in a row.
_PATIENCE_WITH_NOISE = 3
# A collapsed run looks for the end of the domain so many spacings of the times ahead.
_SPACINGS_AHEAD = 200
# A run that has covered less than this share of |t| would gain digits by starting at 0.
_JUST_STARTED = 1e-3


class StallMonitor:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._system = stepper, stepper.system
        self._attempts = self._failures = self._windows = 0
        self._hopeless = self._noisy = 0  # windows in a row
        self._covered = self._covered_before = 0.0
        self._last_window: tuple[float, int] | None = None  # its time and failures, until judged
        self._origin: float | None = None  # where the steps since the last restart began
        self._warnings: set[str] = set()
        self._cause: StepFailure | None = None

    def restart(self) -> None:
        self._origin = None

    def rested(self) -> None:
        """Begin a new window, since the pace before a step at rest says nothing of that after."""
        self._attempts, self._failures, self._covered, self._last_window = 0, 0, 0.0, None

    def succeeded(self, attempt: Attempt, t_stop: float) -> None:
        step = attempt.step
        self._covered += step.t_end - step.t_start
        if self._origin is None:
            self._origin = step.t_start
        newton = attempt.newton
        if newton.fresh and newton.nonlinear_rate > _SLOW_RATE and attempt.error < _SMALL_ERROR:
            self._failures += 1
            self._cause = self._cause or StepFailure("Newton's iteration converges too slowly")
        # Noise is measured after a success, when the linear solver is known to work.
        if self._last_window is not None:
            (covered, failures), self._last_window = self._last_window, None
            self._check_noise(
                attempt, (t_stop - step.t_end) / max(self._covered, covered), failures
            )
        self._count(attempt.end, t_stop)

    def failed(self, cause: StepFailure, state: State, t_stop: float) -> None:
        self._cause = cause
        self._failures += 1
        self._count(state, t_stop)

    def collapse(self, attempt: Attempt | Failure, state: State, norm: Norm) -> Exception:
        """What to raise when the step size has fallen to the spacing of the times."""
        system = self._system
        collapse = "the step size has fallen to the spacing of floating-point numbers"
        cause = attempt.cause if isinstance(attempt, Failure) else None
        if isinstance(cause, DomainError):
            return cause
        if isinstance(cause, NotFinite):
            return RunFailure(f"{cause}, and {collapse}")
        ahead = state.t + _SPACINGS_AHEAD * math.ulp(state.t)
        try:  # an error estimate may have been the first to meet the NaN
            require_finite(system, ahead, probe(system.function, ahead, state.y))
        except NotFinite as failure:
            return RunFailure(f"{failure}, and {collapse}")
        if (
            isinstance(attempt, Attempt)
            and attempt.estimate is not None
            and attempt.error < math.inf
        ):
            where = f"{largest_component(system, attempt.estimate, norm)} has the largest error"
        else:
            where = f"{largest_component(system, state.f, norm)} changes fastest"
        return RunFailure(
            f"{collapse}: {cause or 'the error cannot be held'}, and component {where}. "
            f"{self._stepper.diagnose(state) or self._likely_reason(state.t, norm)}"
        )

    def _likely_reason(self, t: float, norm: Norm) -> str:
        if (0.0 if self._origin is None else t - self._origin) < _JUST_STARTED * abs(t):
            return (
                "The solution may change faster than times of this size can resolve: shift time so "
                "that the run starts here at 0"
            )
        if norm.lacks_scale:
            return "A component that is zero may need an `atol` above 0"
        if self._stepper.mass_solver.singular:
            return "The solution may blow up here, `fun` may jump, or the index may be above 2"
        return (
            "The solution may blow up here, or `fun` may jump: put the time of a jump in `tstops`"
        )

    def _count(self, state: State, t_stop: float) -> None:
        self._attempts += 1
        if self._attempts < _WINDOW:
            return
        covered, failures, before = self._covered, self._failures, self._covered_before
        self._attempts, self._failures, self._covered = 0, 0, 0.0
        self._last_window = covered, failures
        if failures < _MANY_FAILURES or covered > _RECOVERING * before > 0:
            self._hopeless, self._covered_before = 0, covered
            return
        self._covered_before = before or covered
        to_go = (t_stop - state.t) / covered if covered else math.inf
        if self._hopeless % _DIAGNOSE_EVERY == 0 and (fault := self._stepper.diagnose(state)):
            if to_go > _WORTH_WAITING:
                raise RunFailure(f"Newton's iteration keeps failing. {fault}")
            self._warn_once("jacobian", f"Newton's iteration keeps failing. {fault}.")
        self._hopeless = self._hopeless + 1 if to_go > _HOPELESS else 0
        if self._hopeless >= _PATIENCE:
            if isinstance(self._cause, DomainError):
                raise self._cause
            raise RunFailure(
                f"steps keep failing ({self._cause}), and at this pace about "
                f"{to_go * _WINDOW:.0e} more are needed. If `fun` jumps as y changes, smooth the "
                "jump or stop at it with an event"
            )

    def _check_noise(self, attempt: Attempt, to_go: float, failures: int) -> None:
        self._windows += 1
        # A long run that has shown no noise is measured only at powers of two.
        if to_go < _WORTH_WAITING or (self._windows.bit_count() > 1 and not self._noisy):
            return
        system, share = self._system, self._stepper.tolerance.share
        noise = noise_in_a_step(self._stepper, attempt.end, attempt.norm)
        if not noise > max(_NOTICEABLE_NOISE * share, _ROUNDINGS * EPS / system.space.least_rtol):
            self._noisy = 0
            return
        message = (
            "the tolerance is near or below the rounding noise of `fun`, which keeps the steps "
            f"short: about {to_go * _WINDOW:.0e} more are needed. Loosen `rtol` and `atol`, or "
            "compute `fun` in double precision and with less cancellation"
        )
        limiting = failures >= _SOME_FAILURES or noise > _LIMITING_NOISE * share
        self._noisy = self._noisy + 1 if limiting and to_go > _HOPELESS_WITH_NOISE else 0
        if self._noisy >= _PATIENCE_WITH_NOISE:
            raise RunFailure(message)
        self._warn_once("noise", f"At t = {system.transform.time(attempt.end.t):.9g} {message}.")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings.add(topic)
            warn_user(message)
