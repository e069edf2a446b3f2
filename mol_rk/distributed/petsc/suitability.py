"""Whether our multigrid should take a distributed problem. All ranks get one answer."""

import numpy as np

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.matrix import DistributedMatrix
from mol_rk.linalg.base import MOST_ENTRIES
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix, row_indices
from mol_rk.problem.space import Space
from mol_rk.runtime.jit import jit_enabled

# The indices must have room for a coarse level with this multiple of the finest one's entries.
_ROOM_FOR_FILL = 4
# PETSc takes over beyond this share of detached rows. Those at a mesh's borders stay below it.
_MOST_DETACHED_ROWS = 0.2


def obstacle(jac: Matrix, mass: Mass, space: Space) -> str | None:
    """Why multigrid cannot run, if it cannot."""
    assert isinstance(jac, DistributedMatrix)
    if space.any(not jit_enabled()):
        return "NUMBA_DISABLE_JIT has switched the compiler off"
    if not load_petsc().Sys.hasExternalPackage("hypre"):
        return "this PETSc has no hypre to coarsen with"
    entries = jac.local_rows.nnz + mass.as_csr().nnz
    if space.max(max(space.global_size, _ROOM_FOR_FILL * entries)) > MOST_ENTRIES:
        return "the problem is too large for its 32-bit indices"
    if space.any(bool(np.any((jac.diagonal() == 0) & (mass.diagonal == 0)))):
        return "sigma M - J has a zero on its diagonal"
    return None


def _has_detached_rows(jac: DistributedMatrix, space: Space) -> bool:
    """Whether many rows have no diagonal, and depend on another rank.

    So it is with a wave whose velocities lie apart from its displacements. Only a smoother that
    solves for both at once would converge.
    """
    rows, detached = jac.local_rows, np.zeros(space.size, bool)
    foreign = (rows.indices < space.start) | (rows.indices >= space.start + space.size)
    detached[row_indices(rows)[foreign & (rows.data != 0)]] = True
    count = space.sum(np.count_nonzero(detached & (jac.diagonal() == 0)))
    return bool(count > _MOST_DETACHED_ROWS * space.global_size)


def drawback(jac: Matrix, mass: Mass, space: Space) -> str | None:
    """Why multigrid cannot run or would not converge, if so."""
    assert isinstance(jac, DistributedMatrix)
    if reason := obstacle(jac, mass, space):
        return reason
    if _has_detached_rows(jac, space):
        return "many equations have no diagonal entry and depend on another rank"
    return None
