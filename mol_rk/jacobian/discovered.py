"""The Jacobian of a ``fun`` that comes with neither a Jacobian nor a pattern."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mol_rk.jacobian.circulant import Circulant, Grid, find_grid
from mol_rk.jacobian.differences.coloured import DifferenceJacobian
from mol_rk.jacobian.differences.dominant import DominantJacobian
from mol_rk.jacobian.differences.quotient import directional_derivative
from mol_rk.jacobian.sources import JacobianSource, Structure, differences_of
from mol_rk.jacobian.sparse_part import SparsePartJacobian
from mol_rk.problem.calls.probing import state_scale
from mol_rk.problem.calls.rhs import Function
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.notices import warn_user
from mol_rk.structure.sparsity.detection import Sparsity, detect_pattern, extend_pattern
from mol_rk.structure.sparsity.group_testing import DENSE_AT_MOST, is_better_dense

# Below this many unknowns, finding a pattern costs more than it saves in a run of usual length.
_SEARCH_FROM = 20
# Where a convolution leaves no more than the given share of the Jacobian, dense factors beat a
# matrix-free run only up to this size.
_DENSE_BESIDE_CIRCULANT, _CLOSE_FIT = 300, 0.05
# A remainder that has grown strong stays out for so many Jacobians, since Newton's iteration often
# copes. With fewer, more runs pay for a search of thousands of calls.
_JACOBIANS_WITH_REMAINDER = 100


class Discovered(JacobianSource):
    """Differences on a pattern found from `fun`; without one, dense or matrix-free.

    Where rows are dense through a few sums, such as a mean, the matrix is the sparse part alone.
    With `seeks_grid`, the linear solver is free to be GMRES, for which a convolution is sought.
    A remainder that is weak over the `horizon`, the span over each row's mass, is left out too.
    """

    approximates = True

    def __init__(
        self,
        function: Function,
        typical: np.ndarray,
        times: Sequence[float],
        seeks_grid: bool = False,
        horizon: np.ndarray | float = math.inf,
    ) -> None:
        self._function, self._typical, self._times = function, typical, times
        self._seeks_grid, self._horizon, self._searched = seeks_grid, horizon, False
        self._sparsity: Sparsity | None = None
        self._jacobians = 0
        self._grid: Grid | None = None
        self._evaluate: Callable[..., Matrix] | None = None

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        self.find_structure(t, y)
        evaluate = self._evaluate or self._adopt(self._sparsity, len(y))
        return evaluate(t, y, self._function(t, y), self._typical)

    @property
    def complete(self) -> bool:
        return self._sparsity is None or not self._sparsity.dense_rows.size

    def find_structure(self, t: float, y: np.ndarray) -> Structure:
        if not self._searched and len(y) >= _SEARCH_FROM:
            given = self._function, t, y, self._typical
            self._sparsity = detect_pattern(*given, self._times, self._horizon)
            if self._sparsity is None and self._seeks_grid and len(y) > _DENSE_BESIDE_CIRCULANT:
                found = find_grid(self._function, t, y, _sizes(y, self._typical))
                if found is not None and (len(y) > DENSE_AT_MOST or found[1] <= _CLOSE_FIT):
                    self._grid = found[0]
        self._searched = True
        if self._sparsity is None:
            return Structure.DENSE if self._grid is None else Structure.CIRCULANT
        if self._sparsity.has_remainder:
            return Structure.SPARSE_AND_WEAK
        return Structure.SPARSE if self.complete else Structure.SPARSE_AND_SUMS

    def approximate(self, t: float, y: np.ndarray, f: np.ndarray | None) -> Matrix:
        if not isinstance(
            self._evaluate, DifferenceJacobian | SparsePartJacobian | DominantJacobian
        ):
            return self(t, y)
        self._jacobians += 1
        f = self._function(t, y) if f is None else f
        return self._evaluate.forward(t, y, f, self._typical)

    @property
    def calls(self) -> int:
        return getattr(self._evaluate, "calls", 0)

    def mend(self, t: float, y: np.ndarray) -> bool:
        if (known := self._sparsity) is None:
            return False
        horizon = self._horizon if self._jacobians > _JACOBIANS_WITH_REMAINDER else 0.0
        found = extend_pattern(self._function, known, t, y, self._typical, horizon)
        if found is None and known.has_remainder:
            self._horizon = 0.0
            found = detect_pattern(self._function, t, y, self._typical, self._times)
            if found is None and len(y) > DENSE_AT_MOST:  # short steps beat a matrix-free run
                found = known
        if found is known:
            return False
        self._adopt(found, len(y))
        return True

    def _adopt(self, found: Sparsity | None, n: int) -> Callable[..., Matrix]:
        function = self._function
        if found is not None and is_better_dense(found.pattern):
            found = None
        self._sparsity = found
        if found is not None and found.has_remainder:
            self._evaluate = DominantJacobian(function, found.pattern)
        elif found is not None and found.dense_rows.size:
            self._evaluate = SparsePartJacobian(function, found.pattern, found.dense_rows)
        elif found is not None or (n <= DENSE_AT_MOST and self._grid is None):
            self._evaluate = differences_of(function, None if found is None else found.pattern)
        else:
            if self._grid is None:
                warn_user(
                    "No sparsity pattern was found in `fun`, so the run goes on matrix-free, which "
                    "is slow on very stiff problems. A sparse `jac` that holds the stiff terms "
                    "would help."
                )
            self._evaluate = partial(MatrixFree, self._grid, function)
        return self._evaluate


class MatrixFree(LinearOperator):
    """Products with the Jacobian at `t` and `y`, from differences of `fun`."""

    def __init__(
        self,
        grid: Grid | None,
        function: Function,
        t: float,
        y: np.ndarray,
        f: np.ndarray,
        typical: np.ndarray,
    ) -> None:
        super().__init__(float, (len(y), len(y)))
        self._grid, self._point, self._typical = grid, (function, t, y, f), typical

    @cached_property
    def circulant(self) -> Circulant | None:
        """An approximation that is quick to invert, if there is one."""
        if self._grid is None:
            return None
        with np.errstate(all="ignore"):
            return Circulant(self._grid, *self._point, _sizes(self._point[2], self._typical))

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return directional_derivative(*self._point, v.ravel(), self._typical)


def _sizes(y: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Sizes for the components that tell the species apart, but not the points of one species."""
    known = (typical > 0) & (typical < np.inf)
    return typical if known.all() else np.full(len(y), state_scale(np.abs(y), np.ones(1)))
