"""One level's coarse points and interpolation, from hypre through PETSc's ``PCHMG``."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mol_rk.distributed.libraries import load_petsc, temporary_options
from mol_rk.distributed.matrix import from_mat, rotated, to_mat
from mol_rk.distributed.space import DistributedSpace
from mol_rk.linalg.preconditioners.multigrid.coarsening import MOST_COARSE, STRONG, coarse_first
from mol_rk.linalg.preconditioners.multigrid.downwind import downwind_order, is_directed

PREFIX = "mol_rk_coarsening_"

_HYPRE = "hmg_inner_pc_hypre_boomeramg_"
_OPTIONS = {
    "hmg_inner_pc_type": "hypre",
    f"{_HYPRE}max_levels": "2",  # the hierarchy asks for a level when a shift needs it
    f"{_HYPRE}coarsen_type": "HMIS",
    # At a rank's border HMIS leaves fine neighbours with no common coarse one. Direct and classical
    # interpolation, which reach only neighbours, then lose most of the contraction.
    f"{_HYPRE}interp_type": "ext+i-mm",
    f"{_HYPRE}strong_threshold": str(STRONG),
    f"{_HYPRE}max_row_sum": "1",  # the graph has no shift, so a large row sum is a wall
    # PETSc's own cycle is never applied, so nothing is set up for it.
    "mg_levels_ksp_type": "preonly",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
# The most parents of a point on the finest level. A seven-point stencil needs all six to be
# eliminated.
_MOST_PARENTS = 6
# The same on the other levels, where more would cost set-up time and gain little.
_MOST_COARSE_PARENTS = 4
# A level of up to so many points moves to one rank, with all below it. Spread out, it would be all
# border, where coarsening and smoothing are poor. A larger one keeps the other ranks waiting.
_GATHERED_UP_TO = 5000


class Interpolation(NamedTuple):
    """``P`` as a Mat and as local rows, and the `graph` with the ``Pᵀ graph P`` that hypre made."""

    mat: Any
    weights: sp.csr_array
    graph: sp.csr_array
    coarse_graph: Any


class RankCoarsening:
    """As `Coarsening`, for a `graph` of this rank's rows. Making it is collective."""

    def __init__(
        self, graph: sp.csr_array, finer: "RankCoarsening | None", space: DistributedSpace
    ) -> None:
        self.graph, (size, total) = graph, graph.shape
        self.coarse = np.zeros(size, np.int32)
        self.passive = np.empty(0, int)  # a point that nothing here reads may serve another rank
        self.shrinks = self.injects = False
        block = graph if size == total else graph[:, :size]
        self._band = _bandwidth(block)
        may_flow = finer is None or finer.directed
        self._downwind = downwind_order(block) if may_flow and size and is_directed(block) else None
        del block
        self.directed: bool = bool(2 * space.sum(size * (self._downwind is not None)) > total)
        if total > 1 and space.any(graph.data.min(initial=0.0) < 0):
            parents = _MOST_PARENTS if finer is None else _MOST_COARSE_PARENTS
            if (found := _by_hypre(graph, parents, space)) is not None:
                self._take(found, space)

    def _take(self, found: Interpolation, space: DistributedSpace) -> None:
        own, count = found.mat.getLocalSize()[1], found.weights.shape[1]
        self.shrinks = 0 < count < MOST_COARSE * self.graph.shape[1]
        self._mark_coarse(found.weights, own, space)
        if 0 < count <= _GATHERED_UP_TO and space.any(0 < own < count):
            found, self.injects = _on_first_rank(found, space), False
        self._interpolation = found

    def _mark_coarse(self, weights: sp.csr_array, count: int, space: DistributedSpace) -> None:
        """PETSc does not say which points are coarse. Their rows are those of the identity."""
        rows = np.flatnonzero(np.diff(weights.indptr) == 1)
        entries = weights.indptr[rows]
        rows = rows[(weights.data[entries] == 1) & (weights.indices[entries] < count)]
        rows = rows[np.unique(weights.indices[weights.indptr[rows]], return_index=True)[1]]
        self.coarse[rows] = 1
        self.injects = not space.any(len(rows) < count or bool(np.any(np.diff(rows) < 0)))

    def sweep_order(self, points: slice) -> np.ndarray:
        if self.directed and self._downwind is not None:
            return self._downwind
        return coarse_first(self.coarse, self._band)

    def interpolation(self) -> Interpolation:
        """It is handed over once."""
        return vars(self).pop("_interpolation")


def _by_hypre(graph: sp.csr_array, parents: int, space: DistributedSpace) -> Interpolation | None:
    if (lacking := graph.diagonal() == 0).any():  # hypre takes each row to have a diagonal
        graph = sp.csr_array(graph + sp.diags_array(1.0 * lacking, shape=graph.shape))
    fine, pc = to_mat(graph, space.ranks), load_petsc().PC().create(space.ranks.for_petsc)
    pc.setOptionsPrefix(PREFIX)
    pc.setType("hmg")
    pc.setOperators(fine)
    with temporary_options(_OPTIONS | {f"{_HYPRE}P_max": str(parents)}, PREFIX):
        pc.setFromOptions()
        pc.setUp()
    fine.destroy()  # only this handle
    if (levels := pc.getMGLevels()) < 2:
        pc.destroy()
        return None
    mat, smoother = pc.getMGInterpolation(levels - 1), pc.getMGSmoother(levels - 2)
    operator, coarse = smoother.getOperators()
    for handle in operator, smoother, pc:
        handle.destroy()
    weights = from_mat(mat)
    if space.any(not np.isfinite(weights.data).all()):
        weights.data[~np.isfinite(weights.data)] = 0
        mat, coarse = to_mat(weights, space.ranks, mat.getLocalSize()[1]), None
    return Interpolation(mat, weights, graph, coarse)


def _on_first_rank(found: Interpolation, space: DistributedSpace) -> Interpolation:
    """The same interpolation, from coarse points that all belong to rank 0."""
    weights, count = found.weights, found.weights.shape[1]
    weights.indices = rotated(
        weights.indices, count - found.mat.getOwnershipRangeColumn()[0], count
    )
    weights.has_sorted_indices = False
    mat = to_mat(weights, space.ranks, count if space.ranks.rank == 0 else 0)
    return Interpolation(mat, weights, found.graph, None)


def _bandwidth(block: sp.csr_array) -> int:
    rows = np.flatnonzero(np.diff(block.indptr))
    if not len(rows):
        return 0
    last = np.maximum.reduceat(block.indices, block.indptr[rows])
    first = np.minimum.reduceat(block.indices, block.indptr[rows])
    return int(max((last - rows).max(), (rows - first).max()))
