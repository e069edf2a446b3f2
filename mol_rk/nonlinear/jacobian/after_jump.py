"""Whether a Jacobian, and so its factors, can be kept after the state or the inputs have jumped."""

import numpy as np

from mol_rk.jacobian.check.comparison import disagrees
from mol_rk.jacobian.differences.quotient import change_of
from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.problem.calls.probing import probe
from mol_rk.problem.system import System

# The move is this share of each component. A larger one meets more of the curvature of `fun`, and a
# smaller one more of its rounding; either leads to a needless renewal.
_OF_STATE = 1e-6
# This share of `atol` is added, so that a component at zero moves too.
_OF_ATOL = 1e-3
# A row may be off by this share of its σ M, which bounds what Newton's rate loses. More keeps more
# factors, and slows Newton's iteration.
_OF_SHIFTED_MASS = 0.05
# It may also be off by this share of its diagonal entry, for the error of the differences.
_OF_JACOBIAN = 1e-3


def still_serves(system: System, matrix: IterationMatrix, t: float, y: np.ndarray) -> bool:
    """Compare the Jacobian with `fun` along one random direction, row by row, in two calls."""
    if matrix.source.constant or system.mass.varies or not matrix.shifts:
        return matrix.source.constant
    space, jac = system.space, matrix.jac
    v = _OF_STATE * np.abs(y) + _OF_ATOL * np.nan_to_num(space.atol, posinf=0.0)
    v = np.copysign(v * np.random.default_rng(0).uniform(0.1, 1.0, space.size), y)
    measured = change_of(system.function.consume, t, y, probe(system.function, t, y))(v)
    allowed = _OF_SHIFTED_MASS * min(map(abs, matrix.shifts)) * np.abs(system.mass.diagonal * v)
    allowed += _OF_JACOBIAN * np.abs(jac.diagonal() * v if hasattr(jac, "diagonal") else measured)
    return not space.any(bool(disagrees(jac @ v, measured, allowed).any()))
