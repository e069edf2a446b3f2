"""The object with which a user's own loop advances a solution."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.control.controller import shortest_step
from mol_rk.driver.options.options import OF_THE_LOOP, check_arguments, check_options
from mol_rk.driver.options.state import check_new_state, within
from mol_rk.driver.options.times import check_time
from mol_rk.driver.restart import ResumableLoop
from mol_rk.problem.failures import DomainError, RunFailure
from mol_rk.problem.stats import Stats
from mol_rk.runtime.blas_threads import limit_new_libraries, one_blas_thread
from mol_rk.runtime.memory import keep_freed_memory
from mol_rk.tableaux.tableau import Tableau

_OF_A_WHOLE_RUN = "t_eval", "dense_output", "events", *OF_THE_LOOP


class Integrator:
    """A solution of ``M y' = fun(t, y)`` that your own loop advances.

    From call to call it keeps the Jacobian's pattern, the linear solver with its coarsening or
    factors, and the step size. Time runs the way that the first call takes it.

    Parameters
    ----------
    fun, y0, method, vectorized, args
        As for `solve_ivp`. A method with a node outside [0, 1] is refused.
    t0 : float
        The initial time.
    **options
        Those of `solve_ivp`, except ``save``, ``callback``, ``progress``, ``comm``,
        ``estimate_error``, and an array as ``dt``. ``max_steps`` bounds the steps of each
        `advance`.

    Examples
    --------
    >>> run = Integrator(lambda t, y, u: u - y, 0.0, [0.0], args=(1.0,))
    >>> run.advance(1.0).round(3)
    array([0.632])
    >>> run.restart(args=(0.0,))
    >>> run.advance(2.0).round(3)
    array([0.233])
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: ArrayLike,
        method: str | Tableau = "auto",
        *,
        vectorized: bool = False,
        args: tuple[Any, ...] | None = None,
        **options: Any,
    ) -> None:
        for name in _OF_A_WHOLE_RUN:
            if (value := options.pop(name, None)) is not None and value is not False:
                raise TypeError(f"`{name}` works with mol_rk.solve_ivp only, not with Integrator.")
        if np.ndim(options.get("dt", 0)):
            raise ValueError("`dt` must be one number for an Integrator, whose run has no end.")
        self._t = check_time("t0", t0)
        checked = check_options(fun, (self._t, math.inf), y0, method, vectorized, args, options)
        if not checked.method.stays_in_step:
            raise ValueError(
                f"`method` {checked.method.name} calls `fun` outside its steps, which an "
                "Integrator must not do: choose another, or use solve_ivp."
            )
        self._options = replace(checked, end=checked.start)
        self._loop = ResumableLoop(self._options)
        self._has_direction = False

    @property
    def t(self) -> float:
        """The time of the last accepted step."""
        return self._t

    @property
    def y(self) -> np.ndarray:
        """A copy of the state at `t`."""
        return self._loop.system.transform.output(self._loop.y.copy())

    @property
    def stats(self) -> Stats:
        """A copy of the counters, which add up over all calls."""
        self._loop.close()
        return deepcopy(self._loop.system.stats)

    def advance(self, t: float) -> np.ndarray:
        """Step onto the time `t`. No function of yours is called beyond it.

        Parameters
        ----------
        t : float
            A time that is not behind the present one.

        Returns
        -------
        ndarray
            A copy of the state at `t`.

        Raises
        ------
        RuntimeError
            If the run cannot go on, with the message that `solve_ivp` would give. The attributes
            `t` and `y` stay at the last accepted step, and the object can be restarted.
        """
        t = check_time("t", t)
        if self._lies_ahead(t):
            with self._stepping(t):
                while not self._loop.finished:
                    limit_new_libraries()
                    self._loop.step()
        self._t = t
        return self.y

    def step(self, t: float | None = None) -> np.ndarray:
        """Take one accepted step, of the size that the solver chooses. It fails as `advance` does.

        Parameters
        ----------
        t : float, optional
            A time that the step must not pass.

        Returns
        -------
        ndarray
            A copy of the new state.
        """
        limit = self._options.direction * math.inf if t is None else check_time("t", t)
        if self._lies_ahead(limit):
            with self._stepping(limit):
                self._loop.step()
        else:
            self._t = limit
        return self.y

    def restart(
        self,
        y: ArrayLike | None = None,
        args: tuple[Any, ...] | None = None,
        *,
        t: float | None = None,
    ) -> None:
        """Go on after a jump in the state or the inputs. What is left out stays as it is.

        Call it also after changing anything else that your functions read. With a singular
        ``mass``, the next step begins by solving for the algebraic variables.

        Parameters
        ----------
        y : array_like, optional
            The new state, of the shape of ``y0``.
        args : tuple, optional
            The new further arguments of your functions.
        t : float, optional
            The new time, earlier or later: to repeat an interval, for example.
        """
        loop, options = self._loop, self._options
        time = self._t if t is None else check_time("t", t)
        state = loop.y
        if y is not None:
            state, tolerances = (
                check_new_state(y, loop.system.transform),
                (options.rtol, options.atol),
            )
            state = within(options.bounds, state, tolerances, "y", options.shape)
        if args is not None:
            equations = replace(options.equations, args=check_arguments(args))
            self._options = options = replace(options, equations=equations)
        # The loop may lag by a rounding error that it has not stepped over. Many would add up.
        loop.restart(loop.t if t is None else options.direction * time, state, options.equations)
        self._t = time

    def _lies_ahead(self, t: float) -> bool:
        """Whether `t` takes a step to reach. Times that are a rounding error apart count as one."""
        now = self._options.direction * self._loop.t
        if abs(t - now) <= shortest_step(now):
            return False
        if not self._has_direction and t < now:
            stops = [-stop for stop in reversed(self._options.tstops)]
            self._options = replace(
                self._options, direction=-1.0, start=-now, end=-now, y0=self._loop.y, tstops=stops
            )
            self._loop = ResumableLoop(self._options)
        self._has_direction = True
        if self._options.direction * (t - now) < 0:
            raise ValueError(
                f"`t` = {t!r} lies behind the present time, {self._t!r}. To go back, give an "
                "earlier time and its state to `restart`."
            )
        return True

    @contextmanager
    def _stepping(self, t: float) -> Iterator[None]:
        """Aim the loop at `t`, and turn its failures into the user's."""
        loop, direction, begun = self._loop, self._options.direction, perf_counter()
        stats, size = loop.system.stats, len(loop.y)
        keep_freed_memory(size)
        blas = nullcontext() if stats.linear_solver == "dense" else one_blas_thread(size)
        try:
            with np.errstate(all="ignore"), blas:
                loop.reset_step_count()
                loop.move_end(direction * t)
                yield
        except BaseException as failure:
            loop.discard_setup()
            if isinstance(failure, RunFailure):
                raise RuntimeError(loop.failure_message(failure)) from None
            if isinstance(failure, DomainError):
                failure.error.add_note(loop.failure_message(failure))
                raise failure.error from failure.error.__cause__
            raise
        finally:
            self._t = direction * loop.t + 0.0
            stats.seconds["total"] += perf_counter() - begun
