"""The way back: the adjoint over the recorded steps, and the gradient that it adds up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mol_rk.control.controller import shortest_step
from mol_rk.driver.stop_times import StopTimes
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.sensitivity.arguments import Arguments
from mol_rk.sensitivity.backward import AdjointStepper
from mol_rk.sensitivity.column import radau
from mol_rk.sensitivity.derivatives.by_parameters import SEARCH_FROM
from mol_rk.sensitivity.derivatives.by_state import row_terms
from mol_rk.sensitivity.derivatives.linearisation import Linearisation, Point
from mol_rk.sensitivity.trajectory import Stretch, state_at
from mol_rk.steppers.base import stage_times

_ALLOWANCE = 6.0  # tolerances; the estimate is of lower order than the quadrature
_SHARE_OF_WHOLE = 1e-3  # of the recorded step: the least by which its pieces are judged
_MOST_HALVINGS = 20_000  # within one recorded step
_NOISE_MARGIN, _NUDGE = 16.0, 16 * EPS  # over the noise that moving the state by the second shows


@dataclass
class Interval:
    """A step for the adjoint. `points` are the coefficients at its stages, while they are kept."""

    t_start: float
    t_end: float
    stages: int
    points: Sequence[Point] | None = None


class Sweep:
    """`loss_gradient(k)` is the derivative of the loss by the state at output time k."""

    def __init__(
        self,
        arguments: Arguments,
        linearisation: Linearisation,
        singular: bool,
        loss_gradient: Callable[[int], np.ndarray],
    ) -> None:
        options, system = arguments.options, linearisation.system
        self._linearisation, self._singular, self._loss = linearisation, singular, loss_gradient
        self._options, self._times, self._p = options, arguments.times, arguments.p
        self._stops = StopTimes(options, system.transform)
        self.stepper, self.t = AdjointStepper(system, options), float(self._times[-1])
        self.grad_p, self._peak = np.zeros(len(self._p)), np.zeros(len(self._p))
        self._start: Point | None = None  # of the last step, and so the end of the next

    def go_through(
        self, stretch: Stretch, intervals: list[Interval], earlier: Point | None
    ) -> None:
        """Take the `intervals` of one step of the state, which follows the point `earlier`."""
        first, options = stretch[0], self._options
        self._stops.enter(first.t_start)
        restarts = first.t_start == options.start or self._stops.is_stop(first.t_start)
        while intervals:
            interval = intervals.pop()
            if intervals:
                known = intervals[-1].points[-1] if intervals[-1].points else None
            else:
                known = None if restarts else earlier
            self._go_through_interval(stretch, interval, known)
        if restarts:
            self._restart(first.t_start, first.y_start)

    def _restart(self, t: float, y: np.ndarray) -> None:
        options, stepper, self._start = self._options, self.stepper, None
        if t == options.start:
            for k in range(np.searchsorted(self._times, t, "right")):
                stepper.adjoint = stepper.adjoint + self._loss(k)
        if self._singular:
            point = self._linearisation.at(t, y, check=True)
            weights = stepper.through_consistent_start(point, options.end - options.start)
            self.grad_p += point.jac_p.T @ weights

    def _go_through_interval(self, stretch: Stretch, whole: Interval, known: Point | None) -> None:
        """Halve the step where its equations cannot be solved, or ``∂f/∂p`` is not resolved."""
        pending, stats = [whole], self._linearisation.system.stats
        cause: object = "the derivative of `fun` by `p` cannot be resolved in time"
        for _ in range(_MOST_HALVINGS):
            interval = pending.pop()
            t, t_end = interval.t_start, interval.t_end
            try:
                start = known if t == whole.t_start else None
                if self._step(
                    stretch, interval, start, (whole.t_end - whole.t_start) / (t_end - t)
                ):
                    if not pending:
                        return
                    continue
                stats.rejected += 1
            except StepFailure as failure:
                stats.newton_failures += 1
                cause = failure
            if t_end - t < 2 * shortest_step(t):
                break
            middle = (t + t_end) / 2
            pending += [Interval(*ends, interval.stages) for ends in ((t, middle), (middle, t_end))]
        if isinstance(cause, DomainError):
            raise cause
        raise RunFailure(
            f"the adjoint needs ever shorter steps: {cause}. `fun` may not be differentiable here, "
            "or it may jump: put the time of a jump in `tstops`"
        )

    def _step(
        self, stretch: Stretch, interval: Interval, start: Point | None, pieces: float
    ) -> bool:
        """Take the step, unless its error is too large. It is one of so many `pieces`."""
        span, points = (interval.t_start, interval.t_end), interval.points
        if points is None:
            points = self._points(stretch, interval, thorough=pieces > 1)
        first, last = np.searchsorted(self._times, span, "right")
        weights, adjoint = self.stepper.attempt(
            span, points, self._times[first:last], lambda k: self._loss(first + k)
        )
        if len(self._p) and weights.any():
            start = start or self._linearisation.at(span[0], state_at(stretch, span[0]))
            if not self._is_resolved(start, points, weights.sum(axis=0), pieces):
                return False
            self.grad_p += sum(p.jac_p.T @ row for p, row in zip(points, weights, strict=True))
            np.maximum(self._peak, np.abs(self.grad_p), out=self._peak)
        self.stepper.accept(adjoint)
        self.t, self._start = span[0], start
        return True

    def _points(self, stretch: Stretch, interval: Interval, thorough: bool) -> list[Point]:
        t, t_end, end = interval.t_start, interval.t_end, self._start
        times = stage_times(t, t_end - t, t_end, radau(interval.stages).nodes)
        known = [end] if end is not None and end.t == t_end else []
        times = times[: len(times) - len(known)]
        version = self._linearisation.version
        points = self._linearisation.at_stages(
            times, [state_at(stretch, t) for t in times], thorough
        )
        if known and version != self._linearisation.version:
            known = [self._linearisation.at(t_end, known[0].y)]
        return points + known

    def _is_resolved(
        self,
        start: Point,
        points: Sequence[Point],
        integral: np.ndarray,
        pieces: float,
    ) -> bool:
        """Whether the stages follow each parameter's term in `fun`, which a probe may have hidden.

        The term's polynomial through the stages is compared with its value at the start, and the
        gap is weighted with the `integral` of the adjoint. A few parameters are each held to their
        own size. Many are held to the largest, both as they are and as logarithms.
        """
        values = np.array([point.jac_p.T @ integral for point in (start, *points)])
        gap = _gap_weights(len(points))
        error, p = np.abs(gap @ values), np.abs(self._p)
        # At a jump, the error keeps its share of the step's own part however short the step is.
        size = np.abs(values).max(axis=0) * max(1.0, _SHARE_OF_WHOLE * pieces)
        np.maximum(size, self._peak, out=size)
        if len(p) >= SEARCH_FROM:
            scaled = np.divide((size * p).max(), p, out=np.full(len(p), np.inf), where=p > 0)
            size = np.minimum(size.max(), scaled)
        allowed = _ALLOWANCE * self._linearisation.system.space.least_rtol * size
        if (error <= allowed).all():
            return True
        # What is left of terms that cancel, as at a steady state, no step can resolve.
        signs = np.random.default_rng(0).uniform(-1, 1, len(start.y))
        beside = self._linearisation.at(start.t, start.y * (1 + _NUDGE * signs))
        noise = abs(beside.jac_p - start.jac_p).T @ np.abs(integral)
        if start.resolution.any():
            terms = row_terms(start.jac, np.abs(start.y)) + row_terms(start.jac_p, p)
            present = (abs(start.jac_p) + abs(points[-1].jac_p) > 0).astype(float)
            noise += start.resolution * (present.T @ (terms * np.abs(integral))) / _NOISE_MARGIN
        return bool((error <= allowed + _NOISE_MARGIN * np.abs(gap).sum() * noise).all())


@cache
def _gap_weights(stages: int) -> np.ndarray:
    """From values at the start and the stages to the error of the step, over its length.

    The factor is that of Hairer and Wanner's estimate, which holds at a jump too.
    """
    scheme = radau(stages)
    nodes = np.array(scheme.nodes)
    others = ~np.eye(stages, dtype=bool)
    at_start = np.prod(np.where(others, nodes / (nodes - nodes[:, None] + ~others), 1.0), axis=1)
    return np.append(1.0, -at_start) / scheme.coupling.shifts[-1].real
