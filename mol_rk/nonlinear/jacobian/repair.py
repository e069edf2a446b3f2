"""Looks for a fault in our own Jacobian when Newton's iteration is slow with a new one."""

import math

import numpy as np

from mol_rk.nonlinear.iteration_matrix import IterationMatrix
from mol_rk.problem.failures import StepFailure
from mol_rk.problem.norm import Norm

# The pattern is first checked after so many slow or failed iterations, and then at doubling gaps.
_FIRST_CHECK = 2
# The longest such gap. At kinks there is nothing to find, so a shorter one wastes calls of `fun`.
_LONGEST_GAP = 30


class JacobianRepair:
    """The pattern may miss entries, or forward differences may be too rough."""

    def __init__(self, matrix: IterationMatrix) -> None:
        self._matrix = matrix
        self._wait = self._gap = _FIRST_CHECK
        self._checks = 0

    def after_slow_iteration(self, t: float, y: np.ndarray, change: np.ndarray, norm: Norm) -> bool:
        """Returns whether a fault has been mended. `change` is about that of a step."""
        self._wait -= 1
        if self._wait:
            return False
        matrix = self._matrix
        self._wait = self._gap = min(2 * self._gap, _LONGEST_GAP)
        try:
            if matrix.source.mend(t, y):
                self._wait = self._gap = 1
                matrix.reuse.expire()
                return True
            # Accurate differences cost several times as much as that check, so they come seldom.
            self._checks += 1
            if self._checks == 1 or self._checks.bit_count() > 1:
                return False
            return matrix.refine(change if 0 < norm(change) < math.inf else norm.sizes(), norm)
        except StepFailure:
            return False
