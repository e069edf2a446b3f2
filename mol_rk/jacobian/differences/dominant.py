"""Differences of a stencil in rows that also have a weak remainder."""

import numpy as np
import scipy.sparse as sp

from mol_rk.jacobian.differences.quotient import least_sizes, power_of_two
from mol_rk.problem.calls.probing import Function, probe
from mol_rk.structure.colouring import ColouredPattern

_STEP = 2.0**-26  # of the component, as for any forward difference
# Unknowns near zero take steps this many times longer than usual, because their entries also carry
# the remainder's response to the larger steps of others. Longer ones see more curvature.
_LONGER_STEPS = 2.0**10


class DominantJacobian:
    """Forward differences on `pattern`, at one call a colour.

    An entry also gets the remainder's entries of its colour. The steps have random signs, so that
    those mostly cancel.
    """

    def __init__(self, fun: Function, pattern: ColouredPattern) -> None:
        self._fun, self._pattern, self.calls = fun, pattern, pattern.count
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], pattern.matrix.shape[0])

    def __call__(self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray) -> sp.csr_array:
        """An entry for which `fun` is not finite comes back as 0."""
        magnitude, matrix = np.abs(y), self._pattern.matrix
        floor = _LONGER_STEPS * least_sizes(magnitude, typical)
        step = power_of_two(_STEP * np.maximum(magnitude, floor))
        outward = np.where(y < 0, -1.0, 1.0)
        step *= np.where(step < magnitude, self._signs, outward)
        values = np.empty(matrix.nnz)
        with np.errstate(all="ignore"):
            for columns, entries, rows in self._pattern.groups():
                if not np.isfinite(change := self._change(t, y, f, columns, step)).all():
                    # At an upper edge of the domain, only a step towards zero is safe.
                    inward = np.where(np.abs(step) < magnitude, -outward * np.abs(step), step)
                    step[columns] = inward[columns]
                    change = self._change(t, y, f, columns, step)
                values[entries] = change.take(rows)
            values /= step.take(matrix.indices)
        values[~np.isfinite(values)] = 0.0
        return sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)

    def _change(
        self, t: float, y: np.ndarray, f: np.ndarray, columns: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        moved = y.copy()
        moved[columns] += step[columns]
        return probe(self._fun, t, moved) - f

    forward = __call__
