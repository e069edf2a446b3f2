"""The gradient of a loss by all parameters and by the initial state, for a few solves."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.driver.options.numbers import real_array
from mol_rk.driver.output.progress import progress_bar
from mol_rk.driver.result import Result
from mol_rk.linalg.base import UnsuitableSolver
from mol_rk.linalg.transposed import transposed_solver
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.runtime.blas_threads import one_blas_thread
from mol_rk.sensitivity.amplification import until_accurate
from mol_rk.sensitivity.arguments import Arguments, check_arguments
from mol_rk.sensitivity.derivatives.linearisation import Linearisation, Point
from mol_rk.sensitivity.loss import Loss
from mol_rk.sensitivity.probes import Probes
from mol_rk.sensitivity.run import Setup, run_observed
from mol_rk.sensitivity.sweep import Interval, Sweep
from mol_rk.sensitivity.trajectory import Trajectory
from mol_rk.steppers.interpolant import Step


def adjoint_gradient(
    fun: Callable[..., Any],
    t_span: ArrayLike,
    y0: ArrayLike,
    p: ArrayLike,
    t_eval: ArrayLike,
    loss: Callable[..., Any],
    jac_p: Any = None,
    *,
    memory: float = 1e9,
    **options: Any,
) -> Result:
    """Solve ``M y' = fun(t, y, p)``, and differentiate a loss by `p` and by `y0`.

    The work hardly depends on the number of parameters.

    Parameters
    ----------
    fun, t_span, y0, p, jac_p
        As for `forward_sensitivity`.
    t_eval : array_like
        The times over which the loss is summed, in order.
    loss : callable
        ``loss(t, y)`` returns a number and its gradient in `y`. `t` is an entry of `t_eval`.
    memory : float
        The bytes in which the steps are kept for the way back. What does not fit is computed
        again from checkpoints.
    **options
        As for `forward_sensitivity`. A ``linear_solver`` of your own needs the transposed solve.

    Returns
    -------
    Result
        With the further fields ``value``, the summed loss, ``grad_p``, and ``grad_y0`` in the
        shape of `y0`. If a run stops early they are NaN. If ``jac`` or `jac_p` disagrees with
        `fun`, differences take its place, and ``message`` says so.

    Raises
    ------
    ValueError, TypeError
        For bad input.
    """
    arguments = check_arguments("adjoint_gradient", fun, t_span, y0, p, t_eval, jac_p, options)
    if not callable(loss):
        raise TypeError(
            "`loss` must be a function of (t, y) that returns a number and its gradient."
        )
    if (budget := real_array("memory", memory)).size != 1 or not budget > 0:
        raise ValueError(f"`memory` must be a positive number of bytes, not {memory!r:.60}.")
    transposed_solver(arguments.options.linear_solver)  # refuses one that cannot, before the run
    return until_accurate(arguments, lambda arguments: _solve(arguments, loss, budget.item()))


def _solve(arguments: Arguments, loss: Callable[..., Any], budget: float) -> tuple[Result, float]:
    begun, record = perf_counter(), _Record(arguments, budget)
    result, _ = run_observed(arguments, record, transposed=True)
    amplification = record.finish()
    result.value, result.grad_p = math.nan, np.full(len(arguments.p), np.nan)
    result.grad_y0 = np.full(arguments.options.shape, np.nan)
    if result.success:
        _differentiate(arguments, record, Loss(loss, result), result)
    result.update(nfev=result.stats.nfev, njev=result.stats.njev, nlu=result.stats.nlu)
    if record.linearisation is not None:
        result.message = " ".join([result.message, *record.linearisation.notes])
    result.stats.seconds["total"] = perf_counter() - begun
    return result, amplification


class _Record:
    """Observes the run: the state's steps, and the adjoint's within each of them.

    The Jacobians at the stages are kept too, in what the steps leave of the `budget`.
    """

    def __init__(self, arguments: Arguments, budget: float) -> None:
        self._arguments, self._budget = arguments, budget
        self.trajectory = Trajectory(arguments.options, budget)
        self.intervals: list[list[Interval]] = []
        self.linearisation: Linearisation | None = None
        self.singular = False
        self._with_points: deque[tuple[Interval, int]] = deque()
        self._point_bytes = 0
        self._probes: Probes | None = None

    def start(self, setup: Setup) -> None:
        self.linearisation, self.singular = setup.linearisation, setup.singular
        self._probes = Probes(self._arguments, setup)

    def observe(self, step: Step, restarts: bool) -> None:
        assert self._probes is not None
        self.trajectory.add([step.kept()])
        self.intervals.append([])
        self._make_room()
        if restarts:
            self._probes.restart(step)
        for t, t_end, _, points in self._probes.advance(step):
            interval = Interval(t, t_end, len(points), points)
            held = self._with_points[-1][0].points if self._with_points else None
            before = [held[-1] if held else None, *points[:-1]]
            size = sum(map(Point.bytes_beside, points, before))
            self.intervals[-1].append(interval)
            self._with_points.append((interval, size))
            self._point_bytes += size
            self._make_room()

    def finish(self) -> float:
        """Let go of the run's linear solver. Returns the amplification of the probes."""
        probes, self._probes = self._probes, None
        self._with_points.clear()
        return 1.0 if probes is None else probes.amplification

    def _make_room(self) -> None:
        while self._with_points and self._point_bytes + self.trajectory.nbytes > self._budget:
            interval, size = self._with_points.popleft()
            interval.points, self._point_bytes = None, self._point_bytes - size


def _differentiate(arguments: Arguments, record: _Record, loss: Loss, result: Result) -> None:
    """Fill in the loss and its gradients, or mark the `result` as failed."""
    options, sweep, raised = arguments.options, None, None
    try:
        if record.linearisation is None:  # the span is empty
            grad_p = np.zeros(len(arguments.p))
            grad_y0 = np.sum([loss.gradient(k) for k in range(len(result.t))], axis=0)
        else:
            sweep = Sweep(arguments, record.linearisation, record.singular, loss.gradient)
            _go_back(arguments, record, sweep, result)
            grad_p, grad_y0 = sweep.grad_p, sweep.stepper.adjoint
        if not (np.isfinite(grad_p).all() and np.isfinite(grad_y0).all()):
            raise RunFailure("the gradient overflows")
        result.update(value=loss.total(), grad_p=grad_p, grad_y0=grad_y0.reshape(options.shape))
        return
    except DomainError as failure:
        cause, raised = str(failure), failure.error
    except (RunFailure, StepFailure, MemoryError) as failure:
        cause = str(failure).rstrip(".") or "out of memory"
    except UnsuitableSolver as failure:
        cause = "for the transposed matrices, " + str(failure).rstrip(".")
    except KeyboardInterrupt as interrupt:
        cause, raised = "interrupted", interrupt  # type: ignore[assignment]
    time = options.direction * (options.start if sweep is None else sweep.t) + 0.0
    result.update(success=False, status=-1)
    result.message = f"The adjoint stopped at t = {time:.9g}: {cause}."
    if raised is not None:
        raised.result = result  # type: ignore[attr-defined]
        raise raised


def _go_back(arguments: Arguments, record: _Record, sweep: Sweep, result: Result) -> None:
    options = arguments.options
    span = options.end - options.start
    with np.errstate(all="ignore"), ExitStack() as stack:
        stack.enter_context(one_blas_thread(len(options.y0)))
        bar = stack.enter_context(progress_bar(span)) if options.progress else None
        for numbered in record.trajectory.backwards(result.stats):
            if numbered is None:
                sweep.stepper.release()
                continue
            index, stretch = numbered
            points = record.intervals[index - 1][-1].points if index else None
            sweep.go_through(stretch, record.intervals[index], points[-1] if points else None)
            if bar is not None:
                bar.desc = f"adjoint, t = {options.direction * sweep.t:.4g}"
                bar.update((options.end - sweep.t) / span - bar.n)
