"""What the solvers on LAPACK share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mol_rk.linalg.base import SingularShift
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.problem.norm import Norm

GENERAL = (lapack.dgetrf, lapack.dgetrs), (lapack.zgetrf, lapack.zgetrs)
_BANDED = (lapack.dgbtrf, lapack.dgbtrs), (lapack.zgbtrf, lapack.zgbtrs)
_TRIDIAGONAL = (lapack.dgttrf, lapack.dgttrs), (lapack.zgttrf, lapack.zgttrs)


def factored(routines: Any, matrix: Any, *sizes: int) -> tuple[Any, Any, Any]:
    """The routine that solves with `matrix`, its factors and its pivots. `matrix` is used up."""
    factor, solve = routines[matrix.dtype.kind == "c"]
    lu, pivots, info = factor(matrix, *sizes, overwrite_ab=1) if sizes else factor(matrix, 1)
    if info:
        raise SingularShift
    return solve, lu, pivots


def band_solver(packed: np.ndarray, lower: int, upper: int) -> Callable[[np.ndarray], np.ndarray]:
    """`packed` is in LAPACK's band storage, and is used up."""
    solve, lu, pivots = factored(_BANDED, packed, lower, upper)
    return lambda rhs: solve(lu, lower, upper, rhs, pivots)[0]


def tridiagonal_solver(diagonals: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Column `i` of `diagonals` holds the three entries of row `i`."""
    factor, solve = _TRIDIAGONAL[diagonals.dtype.kind == "c"]
    *factors, info = factor(diagonals[0, 1:], diagonals[1], diagonals[2, :-1])
    if info:
        raise SingularShift
    return lambda rhs: solve(*factors, rhs)[0]


def row_scale(jac: Matrix, mass: Matrix, shift: complex, norm: Norm) -> np.ndarray:
    """Powers of two that equilibrate the rows of ``σ M − J``, with unknowns in tolerances.

    Pivots are chosen by size, so neither the units of the equations nor the sizes of the unknowns,
    which move by many orders during a run, may show in the matrix that is factored.
    """
    sizes = norm.sizes()
    return reciprocal_powers(abs(shift) * (abs(mass) @ sizes) + abs(jac) @ sizes)


def reciprocal_powers(sizes: np.ndarray) -> np.ndarray:
    """Powers of two near ``1 / sizes``, which scale without rounding."""
    return np.ldexp(1.0, -np.frexp(sizes)[1])
