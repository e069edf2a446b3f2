"""Whether the sizes of a study include the stiffness at which errors are largest.

The largest error over all stiffness lies where hλ is about 1 to 10. A supremum over sizes that
skip this range is the error at one fixed stiffness, and its slope is not the B-order.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mol_rk.problem.calls.shaped import flat_diagonal
from mol_rk.problem.matrix.matrices import numeric_array
from mol_rk.studies.problem import Problem

# The values of hλ that a study must come near.
_CRITICAL = (1.0, 3.0, 10.0)
# One of the study's values of hλ is near another if it lies within this factor of it.
_NEAR = 2.0
# A larger system is taken to be a mesh, whose eigenvalues fill the range up to the largest.
_MOST_UNKNOWNS = 64
# The relative increment of the difference quotients. The eigenvalues are needed only roughly.
_INCREMENT = 1e-7


def spectrum(problem: Problem, options: Mapping[str, Any]) -> np.ndarray | None:
    """The moduli of the Jacobian's eigenvalues at the start; None for a mesh.

    The array is empty if they cannot be found.
    """
    shape, y0 = np.shape(problem.y0), np.ravel(problem.y0) * 1.0
    if y0.size > _MOST_UNKNOWNS:
        return None

    def slope(y: np.ndarray) -> np.ndarray:
        state = y.reshape((*shape, 1) if options.get("vectorized") else shape)
        return np.array(problem.fun(problem.t_span[0], state, *options.get("args") or ())).ravel()

    try:
        with np.errstate(all="ignore"):
            h, f0 = _INCREMENT * (np.abs(y0).max() or 1.0), slope(y0.copy())
            jac = np.column_stack([(slope(y0 + move) - f0) / h for move in h * np.eye(y0.size)])
            moduli = np.abs(scipy.linalg.eigvals(jac, _dense(problem.mass, shape)))
    except Exception:  # The runs themselves report what is wrong with the problem.
        return np.empty(0)
    return moduli[np.isfinite(moduli)]


def skips_critical_range(spectra: Iterable[np.ndarray | None], h: float) -> bool:
    """Whether some hλ from 1 to 10 is missing, although there is a stiffer eigenvalue."""
    given = list(spectra)
    known = [moduli for moduli in given if moduli is not None]
    if len(known) < len(given):
        return False
    z = h * np.concatenate([np.empty(0), *known])
    return any(
        (z > target).any() and not ((target / _NEAR <= z) & (z <= target * _NEAR)).any()
        for target in _CRITICAL
    )


def _dense(mass: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mass is None:
        return None
    matrix = numeric_array(
        mass.toarray() if sp.issparse(mass) else flat_diagonal(mass, shape), "mass"
    )
    return np.diag(matrix) if matrix.ndim == 1 else matrix
