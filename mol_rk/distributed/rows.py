"""One rank's rows of the user's matrices, checked and copied. Nothing here communicates."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.distributed.space import DistributedSpace
from mol_rk.problem.failures import WrongShape
from mol_rk.problem.matrix.matrices import as_csr, numeric_array


def local_rows(
    value: Any, space: DistributedSpace, name: str, block: bool = False, as_pattern: bool = False
) -> sp.csr_array:
    """Real CSR rows with global columns.

    With `block`, a diagonal or a square matrix is taken too, as acting on this rank's part alone.
    With `as_pattern`, each stored entry becomes 1, or for a complex state a block of ones.
    """
    start, size, total = (
        n // (1 + space.paired) for n in (space.start, space.size, space.global_size)
    )
    if hasattr(value, "getValuesCSR"):
        value = _rows_of_mat(value, start, size, name)
    elif isinstance(value, LinearOperator):
        raise TypeError(
            f"With `comm`, `{name}` cannot be a LinearOperator, since multigrid needs its entries: "
            "give this rank's rows as a sparse matrix, or a PETSc Mat."
        )
    elif not sp.issparse(value):
        value = numeric_array(value, name)
    if value.dtype.kind == "c" and not (space.paired or as_pattern):
        raise ValueError(f"`{name}` is complex but `y0` is real: give y0 a complex dtype.")
    if block and value.shape == (size,):
        diagonal = value.toarray() if sp.issparse(value) else value
        value = diagonal_rows(diagonal, start, total)
    elif block and value.shape == (size, size):
        value = widened(sp.csr_array(value), start, total)
    if value.shape != (size, total):
        raise WrongShape(
            f"`{name}` has shape {value.shape}, but this rank holds {size} of {total} unknowns: "
            f"it must be ({size}, {total}), the local rows with global columns."
        )
    if as_pattern:
        stored = sp.csr_array(value)
        value = sp.csr_array((np.ones(stored.nnz), stored.indices, stored.indptr), stored.shape)
        return as_csr(sp.kron(value, np.ones((2, 2)), "csr") if space.paired else value)
    if space.paired:
        value, turn = sp.csr_array(value), np.array([[0.0, -1.0], [1.0, 0.0]])
        parts = sp.kron(value.real, np.eye(2), "csr"), sp.kron(value.imag, turn, "csr")
        value = parts[0] + parts[1]
    return as_csr(value)


def diagonal_rows(diagonal: np.ndarray, start: int, total: int) -> sp.csr_array:
    """The rows from `start` on of a diagonal matrix of order `total`."""
    pointers = np.arange(len(diagonal) + 1, dtype=np.int32 if total < 2**31 else np.int64)
    return sp.csr_array((diagonal, pointers[:-1] + start, pointers), shape=(len(diagonal), total))


def widened(block: sp.csr_array, start: int, total: int) -> sp.csr_array:
    """The rows that hold a diagonal block and nothing else."""
    columns = block.indices.astype(np.int64) + start
    return sp.csr_array((block.data, columns, block.indptr), shape=(block.shape[0], total))


def _rows_of_mat(mat: Any, start: int, size: int, name: str) -> sp.csr_array:
    # A Mat that was never created cannot be asked anything, and "sbaij" stores one triangle.
    kind = str(mat.getType()) if mat else "empty"
    if "sbaij" in kind or not ("aij" in kind or "dense" in kind) or not mat.isAssembled():
        raise TypeError(
            f"`{name}` is a PETSc Mat of type {kind!r}. It must be assembled, and of a type that "
            "stores its rows, such as 'aij'."
        )
    first, end = mat.getOwnershipRange()
    if (first, end) != (start, start + size):
        raise WrongShape(
            f"`{name}` is a PETSc Mat that gives this rank the rows {first}:{end}, but its `y0` "
            f"is the part {start}:{start + size}. They must be the same."
        )
    pointers, columns, values = mat.getValuesCSR()
    return sp.csr_array((values, columns, pointers), shape=(size, mat.getSize()[1]))
