"""``boundary_correction=True``: a constant for each stage's `fun` that removes order reduction.

With the points τ and weights W of `stage_data`, and a polynomial u with ``u(t) = y₀``, stage i gets

    Σⱼ Wᵢⱼ f(t + τⱼ h, u(t + τⱼ h)) − f(t + cᵢ h, Σⱼ Wᵢⱼ u(t + τⱼ h)).

For any u this is the plain method applied to a larger system, in which u and the interpolant of
``f(t, u(t))`` are unknowns too, so the classical order is kept. If the Jacobian is constant, u
cancels. If not, each order to which u follows the solution gains an order on stiff problems.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import DOMAIN_ERRORS, StepFailure, as_failure
from mol_rk.problem.norm import Norm
from mol_rk.problem.notices import warn_user
from mol_rk.problem.system import System
from mol_rk.steppers.base import Request, State, stage_times
from mol_rk.tableaux.order import stage_order
from mol_rk.tableaux.stage_data import StageData, stage_data
from mol_rk.tableaux.tableau import Tableau

# Of u. A higher degree would gain order only for methods above order 5, and magnifies errors more.
_MOST_DEGREE = 3
# u must have this much less error than a constant. With less, long steps would take a wild u.
_LEAST_GAIN = 2.0
# No common data are symmetric about this share of a step.
_PROBE = (math.sqrt(5) - 1) / 2
# Beyond this magnification of rounding, the correction would leave under eight digits.
_MOST_MAGNIFICATION = 1e8


def require_correctable(tab: Tableau, order: int, label: str) -> None:
    if (magnification := stage_data(tab, order).magnification) > _MOST_MAGNIFICATION:
        raise ValueError(
            f"`boundary_correction` would magnify rounding errors {magnification:.0e} times for "
            f"`method` {label}, of order {order}: leave it out, or use a lower order."
        )


class BoundaryCorrection:
    """Remembers the last accepted states, through which u is laid."""

    def __init__(self, system: System, adaptive: bool) -> None:
        self._system, self._warned = system, False
        # Under error control, steps would shrink to hide rounding errors above the tolerance.
        self._most_rounding = system.space.least_rtol if adaptive else math.inf
        self._past: list[tuple[float, np.ndarray]] = []  # the latest first

    def remember(self, t: float, y: np.ndarray) -> None:
        self._past = [(t, y), *self._past[: _MOST_DEGREE + 1]]

    def forget(self) -> None:
        self._past = []

    def sources(
        self, tab: Tableau, order: int, times: Sequence[float], state: State, request: Request
    ) -> np.ndarray | None:
        """A row for each stage of `tab`, which reads `fun` at `times`; None if all are zero."""
        data, terms = stage_data(tab, order), self._system.linear_terms
        if not data.stages:
            return None
        if EPS * data.magnification > self._most_rounding:
            self._warn(order, data)
            return None
        points = stage_times(state.t, request.h, request.t_end, data.points.tolist())
        if terms is not None and terms.constant:
            return self._from_source_term(data, points, times)
        if self._is_autonomous(state, request.h):
            return None
        # A u that is less accurate than the stages gains nothing.
        degree = min(order - 2, _MOST_DEGREE)
        if degree >= max(1, stage_order(tab)):
            try:
                path = self._extrapolation(state, request.h, degree, request.norm)
                return self._from_fun(data, points, times, state, path, request.h)
            except StepFailure:  # u has left the domain of `fun`
                pass
        return self._from_fun(data, points, times, state, np.empty((0, len(state.y))), request.h)

    def _is_autonomous(self, state: State, h: float) -> bool:
        """Whether `fun` does not depend on time here. One call then saves all the others."""
        later = self._system.function(state.t + _PROBE * h, state.y)
        return not self._system.space.any(not np.array_equal(later, state.f))

    def _from_source_term(
        self, data: StageData, points: list[float], times: Sequence[float]
    ) -> np.ndarray | None:
        """For ``A y + b(t)`` only b is read, and the stages find its values remembered."""
        transform, terms = self._system.transform, self._system.linear_terms
        assert terms is not None
        if not terms.source_varies:
            return None
        read = [*points, *(times[i] for i in data.stages)]
        try:
            values = np.array([terms.at(transform.time(t))[1] for t in read])
        except DOMAIN_ERRORS as error:
            raise as_failure(error) from None
        return self._combined(data, read, transform.direction * values)

    def _from_fun(
        self,
        data: StageData,
        points: list[float],
        times: Sequence[float],
        state: State,
        path: np.ndarray,
        h: float,
    ) -> np.ndarray:
        """`path` holds the coefficients of θ, θ², ... in ``u(t + θ h) − y₀``."""
        system, read = self._system, [*points, *(times[i] for i in data.stages)]
        exponents, weights = np.arange(1, len(path) + 1), data.weights[list(data.stages)]

        def at_points_and_stages(powers: np.ndarray) -> np.ndarray:
            return np.vstack([powers, weights @ powers]) @ path

        changes = at_points_and_stages(data.points[:, None] ** exponents)
        values = np.empty_like(changes)
        values[0] = state.f
        system.function.stages(read[1:], state.y, changes[1:], values[1:])
        if system.mass.varies and len(path):
            slopes = at_points_and_stages(exponents / h * data.points[:, None] ** (exponents - 1))
            for t, value, change, slope in zip(read, values, changes, slopes, strict=True):
                value -= system.mass.product(t, state.y + change, slope)
        return self._combined(data, read, values)

    def _combined(self, data: StageData, read: list[float], values: np.ndarray) -> np.ndarray:
        """The rows of `values` belong to the points, and then to the stages that are corrected."""
        if self._system.space.any(not np.isfinite(values).all()):
            for t, value in zip(read, values, strict=True):
                require_finite(self._system, t, value)
        stages, count = list(data.stages), len(data.points)
        values -= values[0].copy()  # so that a component without time in it gets exactly zero
        sources = np.zeros((len(data.weights), values.shape[1]))
        sources[stages] = data.weights[stages] @ values[:count] - values[count:]
        return sources

    def _extrapolation(self, state: State, h: float, degree: int, norm: Norm) -> np.ndarray:
        """The `path` through the last states, by Newton's divided differences.

        It ends where the next two terms, which estimate its error, are smallest. So after a jump or
        a quick transient, where the terms grow, u is the constant y₀.
        """
        points = [(state.t, state.y), *self._past[: degree + 2]]
        theta = np.array([(t - state.t) / h for t, _ in points])
        differences = np.array([y for _, y in points])
        polynomials = np.zeros((len(points), len(points)))  # Newton's basis, in powers of θ
        polynomials[0, 0] = 1
        for k in range(1, len(points)):
            spans = theta[k:] - theta[:-k]
            differences[k:] = np.diff(differences[k - 1 :], axis=0) / spans[:, None]
            polynomials[k] = np.roll(polynomials[k - 1], 1) - theta[k - 1] * polynomials[k - 1]
        sizes = [norm(differences[k]) * polynomials[k].sum() for k in range(1, len(points))]
        errors = [max(pair) for pair in pairwise(sizes)]  # one term alone may vanish by chance
        gains = bool(errors) and _LEAST_GAIN * min(errors) < errors[0]
        kept = slice(1, 1 + int(np.argmin(errors)) if gains else 1)
        return polynomials[kept, kept].T @ differences[kept]

    def _warn(self, order: int, data: StageData) -> None:
        if not self._warned:
            self._warned = True
            warn_user(
                f"`boundary_correction` is left out of the steps of order {order}, where its "
                f"rounding errors of {EPS * data.magnification:.0e} would exceed `rtol`."
            )
