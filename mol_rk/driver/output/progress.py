"""What shows a run as it goes: the progress bar and the user's callback."""

import math
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mol_rk.driver.output.observer import Stop
from mol_rk.problem.system import System
from mol_rk.steppers.interpolant import Step


class Callback:
    """Calls the user's function after each step, and ends the run if it returns True."""

    def __init__(self, function: Callable[..., Any], system: System) -> None:
        self._function, self._transform, self._space = function, system.transform, system.space

    def step(self, step: Step) -> Stop | None:
        t = self._transform.direction * step.t_end + 0.0
        answer = self._function(t, self._transform.output(step.y_end.copy()))
        # Only True counts: a callback that ends in `file.write(...)` returns a number.
        if self._space.any(answer is True or answer is np.True_):
            return Stop("The callback ended the run.", step, step.t_end)
        return None


class Progress:
    """The bar of one run between two of the solver's times."""

    def __init__(self, start: float, end: float, direction: float) -> None:
        self._start, self._span, self._direction = start, end - start, direction
        self._bar, self._steps = progress_bar(self._span), 0

    def step(self, step: Step) -> None:
        self._steps += 1
        done = (step.t_end - self._start) / self._span if 0 < self._span < math.inf else 1.0
        self._bar.desc = f"t = {self._direction * step.t_end:.4g}, step {self._steps}"
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


@cache
def _bar_class() -> Any:
    from tqdm.auto import tqdm
    from tqdm.std import TqdmDefaultWriteLock

    class Bar(tqdm):
        """Has only the thread part of tqdm's lock.

        Making the other part, a lock of `multiprocessing`, would fix that module's start method.
        """

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


def new_bar(disable: bool | None = False, **options: Any) -> Any:
    """A tqdm bar, which stays hidden where there is no `sys.stderr`, as under ``pythonw``."""
    return _bar_class()(disable=True if sys.stderr is None else disable, **options)


def progress_bar(span: float) -> Any:
    """The bar of one run over a time interval of this length."""
    finite = span < math.inf
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]" if finite else "{desc}"
    opening = "first step; the first large run after installing also compiles"
    # Steps vary by orders of magnitude, so redraw by elapsed time, not by progress.
    return new_bar(desc=opening, total=1.0 if finite else None, bar_format=layout, miniters=0)
