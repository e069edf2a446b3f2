"""Fully implicit methods: all stages at once, in the variables that decouple them."""

from collections.abc import Mapping
from itertools import count

import numpy as np

from mol_rk.linalg.coupling import Coupling
from mol_rk.nonlinear.newton import Divergence
from mol_rk.nonlinear.stage_solver import Stages
from mol_rk.problem.diagnostics import require_in_range
from mol_rk.problem.failures import NotFinite
from mol_rk.problem.norm import Norm
from mol_rk.steppers.base import (
    Attempt,
    Failure,
    Request,
    State,
    StepperContext,
    largest,
    stage_array,
    stage_times,
)
from mol_rk.steppers.firk.predictor_selection import PredictorSelection
from mol_rk.steppers.firk.predictors import USES_SLOPE
from mol_rk.steppers.firk.scheme import Scheme, scheme_of
from mol_rk.steppers.implicit import ImplicitStepper
from mol_rk.steppers.interpolant import Step
from mol_rk.tableaux.tableau import Tableau

# The weights of the defects inside the step and at its start, after no, one and more rejections.
# The second is imaginary, so that the two add as squares and cannot cancel. A higher weight sees
# jumps in `fun` more surely, and shortens the steps on smooth solutions.
DEFECT_WEIGHTS = [np.array([1, 1j * weight]) for weight in (0.2, 0.35, 1.0)]
# From so many unknowns, the norm hides large errors in a few at a front, and extrapolating those
# makes Newton's iteration diverge again and again. So the attempt after that starts without a
# guess, which in a smaller system only costs iterations.
_LARGE = 1000


class FirkStepper(ImplicitStepper):
    """Simplified Newton on the transformed stages: section 5 of Hairer and Wanner.

    Each request picks one of `tableaux` by its order.
    """

    _last: tuple[Scheme, float, int] | None  # the last step's scheme, size and count of rows
    _slope: np.ndarray | None
    _coupling: Coupling
    _sources: np.ndarray | None = None  # the boundary correction of the step in hand
    _rejected_until: float  # `fun` may jump before this time

    def __init__(
        self,
        context: StepperContext,
        tableaux: Mapping[int, Tableau],
        predictor: str,
        corrected: bool,
    ) -> None:
        super().__init__(context, corrected, trusts_guess=context.adaptive and predictor == "auto")
        self._tableaux = dict(tableaux)
        self._scheme = scheme = scheme_of(next(iter(self._tableaux.values())))
        self.order, self.error_order = scheme.order, scheme.error_order
        # Radau IIA is the stiffly accurate method of order 2s - 1.
        self.solves_index_two = scheme.order == 2 * scheme.tableau.stages - 1 and (
            scheme.ends_on_stage is not None and scheme.explicit_column is None
        )
        used = self._tableaux.values() if self.adaptive else [scheme.tableau]
        stages = max(tab.stages for tab in used) - (scheme.explicit_column is not None)
        size = self.system.space.size
        self._rows, self._old_rows = stage_array(stages + 1, size), stage_array(stages + 1, size)
        self._rhs = stage_array(stages, size)
        self._with_slope = predictor in USES_SLOPE or scheme.uses_slope
        self._predictor = PredictorSelection(predictor)

    def accept(self, attempt: Attempt) -> State:
        scheme, s = self._scheme, len(self._scheme.nodes)
        if attempt.end.t >= self._rejected_until:
            self._rejections = 0
        self._predictor.learn(self._rows[:s], attempt.norm)
        self._slope = None
        last = scheme.ends_on_stage
        if self._with_slope and last is not None and scheme.explicit_column is None:
            # Unlike f(y₁), the last stage's slope does not magnify errors by the stiffness.
            self._slope = self.matrix.passes.combine(self._coupling.matrix[last], self._rows[:s])
        self._last = scheme, self._h, s + self._with_slope
        self._rows, self._old_rows = self._old_rows, self._rows
        return super().accept(attempt)

    def reject(self, attempt: Attempt | Failure, t_end: float) -> None:
        has_diverged = isinstance(attempt, Failure) and isinstance(attempt.cause, Divergence)
        if has_diverged and self._trusts_guess and self.system.space.global_size >= _LARGE:
            self._last = None
        self._rejections += 1
        self._rejected_until = max(t_end, self._rejected_until)

    def error_order_at(self, order: int) -> int:
        return scheme_of(self._tableaux[order]).error_order

    def _forget(self, t: float) -> None:
        self._last = self._slope = None
        self._predictor.forget()
        self._rejections, self._rejected_until = 0, t

    def _advance(self, state: State, request: Request) -> tuple[Step, State]:
        h, t_end, _, order, norm, guide = request
        if order != self.order:
            self._scheme = scheme_of(self._tableaux[order])
            self.order, self.error_order = order, self._scheme.error_order
        scheme, s, self._h = self._scheme, len(self._scheme.nodes), h
        z, rhs, times = self._rows[:s], self._rhs[:s], stage_times(state.t, h, t_end, scheme.nodes)
        if guide is None:
            self._predict(z, norm)
        else:
            guide.changes(state.t, t_end, scheme.nodes, z)
            self._predictor.abstain()
        if (bounds := self.system.transform.bounds) is not None:
            bounds.restrain(state.y, z)
        self.system.function.stages(times, state.y, z, rhs)
        plain = scheme.coupling.over(h)
        stages = Stages(plain, times, state.y, z, rhs)
        coupling = self.stages.prepare_coupled(stages, state.t, norm)
        self._coupling, self._filter_scale = coupling, abs(coupling.shifts[-1] / plain.shifts[-1])
        known = None if scheme.explicit_column is None else scheme.explicit_column * state.f
        try:
            ends = scheme.ends_on_stage == s - 1
            stages = Stages(coupling, times, state.y, z, rhs, known, True, None, ends)
            if self.correction is None:
                self.stages.solve(stages, self.tolerance.share, norm)
            else:
                self._solve_corrected(stages, state, request)
        except NotFinite:
            # `fun` is not to blame for what it makes of a guess that has overflowed.
            self._predict(z, norm)
            require_in_range(self.system, state.y + z)
            raise
        if self._with_slope:
            np.multiply(self._start_slope(state), h, self._rows[s])
        rows, last = self._rows[: len(scheme.advance)], scheme.ends_on_stage
        y_end = state.y + (scheme.advance @ rows if last is None else z[last])
        step = Step(state.t, t_end, state.y, y_end, scheme.basis, rows)
        return step, State(self.system, t_end, y_end)

    def _solve_corrected(self, stages: Stages, state: State, request: Request) -> None:
        """Solve with the boundary correction. An explicit first stage needs none."""
        assert self.correction is not None
        tableau, skip = self._scheme.tableau, self._scheme.tableau.stages - len(stages.times)
        guess, passes, plain = stages.z.copy(), count(), None

        def solve(sources: np.ndarray | None) -> np.ndarray:
            nonlocal plain
            self._sources = None if sources is None else sources[skip:]
            if sources is None and plain is not None:
                stages.z[:] = plain
            else:
                # From the last pass's stages, Newton's iteration would take its moves for noise.
                stages.z[:] = guess
                given = stages._replace(source=self._sources, evaluated=not next(passes))
                self.stages.solve(given, self.tolerance.share, request.norm)
                plain = stages.z.copy() if sources is None else plain
            return np.pad(stages.z, ((skip, 0), (0, 0))) if skip else stages.z

        times = [*[state.t] * skip, *stages.times]
        self.correction.solve(tableau, self.order, times, state, request, solve)

    def _estimate(self, state: State, step: Step, end: State, norm: Norm) -> np.ndarray:
        """The interpolant's defect at its start and inside, filtered.

        The first is the estimate of Hairer and Wanner. It overstates smooth errors about fivefold,
        and in stiff components misses those between the nodes, which the second measures. But it
        alone sees any jump in `fun`, so it regains its weight where attempts have been rejected.
        """
        scheme, system, coupling = self._scheme, self.system, self._coupling
        slot, is_complex = coupling.slots[-1], coupling.shifts[-1].imag
        probed = self.matrix.passes.combine(scheme.probes, step.rows)
        inside = system.function.consume(state.t + scheme.inside * self._h, state.y + probed[0])
        defects = np.array([inside, state.f])
        if system.mass.varies:
            point = state.t + scheme.inside * self._h, state.y + probed[0]
            defects[0] -= system.mass.product(*point, probed[1] / self._h)
            defects[1] -= system.mass.product(state.t, state.y, probed[2] / self._h)
            defects[1] += self.bend(state, probed[2] / self._h)
        else:
            defects -= system.mass.apply(probed[1:]) / self._h
        if is_complex:
            defects = defects.astype(complex)
        filtered = self.matrix.solve_two(slot, defects, norm)
        if self._rejections and self.mass_solver.singular:
            # What the last step has left in a constraint shows at the start, however short this
            # step is. A second filter removes it.
            start = coupling.shifts[-1] * system.mass.apply(filtered[1])
            filtered[1] = self.filtered(slot, start, norm)
        if is_complex:
            filtered = np.abs(filtered)
        if (soft := self.stages.stiffened(abs(coupling.shifts[-1]))) is not None:
            # The filter is wrong before the term switched on, so the bend itself must be small.
            bend = state.f - system.mass.apply(step.basis.end_slope @ step.rows) / self._h
            filtered[1] = np.maximum(np.abs(filtered[1]), soft * np.abs(bend))
        if self.index_two is not None:
            # At the start, these show the error that the last step left, which no later one feels.
            filtered[1, self.index_two.unknowns] = 0
        estimate = DEFECT_WEIGHTS[min(self._rejections, len(DEFECT_WEIGHTS) - 1)].dot(filtered)
        if self._filter_scale != 1:
            estimate *= self._filter_scale
        if self._sources is not None:
            # The correction moves stiff components of the stages, and the interpolant with them.
            source = largest(list(self._sources), norm).astype(defects.dtype)
            moved = np.abs(self.filtered(slot, source, norm))
            estimate = np.hypot(np.abs(estimate), self._filter_scale * moved)
        if scheme.end is None and scheme.embedded is None:
            return estimate
        others = [] if scheme.embedded is None else [scheme.embedded @ step.rows]
        if scheme.end is not None:
            defect = self.defect(step, end, scheme.end).astype(defects.dtype)
            others.append(self._filter_scale / 2 * self.filtered(slot, defect, norm))
        return largest([estimate, *others], norm)

    def _predict(self, z: np.ndarray, norm: Norm) -> None:
        if self._last is None:
            z[:] = 0
            self._predictor.abstain()
            return
        old, old_h, rows = self._last
        pair, known = (old.tableau, self._scheme.tableau), self._old_rows[:rows]
        self._predictor.predict(pair, self._h / old_h, known, z, norm, self.matrix.passes)

    def _start_slope(self, state: State) -> np.ndarray:
        if self._slope is not None:
            return self._slope
        if not (self.mass_solver.singular or self.system.mass.varies):
            return self.mass_solver.solve(state.f)
        return (self._scheme.basis.start_slope / self._h) @ self._rows[: len(self._scheme.advance)]
