"""Calls of ``fun`` on several threads, and the checks that it can bear them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from random import Random
from typing import Any

import numpy as np

from mol_rk.problem.failures import RunFailure
from mol_rk.problem.notices import warn_user
from mol_rk.runtime.threads import side_by_side

# So many batches at the start are repeated whole. More would let more functions that keep state
# go on with one thread instead of failing later, and would delay the gain from threads.
_WHOLE_REPEATS = 6
# The share of the later calls that is repeated. A larger one finds a rare race sooner, and takes
# as much of the time that one thread would need.
_REPEATED_SHARE = 0.15

_WORKQUEUE = (
    "`workers` does not work with Numba's `workqueue` threading layer, which aborts Python when "
    "two threads enter parallel code: leave `workers` out, or set NUMBA_THREADING_LAYER to `omp` "
    "or `tbb`"
)
_NOT_THREAD_SAFE = (
    "`fun` gave another result beside a second call than on its own, so it keeps state between "
    "calls and cannot be used with `workers`"
)
_IN_BATCH = ContextVar("in_batch", default=False)


class Workers:
    """Evaluates batches on `count` threads, and repeats some calls alone to compare them.

    No sample finds every race. One that spoils most calls is found within a step or two. A rare
    one leaves an outlier, which Newton's iteration and the error estimate meet as they would any
    other. The sample runs through the whole run, so few of those pass before one is found.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._batches = 0
        self._random = Random(0)

    def fill(
        self,
        out: np.ndarray,
        value: Callable[[int], np.ndarray],
        repeat: Callable[[int], np.ndarray],
    ) -> None:
        """Set row k of `out` to ``value(k)``. `repeat` is the same call, but is not counted."""

        def fill_row(k: int) -> None:
            out[k] = value(k)

        rows = range(len(out))
        tasks = [partial(fill_row, k) for k in rows]
        if self.count == 1 or len(rows) == 1:
            side_by_side(tasks, 1)
            return
        self._batches += 1
        all_compared = self._batches <= _WHOLE_REPEATS
        try:
            with _workqueue_refused():
                side_by_side(tasks, self.count)
        except RunFailure:
            raise
        except Exception:
            for k in rows:  # a state that `fun` refuses raises here again
                repeat(k)
        else:
            sample = [k for k in rows if all_compared or self._random.random() < _REPEATED_SHARE]
            if all(np.array_equal(out[k], repeat(k), equal_nan=True) for k in sample):
                return
        self.count = 1
        if not all_compared:
            raise RunFailure(f"{_NOT_THREAD_SAFE}. The output so far is doubtful: leave that out")
        warn_user(f"{_NOT_THREAD_SAFE}. The run goes on with one thread, and is not affected.")
        for k in rows:
            out[k] = repeat(k)

    def require_safe_layer(self) -> None:
        """Refuse `workers` as bad input. Numba chooses its layer in the first call of `fun`."""
        if self.count > 1 and _threading_layer() == "workqueue":
            raise ValueError(f"{_WORKQUEUE}.")


def _threading_layer() -> str | None:
    """Numba's, or None while no parallel function has been compiled or loaded."""
    try:
        return sys.modules["numba"].threading_layer()
    except (KeyError, AttributeError, ValueError):
        return None


@contextmanager
def _workqueue_refused() -> Iterator[None]:
    """Fail the run before two threads can enter the layer, also if `fun` only now starts it."""
    layer = _threading_layer()
    if layer == "workqueue":
        raise RunFailure(_WORKQUEUE)
    if layer is not None or "numba" not in sys.modules:
        yield
        return
    from numba.core.event import install_listener

    token = _IN_BATCH.set(True)
    try:
        with install_listener("numba:compiler_lock", _compilation_listener()):
            yield
    finally:
        _IN_BATCH.reset(token)


@cache
def _compilation_listener() -> Any:
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.event import Listener

    class AfterCompilation(Listener):
        """Looks at the layer between the compilation of a function and its first call."""

        def on_start(self, event: Any) -> None:
            pass

        def on_end(self, event: Any) -> None:
            finished = _IN_BATCH.get() and not global_compiler_lock.is_locked()
            if finished and _threading_layer() == "workqueue":
                raise RunFailure(_WORKQUEUE)

    return AfterCompilation()
