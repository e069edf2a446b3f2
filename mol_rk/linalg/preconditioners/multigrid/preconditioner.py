"""A V-cycle as a preconditioner, and the measurement of how well it contracts."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import NEWTON_RTOL, SolverCosts
from mol_rk.linalg.krylov.algebra import LaneAlgebra, random_block
from mol_rk.linalg.lanes import shift_lanes
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.base import LanePreconditioner, Quality
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.preconditioners.multigrid.hierarchy import Hierarchy, strength
from mol_rk.linalg.preconditioners.multigrid.layout import Layout
from mol_rk.linalg.preconditioners.multigrid.level import has_drifted
from mol_rk.linalg.preconditioners.multigrid.product import Product
from mol_rk.linalg.preconditioners.multigrid.symmetry import symmetrising_weights
from mol_rk.linalg.simd.vectors import SLOTS
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.stats import Stats
from mol_rk.structure.structure import Structure

# A V-cycle that leaves at most this share of an error is a whole solve for Newton's iteration.
_GOOD = 0.25
# From this contraction on, a thorough coarsening is tried. Below, Krylov steps cost less than it.
# It does not help a V-cycle that diverges, or one that follows a flow.
_ROUGH = 0.45
# The same with a consistent mass, whose lumping on the coarse levels slows V-cycles too.
_ROUGH_WITH_MASS = 0.7
# A good measurement is reused for shifts up to this much larger, since those only help.
_WIDE = 8.0
# Any measurement is reused for shifts within this ratio of its own.
_NEAR = 1.3
# So many V-cycles measure the contraction. All but the last remove the modes that decay fast.
_TRIAL_CYCLES = 3
# An error below this share of the trial's first is the rounding of float32, and is ignored.
_ROUNDING = 1e-5
# From this contraction on, the trial cannot tell how little of an error the residual shows.
_STALLED = 0.99
# A rate of Newton's iteration that a good V-cycle cannot explain.
_SLOW_NEWTON = 1.5 * _GOOD
# What new coarse matrices cost, in V-cycles.
_NEW_MATRICES = 8.0
# What new coarse points cost, with their matrices.
_NEW_POINTS = 30.0
# The levels of a plain mesh hold so many times the entries of the finest.
_PLAIN_COMPLEXITY = 2.5
_TRIAL_GROUP = -1  # the key of the shifts on which the contraction is measured


class Multigrid(LanePreconditioner):
    """Ruge-Stüben multigrid with one hierarchy for all shifts."""

    name = "amg"
    precision = "f4"
    cost = SolverCosts(setup=0.0, extra_shift=0.0, exact=False)
    _layout: Layout

    def __init__(self, stats: Stats, pencil: Pencil, structure: Structure, domain: Domain) -> None:
        self._stats, self._pencil, self._structure, self._domain = stats, pencil, structure, domain
        self._shifts: Sequence[complex] = ()
        self._stale = self._sought_volumes = self._thorough = False
        self._volumes: np.ndarray | None = None
        self._measured: dict[float, float] = {}  # the contraction, by the size of the shift
        self._product: Product | None = None  # it is large, and so made on demand
        self._coarsening_requests = 0

    def analyse(self, jac: Matrix, mass: Mass) -> None:
        self._pencil.update(jac, mass)
        self._stale = True

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        self._shifts = shifts
        self._prepare(norm)

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        if block is not self.block:
            self.block[:] = block
        return self._hierarchy.v_cycle(group)

    def apply_to_product(self, block: np.ndarray, group: int) -> np.ndarray:
        if self._product is None:
            layout, pencil = self._layout, self._pencil
            self._product = Product(layout.matrix(pencil.jac), layout.mass(pencil), self._domain)
        self._product(self._lanes[group], block, self.block)
        return self._hierarchy.v_cycle(group)

    def quality(self, group: int) -> Quality:
        rate = self._contraction
        if rate <= _GOOD:
            return Quality(max(rate, _ROUNDING), 1 - rate)
        # A few V-cycles do not reach the slowest mode, so only half of what they show is relied on.
        return Quality(None, (1 - rate) / 2 if rate < _STALLED else None)

    def observe(self, rate: float, norm: Norm) -> bool:
        """Measure the contraction again if Newton is slower than a good V-cycle would allow."""
        if rate < _SLOW_NEWTON or not self._shifts:
            return False
        before, self._measured = self._contraction, {}
        self._prepare(norm)
        return before <= _GOOD < self._contraction

    def _prepare(self, norm: Norm) -> None:
        weakest = min(self._shifts, key=strength)
        if not (hasattr(self, "_layout") and self._layout.fits(abs(weakest), norm)):
            self._lay_out(abs(weakest), norm)
            self._coarsen()
        elif self._stale:
            self._take_jacobian(abs(weakest))
        rate, self._stale = self._layout.rate, False
        self._lanes = dict(enumerate(shift_lanes(self._shifts)[:, None] / rate))
        depth = max(self._hierarchy.set_shifts(*group) for group in self._lanes.items())
        self.weight = max(1.0, self._hierarchy.complexity(depth) / _PLAIN_COMPLEXITY)
        self._contraction = self._contraction_at(weakest / rate, depth, norm)
        is_good = self._contraction <= _GOOD
        if is_good:
            self._product = None
        left = self._contraction if is_good else 2 * NEWTON_RTOL
        self.cost = self.cost._replace(contraction=left)
        if not is_good and self._can_coarsen_better(norm):
            self.setup_work += _NEW_POINTS
            self._coarsen()
            self._prepare(norm)

    def _can_coarsen_better(self, norm: Norm) -> bool:
        if not self._sought_volumes:
            self._sought_volumes = True
            self._volumes = self._find_volumes(self._pencil.matrix(self._pencil.jac))
            if self._volumes is not None:
                self._lay_out(self._layout.rate, norm)
                return True
        least = _ROUGH if self._pencil.given_mass.is_diagonal else _ROUGH_WITH_MASS
        is_rough = least < self._contraction < 1 and not self._hierarchy.is_directed
        if is_rough and not (self._thorough or norm.space.distributed):
            self._thorough = True
            return True
        if not self._hierarchy.moved:
            return False
        # Where new coarse points did not help last time, they are tried at doubling intervals.
        self._coarsening_requests += 1
        return self._coarsening_requests.bit_count() == 1

    def _find_volumes(self, jac: sp.csr_array) -> np.ndarray | None:
        return symmetrising_weights(jac)

    def _lay_out(self, rate: float, norm: Norm) -> None:
        self._layout = layout = Layout(
            self._pencil, self._structure, norm.weights, rate, self._volumes, self._domain
        )
        self.place = layout.place.astype(np.uint32)
        self.row_scale, self.column_scale = layout.row_scale, layout.column_scale

    def _coarsen(self) -> None:
        layout, self._measured, self._product = self._layout, {}, None
        vars(self).pop("_hierarchy", None)  # so that two are never held at once
        matrices = layout.matrix(self._pencil.jac), layout.mass(self._pencil)
        self._hierarchy = Hierarchy(
            *matrices, layout.species, self._domain, layout.padding, self._thorough
        )
        self.block, self._measured_reach = self._hierarchy.rhs, self._hierarchy.reach

    def _take_jacobian(self, shift: float) -> None:
        layout, pencil, self._product = self._layout, self._pencil, None
        grown = self._domain.any(layout.pattern is not pencil.pattern)
        if grown:
            layout.follow(pencil)
        jac = layout.matrix(pencil.jac)
        if grown:
            self._hierarchy.set_pattern(jac, layout.mass(pencil))
            self.block = self._hierarchy.rhs
        if self._hierarchy.update(jac, shift / layout.rate):
            self.setup_work += _NEW_MATRICES
            if self._domain.any(has_drifted(self._hierarchy.reach, self._measured_reach)):
                self._measured = {}

    def _contraction_at(self, shift: complex, depth: int, norm: Norm) -> float:
        """Reuse a good measurement at a smaller shift or a poor one nearby, or else measure."""
        size = abs(shift)
        below = [tried for tried in self._measured if size / _WIDE < tried <= size * _NEAR]
        if below and (self._measured[max(below)] <= _GOOD or max(below) >= size / _NEAR):
            return self._measured[max(below)]
        # The spare slots measure the shifts of longer steps. While smoothing is enough, far smaller
        # shifts would build levels that may never be used.
        spacing = _NEAR**2 if below or not depth else _WIDE
        shifts = [shift / spacing**k for k in range(SLOTS)]
        if not self._measured:
            self._measured_reach = self._hierarchy.reach
        self._measured |= dict(zip(map(abs, shifts), self._measure(shifts, norm), strict=False))
        return self._measured[size]

    def _measure(self, shifts: list[complex], norm: Norm) -> list[float]:
        """For each shift, the share of a known error that a V-cycle leaves.

        The size of the corrections would not reveal a mode that a V-cycle barely reduces.
        """
        self._lanes[_TRIAL_GROUP] = lanes = shift_lanes(shifts)
        self._hierarchy.set_shifts(_TRIAL_GROUP, lanes)
        algebra, error = LaneAlgebra(self, norm), random_block(self)
        squares, signs = [algebra.squares(error)], np.outer([1, -1], np.ones(SLOTS))
        for _ in range(_TRIAL_CYCLES):
            removed = self.apply_to_product(error, _TRIAL_GROUP)
            squares.append(algebra.combine(signs, error[None], removed, error))
        self._stats.linear_iterations += _TRIAL_CYCLES
        self._hierarchy.drop_shifts(_TRIAL_GROUP)
        rates = np.sqrt(squares[-1] / (squares[-2] + _ROUNDING**2 * squares[0]))
        return np.where(np.isnan(rates), np.inf, rates).tolist()
