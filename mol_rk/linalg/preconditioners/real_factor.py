"""One real factor of ``P = γ M − J``, for all shifts and a range of step sizes.

An eigenvalue λ of the pencil gives ``B = P⁻¹ (σ M − J)`` the eigenvalue ``(σ − λ) / (γ − λ)``. For
``γ = |σ|`` and λ in the left half plane, these fill a disc on which an iteration gains a factor
``tan(arg σ / 2)`` with each solve, on any mesh. For real λ it gains ``tan(arg σ / 4)``.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import NEWTON_RTOL, SolverCosts
from mol_rk.linalg.graph import REAL_BYTES_PER_ENTRY, inverse_permutation
from mol_rk.linalg.lanes import shift_lanes
from mol_rk.linalg.multifrontal.factor import Factor
from mol_rk.linalg.multifrontal.tree import Ordering, assembly_tree
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.preconditioners.base import LanePreconditioner, Quality
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.rows import add_row
from mol_rk.linalg.simd.vectors import lane_array, load, splat, store, times
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# The substitutions in a solve for Newton's iteration, with a factor at the right shift.
_USUAL_SUBSTITUTIONS = 3
# A factor is kept for any shift within this ratio of its own. Further off, it is renewed once the
# further substitutions have cost as much as that would.
_NEAR = 1.5
# It is renewed at once beyond a ratio that equals its cost in solves, held within these bounds.
_FAR_BOUNDS = 4.0, 16.0
# What the assembly of the fronts costs, in substitutions.
_ASSEMBLY = 6.0
# So many multiplications for each entry of the factor take as long as a substitution.
_PRODUCTS_PER_SUBSTITUTION = 16.0
_MASS_PRODUCT = "void(u4[::1], u4[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])"


class RealFactor(LanePreconditioner):
    """The multifrontal LU. `ordering` gives that of the pencil's present pattern.

    With `one_real_shift`, each shift is factored, and the solves are exact.
    """

    name = "lu"
    precision = "f8"
    solves_constraints = True

    def __init__(
        self,
        stats: Stats,
        pencil: Pencil,
        ordering: Callable[[], Ordering],
        one_real_shift: bool = False,
    ) -> None:
        self._stats, self._pencil, self._ordering = stats, pencil, ordering
        self._exact = one_real_shift
        self._pattern: sp.csr_array | None = None
        self._gamma = math.nan  # the shift that is factored, if any is
        self._wasted = 0.0  # substitutions that a factor at the right shift would have saved

    def analyse(self, jac: Matrix, mass: Mass) -> None:
        self._pencil.update(jac, mass)
        self._gamma = math.nan
        if self._pencil.pattern is self._pattern:
            return
        pattern = self._pattern = self._pencil.pattern
        columns = self._ordering().best
        require_memory(REAL_BYTES_PER_ENTRY * columns.fill.entries, self.name)
        tree = assembly_tree(columns)
        self._factor, order = Factor(pattern, tree), inverse_permutation(tree.place)
        self.place = tree.place.astype(np.uint32)
        self.row_scale = self.column_scale = np.ones(mass.size)
        ordered = mass.as_csr()[order][:, order]
        self._mass = (
            ordered.indptr.astype(np.uint32),
            ordered.indices.astype(np.uint32),
            ordered.data,
        )
        self._b, self._x = lane_array(mass.size + 1, "f8"), lane_array(mass.size + 1, "f8")
        self.block = lane_array(mass.size, "f8")
        fill = columns.fill
        self._factor_cost = cost = _ASSEMBLY + fill.work / fill.entries / _PRODUCTS_PER_SUBSTITUTION
        self._far = float(np.clip(cost / _USUAL_SUBSTITUTIONS, *_FAR_BOUNDS))
        self.cost = SolverCosts(cost)
        if not self._exact:
            self.cost = SolverCosts(cost / _USUAL_SUBSTITUTIONS, 0.0, NEWTON_RTOL, exact=False)

    def update(self, jac: Matrix, mass: Mass, shifts: Sequence[complex], norm: Norm) -> None:
        self._shifts, self._norm = shift_lanes(shifts).view(complex), norm
        least, most = min(map(abs, shifts)), max(map(abs, shifts))
        is_single = len(shifts) == 1 and not shifts[0].imag
        self._centre = shifts[0].real if is_single else least * math.sqrt(most / least)
        if self._exact or not self._is_within(self._far) or self._is_due():
            self._refactor()

    def apply(self, block: np.ndarray, group: int) -> np.ndarray:
        if self._is_due() or math.isnan(self._gamma):
            self._refactor()
        self._b[:-1] = block
        self._factor.solve(self._b, self._x)
        return self._x[:-1]

    def apply_to_product(self, block: np.ndarray, group: int) -> np.ndarray:
        """``B v = v + (σ − γ) P⁻¹ M v``, which needs no product with ``J``."""
        gaps = (self._shifts[group] - self._gamma).view(float)[None]
        compiled(_mass_product, _MASS_PRODUCT)(*self._mass, gaps, block, self._b)
        self._factor.solve(self._b, self._x)
        return np.add(self._x[:-1], block, out=self._x[:-1])

    def quality(self, group: int) -> Quality:
        # The residual understates the error by the ratio of the shifts: that of smooth modes if
        # the factor's is the larger, and otherwise that of stiff ones.
        ratio, is_exact = self._gamma / self._centre, np.all(self._shifts[group] == self._gamma)
        return Quality(0.0 if is_exact else None, min(ratio, 1 / ratio))

    def last_step(self, group: int) -> np.ndarray:
        """This step is exact for λ = 0, so that what the problem conserves is conserved."""
        return self._gamma / self._shifts[group]

    def learn(self, applications: int, converged: bool) -> bool:
        if not self._is_within(_NEAR):
            self._wasted += max(0, applications - _USUAL_SUBSTITUTIONS)
        if converged or self._gamma == self._centre:
            return False
        self._refactor()
        return True

    def _is_within(self, ratio: float) -> bool:
        return 1 / ratio < self._gamma / self._centre < ratio

    def _is_due(self) -> bool:
        return self._wasted > self._factor_cost and not self._is_within(_NEAR)

    def _refactor(self) -> None:
        self._gamma, self._wasted = math.nan, 0.0
        self._stats.nlu += 1
        self._factor.factor(self._pencil.shifted(self._centre), self._norm.sizes())
        self._gamma = self._centre


def _mass_product(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    v: np.ndarray,
    out: np.ndarray,
) -> None:
    factor = load(factors, 0)
    for i in range(len(starts) - 1):
        store(out, i, times(factor, add_row(splat(0.0), starts, i, columns, values, v)))
