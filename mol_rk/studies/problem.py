"""The initial value problem that a study runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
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
        The Jacobian of `fun`. It is not used beside a `Linear` or `Semilinear`, which has its own.
    mass : matrix or array, optional
        The constant mass matrix, or its diagonal.
    exact : callable, optional
        ``exact(t)`` is the solution that errors are measured against. If it solves the PDE but
        not the discretised system, the errors include those of the mesh. Without it a study
        computes a reference solution.
    problem_class : {"linear", "semilinear", "nonlinear"}, optional
        Which theorem predicts the order: that for ``Q y + g(t)`` with a constant matrix `Q`, for
        ``Q y + g(t, y)`` with all the stiffness in `Q`, or for any one-sided Lipschitz problem.
        By default a `Linear` is "linear" if its matrix is constant and else "nonlinear", and any
        other `fun` is taken to be "semilinear".
    points : sequence of ndarray, optional
        The coordinates of the mesh points, one flat array an axis, for ``plot_error``.
    """

    fun: Callable[..., Any]
    t_span: tuple[float, float]
    y0: np.ndarray
    jac: Any = None
    mass: Any = None
    exact: Callable[[float], np.ndarray] | None = None
    _: KW_ONLY
    problem_class: str | None = None
    points: Sequence[np.ndarray] = ()
