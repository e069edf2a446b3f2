"""Products with a constant matrix, of whose rows each thread takes a block."""

import numpy as np
import scipy.sparse as sp

from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.runtime.ranges import for_each, row_ranges, with_end


class RowBlocks:
    """SciPy's product releases the GIL, so this needs no compiler."""

    def __init__(self, matrix: Matrix, threads: int = 1) -> None:
        self.matrix = matrix
        self._blocks: list[tuple[slice, sp.csr_array]] = []
        if threads > 1 and isinstance(matrix, sp.csr_array):
            ranges = row_ranges(matrix.shape[0], matrix.nnz, threads)
            self._blocks = [(rows, _view(matrix, rows)) for rows in ranges if len(ranges) > 1]

    def times(self, x: np.ndarray, term: np.ndarray | None) -> np.ndarray:
        """``matrix @ x``, plus the vector `term` if there is one."""
        if not self._blocks:
            return self.matrix @ x if term is None else self.matrix @ x + term
        out = np.empty(self.matrix.shape[0])

        def fill(block: tuple[slice, sp.csr_array]) -> None:
            rows, matrix = block
            np.add(matrix @ x, 0.0 if term is None else term[rows], out=out[rows])

        for_each(fill, self._blocks)
        return out


def _view(matrix: sp.csr_array, rows: slice) -> sp.csr_array:
    """The rows on the matrix's own entries, which SciPy's slicing and constructor would copy."""
    starts = matrix.indptr[with_end(rows)]
    entries = slice(starts[0], starts[-1])
    block = sp.csr_array((len(starts) - 1, matrix.shape[1]))
    block.data, block.indices = matrix.data[entries], matrix.indices[entries]
    block.indptr = starts - starts[0]
    return block
