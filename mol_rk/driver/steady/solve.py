"""The call that finds a steady state."""

import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.driver.options.options import OF_THE_LOOP, Options, check_options, is_given
from mol_rk.driver.result import Result, result_of
from mol_rk.driver.steady.continuation import Continuation, Doubt
from mol_rk.driver.steady.settling import settle
from mol_rk.driver.time_loop import TimeLoop
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.problem.norm import error_norm
from mol_rk.runtime.blas_threads import one_blas_thread
from mol_rk.runtime.memory import keep_freed_memory
from mol_rk.steppers.implicit import ImplicitStepper

_OF_A_RUN = "method", "t_eval", "dense_output", "events", "dt", "tstops", *OF_THE_LOOP
# The default of `max_steps`. More let a slower transient end, and delay the failure on chaos.
_MAX_STEPS = 5000
# At the end, `fun` is compared at this multiple of the time, at which no common forcing repeats.
_LATER = 1000 * math.e


def steady_state(fun: Callable[..., Any], y0: ArrayLike, **options: Any) -> Result:
    """Find the state with ``fun(t, y) = 0`` that a run from `y0` settles to.

    Pseudo-transient continuation follows the solution roughly, and ends as Newton's iteration.
    Where the end may depend on the path, or is unstable, a run under error control takes its place.
    Either keeps the totals that `fun` conserves.

    Parameters
    ----------
    fun : callable, Linear or Semilinear
        ``fun(t, y)``, which must not depend on ``t``.
    y0 : array_like
        The state to start from.
    **options
        Those of `solve_ivp` for the tolerances, the Jacobian and the linear solver, and ``mass``,
        ``bounds``, ``fields``, ``args``, ``vectorized``, ``workers``, ``first_step``, ``max_step``
        and ``max_steps``, which is 5000 by default.

    Returns
    -------
    Result
        ``y_last`` is the state, and ``y`` holds it as its one frame. ``success`` says that Newton's
        correction there is within the tolerance. Otherwise ``message`` gives the reason, such as a
        limit cycle or a drift. ``t_last`` is the sum of the steps, and not a time of settling.

    Raises
    ------
    ValueError, TypeError
        For bad input.

    Examples
    --------
    >>> steady_state(lambda t, y: y - y**3, [0.2]).y_last.round(6)
    array([1.])
    """
    begun = perf_counter()
    for name in _OF_A_RUN:
        if is_given(options.pop(name, None)):
            raise TypeError(f"`{name}` works with mol_rk.solve_ivp only, not with steady_state.")
    vectorized, args = options.pop("vectorized", False), options.pop("args", None)
    checked = check_options(fun, (0, math.inf), y0, "radau", vectorized, args, options)
    method = replace(checked.method, reason="steady_state falls back on it")
    search = _Search(replace(checked, method=method))
    keep_freed_memory(len(checked.y0))
    raised: BaseException | None = None
    with np.errstate(all="ignore"), one_blas_thread(len(checked.y0)):
        try:
            status, message = 0, search.run()
        except (RunFailure, StepFailure, KeyboardInterrupt) as failure:
            cause = str(failure) or "interrupted"
            status, message = -1, f"No steady state was found by t = {search.t:.9g}: {cause}."
            if isinstance(failure, DomainError | KeyboardInterrupt):
                raised = getattr(failure, "error", failure)
    result = search.result(status, message)
    result.stats.seconds["total"] = perf_counter() - begun
    if raised is not None:
        raised.result = result  # type: ignore[attr-defined]
        raise raised
    return result


class _Search:
    """The continuation and the run share one loop's system, Jacobian source and linear solver."""

    def __init__(self, options: Options) -> None:
        self._options, self._max_steps = options, options.max_steps or _MAX_STEPS
        self._loop = TimeLoop(replace(options, max_steps=None))
        self._path: Continuation | None = None  # while it is trusted

    @property
    def t(self) -> float:
        return (self._path or self._loop).t

    def run(self) -> str:
        """The message of a success, or an exception."""
        loop, system, stepper = self._loop, self._loop.system, self._loop.stepper
        assert isinstance(stepper, ImplicitStepper)
        message = "A steady state was found: Newton's correction is within the tolerance."
        if not system.space.size:
            return message
        loop.start()
        if (doubt := self._continue(stepper)) is not None:
            system.explain(0.0, "steady_state", "a run under error control", doubt)
            stepper.matrix.renew(loop.t, loop.y)
            if not settle(loop, self._max_steps):
                message += " It is not stable, but a run from `y0` stays there."
        self._require_autonomous(stepper)
        return message

    def _continue(self, stepper: ImplicitStepper) -> str | None:
        """The reason for which the continuation cannot be trusted, if there is one."""
        system, options = self._loop.system, self._options
        if system.mass.varies:
            return "`mass` varies"
        ignored = stepper.index_two is not None and stepper.index_two.unknowns
        self._path = path = Continuation(system, stepper.matrix, self._loop.y, ignored)
        try:
            path.run(options.first_step, options.max_step, self._max_steps)
        except (Doubt, StepFailure) as doubt:
            self._path = None
            return str(doubt)
        reason = "its errors have died out, and it ends at a stable state"
        system.explain(0.0, "steady_state", "pseudo-transient continuation", reason)
        return None

    def _require_autonomous(self, stepper: ImplicitStepper) -> None:
        loop, system = self._loop, self._loop.system
        y, f = self._path.known if self._path else (loop.y, system.function(loop.t, loop.y))
        norm, later = error_norm(system.space, y), _LATER * (self.t or 1.0)
        change = probe(system.function, later, y) - f
        # Threads may round a sum differently from call to call, which moves no state.
        if change.any() and not (
            stepper.matrix.shifts and norm(stepper.response(change, norm)) <= 1
        ):
            raise RunFailure(
                f"`fun` depends on t, since it has another value at t = {later:.4g}. Give it a "
                "fixed time, as in lambda t, y: fun(t_fixed, y)"
            )

    def result(self, status: int, message: str) -> Result:
        system, stats = self._loop.system, self._loop.system.stats
        self._loop.close()
        if self._path is not None:
            stats.step_sizes = np.array(self._path.sizes)
            stats.steps = len(stats.step_sizes)
            stats.step_orders, stats.steps_by_order = np.ones(stats.steps, int), {1: stats.steps}
        y = system.transform.output((self._path or self._loop).y.copy())
        return result_of(
            stats,
            status,
            message,
            t=np.array([self.t]),
            y=y[..., None].copy(),
            t_last=self.t,
            y_last=y,
        )
