"""Calls of ``fun`` near a state, and the slopes that they give."""

from collections.abc import Callable

import numpy as np

from mol_rk.problem.failures import DOMAIN_ERRORS, DomainError, WrongShape

Function = Callable[[float, np.ndarray], np.ndarray]

EPS = float(np.finfo(float).eps)
# Where nothing gives the size of the state, a search starts below any units and grows.
NO_SCALE = 1e-80
GROWTH = 2.0**28
# A model's own checks and inner solvers may also refuse a state that is not on the solution.
_REFUSALS = *DOMAIN_ERRORS, DomainError, AssertionError, RuntimeError


def probe(fun: Function, t: float, state: np.ndarray) -> np.ndarray:
    """Return ``fun(t, state)``, or NaN where it refuses a state that only we asked about."""
    try:
        return fun(t, state)
    except WrongShape:
        raise
    except _REFUSALS:
        return np.full(state.shape, np.nan)


def state_scale(magnitude: np.ndarray, typical: np.ndarray) -> float:
    """Return the size of the state as a whole: its own, or the tolerances' if it is zero."""
    return float(magnitude.max()) or float(np.max(typical)) or NO_SCALE


def growth_rounds(magnitude: np.ndarray, typical: np.ndarray) -> int:
    """Return how often a step may grow by `GROWTH` while rounding hides the answer of ``fun``."""
    if not magnitude.any():
        return 4 if np.any(typical) else 20
    return 4 if np.all(magnitude <= typical) else 0


def slope_and_bend(
    near: np.ndarray, far: np.ndarray, step: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the changes of ``fun`` over one and two steps into a slope of second order.

    The bend is the gap between the two secants, so it shows both curvature and rounding.
    """
    secant = near / step
    gap = secant - far / (2 * step)
    return secant + gap, np.abs(gap)


def slope_along(
    fun: Function, t: float, y: np.ndarray, f: np.ndarray, v: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return `slope_and_bend` in the direction `v`, from two calls."""
    near, far = (probe(fun, t, y + (k * step) * v) - f for k in (1, 2))
    return slope_and_bend(near, far, step)
