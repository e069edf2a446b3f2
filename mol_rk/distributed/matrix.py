"""A matrix whose rows are spread over the ranks. PETSc exchanges the halo."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.distributed.libraries import load_petsc
from mol_rk.distributed.ranks import Ranks
from mol_rk.distributed.space import DistributedSpace
from mol_rk.problem.matrix.matrices import first_nonfinite


def assemble(rows: sp.csr_array, comm: Any, width: int | None = None) -> Any:
    """The PETSc Mat that has these rows on this rank, and `width` columns if it is not square.

    It may share the arrays. They are given in PETSc's own layout, as the diagonal block and the
    rest, since setting the entries row by row takes several times as long.
    """
    petsc = load_petsc()
    # Python drops a parallel object on each rank alone, so PETSc frees it only when asked.
    petsc.garbage_cleanup(comm)
    size, total = rows.shape
    width = size if width is None else width

    def arrays(block: sp.csr_array) -> tuple[np.ndarray, ...]:
        block = block if block.has_sorted_indices else block.sorted_indices()
        pattern = (a.astype(petsc.IntType, copy=False) for a in (block.indptr, block.indices))
        return *pattern, block.data

    csr: tuple[Any, ...]
    if comm.size == 1:
        csr = arrays(rows)
    else:
        end = comm.scan(width)
        places = np.flatnonzero((rows.indices < end - width) | (rows.indices >= end))
        rest = rows.data[places], rows.indices[places], np.searchsorted(places, rows.indptr)
        csr = arrays(rows[:, end - width : end]), arrays(sp.csr_array(rest, shape=rows.shape))
    return petsc.Mat().createAIJWithArrays(((size, None), (width, total)), csr, comm=comm)


def rotated(columns: np.ndarray, start: int, total: int) -> np.ndarray:
    """``(columns − start) mod total``, which numbers a rank's own columns from 0."""
    if start in (0, total):
        return columns
    columns = columns - columns.dtype.type(start)
    columns[columns < 0] += total
    return columns


def to_mat(rows: sp.csr_array, ranks: Ranks, width: int | None = None) -> Any:
    """As `assemble`, from rotated columns."""
    total, start = rows.shape[1], ranks.start(rows.shape[0] if width is None else width)
    arrays = rows.data, rotated(rows.indices, total - start, total), rows.indptr
    return assemble(sp.csr_array(arrays, shape=rows.shape), ranks.for_petsc, width)


def from_mat(mat: Any, destroy: bool = False) -> sp.csr_array:
    """This rank's rows, with rotated columns, whose indices are int32 where they fit."""
    pointers, columns, values = mat.getValuesCSR()
    start, total = mat.getOwnershipRangeColumn()[0], mat.getSize()[1]
    if destroy:
        mat.destroy()
    index = np.int32 if max(total, len(values)) < 2**31 else np.int64
    columns = rotated(columns, start, total).astype(index, copy=False)
    return sp.csr_array((values, columns, pointers.astype(index)), (len(pointers) - 1, total))


def product(mat: Any, v: np.ndarray, transposed: bool = False) -> np.ndarray:
    """This rank's part of the product of any Mat, or of its transpose, with a vector."""
    source, target = mat.createVecs()[:: -1 if transposed else 1]
    source.setArray(v)
    (mat.multTranspose if transposed else mat.mult)(source, target)
    result = target.getArray().copy()
    source.destroy()
    target.destroy()
    return result


class VectorMap:
    """Applies a PETSc operation ``(x, y)`` to NumPy arrays, without copies."""

    def __init__(self, mat: Any) -> None:
        self._source, self._target = mat.createVecs()

    def __call__(self, operation: Callable[[Any, Any], None], v: np.ndarray) -> np.ndarray:
        given, result = np.require(v, float, ["C", "W"]), np.empty(len(v))
        self._source.placeArray(given)
        self._target.placeArray(result)
        try:
            operation(self._source, self._target)
        finally:
            self._source.resetArray()
            self._target.resetArray()
        return result


class DistributedMatrix(LinearOperator):
    """Maps this rank's part of a vector to its part of the product. Products are collective."""

    def __init__(self, rows: sp.csr_array, space: DistributedSpace) -> None:
        super().__init__(float, (space.size, space.size))
        self.local_rows, self._space = rows, space

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        if v.ndim == 2:
            return np.array([self @ column for column in v.T]).T
        if v.dtype.kind == "c":
            return self @ v.real + 1j * (self @ v.imag)
        mat, apply = self._assembled
        return apply(mat.mult, v)

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self @ v.ravel()

    def __neg__(self) -> "DistributedMatrix":
        return DistributedMatrix(-self.local_rows, self._space)

    def __abs__(self) -> "DistributedMatrix":
        return DistributedMatrix(abs(self.local_rows), self._space)

    def diagonal(self) -> np.ndarray:
        return self.local_rows.diagonal(self._space.start)

    @property
    def nonfinite_entry(self) -> tuple[int, int] | None:
        """The global row and column of the first entry that is not finite. It is collective."""
        entry = first_nonfinite(self.local_rows)
        return self._space.ranks.first_value(entry and (self._space.start + entry[0], entry[1]))

    @cached_property
    def _assembled(self) -> tuple[Any, VectorMap]:
        mat = assemble(self.local_rows, self._space.ranks.for_petsc)
        return mat, VectorMap(mat)
