"""What Newton's last correction shows of the Jacobian, without a further call of ``fun``."""

import numpy as np

from mol_rk.linalg.passes import Passes
from mol_rk.problem.matrix.matrices import Matrix

# A row has stalled if the Jacobian has misjudged its change by so many times that change. One that
# is ten times too large does so by nine. A lower number calls for more checks, which cost calls.
_STALLED = 2.0


class Secant:
    """From the iterate before the last to the solution, in the stage that ends the step."""

    def __init__(self) -> None:
        self._ends: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def begin(self, stage: np.ndarray, f: np.ndarray | None) -> None:
        """Note a `stage` that will be corrected in place, and `fun` there, if that is at hand."""
        self._ends = None if f is None else (stage.copy(), stage, f)

    def stalled_residual(self, jac: Matrix, f: np.ndarray, passes: Passes) -> np.ndarray | None:
        """The residual that ``J`` has failed to remove, in the rows in which it has removed little.

        `f` is `fun` at the corrected stage. What an inexact solve leaves is no part of this.
        """
        if self._ends is None:
            return None
        (before, after, f_before), self._ends = self._ends, None
        change, back = f - f_before, np.subtract(before, after, out=before)
        gap = passes.product(jac, back, change, np.empty(len(f)))
        np.abs(change, out=change)
        change *= _STALLED
        gap[np.abs(gap, out=back) <= change] = 0.0
        return gap
