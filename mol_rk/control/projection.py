"""Keeps the steps within the bounds: projects, rejects, or finds that the solution leaves them."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mol_rk.control.controller import shortest_step
from mol_rk.linalg.mass_solver import MassSolver
from mol_rk.problem.bounds import Bounds
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System
from mol_rk.steppers.base import Attempt, Failure, State, Stepper
from mol_rk.steppers.interpolant import Basis, Step

# Shares of a step at which its interpolant is compared with the bounds. More of them find briefer
# excursions, and cost time where many components are near a bound.
_SHARES = (1 - np.cos(np.pi * np.arange(1, 24) / 24)) / 2
# So many components are sampled together, so that the samples stay in the cache.
_BLOCK = 2**12
# A violation that remains in a step of so many times the shortest is not the method's error.
_SHORT = 1e4
# The share of the tolerance by which `fun` itself must have pushed a component outwards while the
# projections added up to a whole one. Less ends more runs in which the rest was the method's error.
_PUSHED = 0.25
# The methods' shifts are about this over h, which turns a response into a rate.
_SHIFT = 4.0
# With `atol` = 0, a component at zero has this tolerance in place of none.
_LEAST_TOLERANCE = 1e-290


class Projection:
    """Each component is held to its own tolerance, since a mean would hide a local violation."""

    def __init__(self, stepper: Stepper, bounds: Bounds) -> None:
        self._stepper, self._system, self._bounds = stepper, stepper.system, bounds
        # For each component, what the projections have taken away, and over how long a time.
        self._removed: np.ndarray | None = None
        self._duration = np.empty(0)

    def judge(self, attempt: Attempt | Failure, adaptive: bool) -> Attempt | Failure:
        """The attempt with its end projected, or with an error that rejects it."""
        if isinstance(attempt, Failure):
            return attempt
        step, system = attempt.step, self._system
        may_shorten = adaptive and step.t_end - step.t_start > _SHORT * shortest_step(step.t_start)
        if attempt.error > 1:
            if not may_shorten:
                self._blame_projection(attempt)
            return attempt
        ends_within = self._bounds.contain(step.y_end)
        tolerance = self._tolerance(step.y_start, step.y_end)
        y = step.y_end if ends_within else self._bounds.project(step.y_end)
        excess = np.zeros_like(y) if ends_within else step.y_end - y
        if adaptive:
            self._add_interior(step, tolerance, excess)
        index = int(np.argmax(ratios := np.abs(excess) / tolerance))
        if ratios[index] > 1:
            if may_shorten:
                return attempt._replace(error=float(ratios[index]), estimate=excess)
            raise self._failure(index, excess[index], adaptive)
        if not ends_within:
            end = State(system, step.t_end, y)
            try:
                require_finite(system, end.t, end.f)
            except StepFailure as failure:
                return Failure(type(failure)(*failure.args), costs=attempt.costs)
            attempt = attempt._replace(step=replace(step, y_end=y), end=end)
        self._add_up(step, attempt.end, tolerance, attempt.norm)
        return attempt

    def _blame_projection(self, attempt: Attempt) -> None:
        """An algebraic component that was projected jumps back, which no short step can follow."""
        assert attempt.estimate is not None
        index = int(np.argmax(np.abs(attempt.estimate) * attempt.norm.weights))
        start, end = attempt.step.y_start[index], attempt.step.y_end[index]
        if end != start == self._bounds.of(index).project(end):
            raise self._failure(index, end - start, True)

    def _tolerance(self, y_start: np.ndarray, y_end: np.ndarray) -> np.ndarray:
        space, tolerance = self._system.space, np.maximum(np.abs(y_start), np.abs(y_end))
        tolerance *= space.rtol
        tolerance += space.atol + _LEAST_TOLERANCE
        return tolerance

    def _add_interior(self, step: Step, tolerance: np.ndarray, excess: np.ndarray) -> None:
        """Raise `excess` to that of the interpolant, where this may be above the tolerance."""
        weights, largest = _sample_weights(step.basis)
        reach = -tolerance
        for weight, row in zip(largest, step.rows, strict=True):
            reach += weight * np.abs(row)
        y, (lower, upper) = step.y_start, self._bounds
        near = np.flatnonzero((y - reach < lower) | (y + reach > upper))
        for first in range(0, len(near), _BLOCK):
            some = near[first : first + _BLOCK]
            changes, bounds = weights @ step.rows[:, some], self._bounds.of(some)
            for extreme in y[some] + changes.min(axis=0), y[some] + changes.max(axis=0):
                own = extreme - bounds.project(extreme)
                excess[some] = np.where(np.abs(own) > np.abs(excess[some]), own, excess[some])

    def _add_up(self, step: Step, end: State, tolerance: np.ndarray, norm: Norm) -> None:
        """Raise `RunFailure` where short steps, each of them projected, hide a real departure."""
        if self._removed is None:
            if end.y is step.y_end:
                return
            self._removed, self._duration = np.zeros((2, len(end.y)))
        removed, duration = self._removed, self._duration
        removed += step.y_end - end.y
        # A component that has come away from its bound by its tolerance starts with a clean slate.
        bound = np.where(removed < 0, *self._bounds)
        removed *= np.abs(end.y - bound) <= tolerance
        duration += step.t_end - step.t_start
        duration *= removed != 0
        due = np.abs(removed) > tolerance
        if due.any():
            # Without the projections it would lie outside, where a stiff term may hold it.
            outside = np.where(due, bound + np.copysign(tolerance, removed), end.y)
            rates = [
                self._rate(end.t, y, step, norm) for y in (np.where(due, bound, end.y), outside)
            ]
            pushed = np.min(np.sign(removed) * rates, axis=0) * duration / tolerance
            index = int(np.argmax(pushed := np.where(due, np.nan_to_num(pushed), 0.0)))
            if pushed[index] > _PUSHED:
                raise self._failure(index, removed[index], True)
            removed[due] = duration[due] = 0.0
        if not removed.any():
            self._removed = None

    def _rate(self, t: float, y: np.ndarray, step: Step, norm: Norm) -> np.ndarray:
        """``y'``, with zero for a component that is algebraic: no projection keeps that inside."""
        system, stepper = self._system, self._stepper
        f = probe(system.function, t, y)
        try:
            mass = system.mass.at(t, y)
            if mass.is_diagonal:
                return np.divide(f, mass.diagonal, out=np.zeros_like(f), where=mass.diagonal != 0)
            solver = MassSolver(mass, system.space) if system.mass.varies else stepper.mass_solver
            if not solver.singular:
                return solver.solve(f)
            response = stepper.response(f, norm)
        except StepFailure:
            return np.full_like(f, math.nan)
        return np.copysign(np.abs(response), response.real) * _SHIFT / (step.t_end - step.t_start)

    def _failure(self, index: int, excess: float, is_real: bool) -> RunFailure:
        side = "upper" if excess > 0 else "lower"
        bound = f"its {side} bound, {getattr(self._bounds.of(index), side):.9g}"
        component = self._system.transform.component(index)
        if is_real:
            return RunFailure(
                f"the solution leaves `bounds`: component {component} is driven past {bound}. "
                "Check `fun` there, or if the solution only touches the bound, tighten `rtol`"
            )
        return RunFailure(
            f"the next step leaves `bounds`: component {component} passes {bound}, by "
            f"{abs(excess):.3g}, which is more than its tolerance. Use a smaller `dt`, or none"
        )


@lru_cache(maxsize=16)
def _sample_weights(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a step's rows at the samples, and the largest of each."""
    weights = basis.values(_SHARES)
    return weights, np.abs(weights).max(axis=0)


def projection_for(stepper: Stepper) -> Projection | None:
    bounds = stepper.system.transform.bounds
    return None if bounds is None else Projection(stepper, bounds)


def projected_start(system: System, state: State) -> State:
    """The state within the bounds, out of which the constraints may have moved it."""
    bounds, space = system.transform.bounds, system.space
    if bounds is None or bounds.contain(state.y):
        return state
    y = bounds.project(state.y)
    if np.any(outside := np.abs(state.y - y) > space.atol + space.rtol * np.abs(y)):
        index = int(np.argmax(outside))
        raise RunFailure(
            f"the constraints put component {system.transform.component(index)} at "
            f"{state.y[index]:.9g}, outside `bounds`. Give a better guess of it, or widen `bounds`"
        )
    return State(system, state.t, y)
