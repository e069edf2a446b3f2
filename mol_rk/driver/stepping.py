"""The object with which a user's own loop advances a solution."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mol_rk.control.controller import shortest_step
from mol_rk.driver import checkpoint
from mol_rk.driver.options.options import OF_THE_LOOP, check_arguments, check_options, is_given
from mol_rk.driver.options.state import check_new_state, within
from mol_rk.driver.options.times import check_time
from mol_rk.driver.output.halts import Halts
from mol_rk.driver.restart import ResumableLoop
from mol_rk.jacobian.sources import Form
from mol_rk.problem.failures import DomainError, RunFailure
from mol_rk.problem.stats import Stats
from mol_rk.runtime.blas_threads import limit_new_libraries, one_blas_thread
from mol_rk.runtime.memory import keep_freed_memory
from mol_rk.tableaux.tableau import Tableau

_OF_A_WHOLE_RUN = "t_eval", "dense_output", *OF_THE_LOOP
# A copy builds these anew. It takes over any others, which a subclass has added.
_OWN_ATTRIBUTES = "_t", "_options", "_given", "_has_direction", "_event", "_loop", "_halts"


class Integrator:
    """A solution of ``M y' = fun(t, y)`` that your own loop advances.

    From call to call it keeps the Jacobian's pattern, the linear solver with its coarsening or
    factors, and the step size. Time runs the way that the first call takes it.

    `copy.deepcopy` gives one that goes its own way, and so does `pickle` if your functions can be
    pickled. A copy keeps what `save` does, and builds its own linear solver. Your functions,
    matrices and `args` are copied as they are at that moment. One that cannot be copied is shared,
    except for a ``linear_solver`` of your own.

    Parameters
    ----------
    fun, y0, method, vectorized, args, events
        As for `solve_ivp`. A method with a node outside [0, 1] is refused.
    t0 : float
        The initial time.
    **options
        Those of `solve_ivp`, except ``save``, ``out``, ``callback``, ``progress``, ``comm``,
        ``estimate_error``, and an array as ``dt``. ``max_steps`` bounds the steps of each
        `advance`. A fixed ``dt`` keeps its grid, which an `advance` cuts as a stop does.

    Examples
    --------
    >>> run = Integrator(lambda t, y, u: u - y, 0.0, [0.0], args=(1.0,))
    >>> run.advance(1.0).round(3)
    array([0.632])
    >>> run.restart(args=(0.0,))
    >>> run.advance(2.0).round(3)
    array([0.233])
    """

    __module__ = "mol_rk"  # the name that pickles record

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: ArrayLike,
        method: str | Tableau = "auto",
        *,
        vectorized: bool = False,
        args: tuple[Any, ...] | None = None,
        events: Any = None,
        **options: Any,
    ) -> None:
        for name in _OF_A_WHOLE_RUN:
            if is_given(options.pop(name, None)):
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
        if events is not None and not callable(events) and np.iterable(events):
            events = list(events)
        named = {"fun": fun, "method": method, "vectorized": bool(vectorized), "events": events}
        self._given = options | named | {"args": checked.equations.args}
        self._has_direction = False
        self._event: int | None = None
        self._build_loop()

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

    @property
    def event(self) -> int | None:
        """The index of the terminal event at which the last call stopped, or None.

        Each entry of an event function that returns an array has an index of its own.
        """
        return self._event

    @property
    def t_events(self) -> list[np.ndarray] | None:
        """For each event, the times of its roots in the last `advance` or `step`."""
        return None if self._halts is None else self._halts.events.arrays()[0]

    @property
    def y_events(self) -> list[np.ndarray] | None:
        """The states at `t_events`."""
        return None if self._halts is None else self._halts.events.arrays()[1]

    def advance(self, t: float) -> np.ndarray:
        """Step onto the time `t`, or to a terminal event before it.

        No function of yours is called beyond `t`. The next call goes on from an event without
        finding that root again. Events that fall together stop one call each.

        Parameters
        ----------
        t : float
            A time that is not behind the present one.

        Returns
        -------
        ndarray
            A copy of the new state.

        Raises
        ------
        RuntimeError
            If the run cannot go on, with the message that `solve_ivp` would give. The attributes
            `t` and `y` stay at the last accepted step, and the object can be restarted.
        """
        return self._go_towards(check_time("t", t), to_the_end=True)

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
        return self._go_towards(limit, to_the_end=False)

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
            self._given = self._given | {"args": equations.args}
        if self._halts is not None and time != self._t:
            self._event = None
        # The loop may lag by a rounding error that it has not stepped over. Many would add up.
        loop.restart(loop.t if t is None else options.direction * time, state, options.equations)
        if self._halts is not None:
            self._halts.restart(options.equations.args, y is None, time == self._t)
        self._t = time

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which `load` goes on.

        It holds the time, the state, the step size and order, the Jacobian's pattern, the counters
        and the options that are numbers or words, in an ``.npz`` file without pickles. The file is
        replaced in one step, so a kill leaves the older one whole.

        Parameters
        ----------
        path : str or path-like
            The file, to whose name nothing is added.
        """
        arrays = self._pack() | checkpoint.pack_options(self._options, self._given)
        checkpoint.write(path, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], fun: Callable[..., Any], **options: Any) -> Self:
        """Go on from a checkpoint that `save` has written.

        Parameters
        ----------
        path : str or path-like
            The file.
        fun : callable
            As for the saved run. It is called once, to see that it takes the state.
        **options
            The functions and matrices of the saved run, such as ``jac``, ``mass`` and ``events``,
            and its ``args`` unless those are plain numbers. Any other option takes the place of
            the stored one.

        Returns
        -------
        Integrator

        Raises
        ------
        ValueError
            If the file is damaged or has a newer format, if `fun` or an option does not suit its
            state, or if the ``mass`` or ``args`` of the saved run are missing.
        """
        if stored := sorted(options.keys() & {"t0", "y0"}):
            raise TypeError(
                f"`{stored[0]}` comes from the checkpoint: leave it out, and call `restart` on the "
                "loaded run to change its time or state."
            )
        arrays = checkpoint.read(path)
        checkpoint.require_known_format(arrays)
        given = checkpoint.unpack_options(arrays, options) | {"fun": fun}
        run, holds = cls.__new__(cls), f"The checkpoint holds a state of shape {arrays['y'].shape}"
        try:
            run._unpack(arrays, given)
        except ValueError as error:
            raise ValueError(f"{holds}, from which the run cannot go on. {error}") from error
        system, counted = run._loop.system, run.stats
        try:
            with np.errstate(all="ignore"):
                system.function(run._loop.t, run._loop.y)
        except Exception as failure:
            cause = failure.error if isinstance(failure, DomainError) else failure
            raise ValueError(
                f"{holds}, which `fun` does not take: {cause!a:.200}. Give the `fun` and `args` "
                "of the saved run, for the same size of state."
            ) from cause
        vars(system.stats).update(vars(counted))
        return run

    def __getstate__(self) -> dict[str, Any]:
        options = checkpoint.pack_options(self._options, self._given)
        stored = {name.removeprefix("option_") for name in options} - {"args"}
        given = {name: value for name, value in self._given.items() if name not in stored}
        added = {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}
        return {"checkpoint": self._pack() | options, "given": given, "attributes": added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = state["checkpoint"]
        checkpoint.require_known_format(arrays)
        self._unpack(arrays, checkpoint.unpack_options(arrays, state["given"]))
        vars(self).update(state["attributes"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = type(self).__new__(type(self))
        state = self.__getstate__()
        copies = {
            name: checkpoint.copy_inputs(state[name], memo) for name in ("given", "attributes")
        }
        twin.__setstate__(state | copies)
        return twin

    def _pack(self) -> checkpoint.Arrays:
        loop, direction = self._loop, self._options.direction
        now = direction * loop.t + 0.0
        position = {
            # The two differ by more than rounding only in a signal handler, during a call.
            "t": self._t if abs(self._t - now) <= shortest_step(now) else now,
            "t_stepped": now,
            "y": self.y,
            "direction": direction if self._has_direction else None,
            "event": self._event,
        }
        events = {} if self._halts is None else self._halts.pack()
        return checkpoint.pack_work(loop.pace, self.stats) | checkpoint.as_arrays(position) | events

    def _unpack(self, arrays: checkpoint.Arrays, given: dict[str, Any]) -> None:
        Integrator.__init__(self, t0=arrays["t_stepped"].item(), y0=arrays["y"], **given)
        self._t, self._has_direction = arrays["t"].item(), "direction" in arrays
        if arrays.get("direction", 1) < 0:
            self._turn_back()
        options = self._options
        pace, stats = checkpoint.unpack_work(arrays, len(options.y0))
        if not np.array_equal(options.dt or 0, arrays.get("option_dt", 0)):
            pace = pace._replace(origin=None)
        # Only GMRES can use a convolution, so another solver needs another search.
        is_convolution = pace.discovery is not None and pace.discovery.form is Form.CONVOLUTION
        if is_convolution and options.linear_solver not in ("auto", "krylov"):
            pace = pace._replace(discovery=None)
        self._loop.resume(pace, stats)
        if self._halts is not None:
            self._halts.unpack(arrays)
            self._event = arrays["event"].item() if "event" in arrays else None

    def _build_loop(self) -> None:
        self._loop, events = ResumableLoop(self._options), self._given["events"]
        args = self._options.equations.args
        self._halts = None if events is None else Halts(events, args, self._loop)

    def _turn_back(self) -> None:
        """Let time run backward, before the first step."""
        now, stops = self._loop.t, [-stop for stop in reversed(self._options.tstops)]
        self._options = replace(
            self._options, direction=-1.0, start=-now, end=-now, y0=self._loop.y, tstops=stops
        )
        self._build_loop()

    def _go_towards(self, t: float, to_the_end: bool) -> np.ndarray:
        lies_ahead = self._lies_ahead(t)
        loop, halts, self._event = self._loop, self._halts, None
        if halts is not None and not halts.pending:
            halts.events.clear()
        if lies_ahead and not (halts and halts.pending):
            with self._stepping(t):
                while True:
                    limit_new_libraries()
                    if halts is None:
                        loop.step()
                    else:
                        halts.step(self._options.direction * t)
                    if loop.finished or not to_the_end:  # a halt finishes it too
                        break
        if halts is not None and halts.pending:
            self._event = halts.pending.pop(0)
        elif to_the_end or not lies_ahead:
            self._t = t
        return self.y

    def _lies_ahead(self, t: float) -> bool:
        """Whether `t` takes a step to reach. Times that are a rounding error apart count as one."""
        now = self._options.direction * self._loop.t
        if abs(t - now) <= shortest_step(now):
            return False
        if not self._has_direction and t < now:
            self._turn_back()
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
