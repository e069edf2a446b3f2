"""One face for scikit-sparse 0.4 and 0.5, whose CHOLMOD interfaces share no call."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.base import SingularShift

_HOW_TO_INSTALL = (
    'linear_solver="cholmod" needs scikit-sparse, which is built against SuiteSparse. Install '
    "that first (apt install libsuitesparse-dev, or brew install suite-sparse), then "
    'pip install scikit-sparse; with SuiteSparse before 7.4, pip install "scikit-sparse<0.5". '
    'Or use linear_solver="lu", which needs nothing more.'
)


def load() -> ModuleType:
    """Import ``sksparse.cholmod``, or say how to get it."""
    try:
        return import_module("sksparse.cholmod")
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy
        raise ImportError(f"{_HOW_TO_INSTALL} ({error})") from error


def available() -> bool:
    """Whether scikit-sparse is installed and loads."""
    try:
        load()
    except ImportError:
        return False
    return True


class Analysis:
    """The ordering and symbolic factor of a symmetric pattern that holds both triangles.

    The versions read different triangles by default, so both always get the whole matrix.
    """

    def __init__(self, pattern: sp.csr_array, supernodal: bool) -> None:
        self._cholmod = cholmod = load()
        self._pattern = pattern
        self._is_old = hasattr(cholmod, "analyze")
        matrix = self._matrix(np.ones(pattern.nnz))
        if self._is_old:
            mode = "supernodal" if supernodal else "simplicial"
            self._symbolic = cholmod.analyze(matrix, mode=mode)
        else:  # 0.5 turns every factor simplicial afterwards, so the mode costs the solves nothing
            mode = "auto" if supernodal else "simplicial"
            self._symbolic = cholmod.CholeskyFactor(matrix, supernodal_mode=mode)

    def factor(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Factor a matrix with a unit diagonal, and return its solve for one or several columns.

        Raises `SingularShift` unless the matrix is positive definite to working precision.
        """
        cholmod, matrix = self._cholmod, self._matrix(values)
        try:
            if self._is_old:
                factor = self._symbolic.cholesky(matrix)
                # Its simplicial LDLᵀ takes negative pivots without complaint.
                least_pivot, solve = factor.D().min(), factor.solve_A
            else:
                factor = self._symbolic.copy().factorize(matrix, ldl=False)
                least_pivot, solve = factor.rcond, factor.solve
        except cholmod.CholmodNotPositiveDefiniteError:
            raise SingularShift from None
        except (MemoryError, cholmod.CholmodError) as error:
            if not any(kind in type(error).__name__ for kind in ("Memory", "Large", "Overflow")):
                raise
            raise MemoryError(f'linear_solver="cholmod" ran out of memory ({error}).') from None
        if not least_pivot > matrix.shape[0] * np.finfo(float).eps:
            raise SingularShift
        return solve

    def _matrix(self, values: np.ndarray) -> sp.csc_array:
        # By symmetry the rows serve as columns.
        pattern = self._pattern
        return sp.csc_array((values, pattern.indices, pattern.indptr), pattern.shape)
