"""Refuses a system that leaves a constant free, as in a pressure between closed walls.

``σ M − J`` is then singular for every σ. Rounding usually hides that from the factorisation, and
the constant grows until it swallows the differences that drive the flow.
"""

from collections.abc import Callable

import numpy as np

from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.failures import RunFailure, StepFailure
from mol_rk.problem.norm import Norm
from mol_rk.problem.system import System

# A singular matrix has no solution for a random right-hand side, so an iterative solver cannot
# reach this accuracy. A lower value costs iterations at every start.
_SOLVE_RTOL = 1e-4
# Entries below this share of the largest are no part of a null vector.
_NEGLIGIBLE = 1e-6
# A row of J whose terms cancel to this share may be blind to a vector, and `fun` is asked. It lies
# above the error of a Jacobian by differences.
_SUSPECT = 1e-3
# A row whose terms cancel to this share is blind. A higher value refuses a constant that is only
# weakly held, and a lower one lets the rounding of `fun` pass for a hold.
_BLIND = 1e-13
# The constant is changed by these multiples of its size, since a hold may be nonlinear.
_CHANGES = (1.0, -1e3, 1e6)
# The size of a row's terms is the sum over so many random vectors, which seldom all cancel.
_SAMPLES = 3

PIN = "pin it by replacing one of its constraints with a fixed value, such as 0 = p[0]"


def require_no_free_constant(
    system: System, matrix: IterationMatrix, t: float, y: np.ndarray, norm: Norm, shift: float
) -> None:
    """Find a null vector by one step of inverse iteration, and raise if `fun` confirms it."""
    space = system.space
    try:
        matrix.set_shifts([shift], norm, None)
        x = matrix.solve(0, _terms(matrix.jac.__matmul__, norm.sizes()), _SOLVE_RTOL, norm)
    except StepFailure as failure:
        advice = (
            f"If a pressure or a potential has a free constant, {PIN}. The system must have "
            "index 1 or 2, and `linear_solver` must suit it"
        )
        raise RunFailure(
            f"`mass` is singular, and the constraints cannot be solved ({failure}). "
            f"{matrix.source.fault(t, y) or advice}"
        ) from None
    if not 0 < (largest := space.max(np.abs(x).max(initial=0.0))) < np.inf:
        return
    x = x / largest
    # Rounded to 0 and ±1, a constant is exact although J is not.
    for v in np.round(x), x * (np.abs(x) > _NEGLIGIBLE):
        if _is_free(system, matrix, t, y, v, norm):
            index = system.transform.component(space.locate(np.abs(v)))
            count = int(space.sum(np.count_nonzero(v)))
            raise RunFailure(
                f"the system has a free constant: no equation changes if component {index} is "
                f"shifted together with {count - 1} others. A pressure needs one fixed value, and "
                f"so does a potential: {PIN}"
            )


def _is_free(
    system: System, matrix: IterationMatrix, t: float, y: np.ndarray, v: np.ndarray, norm: Norm
) -> bool:
    space, times_jac = system.space, matrix.jac.__matmul__
    for product, share in (system.mass.apply, _BLIND), (times_jac, _SUSPECT):
        if space.any(np.any(np.abs(product(v)) > share * _terms(product, v))):
            return False
    f, size = system.function(t, y), space.max(np.max(np.abs(v) * (np.abs(y) + norm.sizes())))
    for multiple in _CHANGES:
        moved = y + multiple * size * v
        rounding = _BLIND * (np.abs(f) + _terms(times_jac, np.abs(y) + np.abs(moved)))
        if space.any(not np.all(np.abs(probe(system.function, t, moved) - f) <= rounding)):
            return False
    return True


def _terms(product: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
    """About ``|A| |v|``, from products with ``A`` alone."""
    factors = np.random.default_rng(0).normal(size=(_SAMPLES, len(v)))
    return np.sum([np.abs(product(factor * v)) for factor in factors], axis=0)
