"""Coloured differences of a function whose unknowns are spread over MPI ranks."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from mol_rk.distributed.colouring import colour_columns
from mol_rk.distributed.ghosts import Ghosts
from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.matrix import assemble, from_mat, to_mat
from mol_rk.distributed.space import DistributedSpace
from mol_rk.jacobian.differences.quotient import Slopes, state_scales
from mol_rk.problem.calls.probing import Function, probe
from mol_rk.problem.matrix.matrices import as_csr, row_indices


class DifferencesAcrossRanks:
    """Each rank measures the columns of its own unknowns, so it alone chooses their steps.

    It sees the rows of other ranks as ghosts, and PETSc transposes the result. A rank that needs
    no more measurements still takes part in the calls of `fun` for those that do.
    """

    def __init__(self, fun: Function, pattern: sp.csr_array, space: DistributedSpace) -> None:
        self._fun, self._ranks, size = fun, space.ranks, space.size
        self._colours, self._count = colour_columns(pattern, space.ranks)
        mat = assemble(pattern, space.ranks.for_petsc)
        self._transpose = from_mat(mat.transpose(load_petsc().Mat()), destroy=True)
        self._columns, self._rows = row_indices(self._transpose), self._transpose.indices.copy()
        foreign = self._rows >= size
        sources, ghosts = np.unique(self._rows[foreign], return_inverse=True)
        self._rows[foreign] = size + ghosts
        self._ghosts = Ghosts(space.ranks, size, sources)
        self._typical = self._ghosts.extended(space.typical)
        self.calls = self._count

    def __call__(self, t: float, y: np.ndarray) -> sp.csr_array:
        """This rank's rows of the Jacobian, with global columns."""
        f, self.calls = self._fun(t, y), 0
        x, terms = self._ghosts.extended(y), np.abs(self._ghosts.extended(f))
        measure, columns = partial(self._measure, t, y, f), self._transpose.copy()
        with np.errstate(all="ignore"):
            if columns.nnz:
                scales = state_scales(x, self._typical)
                slopes = Slopes(measure, self._rows, self._columns, x, terms, scales)
                columns.data = slopes.refined()
            while True:
                before = self.calls
                measure([np.zeros(len(y))] * 2, slice(0))
                if self.calls == before:
                    break
        mat = to_mat(columns, self._ranks).transpose(load_petsc().Mat())
        pointers, indices, values = mat.getValuesCSR()
        mat.destroy()
        return as_csr(sp.csr_array((values, indices, pointers), shape=columns.shape))

    def _measure(
        self,
        t: float,
        y: np.ndarray,
        f: np.ndarray,
        steps: Sequence[np.ndarray],
        some: np.ndarray | slice,
    ) -> np.ndarray:
        rows, columns = self._rows[some], self._columns[some]
        colours, changes = self._colours[columns], np.empty((len(steps), len(rows)))
        for colour in np.flatnonzero(self._ranks.max(np.bincount(colours, minlength=self._count))):
            entries = np.flatnonzero(colours == colour)
            moved = columns[entries]
            for step, change in zip(steps, changes, strict=True):
                state = y.copy()
                state[moved] += step[moved]
                response = self._ghosts.extended(probe(self._fun, t, state) - f)
                change[entries] = response[rows[entries]]
            self.calls += len(steps)
        return changes
