"""One run from start to result: steps, and what watches and stores them."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from typing import Any

import numpy as np

from mol_rk.driver.options.options import Options
from mol_rk.driver.output.error import ErrorEstimate
from mol_rk.driver.output.events import Events
from mol_rk.driver.output.progress import progress_bar
from mol_rk.driver.output.samples import Output
from mol_rk.driver.result import Result
from mol_rk.driver.time_loop import TimeLoop
from mol_rk.linalg.base import UnsuitableSolver
from mol_rk.problem.failures import DomainError, RunFailure
from mol_rk.runtime.blas_threads import limit_new_libraries, one_blas_thread
from mol_rk.runtime.memory import keep_freed_memory
from mol_rk.steppers.interpolant import Step

_REACHED = "The solver successfully reached the end of the integration interval."


class Run:
    def __init__(
        self, options: Options, t_eval: np.ndarray | None, dense_output: bool, events: Any
    ) -> None:
        self._begun, self._options = perf_counter(), options
        self._integrator = TimeLoop(options)
        self._transform = transform = self._integrator.system.transform
        self._output = Output(transform, t_eval, options.save)
        self._events = (
            None
            if events is None
            else Events(events, options.equations.args, transform, options.end)
        )
        self._steps: list[Step] | None = [] if dense_output else None
        self._last = options.start, options.y0
        self._error = None
        if options.estimate_error:
            self._error = ErrorEstimate(options, self._integrator, self._output)

    def execute(self) -> Result:
        raised: Exception | None = None
        # Trial states overflow and leave domains; the steppers look for what comes of that.
        with np.errstate(all="ignore"), ExitStack() as stack:
            try:
                status, message = self._loop(stack)
            except RunFailure as failure:
                status, message = -1, self._failure(str(failure))
            except (MemoryError, UnsuitableSolver) as error:
                if not self._integrator.system.stats.steps:  # nothing to keep, so this is bad input
                    raise
                if isinstance(error, MemoryError) and self._integrator.system.space.distributed:
                    raise  # the other ranks know nothing of it, so only an abort frees them
                status, message = -1, self._failure(str(error).rstrip(".") or "out of memory")
            except KeyboardInterrupt as interrupt:
                interrupt.result = self._result(-1, self._failure("interrupted"))  # type: ignore[attr-defined]
                interrupt.add_note("What was computed is this exception's `result` attribute.")
                raise
            except DomainError as failure:
                status, message, raised = -1, self._failure(str(failure)), failure.error
        result = self._result(status, message)
        if raised is not None:  # outside the handler, so that the exception gains no context
            raised.result = result  # type: ignore[attr-defined]
            raise raised
        if self._error is not None:
            self._error.warn()
        return result

    def _start(self) -> None:
        integrator = self._integrator
        try:
            integrator.start()
        except (RunFailure, DomainError, KeyboardInterrupt):
            self._store_start()
            raise
        self._last = integrator.t, integrator.y0
        self._store_start()
        if self._events is not None:
            self._events.start(integrator.t, integrator.y0, integrator.y, integrator.system.space)

    def _store_start(self) -> None:
        self._output.start(self._integrator.t, self._integrator.y0)
        if self._error is not None:
            self._error.start()

    def _loop(self, stack: ExitStack) -> tuple[int, str]:
        integrator, options, transform = self._integrator, self._options, self._transform
        events, callback, stats = self._events, options.callback, integrator.system.stats
        blas = stack.enter_context(ExitStack())
        blas.enter_context(one_blas_thread(len(integrator.y)))
        keep_freed_memory(len(integrator.y))
        self._start()
        if stats.linear_solver == "dense":
            blas.close()
        span = options.end - options.start
        bar = stack.enter_context(progress_bar(span)) if options.progress else None
        while True:
            limit_new_libraries()
            step = integrator.step()
            stop = None if events is None else events.scan(step)
            t, y = (step.t_end, step.y_end) if stop is None else (stop.t, stop.y)
            if self._steps is not None:
                self._steps.append(step.kept())
            self._output.record(step, t, y)
            self._last = t, y
            if self._error is not None:
                self._error.record(step, t)
            if bar is not None:
                bar.desc = f"t = {transform.direction * t:.4g}, step {stats.steps}"
                bar.update(((t - options.start) / span if 0 < span < math.inf else 1.0) - bar.n)
            halted = callback is not None and self._halts(callback, t, y)
            if stop is not None:
                self._last = stop.t_next, y
                return 1, "A termination event occurred."
            if halted:
                return 1, "The callback ended the run."
            if integrator.finished:
                return 0, _REACHED

    def _halts(self, callback: Callable[..., Any], t: float, y: np.ndarray) -> bool:
        answer = callback(self._transform.direction * t + 0.0, self._transform.output(y.copy()))
        # Only True counts: a callback that ends in `file.write(...)` returns a number.
        return self._integrator.system.space.any(answer is True or answer is np.True_)

    def _failure(self, cause: str) -> str:
        return self._integrator.failure_message(cause, self._last[0])

    def _result(self, status: int, message: str) -> Result:
        transform, stats, (t_last, y_last) = (
            self._transform,
            self._integrator.system.stats,
            self._last,
        )
        t, y = self._output.arrays()
        t_events, y_events = (None, None) if self._events is None else self._events.arrays()
        interpolant = None
        if self._steps is not None:
            from mol_rk.driver.output.dense import solution

            steps = self._steps or [Step.at_rest(t_last, t_last, y_last)]
            interpolant = solution(steps, t_last, transform)
        self._integrator.close()
        error, error_size = (None, None) if self._error is None else self._error.finish(y, stats)
        stats.seconds["total"] = perf_counter() - self._begun
        return Result(
            t=t,
            y=y,
            sol=interpolant,
            t_events=t_events,
            y_events=y_events,
            nfev=stats.nfev,
            njev=stats.njev,
            nlu=stats.nlu,
            status=status,
            message=message,
            success=status >= 0,
            t_last=transform.direction * t_last + 0.0,
            y_last=transform.output(y_last.copy()),
            stats=stats,
            error=error,
            error_size=error_size,
        )
