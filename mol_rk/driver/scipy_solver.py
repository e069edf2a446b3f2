"""Radau as a solver class for SciPy, and the set-up that its instances may share."""

import hashlib
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.integrate import OdeSolver

from mol_rk.driver import checkpoint
from mol_rk.driver.options.options import OF_THE_LOOP, Options, check_options, is_given
from mol_rk.driver.output.dense import StepOutput, steps_of
from mol_rk.driver.restart import ResumableLoop
from mol_rk.driver.storage import plain_solution, restored_solution
from mol_rk.driver.time_loop import Pace, TimeLoop
from mol_rk.problem.failures import DomainError, RunFailure
from mol_rk.problem.forms import varies
from mol_rk.problem.matrix.matrices import as_sparse_array, numbers_in
from mol_rk.problem.stats import Stats
from mol_rk.problem.system import terms_of
from mol_rk.runtime.blas_threads import one_blas_thread

# What a loop takes anew from each run, and what `_settings_of` reads in its own way. Every other
# option must be the same for two runs to share a loop.
_NOT_COMPARED = {
    "start",
    "end",
    "y0",
    "first_step",
    "equations",
    "method",
    "fun",
    "jac",
    "jvp",
    "mass",
}
_FUNCTION = object()  # stands for any function, and equals no constant
# A copy builds these attributes anew, and takes over all others.
_REBUILT = {"fun", "_fun", "fun_single", "fun_vectorized", "stats", "_given", "_options", "_token"}
_REBUILT |= {"_loop", "_settings", "_counted", "_step", "_transform"}


class Radau(OdeSolver):
    """Variable-order Radau IIA, for ``scipy.integrate.solve_ivp(..., method=mol_rk.Radau)``.

    `copy.deepcopy` gives one that goes its own way, and so does `pickle` if your functions can be
    pickled. A copy builds its own linear solver, and shares no set-up.

    SciPy keeps the output, so an exception from `fun` has no attribute ``result`` here.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized
        As for `scipy.integrate.OdeSolver`.
    **options
        Those of `mol_rk.solve_ivp`, except ``save``, ``out``, ``callback``, ``progress``, ``comm``
        and ``estimate_error``, which belong to the loop that SciPy runs here.

    Attributes
    ----------
    stats : Stats
        The work done so far.
    """

    __module__ = "mol_rk"  # the name that pickles record

    t: float
    _shared: "_SharedSetup | None" = None
    _loop: TimeLoop | None  # None if it is shared, and so kept there between steps

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        vectorized: bool = False,
        **options: Any,
    ) -> None:
        for name in OF_THE_LOOP:
            if is_given(options.get(name)):
                raise TypeError(f"`{name}` works with mol_rk.solve_ivp only, not with Radau.")
        checked = check_options(fun, (t0, t_bound), y0, "radau", vectorized, None, options)
        # The base class makes closures over `self`: a cycle that would keep the factors alive.
        OdeSolver.__init__(weakref.proxy(self), fun, t0, y0, t_bound, vectorized, True)
        begun = perf_counter()
        self._options, self._token, self._t0 = checked, object(), self.t
        self._given = options | {"fun": fun}
        self._failure: str | None = None
        if self._shared is None:
            loop = TimeLoop(checked)
            self._counted = _counts(loop.system.stats)
        else:
            self._settings = _settings_of(checked, options.get("predictor"))
            loop = self._shared.take_any(self._settings) or ResumableLoop(checked)
            self._counted = _counts(loop.system.stats)
            with np.errstate(all="ignore"):
                loop.reinitialise(checked)
        self._work(loop, begun, steps=False)

    @classmethod
    def shared(cls) -> type["Radau"]:
        """Make a solver class whose instances hand their set-up on, each to the next.

        It is for packages that make a new solver for each interval. The Jacobian's pattern, the
        linear solver and the step size are kept while the size of the state and the options stay
        the same; the functions may be new objects. Use one such class for one problem.

        An interval that starts where the last one ended, with the same value of `fun`, goes on as
        if there had been no stop, and ignores ``first_step``. Any other is a restart.

        Returns
        -------
        type
            A subclass of `Radau`, to give as ``method``. It holds the set-up for as long as you
            hold it. The ``stats`` of its instances add up over all that have shared one set-up.
        """
        return type(cls.__name__, (cls,), {"_shared": _SharedSetup(), "__doc__": cls.__doc__})

    def __reduce__(self) -> tuple[Any, ...]:
        kind = next(base for base in type(self).__mro__ if getattr(base, "_shared", None) is None)
        loop = self._loop if self._shared is None else self._shared.look_at(self._token)
        if loop is not None:
            loop.close()
        state = {
            "checkpoint": checkpoint.pack_work(Pace() if loop is None else loop.pace, self.stats),
            "given": self._given,
            "attributes": {name: v for name, v in vars(self).items() if name not in _REBUILT},
            "span": [self._options.direction * t for t in (self._options.start, self._options.end)],
        }
        if hasattr(self, "_step"):
            state["step"] = plain_solution([self._step.kept()], self._step.t_end, self._transform)
        return object.__new__, (kind,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        checkpoint.require_known_format(state["checkpoint"])
        self._given, attributes = dict(state["given"]), state["attributes"]
        fun, options = self._given["fun"], {k: v for k, v in self._given.items() if k != "fun"}
        t0, y, t_bound, vectorized = (attributes[k] for k in ("_t0", "y", "t_bound", "vectorized"))
        self._options = check_options(fun, state["span"], y, "radau", vectorized, None, options)
        OdeSolver.__init__(weakref.proxy(self), fun, t0, y, t_bound, vectorized, True)
        for name, value in attributes.items():
            setattr(self, name, value)
        self._loop = loop = self._new_loop()
        loop.resume(*checkpoint.unpack_work(state["checkpoint"], len(loop.y)))
        self.stats, self._transform = loop.system.stats, loop.system.transform
        self._token, self._counted = object(), _counts(self.stats)
        if "step" in state and (parts := steps_of(restored_solution(state["step"]))):
            self._step = parts[0][0]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Radau":
        make, arguments, state = self.__reduce__()
        memo[id(self)] = twin = make(*arguments)
        given = checkpoint.copy_inputs(state.pop("given"), memo)
        twin.__setstate__(deepcopy(state, memo) | {"given": given})
        return twin

    def _step_impl(self) -> tuple[bool, str | None]:
        if self._failure is None:
            begun, loop = perf_counter(), self._loop
            if loop is None and self._shared is not None:
                loop = self._shared.take_back(self._token)
            if loop is None:  # a newer solver has taken it, or an exception has ended its use
                loop, self._counted = self._new_loop(), (0, 0, 0)
            self._work(loop, begun, steps=True)
        return self._failure is None, self._failure

    def _dense_output_impl(self) -> StepOutput:
        return StepOutput(self._step.kept(), self._transform)

    def _work(self, loop: TimeLoop, begun: float, steps: bool) -> None:
        """Start the loop or take a step, and publish what has come of it."""
        self.stats, self._transform = stats, transform = loop.system.stats, loop.system.transform
        self._loop = loop if self._shared is None else None
        blas = nullcontext() if stats.linear_solver == "dense" else one_blas_thread(len(loop.y))
        try:
            with np.errstate(all="ignore"), blas:
                if steps or self.t_bound != self.t:
                    loop.move_end(transform.direction * self.t_bound)
                if steps:
                    self._step = loop.step() if self._shared is None else loop.step().kept()
        except RunFailure as failure:
            self._failure = loop.failure_message(failure)
        except DomainError as failure:
            raise failure.error from failure.error.__cause__
        self.t = transform.direction * loop.t + 0.0
        self.y = transform.state((loop.y if self.t != self._t0 else loop.y0).copy())
        stats.seconds["total"] += perf_counter() - begun
        before, self._counted = self._counted, _counts(stats)
        self.nfev += stats.nfev - before[0]
        self.njev += stats.njev - before[1]
        self.nlu += stats.nlu - before[2]
        if loop.finished or self._failure:
            loop.close()
        if self._shared is not None and self._failure is None:
            assert isinstance(loop, ResumableLoop)
            self._shared.leave(self._token, loop, self._settings)

    def _new_loop(self) -> TimeLoop:
        options, t = self._options, self._options.direction * self.t
        dt = options.dt
        if isinstance(dt, np.ndarray):  # the steps that are still to come
            dt = dt[np.cumsum(dt) - dt / 2 > t - options.start]
        y = np.array(self.y).view(float)
        return ResumableLoop(replace(options, start=t, y0=y, dt=dt, first_step=None))


def _counts(stats: Stats) -> tuple[int, int, int]:
    return stats.nfev, stats.njev, stats.nlu


class _SharedSetup:
    """Holds loops between steps. One that is in use is not here, so no two solvers can meet in it.

    A solver is known by a token of its own. It finds its loop gone if a newer solver has taken it.
    """

    def __init__(self) -> None:
        self._idle: dict[object, tuple[ResumableLoop, list[Any]]] = {}

    def take_any(self, settings: list[Any]) -> ResumableLoop | None:
        """The loop that was last used, unless it was built for other `settings`."""
        try:
            loop, known = self._idle.popitem()[1]
        except KeyError:
            return None
        return loop if known == settings else None

    def take_back(self, token: object) -> ResumableLoop | None:
        entry = self._idle.pop(token, None)
        return None if entry is None else entry[0]

    def look_at(self, token: object) -> ResumableLoop | None:
        return self._idle.get(token, (None,))[0]

    def leave(self, token: object, loop: ResumableLoop, settings: list[Any]) -> None:
        self._idle[token] = loop, settings


def _settings_of(options: Options, predictor: Any) -> list[Any]:
    """All that a loop is built from and cannot exchange. Arrays count by their entries."""
    given = vars(options) | vars(options.equations) | {"predictor": predictor}
    settings = {name: _key(value) for name, value in given.items() if name not in _NOT_COMPARED}
    for name, term in terms_of(options.equations).items():
        settings[name] = _FUNCTION if varies(term) else _key(term)
    return list(settings.items())


def _key(value: Any) -> Any:
    if sp.issparse(value):
        rows = (
            as_sparse_array(value).tocsr()
            if value.ndim == 2
            else sp.csr_array(value.toarray()[None])
        )
        return value.shape, *map(_key, (rows.data, rows.indices, rows.indptr))
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if value is None or np.isscalar(value):
        return value
    if callable(value) or (array := numbers_in(value)) is None:
        return id(value), [value]  # holding it keeps its number from being used again
    return array.shape, array.dtype.str, hashlib.sha256(np.ascontiguousarray(array).data).digest()
