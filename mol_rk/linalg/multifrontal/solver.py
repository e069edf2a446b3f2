"""One real factor behind the shifted-solve interface, for all shifts and a range of step sizes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import NEWTON_RTOL, SolverBreakdown, SolverCosts
from mol_rk.linalg.graph import REAL_BYTES_PER_ENTRY, inverse_permutation
from mol_rk.linalg.lanes import LaneSolver
from mol_rk.linalg.multifrontal.factor import Factor
from mol_rk.linalg.multifrontal.iteration import ShiftIteration
from mol_rk.linalg.multifrontal.tree import Ordering, assembly_tree
from mol_rk.linalg.pencil import Pencil
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# The residual at which the iteration stops, for each unit of error that is asked. The last
# correction comes after the test, and removes most of what is left.
_RESIDUAL_PER_ERROR = 2.0
_FINEST_RTOL = 1e-14  # a smaller residual would not make the error smaller
_USUAL_SUBSTITUTIONS = 3  # in a solve for Newton, with a factor at the right shift
_MOST_SUBSTITUTIONS = 25  # for each digit; an undamped wave with Radau IIA may need 6
# A factor is kept for any shift within this ratio of its own. Further off, it is renewed once the
# further substitutions have cost as much as that would.
_NEAR = 1.5
# It is renewed at once beyond a ratio that equals its cost in solves, held within these bounds.
_FAR_BOUNDS = 4.0, 16.0
# A factorisation, in substitutions: the assembly, and one for so many products for each entry.
_ASSEMBLY, _PRODUCTS_PER_SUBSTITUTION = 6.0, 16.0


class MultifrontalSolver(LaneSolver):
    """`ordering` gives that of the pencil's present pattern.

    With `one_real_shift`, each shift is factored, and the solves are exact.
    """

    name = "lu"

    def __init__(
        self,
        space: Space,
        stats: Stats,
        pencil: Pencil,
        ordering: Callable[[], Ordering],
        one_real_shift: bool = False,
    ) -> None:
        super().__init__(space, stats, "f8")
        self._pencil, self._ordering, self._exact = pencil, ordering, one_real_shift
        self._pattern: sp.csr_array | None = None
        self.row_scale = self.column_scale = np.ones(space.size)
        self._rtol = NEWTON_RTOL
        self._gamma = math.nan  # the shift that is factored, if any is
        self._wasted = 0.0  # substitutions that a factor at the right shift would have saved

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._pencil.update(jac, mass)
        self._gamma = math.nan
        if self._pencil.pattern is not self._pattern:
            self._analyse(mass)

    def _analyse(self, mass: Mass) -> None:
        pattern = self._pattern = self._pencil.pattern
        columns = self._ordering().best
        require_memory(REAL_BYTES_PER_ENTRY * columns.fill.entries, self.name)
        tree = assembly_tree(columns)
        self.place, self._order = tree.place.astype(np.uint32), inverse_permutation(tree.place)
        self._factor = Factor(pattern, tree)
        self._iteration = ShiftIteration(self._factor, mass.as_csr()[self._order][:, self._order])
        fill = columns.fill
        self._factor_cost = cost = _ASSEMBLY + fill.work / fill.entries / _PRODUCTS_PER_SUBSTITUTION
        self._far = float(np.clip(cost / _USUAL_SUBSTITUTIONS, *_FAR_BOUNDS))
        self.costs = SolverCosts(cost)
        if not self._exact:
            self.costs = SolverCosts(cost / _USUAL_SUBSTITUTIONS, 0.0, NEWTON_RTOL, exact=False)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.shifts, self._lanes = shifts, self.shift_lanes(shifts).view(complex)
        least, most = min(map(abs, shifts)), max(map(abs, shifts))
        self._centre = (
            shifts[0].real
            if len(shifts) == 1 and not shifts[0].imag
            else least * math.sqrt(most / least)
        )
        self._weights = 1 / norm.sizes()[self._order]
        if self._exact or not self._is_within(self._far) or self._is_due():
            self._refactor(norm)

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        self._rtol = min(max(rtol, _FINEST_RTOL), NEWTON_RTOL)
        try:
            return super().solve(index, rhs, rtol, norm)
        finally:
            self._rtol = NEWTON_RTOL

    def solve_lanes(self, group: int, rhs: np.ndarray, norm: Norm) -> np.ndarray:
        if self._is_due() or math.isnan(self._gamma):
            self._refactor(norm)
        shifts, gamma = self._lanes[group], self._gamma
        # The residual understates the error by the ratio of the shifts: that of smooth modes if
        # the factor's is the larger, and otherwise that of stiff ones.
        ratio = gamma / self._centre
        rtol = _RESIDUAL_PER_ERROR * self._rtol * min(ratio, 1 / ratio)
        limit = round(-_MOST_SUBSTITUTIONS * math.log10(rtol))
        x, count = self._iteration.solve(rhs, shifts, gamma, self._weights, rtol, limit)
        self.stats.linear_iterations += 0 if self._exact else count
        if not self._is_within(_NEAR):
            self._wasted += max(0, count - _USUAL_SUBSTITUTIONS)
        if x is not None:
            return x
        if gamma == self._centre:
            raise SolverBreakdown("the iteration on the real factor does not converge")
        self._refactor(norm)
        return self.solve_lanes(group, rhs, norm)

    def _is_within(self, ratio: float) -> bool:
        return 1 / ratio < self._gamma / self._centre < ratio

    def _is_due(self) -> bool:
        return self._wasted > self._factor_cost and not self._is_within(_NEAR)

    def _refactor(self, norm: Norm) -> None:
        self._gamma, self._wasted = math.nan, 0.0
        self.stats.nlu += 1
        self._factor.factor(self._pencil.shifted(self._centre), norm.sizes())
        self._gamma = self._centre
