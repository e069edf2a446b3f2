"""Diagonally implicit methods: one stage after another."""

import numpy as np

from mol_rk.linalg.coupling import Coupling, single_shift
from mol_rk.steppers.base import Setting, Stepper, stage_array, stage_times
from mol_rk.steppers.polynomial import Basis, Step
from mol_rk.steppers.schemes import final_stage, snapped_nodes
from mol_rk.tableaux.order import classical_order
from mol_rk.tableaux.tableau import Tableau

# The stored rows are y₁ − y₀, h y₀' and h y₁'.
_HERMITE = Basis([0, 1], [[0, 0, 0], [1, 0, 0]], [0, 1], [[0, 1, 0], [0, 0, 1]])
# The cubic's own error has its steepest slopes near these, and the error in y₁ shows at both.
_SAMPLES = _HERMITE.sample(0.25), _HERMITE.sample(0.75)


class DirkStepper(Stepper):
    """Works with ``M k`` rather than the slopes ``k``, so that no stage solves with ``M``.

    The error estimate is the filtered defect of the cubic interpolant, which needs no embedded
    weights and holds the output between steps to the tolerance too. Embedded weights add theirs.
    """

    def __init__(self, setting: Setting, tableau: Tableau, predictor: str) -> None:
        super().__init__(setting)
        self._tableau, self._nodes, self._guesses = (
            tableau,
            snapped_nodes(tableau),
            predictor != "y1",
        )
        self.order = classical_order(tableau)
        self.estimate_order = min(self.order, 3)
        if tableau.b_embedded is not None:
            embedded_order = classical_order(tableau, tableau.b_embedded)
            self.estimate_order = min(self.estimate_order, embedded_order)
        self._diagonal = np.diag(tableau.A).tolist()
        self._gammas = list(dict.fromkeys(gamma for gamma in self._diagonal if gamma))
        self._filter = int(np.argmax(self._gammas))
        self._last = final_stage(tableau)
        self._advance = None if 0 in self._diagonal else np.linalg.solve(tableau.A.T, tableau.b)
        self._end_slope = _end_slope_weights(tableau, self._last)
        self._z, self._mk = (stage_array(tableau.stages, self.space.size) for _ in range(2))
        self._forces, self._rows = np.empty((1, self.space.size)), np.empty((3, self.space.size))
        # An error in one stage is magnified in the later ones.
        self.newton_share = 1 / max(1.0, np.abs(tableau.A).sum(axis=1).max() / max(self._gammas))

    def restart(self, t: float, y: np.ndarray) -> None:
        super().restart(t, y)
        self._slope: np.ndarray | None = None

    def attempt(self, h: float, t_end: float) -> Step:
        A, z, mk, mass = self._tableau.A, self._z, self._mk, self.system.mass
        times = stage_times(self.t, h, t_end, self._nodes)
        self._shifts = shifts = [1 / (gamma * h) for gamma in self._gammas]
        if self.linear.is_due(shifts):
            self.linear.renew(self.t, self.y)
        self.linear.set_shifts(shifts)
        start = self._slope
        if start is None:
            start = self._filtered_slope(np.zeros(self.space.size), self.f, passes=4)
        self._rows[1] = h * start
        for i, gamma in enumerate(self._diagonal):
            earlier = A[i, :i] @ mk[:i]
            if gamma:
                self._guess(i)
                slot = self._gammas.index(gamma)
                coupling: Coupling = single_shift(shifts[slot], slot)
                known = earlier / gamma
                self.solve_stages(coupling, times[i : i + 1], z[i : i + 1], self._forces, known)
                mk[i] = shifts[slot] * mass.apply(z[i]) - known
            elif i == 0 and not self._nodes[0]:
                mk[0] = self.f
            else:
                z[i] = self.mass_solver.solve(h * earlier)
                mk[i] = self.system.function.consume(times[i], self.y + z[i])
        return self._finish(h, t_end)

    def error(self, step: Step) -> np.ndarray:
        defects = [self.defect(step, at) for at in _SAMPLES]
        # The cubic's error peaks mid-step, at about twice what the samples show.
        tableau, gamma = self._tableau, self._gammas[self._filter]
        estimates = list(2 * self.linear.solve_two(self._filter, np.array(defects)))
        if tableau.b_embedded is not None:
            difference = ((tableau.b - tableau.b_embedded) / gamma) @ self._mk
            estimates.append(self.filtered(self._filter, difference))
        return self.largest(estimates)

    def accept(self, step: Step) -> None:
        super().accept(step)
        self._slope = self._rows[2] / (step.t_end - step.t_start)

    def _guess(self, i: int) -> None:
        """Follow the slope, bent to pass through the earlier stage that is furthest out."""
        z, c, slope = self._z, self._nodes, self._rows[1]
        z[i] = c[i] * slope if self._guesses and self._slope is not None else 0
        j = max(range(i), key=lambda k: abs(c[k]), default=None)
        if (
            self._guesses
            and self._slope is not None
            and j is not None
            and abs(c[i]) < 3 * abs(c[j])
        ):
            z[i] += (c[i] / c[j]) ** 2 * (z[j] - c[j] * slope)

    def _finish(self, h: float, t_end: float) -> Step:
        rows = self._rows
        if self._last is not None:
            rows[0] = self._z[self._last]
        elif self._advance is not None:
            rows[0] = self._advance @ self._z
        else:
            rows[0] = self.mass_solver.solve(h * self._tableau.b @ self._mk)
        step = Step(self.t, t_end, self.y, self.y + rows[0], _HERMITE, rows)
        if self._end_slope is not None:
            rows[2] = self._end_slope @ self._z
        else:
            passes = max(1, min(self.order, 3) - 1)
            rows[2] = h * self._filtered_slope(rows[0] / h, self.f_end(step), passes)
        return step

    def _filtered_slope(self, slope: np.ndarray, f: np.ndarray, passes: int) -> np.ndarray:
        """Move `slope` to ``M⁻¹ f``, but not in stiff components, where `f` is mostly error.

        Each pass gains one order in the others.
        """
        for _ in range(passes):
            change = self.filtered(self._filter, f - self.system.mass.apply(slope))
            slope = slope + self._shifts[self._filter] * change
        return slope


def _end_slope_weights(tableau: Tableau, last: int | None) -> np.ndarray | None:
    """The weights of the stages in ``h y₁'``, if the last stage's slope is made of them alone."""
    A, skip = tableau.A, int(tableau.A[0, 0] == 0)
    if last is None or not np.diag(A)[skip:].all():
        return None
    weights = np.linalg.inv(A[skip:, skip:])[last - skip]
    if skip and abs(weights @ A[1:, 0]) > 1e-8:
        return None
    return np.append(np.zeros(skip), weights)
