"""The user's functions under bounds: none of them sees a state outside."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mol_rk.problem.bounds import Bounds
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.stats import Stats
from mol_rk.problem.transform import StateTransform


class BoundedFunction(Function):
    """Continues `fun` beyond a bound ``b`` by ``f(b + d) = f(b) + (f(b) − f(b − d))``.

    Unlike ``f(b)`` alone, this has no kink at the bound. So a difference across it gives the slope
    on the inside, the search for the pattern finds a component that rests on it, and Newton's
    iteration converges there. A row that reads no component outside keeps its value bit for bit.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        transform: StateTransform,
        stats: Stats,
        vectorized: bool,
        workers: int,
        threads: int,
    ) -> None:
        super().__init__(fun, transform, stats, vectorized, workers, threads)
        assert transform.bounds is not None
        self._bounds, self._direct = transform.bounds, False

    def columns(self, t: float, states: np.ndarray) -> np.ndarray:
        on_columns = super().columns
        return _continued(lambda rows: on_columns(t, rows.T).T, states.T, self._bounds).T

    def _value(self, t: float, y: np.ndarray) -> np.ndarray:
        return _continued(partial(super()._value, t), y, self._bounds)


def _continued(
    fun: Callable[[np.ndarray], np.ndarray], y: np.ndarray, bounds: Bounds
) -> np.ndarray:
    if bounds.contain(y):
        return fun(y)
    if not np.isfinite(y).all():
        return np.full(y.shape, np.nan)
    projected = bounds.project(y)
    mirrored = bounds.mirror(y, projected)
    on_bound = fun(projected).copy()
    return on_bound + (on_bound - fun(mirrored))


def function_for(
    fun: Callable[..., Any],
    transform: StateTransform,
    stats: Stats,
    vectorized: bool = False,
    workers: int = 1,
    threads: int = 1,
) -> Function:
    """The `Function` that respects the bounds of `transform`, if it has any."""
    kind = Function if transform.bounds is None else BoundedFunction
    return kind(fun, transform, stats, vectorized, workers, threads)


def at_projection(function: Callable[..., Any], bounds: Bounds) -> Callable[..., Any]:
    """A function that gives a matrix, taken at the nearest state within the bounds."""

    def projected(t: float, y: np.ndarray, *args: Any) -> Any:
        return function(t, bounds.project(y if bounds.contain(y) else np.nan_to_num(y)), *args)

    return projected
