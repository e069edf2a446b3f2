"""The initial value problem that a study runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem ``M y' = fun(t, y)``, ready for a study.

    Parameters
    ----------
    fun : callable
        The right-hand side, as for `mol_rk.solve_ivp`.
    t_span : (float, float)
        Start and end time.
    y0 : ndarray
        The initial state, with any number of axes. Errors are norms over all its entries.
    jac : matrix or callable, optional
        The Jacobian of `fun`.
    mass : matrix or array, optional
        The constant mass matrix, or its diagonal.
    exact : callable, optional
        ``exact(t)`` is the solution that errors are measured against. If it solves the PDE but
        not the discretised system, the errors include those of the mesh. Without it a study
        computes a reference solution.
    """

    fun: Callable[..., Any]
    t_span: tuple[float, float]
    y0: np.ndarray
    jac: Any = None
    mass: Any = None
    exact: Callable[[float], np.ndarray] | None = None
