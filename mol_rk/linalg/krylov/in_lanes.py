"""The Krylov loop around a compiled preconditioner, with four shifts in each pass.

It is GMRES, preconditioned from the left. This module decides how far it has to go.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mol_rk.linalg.base import NEWTON_RTOL, SolverBreakdown, SolverCosts, SolverTooSlow, Work
from mol_rk.linalg.krylov.algebra import LaneAlgebra, random_block
from mol_rk.linalg.krylov.arnoldi import BLOCKS, Arnoldi
from mol_rk.linalg.lanes import LaneSolver
from mol_rk.linalg.preconditioners.base import LanePreconditioner
from mol_rk.linalg.simd.vectors import LANES, SLOTS, lane_array
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats

# The loop stops at this multiple of the error that is asked for. The last step comes after the
# test, and removes much of what is left.
_RESIDUAL_PER_ERROR = 2.0
# The relative error that is asked of the filter of an error estimate. More saves iterations, and
# understates the estimate by as much.
_ESTIMATE_RTOL = 0.12
# A loop is given up after so many applications for each digit. An undamped wave may need 6.
_MOST_APPLICATIONS = 25
# The relative error that one run of the loop is asked for at most, by the precision of the lanes.
# In float32 the residual of the recurrence soon parts from the true one.
_FINEST_RTOL = {"f4": NEWTON_RTOL, "f8": 1e-14}
# An accurate solve in float32 is given up after so many restarts from the true residual.
_MOST_RESTARTS = 50
# Restarts that gain nothing are put down to rounding below this share of the solution.
_NEAR_ROUNDING = 1e-8
# What a trial solve shows is relied on for shifts within this ratio.
_SIMILAR_SHIFT = 4.0
# In a trial, whose answer is near 1, each unknown must come this close. Less takes more iterations.
_POINTWISE = 0.4
_ONES = np.ones(SLOTS)


class _Trial(NamedTuple):
    """What a solve with a known answer has shown."""

    epoch: int | None
    shift: float
    visibility: float


class LaneGmresSolver(LaneSolver):
    """`review` is shown the work so far, and gives the reason to give up if there is one."""

    def __init__(
        self,
        space: Space,
        stats: Stats,
        preconditioner: LanePreconditioner,
        review: Callable[[Work], str | None] | None = None,
    ) -> None:
        super().__init__(space, stats, preconditioner.precision)
        self.name, self._preconditioner, self._review = preconditioner.name, preconditioner, review
        self._rtol = NEWTON_RTOL
        self._applications: list[int] = []  # of each solve
        self._tried: dict[int, _Trial] = {}  # for each group
        self._algebra: LaneAlgebra | None = None
        self._blocks = np.empty((BLOCKS, 0, LANES), preconditioner.precision)

    @property
    def costs(self) -> SolverCosts:  # type: ignore[override]
        return self._preconditioner.cost

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._jac, self._mass = jac, mass
        if self._preconditioner.epoch is None:
            self._tried = {}
        self._preconditioner.analyse(jac, mass)

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.shifts = shifts
        self._preconditioner.update(self._jac, self._mass, shifts, norm)
        self._take_layout()

    def observe(self, rate: float, norm: Norm) -> bool:
        improved = self._preconditioner.observe(rate, norm)
        self._take_layout()
        return improved

    def _take_layout(self) -> None:
        given, self._algebra = self._preconditioner, None
        if hasattr(given, "block"):
            self.place, self._rhs = given.place, given.block
            self.row_scale, self.column_scale = given.row_scale, given.column_scale

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        precision = "f4" if self._preconditioner.is_rounded else self._preconditioner.precision
        self._rtol = min(max(rtol, _FINEST_RTOL[precision]), NEWTON_RTOL)
        try:
            x = super().solve(index, rhs, rtol, norm)
        finally:
            self._rtol = NEWTON_RTOL
        if precision == "f8" or rtol >= NEWTON_RTOL:
            return x
        previous = math.inf
        for _ in range(_MOST_RESTARTS):
            residual = rhs + self._jac @ x - self.shifts[index] * self._mass.apply(x)
            change = super().solve(index, residual, NEWTON_RTOL, norm)
            x += change
            size, whole = norm(change), norm(x)
            if not size > rtol * whole or previous <= size < _NEAR_ROUNDING * whole:
                return x
            previous = size
        raise SolverBreakdown("the iteration does not converge to the accuracy that is needed")

    def solve_two(self, index: int, pair: np.ndarray, norm: Norm) -> np.ndarray:
        self._rtol = _ESTIMATE_RTOL
        try:
            return super().solve_two(index, pair, norm)
        finally:
            self._rtol = NEWTON_RTOL

    def solve_lanes(self, group: int, rhs: np.ndarray, norm: Norm) -> np.ndarray:
        preconditioner = self._preconditioner
        first = preconditioner.apply(rhs, group)
        contraction, visibility = preconditioner.quality(group)
        if contraction == 0:
            self.count(not self.costs.exact)
            return first
        if contraction is None and visibility is None:
            visibility = self._known_visibility(group)
            if visibility is None:
                first = first.copy()
                visibility = self._trial(group, norm)
        self._applications.append(0)
        self._note_application()
        if contraction is not None:
            return first
        assert visibility is not None
        rtol = _RESIDUAL_PER_ERROR * self._rtol * visibility
        gmres = self._start(first, group, norm)
        for _ in range(_limit(rtol)):
            if not gmres.advance():
                break
            if gmres.left <= rtol**2 * gmres.whole:
                multiples = preconditioner.last_step(group)
                x, whole = gmres.solution(_ONES if multiples is None else multiples)
                if gmres.left <= rtol**2 * whole and self._is_small(gmres, x, rtol, norm):
                    preconditioner.learn(self._applications[-1], True)
                    return x
        count = self._applications.pop()  # a failure is reported as such, and not as work
        if preconditioner.learn(count, False):
            return self.solve_lanes(group, rhs, norm)
        raise SolverBreakdown(f"the preconditioned GMRES does not converge in {count} iterations")

    def _is_small(self, gmres: Arnoldi, x: np.ndarray, rtol: float, norm: Norm) -> bool:
        """Whether a loop that has converged in balanced units has done so in the `norm` too."""
        if not self._preconditioner.is_balanced:
            return True
        algebra = LaneAlgebra(self._preconditioner, norm)
        return bool(algebra.squares(gmres.residual()).sum() <= rtol**2 * algebra.squares(x).sum())

    def _known_visibility(self, group: int) -> float | None:
        """That of the last trial, if it still holds."""
        size, known = abs(self.shifts[SLOTS * group]), self._tried.get(group)
        is_valid = known is not None and known.epoch == self._preconditioner.epoch
        if known and is_valid and 1 / _SIMILAR_SHIFT < size / known.shift < _SIMILAR_SHIFT:
            # A smaller shift hides smooth modes, at worst in proportion.
            return known.visibility * min(1.0, size / known.shift)
        return None

    def _trial(self, group: int, norm: Norm) -> float:
        """The least share of the error that the residual shows, in a solve with a known answer."""
        preconditioner, algebra = self._preconditioner, self._algebra_for(norm)
        answer, visibility = random_block(preconditioner) + 0.5, 1.0
        goal = NEWTON_RTOL**2 * algebra.squares(answer).sum()
        self._applications.append(0)
        self._note_application()

        def is_small(error: np.ndarray) -> bool:
            # A mode that hides on a few unknowns would hardly count in the norm.
            rows = np.flatnonzero(np.abs(error, out=error) > _POINTWISE) // LANES
            return not self.space.any(bool(np.isin(rows, preconditioner.place).any()))

        gmres = self._start(preconditioner.apply_to_product(answer, group), group, norm)
        for _ in range(_limit(NEWTON_RTOL)):
            if not gmres.advance():
                break
            error, _ = gmres.solution(0 * _ONES)
            squares = algebra.combine(np.array([-_ONES, _ONES]), answer[None], error, error).sum()
            if squares <= goal and is_small(error):
                size = abs(self.shifts[SLOTS * group])
                self._tried[group] = _Trial(preconditioner.epoch, size, visibility)
                return visibility
            visibility = min(visibility, math.sqrt(gmres.left / squares))
        self._applications.pop()
        raise SolverBreakdown("the preconditioned GMRES does not converge in a trial")

    def _start(self, first: np.ndarray, group: int, norm: Norm) -> Arnoldi:
        """Begin from the `first` application."""
        preconditioner, algebra = self._preconditioner, self._algebra_for(norm)
        if self._blocks.shape[1] != len(first):  # pages that stay untouched cost nothing
            self._blocks = lane_array(BLOCKS * len(first), first.dtype).reshape(BLOCKS, -1, LANES)

        def operator(v: np.ndarray) -> np.ndarray:
            self._note_application()
            return preconditioner.apply_to_product(v, group)

        return Arnoldi(algebra, self._blocks, operator, first, preconditioner.solves_constraints)

    def _algebra_for(self, norm: Norm) -> "LaneAlgebra":
        if self._algebra is None:
            if self._preconditioner.is_balanced:
                norm = Norm(norm.space, 1 / self.column_scale)
            self._algebra = LaneAlgebra(self._preconditioner, norm)
        return self._algebra

    def _note_application(self) -> None:
        self.count(1)
        self._applications[-1] += 1
        given = self._preconditioner
        work = Work(self._applications, given.setup_work, given.weight)
        if self._review is not None and (reason := self._review(work)):
            raise SolverTooSlow(reason)


def _limit(rtol: float) -> int:
    return round(-_MOST_APPLICATIONS * math.log10(max(rtol, _FINEST_RTOL["f8"])))
