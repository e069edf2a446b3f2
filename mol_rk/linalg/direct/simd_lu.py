"""LU of a band or of a general sparse matrix, for four shifts at once."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import SolverBreakdown, SolverCosts
from mol_rk.linalg.graph import LANE_BYTES_PER_ENTRY, inverse_permutation, narrowest_band
from mol_rk.linalg.lanes import LaneSolver, shift_lanes
from mol_rk.linalg.ordering import minimum_degree_places
from mol_rk.linalg.pencil import Pencil
from mol_rk.linalg.simd import elimination
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import lane_array
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm
from mol_rk.problem.space import Space
from mol_rk.problem.stats import Stats
from mol_rk.runtime.memory import require_memory

# Elimination without pivoting is given up where it has lost this factor of float64's accuracy.
_MOST_GROWTH = 1e6


class SimdLuSolver(LaneSolver):
    """Lanes cannot pivot apart, so this gives up where pivoting matters.

    `name` picks the ordering: ``"band"`` or ``"lu"``.
    """

    def __init__(self, space: Space, stats: Stats, name: str, pencil: Pencil) -> None:
        super().__init__(space, stats, "f8")
        self.name, self._pencil, self._pattern = name, pencil, None
        self._factor = compiled(elimination.factor, elimination.FACTOR)
        self._substitute = compiled(elimination.substitute, elimination.SUBSTITUTE)
        self.row_scale = self.column_scale = np.ones(space.size)
        self._rhs, self._work = lane_array(space.size, "f8"), lane_array(2 * space.size, "f8")

    def set_jacobian(self, jac: Matrix, mass: Mass) -> None:
        pencil = self._pencil
        pencil.update(jac, mass)
        if pencil.pattern is not self._pattern:
            self._analyse()
        self._values.ravel()[1:][self._slots] = pencil.jac

    def _analyse(self) -> None:
        pencil, size = self._pencil, self.space.size
        self._pattern = pattern = pencil.pattern
        if self.name == "lu":
            place = minimum_degree_places(pattern)
        else:
            order = narrowest_band(pattern).order
            place = np.arange(size) if order is None else inverse_permutation(order)
            # From both ends in turn: no more fill, and each half works while the other waits.
            place = np.minimum(2 * place, 2 * (size - 1 - place) + 1)
        self.place = place.astype(np.uint32)
        rows, columns = place[pencil.rows()].astype(np.int64), place[pattern.indices]
        keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        keys, entry = np.unique(keys, return_inverse=True)
        self._slots = 4 * entry + 2 * (columns > rows)
        # The default integer of NumPy 1 on Windows has 32 bits, which size² would overflow.
        first_keys = np.arange(size + 1, dtype=np.int64) * size
        self._indptr = np.searchsorted(keys, first_keys).astype(np.int32)
        indices = (keys % size).astype(np.int32)
        self._indices = indices.view(np.uint32)
        self._values = np.zeros((len(keys), 4))
        self._values.ravel()[self._slots] = pencil.mass

        walk = compiled(elimination.row_patterns, elimination.ROW_PATTERNS)
        reach_starts = np.zeros(size + 1, np.int64)
        walk(self._indptr, indices, reach_starts, np.empty(0, np.uint32))
        entries = int(reach_starts[-1])
        require_memory(LANE_BYTES_PER_ENTRY * entries, self.name)
        reach = np.empty(entries, np.uint32)
        walk(self._indptr, indices, reach_starts, reach)
        arrays = np.ones(entries, bool), reach.view(np.int32), reach_starts
        by_column = sp.csr_array(arrays, shape=(size, size)).tocsc()
        self._reach = reach_starts, by_column.tocsr().indices.astype(np.uint32)
        self._columns = by_column.indptr.astype(np.int64), by_column.indices.astype(np.uint32)
        counts = np.diff(by_column.indptr).astype(float)
        self.costs = SolverCosts(
            float(counts @ counts) / (4 * entries + 60 * size), extra_shift=0.0
        )
        self._factors: list[list[np.ndarray]] = []

    def set_shifts(self, shifts: Sequence[complex], norm: Norm) -> None:
        self.shifts = shifts
        groups, entries = shift_lanes(shifts), len(self._columns[1])
        if len(self._factors) < len(groups):
            require_memory(LANE_BYTES_PER_ENTRY * entries * len(groups), self.name)
            sizes = entries, entries, self.space.size
            self._factors = [[lane_array(rows, "f8") for rows in sizes] for _ in groups]
        self.stats.nlu += len(shifts)
        matrix = self._indptr, self._indices, self._values
        for lanes, factors in zip(groups, self._factors, strict=False):
            growth = self._factor(
                *matrix, lanes[None], *self._reach, *self._columns, *factors, self._work
            )
            if not growth < _MOST_GROWTH:
                raise SolverBreakdown("the matrix needs pivoting")

    def solve_lanes(self, group: int, rhs: np.ndarray, norm: Norm) -> np.ndarray:
        self._substitute(*self._columns, *self._factors[group], rhs)
        return rhs
