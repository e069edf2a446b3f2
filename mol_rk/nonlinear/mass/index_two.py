"""Finds and starts the unknowns of index 2, such as the pressure of an incompressible flow."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.nonlinear.mass.consistent_start import (
    CONVERGED,
    MOST_ITERATIONS,
    SOLVE_RTOL,
    fastest_rate,
)
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.diagnostics import require_finite
from mol_rk.problem.failures import DomainError, RunFailure, StepFailure
from mol_rk.problem.norm import error_norm
from mol_rk.problem.system import System

_OFFSET = 1e-3  # of each component, to a second state at which no entry vanishes by accident
# How far the shift lies above the fastest rate. The error in the unknowns of index 2 goes as its
# inverse, and their rounding error as itself.
_SEPARATION = EPS**-0.5
_TIME_INCREMENT = EPS**0.5  # of the span, for the derivative of the constraints


def find_index_two(
    system: System, matrix: IterationMatrix, t: float, y: np.ndarray
) -> np.ndarray | None:
    """Mark the algebraic unknowns that only the derivatives of the constraints determine.

    Returns None if there are none, or if the structure shows an index above 2.
    """
    if system.space.distributed or isinstance(matrix.jac, LinearOperator):
        return None
    mass, jac = abs(system.mass.as_csr()), abs(sp.csr_array(matrix.jac))
    if _by_structure(mass, jac) is None:
        return None
    if not matrix.source.constant:
        sizes = np.where(y == 0, error_norm(system.space, y).sizes(), y)
        offset = _OFFSET * np.random.default_rng(0).uniform(0.5, 1, len(y)) * sizes
        try:
            jac = jac + abs(sp.csr_array(matrix.source(t, y + offset)))
        except StepFailure:
            return None
    return _by_structure(mass, jac)


def _by_structure(mass: sp.csr_array, jac: sp.csr_array) -> np.ndarray | None:
    """The underdetermined part of the algebraic block, in the sense of Dulmage and Mendelsohn."""
    from scipy.sparse.csgraph import maximum_bipartite_matching, structural_rank

    constraints, algebraic = mass.sum(axis=1) == 0, mass.sum(axis=0) == 0
    block = _pattern(jac[constraints][:, algebraic])
    if 0 in block.shape:
        return None
    partner = maximum_bipartite_matching(block, perm_type="column")
    matched = partner >= 0
    free = np.ones(block.shape[1], bool)
    free[partner[matched]] = False
    # An unknown is undetermined too if its own constraint reads one that is.
    while not free[reached := partner[matched & (block @ free)]].all():
        free[reached] = True
    if not free.any():
        return None
    # With the constraints differentiated once, the equations must determine y' and these unknowns.
    rows, columns = sp.diags_array(1.0 * constraints), sp.diags_array(1.0 * algebraic)
    if structural_rank(_pattern(mass + rows @ jac + jac @ columns)) < len(algebraic):
        return None
    marks = np.zeros(len(algebraic), bool)
    marks[np.flatnonzero(algebraic)[free]] = True
    return marks


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The nonzero entries, with the 32-bit indices that SciPy's graph routines need."""
    marks = sp.csr_array(matrix != 0)
    structure = marks.indices.astype(np.int32), marks.indptr.astype(np.int32)
    return sp.csr_array((marks.data, *structure), marks.shape)


def start_index_two(
    system: System, matrix: IterationMatrix, marks: np.ndarray, t: float, y: np.ndarray, span: float
) -> np.ndarray:
    """Return the state that meets the constraints and their derivatives.

    Each iteration first projects the other unknowns onto the constraints, as an impulse of the
    marked ones would. It then takes the marked ones from a very short step of backward Euler.
    """
    space, function = system.space, system.function
    constraints, previous = abs(system.mass.as_csr()).sum(axis=1) == 0, math.inf
    dt = min(span, max(_TIME_INCREMENT * (span if span < math.inf else 1.0), 16 * math.ulp(t)))
    cause = "Newton's iteration does not converge"
    try:
        for iteration in range(MOST_ITERATIONS):
            norm = error_norm(space, y)
            if iteration:
                matrix.renew(t, y)
            shift = _SEPARATION * (max(fastest_rate(system, matrix, norm), 1 / span) or 1.0)
            matrix.set_shifts([shift], norm, None)
            new = y + ~marks * matrix.solve(0, constraints * function(t, y), SOLVE_RTOL, norm)
            f = function(t, new)
            require_finite(system, t, f)
            f += constraints * (function(t + dt, new) - f) / (dt * shift)
            new += marks * matrix.solve(0, f, SOLVE_RTOL, norm)
            norm = error_norm(space, y, new)
            size, projected, y = norm(new - y), norm(~marks * (new - y)), new
            # Once the constraints hold, a change that no longer shrinks is rounding.
            if size <= CONVERGED or (projected <= CONVERGED and size >= previous):
                return y
            previous = size
    except DomainError:
        raise
    except StepFailure as failure:
        cause = str(failure)
    advice = "Each constraint must be independent of the others: a pressure needs one fixed value"
    raise RunFailure(
        "`mass` is singular and the system has index 2, but no state near the one given meets the "
        f"constraints ({cause}). {matrix.source.fault(t, y) or advice}"
    )
