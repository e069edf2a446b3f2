"""Multigrid behind the shifted-solve interface."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import NEWTON_RTOL, SolverBreakdown, SolverCosts
from mol_rk.linalg.lanes import LaneSolver
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.multigrid.acceleration import Preconditioned, Product
from mol_rk.linalg.preconditioners.multigrid.cost_model import NEW_MATRICES, NEW_POINTS, CostModel
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.hierarchy import Hierarchy, strength
from mol_rk.linalg.preconditioners.multigrid.layout import Layout
from mol_rk.linalg.preconditioners.multigrid.symmetry import symmetrising_weights
from mol_rk.linalg.simd.vectors import LANES, SLOTS
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.structure.structure import Structure

_GOOD = 0.25  # a cycle that contracts better than this is used as it is
# A measured contraction is reused for shifts up to this much larger: if it was good, and if poor.
_WIDE, _NEAR = 8.0, 1.3
_RANGE = 1e10  # by which shifts and units may change before the system is rescaled for float32
_SLOW_NEWTON = 1.5 * _GOOD  # a Newton rate that a good cycle cannot explain
_LONGEST_GAP = 10  # slow steps between measurements of the contraction, which cost cycles
_MOST_REFINEMENTS = 200  # of one accurate solve; a cycle that needs more does not converge
# Refinement has reached rounding after so many corrections that are not below this share of the
# smallest so far, provided that they are below the last share of the solution.
_MOST_IDLE, _GAIN, _NEAR_ROUNDING = 2, 0.9, 1e-8
_KRYLOV_RTOL = 4 * NEWTON_RTOL  # on the preconditioned residual; Newton's iteration does the rest
# That residual understates the error by 1 − contraction. The first number bounds the factor, and
# so the iterations. The second stands in for it where the cycle diverges.
_LEAST_VISIBLE, _VISIBLE_IF_DIVERGING = 0.02, 0.1
_DIVERGED = 1e9  # the contraction recorded for a trial that gave NaN
_TRIAL_GROUP = -1  # the key of the shifts on which the contraction is measured


class AmgSolver(LaneSolver):
    """One cycle is one solve. `direct_cost` gives the cost of a direct solve, in cycles."""

    name = "amg"
    costs = SolverCosts(setup=0.0, extra_shift=0.0, exact=False)
    _layout: Layout

    def __init__(
        self,
        space: Space,
        stats: Stats,
        pencil: Pencil,
        structure: Structure,
        direct_cost: Callable[[], float],
        domain: Domain | None = None,
    ) -> None:
        super().__init__(space, stats, "f4")
        self._pencil, self._cost_model = pencil, CostModel(direct_cost)
        self._structure = structure
        self._domain = domain or Domain(self.threads)
        self._stale = self._sought_volumes = False
        self._volumes: np.ndarray | None = None
        self._measured: dict[float, float] = {}  # the contraction, by the size of the shift
        self._krylov_needs: tuple[np.ndarray, Product] | None = None  # large, so made on demand
        self._cycles = 0  # within the Krylov method and the trials
        self._coarsening_requests = 0
        self._slow_steps, self._next_trial = 0, 1

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        self._pencil.update(jac, mass)
        self._stale = True

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.shifts = shifts
        self._cost_model.begin(min(map(strength, shifts)))
        self._prepare(norm)

    def _prepare(self, norm: Norm) -> None:
        weakest = min(self.shifts, key=strength)
        if not self._layout_fits(abs(weakest), norm):
            self._lay_out(abs(weakest), norm)
            self._coarsen()
        elif self._stale:
            self._update(abs(weakest))
        shifts, layout = self.shifts, self._layout
        self._stale, self._krylov_needs = False, None
        self._lanes = dict(enumerate(self.shift_lanes(shifts)[:, None] / layout.rate))
        depth = max(self._hierarchy.set_shifts(*group) for group in self._lanes.items())
        self._contraction = self._contraction_at(weakest / layout.rate, depth, norm)
        left = self._contraction if self._contraction <= _GOOD else 2 * NEWTON_RTOL
        self.costs = self.costs._replace(contraction=float(left))
        if self._contraction > _GOOD and self._can_coarsen_better(norm):
            self._cost_model.spend_on_setup(NEW_POINTS)
            self._coarsen()
            self._prepare(norm)

    def observe(self, rate: float, norm: Norm) -> bool:
        """Measure the contraction again if Newton is slower than a good cycle would allow."""
        if rate < _SLOW_NEWTON:
            return False
        self._slow_steps += 1
        if self._slow_steps < self._next_trial:
            return False
        self._next_trial = self._slow_steps + min(self._slow_steps + 1, _LONGEST_GAP)
        before, self._measured = self._contraction, {}
        self._prepare(norm)
        return before <= _GOOD < self._contraction

    def solve(self, index: int, rhs: np.ndarray, rtol: float, norm: Norm) -> np.ndarray:
        x = super().solve(index, rhs, NEWTON_RTOL, norm)
        if rtol >= NEWTON_RTOL:
            return x
        jac, mass = self._matrices()
        previous, idle = math.inf, 0
        for _ in range(_MOST_REFINEMENTS):
            residual = rhs + jac @ x - self.shifts[index] * mass.apply(x)
            change = super().solve(index, residual, NEWTON_RTOL, norm)
            x += change
            size, whole = norm(change), norm(x)
            idle += size > _GAIN * previous
            if not size > rtol * whole or (idle >= _MOST_IDLE and size < _NEAR_ROUNDING * whole):
                return x
            previous = min(previous, size)
        raise SolverBreakdown("the cycle does not converge")

    def _matrices(self) -> tuple[Matrix, Mass]:
        pencil = self._pencil
        return pencil.matrix(pencil.jac), pencil.given_mass

    def solve_lanes(self, group: int, rhs: np.ndarray, norm: Norm) -> np.ndarray:
        self.stats.linear_iterations += 1
        x = self._hierarchy.cycle(group)
        if self._contraction <= _GOOD:
            self._cost_model.spend(1)
            return x
        # The preconditioned residual shows only this share of the most slowly converging mode.
        visible = _VISIBLE_IF_DIVERGING
        if self._contraction < 1:
            visible = max(1 - self._contraction, _LEAST_VISIBLE)
        begun, operator = self._cycles, self._operator(group, norm)
        x, converged = operator.solve(x, _KRYLOV_RTOL * visible, self._cost_model.allows_more)
        cycles = self._cycles - begun
        self._cost_model.spend(1 + cycles if converged else math.inf)
        if not converged:
            raise SolverBreakdown(f"the cycle has not converged in {cycles} Krylov iterations")
        return x

    def max_growth(self, steps_left: float) -> float:
        return self._cost_model.max_growth(steps_left)

    def _can_coarsen_better(self, norm: Norm) -> bool:
        if not self._sought_volumes:
            self._sought_volumes = True
            self._volumes = self._find_volumes(self._pencil.matrix(self._pencil.jac))
            if self._volumes is not None:
                self._lay_out(self._layout.rate, norm)
                return True
        if not self._hierarchy.moved:
            return False
        # Where new coarse points did not help last time, they are tried at doubling intervals.
        self._coarsening_requests += 1
        return self._coarsening_requests & (self._coarsening_requests - 1) == 0

    def _find_volumes(self, jac: sp.csr_array) -> np.ndarray | None:
        return symmetrising_weights(jac)

    def _layout_fits(self, rate: float, norm: Norm) -> bool:
        layout = getattr(self, "_layout", None)
        if layout is None:
            return False
        ratios = np.append(layout.units_of(norm.weights) / layout.units, rate / layout.rate)
        return bool(np.all((ratios > 1 / _RANGE) & (ratios < _RANGE)))

    def _lay_out(self, rate: float, norm: Norm) -> None:
        self._layout = layout = Layout(
            self._pencil, self._structure, norm.weights, rate, self._volumes, self._domain
        )
        self.place = layout.place.astype(np.uint32)
        self.row_scale, self.column_scale = layout.row_scale, layout.column_scale

    def _coarsen(self) -> None:
        layout, self._measured = self._layout, {}
        vars(self).pop("_hierarchy", None)  # so that two are never held at once
        matrices = layout.matrix(self._pencil.jac), layout.mass(self._pencil)
        self._hierarchy = Hierarchy(*matrices, layout.species, self._domain, layout.padding)
        self._rhs = self._hierarchy.rhs

    def _update(self, shift: float) -> None:
        layout, pencil = self._layout, self._pencil
        grown = self.space.any(layout.pattern is not pencil.pattern)
        if grown:
            layout.follow(pencil)
        jac = layout.matrix(pencil.jac)
        if grown:
            self._hierarchy.set_pattern(jac, layout.mass(pencil))
            self._rhs = self._hierarchy.rhs
        if self._hierarchy.update(jac, shift / layout.rate):
            self._cost_model.spend_on_setup(NEW_MATRICES)

    def _contraction_at(self, shift: complex, depth: int, norm: Norm) -> float:
        """Reuse a good measurement at a smaller shift or a poor one nearby, or else measure."""
        if self._hierarchy.is_proven(shift) and not self._slow_steps:
            return 0.0
        size = abs(shift)
        below = [tried for tried in self._measured if size / _WIDE < tried <= size * _NEAR]
        if below and (self._measured[max(below)] <= _GOOD or max(below) >= size / _NEAR):
            return self._measured[max(below)]
        # While smoothing is enough, far smaller shifts would build levels that may never be used.
        spacing = _NEAR**2 if below or not depth else _WIDE
        ladder = [shift / spacing**k for k in range(SLOTS if depth else 2)]
        self._lanes[_TRIAL_GROUP] = lanes = self.shift_lanes(ladder)
        self._hierarchy.set_shifts(_TRIAL_GROUP, lanes)
        error = np.random.default_rng(0).random((self._layout.size, 1), np.float32)
        rates = self._operator(_TRIAL_GROUP, norm).contraction(np.repeat(error, LANES, axis=1))
        self._hierarchy.drop_shifts(_TRIAL_GROUP)
        self._krylov_needs = None
        self._measured |= dict(
            zip(map(abs, ladder), np.nan_to_num(rates, nan=_DIVERGED), strict=False)
        )
        return self._measured[size]

    def _operator(self, group: int, norm: Norm) -> Preconditioned:
        if self._krylov_needs is None:
            jac, mass = self._layout.matrix(self._pencil.jac), self._layout.mass(self._pencil)
            sizes, weights = self.column_scale / norm.sizes(), np.zeros(self._layout.size)
            weights[self.place] = np.square(sizes / self.space.max(sizes.max(initial=0.0)))
            self._krylov_needs = weights, Product(jac, mass, self._domain)
        weights, product = self._krylov_needs

        def apply(x: np.ndarray) -> np.ndarray:
            self.stats.linear_iterations += 1
            self._cycles += 1
            product(self._lanes[group], x, self._rhs)
            return self._hierarchy.cycle(group)

        return Preconditioned(apply, weights, self._domain)
