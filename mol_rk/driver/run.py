"""One run from start to result: a loop that hands each step to its observers."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from time import perf_counter
from typing import Any

import numpy as np

from mol_rk.driver.options.options import Options
from mol_rk.driver.output.error import ErrorEstimate
from mol_rk.driver.output.events import Events
from mol_rk.driver.output.observer import Observer, Stop
from mol_rk.driver.output.progress import Callback, Progress
from mol_rk.driver.output.samples import Interpolants, Output
from mol_rk.driver.result import Result, result_of
from mol_rk.driver.time_loop import TimeLoop
from mol_rk.linalg.base import UnsuitableSolver
from mol_rk.problem.failures import DomainError, RunFailure
from mol_rk.runtime.blas_threads import limit_new_libraries, one_blas_thread
from mol_rk.runtime.memory import keep_freed_memory

_REACHED = "The solver successfully reached the end of the integration interval."


class Run:
    """Builds the `loop`, and the observers that the options ask for."""

    def __init__(
        self,
        options: Options,
        t_eval: np.ndarray | None,
        dense_output: bool = False,
        events: Any = None,
    ) -> None:
        self._begun, self._options = perf_counter(), options
        self.loop = loop = TimeLoop(options)
        transform = loop.system.transform
        self._events = None if events is None else Events(events, transform, options.end)
        self._interpolants = Interpolants(transform) if dense_output else None
        self._output = Output(
            transform, t_eval, options.save, (options.start, options.y0), options.out
        )
        self._error = ErrorEstimate(options, loop, self._output) if options.estimate_error else None

    def execute(self, observers: Sequence[Observer] = ()) -> Result:
        """Run to the end. A step is stored only once the given `observers` have taken it in."""
        system, stop = self.loop.system, None
        raised: Exception | None = None
        # Trial states overflow and leave domains; the steppers look for what comes of that.
        with np.errstate(all="ignore"), ExitStack() as stack:
            try:
                self._start(stack)
                stop = self._step_to_end(self._in_order(observers, stack))
                status, message = (0, _REACHED) if stop is None else (1, stop.message)
            except RunFailure as failure:
                status, message = -1, self._failure(str(failure))
            except (MemoryError, UnsuitableSolver) as error:
                if not system.stats.steps:  # nothing to keep, so this is bad input
                    raise
                if isinstance(error, MemoryError) and system.space.distributed:
                    raise  # the other ranks know nothing of it, so only an abort frees them
                status, message = -1, self._failure(str(error).rstrip(".") or "out of memory")
            except KeyboardInterrupt as interrupt:
                interrupt.result = self._result(-1, self._failure("interrupted"))  # type: ignore[attr-defined]
                interrupt.add_note("What was computed is this exception's `result` attribute.")
                raise
            except DomainError as failure:
                status, message, raised = -1, self._failure(str(failure)), failure.error
        result = self._result(status, message, stop)
        if raised is not None:  # outside the handler, so that the exception gains no context
            raised.result = result  # type: ignore[attr-defined]
            raise raised
        if self._error is not None:
            self._error.warn()
        return result

    def _step_to_end(self, observers: Sequence[Observer]) -> Stop | None:
        stop = None
        while True:
            limit_new_libraries()
            step = self.loop.step()
            for observer in observers:
                if (request := observer.step(step)) is not None and stop is None:
                    stop, step = request, request.step
            if stop is not None or self.loop.finished:
                return stop

    def _in_order(self, given: Sequence[Observer], stack: ExitStack) -> list[Observer]:
        """Events come first since they cut the step, and the error estimate reads the output."""
        options, system = self._options, self.loop.system
        observers = [self._events, *given, self._interpolants, self._output, self._error]
        if options.progress:
            progress = Progress(options.start, options.end, options.direction)
            observers.append(stack.enter_context(closing(progress)))
        if options.callback is not None:
            observers.append(Callback(options.callback, system))
        return [observer for observer in observers if observer is not None]

    def _start(self, stack: ExitStack) -> None:
        loop = self.loop
        blas = stack.enter_context(ExitStack())
        blas.enter_context(one_blas_thread(len(loop.y)))
        keep_freed_memory(len(loop.y))
        try:
            loop.start()
        except (RunFailure, DomainError, KeyboardInterrupt):
            self._store_start()
            raise
        self._store_start()
        if self._events is not None:
            args = self._options.equations.args
            self._events.start(loop.t, loop.y0, loop.y, loop.system.space, args)
        if loop.system.stats.linear_solver == "dense":
            blas.close()

    def _store_start(self) -> None:
        self._output.start(self.loop.t, self.loop.y0)
        if self._error is not None:
            self._error.start()

    def _failure(self, cause: str) -> str:
        return self.loop.failure_message(cause, self._output.last[0])

    def _result(self, status: int, message: str, stop: Stop | None = None) -> Result:
        transform, stats = self.loop.system.transform, self.loop.system.stats
        t, y = self._output.arrays()
        t_last, y_last = self._output.last
        t_events, y_events = (None, None) if self._events is None else self._events.arrays()
        sol = None if self._interpolants is None else self._interpolants.joined(t_last, y_last)
        self.loop.close()
        error, error_size = (None, None) if self._error is None else self._error.finish(y, stats)
        stats.seconds["total"] = perf_counter() - self._begun
        return result_of(
            stats,
            status,
            message,
            t=t,
            y=y,
            sol=sol,
            t_events=t_events,
            y_events=y_events,
            t_last=transform.direction * (t_last if stop is None else stop.t_last) + 0.0,
            y_last=transform.output(y_last.copy()),
            error=error,
            error_size=error_size,
        )
