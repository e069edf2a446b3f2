"""What the solvers on LAPACK share."""

from typing import Any

from scipy.linalg import lapack

from mol_rk.linalg.base import SingularShift

GENERAL = (lapack.dgetrf, lapack.dgetrs), (lapack.zgetrf, lapack.zgetrs)
BANDED = (lapack.dgbtrf, lapack.dgbtrs), (lapack.zgbtrf, lapack.zgbtrs)


def factored(routines: Any, matrix: Any, *sizes: int) -> tuple[Any, Any, Any]:
    """The routine that solves with `matrix`, its factors and its pivots. `matrix` is used up."""
    factor, solve = routines[matrix.dtype.kind == "c"]
    lu, pivots, info = factor(matrix, *sizes, overwrite_ab=1) if sizes else factor(matrix, 1)
    if info:
        raise SingularShift
    return solve, lu, pivots
