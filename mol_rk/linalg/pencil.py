"""``J`` and ``M`` on one sparsity pattern that stays put while the user's flickers."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.linalg.base import UnsuitableSolver, require_int32_indices
from mol_rk.problem.matrix.mass import Mass
from mol_rk.problem.matrix.matrices import Matrix, as_csr, equal_arrays, row_indices


class Pencil:
    """The values `jac` and `mass` on the CSR `pattern`, which holds the diagonal.

    Sparse sums drop entries that happen to be zero, so a Jacobian's pattern changes from call to
    call. Keeping the union lets orderings, symbolic factors and hierarchies outlive that.
    """

    pattern: sp.csr_array
    jac: np.ndarray
    given_mass: Mass
    _mass_values: np.ndarray | None

    def __init__(self) -> None:
        self._seen: tuple[np.ndarray, np.ndarray] | None = None
        self._places: np.ndarray | None = None

    def update(self, jac: Matrix, mass: Mass) -> bool:
        """Take new values. Returns whether the pattern changed."""
        if isinstance(jac, LinearOperator):
            raise UnsuitableSolver(
                "This `linear_solver` needs the Jacobian's entries, which a LinearOperator does "
                'not give: pass `jac` as a matrix, or use linear_solver="krylov".'
            )
        matrix = as_csr(jac) if isinstance(jac, np.ndarray) else jac
        require_int32_indices(matrix.nnz)
        seen, self._seen = self._seen, (matrix.indptr, matrix.indices)
        changed = False
        if seen is not None and all(map(equal_arrays, seen, self._seen)):
            matrix.indptr, matrix.indices = self._seen = seen  # one copy of them is enough
        else:
            known = [] if seen is None or self.pattern.nnz > 3 * matrix.nnz else [self.pattern]
            union = _ones(matrix)
            if not _ones(matrix).diagonal().all():
                union = union + _ones(as_csr(sp.eye_array(mass.size)))
            for part in known if mass.is_diagonal else [*known, mass.as_csr()]:
                union = union + _ones(part)
            require_int32_indices(union.nnz)
            changed = not known or union.nnz != self.pattern.nnz
            if changed:
                self.pattern = _ones(union)
                self.given_mass, self._mass_values = mass, None
            self._places = self._locate(matrix)
        self.jac = self._spread(matrix.data, self._places)
        return changed

    @property
    def mass(self) -> np.ndarray:
        """Spread on demand: for a diagonal mass that is mostly zeros."""
        if self._mass_values is None:
            mass = self.given_mass
            if mass.is_diagonal:
                self._mass_values = self._spread(mass.diagonal, self.rows() == self.pattern.indices)
            else:
                self._mass_values = self._spread(mass.as_csr().data, self._locate(mass.as_csr()))
        return self._mass_values

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        pattern = self.pattern
        return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    def shifted(self, shift: complex) -> np.ndarray:
        """The values of ``shift M − J``."""
        return shift * self.mass - self.jac

    def rows(self) -> np.ndarray:
        return row_indices(self.pattern)

    def _locate(self, matrix: sp.csr_array) -> np.ndarray | None:
        if matrix.nnz == self.pattern.nnz:
            return None
        return np.flatnonzero((self.pattern + _ones(matrix)).data == 2)

    def _spread(self, values: np.ndarray, places: np.ndarray | None) -> np.ndarray:
        if places is None:
            return values
        spread = np.zeros(self.pattern.nnz)
        spread[places] = values
        return spread


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    data = np.ones(matrix.nnz, np.int8)
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
