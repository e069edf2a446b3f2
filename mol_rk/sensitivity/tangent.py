"""Integrates sensitivities ``M s' = J s + ∂f/∂p v`` along the accepted steps of the state.

They take the state's step where their own error allows, and divide it where it does not: a state
at rest takes long steps, whatever its derivatives do.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mol_rk.control.controller import shortest_step
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.problem.norm import Norm, error_norm
from mol_rk.sensitivity.column import Column, radau
from mol_rk.sensitivity.derivatives.linearisation import Linearisation, Point
from mol_rk.sensitivity.stages import LinearStages
from mol_rk.steppers.base import stage_times
from mol_rk.steppers.firk.scheme import Scheme
from mol_rk.steppers.interpolant import Step

_FEWEST_STAGES, _MOST_STAGES = 3, 7
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE, _AFTER_FAILURE = 0.85, 8.0, 0.1, 0.5
_STRETCH = 1.25  # a step may exceed its proposal by this to save a division of the state's step
_GAIN_OF_STAGES = 20.0  # by which two more stages are expected to lower an error near 1
_SPARE_STAGES = 1e-3  # an error below which two stages fewer will do
_STEPS_AT_REST = 16  # the fewest in the span, where the state gives no hint of what happens when
_NOISE_MARGIN, _NUDGE = 8.0, 16 * EPS  # over the noise that moving the state by the second shows
# What the last step's iteration has left in a constraint shows as an error in a step of any length.
# It is removed after so many rejections, for the price of a factorisation.
_CONSISTENT_AFTER = 3
_MOST_ATTEMPTS = 100_000  # within one step of the state


class Substep(NamedTuple):
    """An accepted step of the sensitivities, with the coefficients at its stages."""

    t_start: float
    t_end: float
    scheme: Scheme
    points: Sequence[Point]


@dataclass
class _Trial:
    step: Step  # the state's
    substep: Substep
    inside: tuple[Point, Point] | None = None  # between two nodes, and the same but for rounding


class Tangent:
    """Advances `columns`, whose list the owner may shorten between two steps."""

    def __init__(
        self,
        linearisation: Linearisation,
        stages: LinearStages,
        columns: list[Column],
        duration: float,
    ) -> None:
        self._linearisation, self._stages, self.columns = linearisation, stages, columns
        self._system, self._duration = stages.system, duration
        self._h, self._least_stages, self._steps = math.inf, _FEWEST_STAGES, 0
        self._keeps_up = True  # the last step of the state was taken whole, or could have been
        self._start: Point | None = None
        self._rejections, self._rejected_until = 0, -math.inf
        self._version = 0  # of the linearisation, when `_start` was evaluated

    def restart(self, t: float, y: np.ndarray, singular: bool) -> Point:
        """Begin at the start or after a jump, and put the columns on their constraints."""
        point = self._start = self._linearisation.at(t, y, check=True)
        self._singular = singular
        self._version, self._h = self._linearisation.version, math.inf
        for column in self.columns:
            column.forget()
        self._make_consistent(point)
        return point

    def _make_consistent(self, point: Point) -> None:
        if self._singular and self.columns:
            self.renew(point, self._duration)
            residuals = [column.rate(point, column.value) for column in self.columns]
            norm = error_norm(self._system.space, point.y)
            parts = self._stages.algebraic_part(point.jac, residuals, self._duration, norm)
            for column, part in zip(self.columns, parts, strict=True):
                column.value = column.value + part

    def advance(self, step: Step, t: float, end: float) -> Iterator[Substep]:
        """Go from `t` to `end`, within the state's `step`. Each column holds its last `step`."""
        stats, norm = self._system.stats, error_norm(self._system.space, step.y_start, step.y_end)
        at_rest = norm(step.rows) < 1
        longest = self._duration / _STEPS_AT_REST if at_rest else math.inf
        cause: object = "their error cannot be held"
        rejections = 0
        if self._keeps_up:  # estimates far below 1 are mostly the iteration's error
            self._h = math.inf
        self._keeps_up = True
        for _ in range(_MOST_ATTEMPTS):
            count = math.ceil((end - t) / min(_STRETCH * self._h, longest))
            t_end = end if count <= 1 else t + (end - t) / count
            h, scheme = t_end - t, radau(max(step.basis.degree, self._least_stages))
            if count > 1 and h < shortest_step(t):
                break
            try:
                trial = self._trial(step, t, t_end, scheme, at_rest)
                error = self._attempt(trial, norm, max(self._rejections, 2 * at_rest))
            except StepFailure as failure:
                stats.newton_failures += 1
                cause, self._h, self._keeps_up = failure, _AFTER_FAILURE * h, False
                continue
            self._h = h * self._growth(error, scheme, rejections)
            self._keeps_up &= error <= (1 if count <= 1 else 1 / count ** (len(scheme.nodes) + 1.0))
            if error > 1:
                stats.rejected += 1
                self._rejections += 1
                self._rejected_until = max(self._rejected_until, t_end)
                rejections += 1
                if rejections == _CONSISTENT_AFTER:
                    assert self._start is not None
                    self._make_consistent(self._start)
                self._h = min(self._h, h) if self._h >= h else min(self._h, h / _STRETCH * _SAFETY)
                continue
            for column in self.columns:
                column.accept()
            self._start, self._version = trial.substep.points[-1], self._linearisation.version
            self._steps, t, rejections = self._steps + 1, t_end, 0
            if t >= self._rejected_until:
                self._rejections = 0
            yield trial.substep
            if t >= end:
                return
        if isinstance(cause, DomainError):
            raise cause
        raise RunFailure(
            f"the derivatives need ever shorter steps: {cause}. `fun` may not be differentiable "
            "here, or it may jump: put the time of a jump in `tstops`"
        )

    def renew(self, point: Point, h: float) -> None:
        """Give the linear solver a Jacobian at `point`, for steps of about `h`.

        It gets the run's own where that serves, since a `jac` that leaves out terms may be all that
        the solver can take.
        """
        stages = self._stages
        if not self._linearisation.by_state.is_own:
            stages.renew(point.t, point.y, None)
            if not stages.overstates([point.jac], h, in_constraints=True):
                return
        stages.renew(point.t, point.y, point.jac)

    def _growth(self, error: float, scheme: Scheme, rejections: int) -> float:
        """The factor for the next step. More stages come first: they keep the state's step."""
        stages = len(scheme.nodes)
        if error > 1 and stages < _MOST_STAGES:
            self._least_stages = stages + 2
            if error < _GAIN_OF_STAGES:
                return 1.0
        elif error < _SPARE_STAGES and self._least_stages > _FEWEST_STAGES:
            self._least_stages -= 2
        growth = _SAFETY * max(error, 1e-12) ** (-1 / (stages + 1))
        if error > 1 and rejections > 1:  # the error does not follow its order
            growth = min(growth, _AFTER_FAILURE)
        return min(_MOST_GROWTH, max(_MOST_SHRINKAGE, growth))

    def _trial(self, step: Step, t: float, t_end: float, scheme: Scheme, at_rest: bool) -> _Trial:
        times = stage_times(t, t_end - t, t_end, scheme.nodes)
        points = self._linearisation.at_stages(times, [step(time)[0] for time in times], at_rest)
        return _Trial(step, Substep(t, t_end, scheme, points))

    def _attempt(self, trial: _Trial, norm: Norm, rejections: int) -> float:
        """Solve for the columns, and return the largest error, or the first that is too large."""
        stages, (t, t_end, scheme, points) = self._stages, trial.substep
        coupling, middle = scheme.coupling.over(t_end - t), points[len(points) // 2]
        h, outer = t_end - t, [points[0].jac, points[-1].jac]
        is_due = self._is_divided(trial) and self._is_due(coupling.distinct_shifts)
        if renewed := is_due or stages.overstates(outer, h):
            self.renew(middle, h)
            if stages.overstates(outer, h):
                raise StepFailure("the stiffness changes abruptly")
        worst, state = 0.0, error_norm(self._system.space, points[-1].y)
        for column in self.columns:
            while True:
                try:
                    if not stages.matrix.holds(coupling.distinct_shifts):
                        stages.set_shifts(coupling, norm)
                    column.solve(stages, (t, t_end), scheme, points, state, self._steps)
                    break
                except StepFailure:
                    if renewed:
                        raise
                    self.renew(middle, h)
                    renewed = True
            worst = max(worst, self._error(column, trial, rejections))
            if worst > 1:
                column.reject()
                return worst
        if self._is_divided(trial) and self.columns:
            stages.after_success(norm)
        return worst

    def _error(self, column: Column, trial: _Trial, rejections: int) -> float:
        if not rejections:
            error = column.extrapolated_error(self._stages)
            if error <= 1:
                return error
        linearisation, (t, t_end, scheme, _) = self._linearisation, trial.substep
        assert self._start is not None
        if self._version != linearisation.version:
            self._start = linearisation.at(self._start.t, self._start.y)
            self._version = linearisation.version
        if trial.inside is None:
            time = t + scheme.inside * (t_end - t)
            trial.inside = (linearisation.at(time, trial.step(time)[0]),) * 2
        point, beside = trial.inside
        error = column.error_from_defects(self._stages, self._start, point, rejections)
        if error > 1 and rejections:
            # What is left of terms that cancel, as at a steady state, no step can resolve.
            if beside is point:
                signs = np.random.default_rng(self._steps).uniform(-1, 1, len(point.y))
                beside = linearisation.at(point.t, point.y * (1 + _NUDGE * signs))
                trial.inside = point, beside
            error /= 1 + _NOISE_MARGIN * column.noise(self._stages, point, beside)
        return error if error < math.inf else math.inf

    def _is_divided(self, trial: _Trial) -> bool:
        step, substep = trial.step, trial.substep
        return (substep.t_start, substep.t_end) != (step.t_start, step.t_end)

    def _is_due(self, shifts: Sequence[complex]) -> bool:
        matrix = self._stages.matrix
        return matrix.reuse.is_due(not matrix.holds(shifts))
