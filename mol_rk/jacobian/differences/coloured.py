"""The Jacobian from coloured differences."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp

from mol_rk.jacobian.differences.forward import ForwardDifferences
from mol_rk.jacobian.differences.groups import ColouredEntries
from mol_rk.jacobian.differences.increments import Slopes
from mol_rk.problem.calls.probing import Function, probe, slope_and_bend
from mol_rk.structure.colouring import ColouredPattern, band_pattern, canonical_pattern

# Numbers in the states that are built together, for a plain and for a vectorized `fun`. More save
# Python's overhead, and leave the cache.
_BLOCK, _BATCH_BLOCK = 2**15, 2**20


class DifferenceJacobian:
    """The Jacobian of `fun`: accurately from two to four calls a colour, or roughly from one.

    Parameters
    ----------
    fun : callable
        ``fun(t, y)``, returning a fresh float64 array.
    pattern : csr_array, ColouredPattern or None
        Where the Jacobian may have entries. None means everywhere.
    batch : callable, optional
        `fun` for the columns of an (n, k) array, used in its place.
    least_block : int
        The numbers that the states which are built together may hold, if more than usual.

    Attributes
    ----------
    calls : int
        The states at which `fun` was evaluated for the last Jacobian.
    """

    def __init__(
        self,
        fun: Function,
        pattern: sp.csr_array | ColouredPattern | None,
        batch: Callable[[float, np.ndarray], np.ndarray] | None = None,
        least_block: int = 0,
    ) -> None:
        self._fun, self._batch, self._dense = fun, batch, pattern is None
        self._block = max(least_block, _BLOCK if batch is None else _BATCH_BLOCK)
        self._forward: ForwardDifferences | None = None
        self.calls = 0
        if pattern is not None:
            self._use(pattern)

    def __call__(
        self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> sp.csr_array | np.ndarray:
        """Return the Jacobian at `y`, given ``f = fun(t, y)`` and the size that counts as zero.

        An entry for which `fun` is not finite on either side of `y` comes back as 0.
        """
        if self._dense and self._forward is None:
            self._use(band_pattern(y.size, y.size, y.size))
        entries, response, self.calls = self._entries, partial(self._response, t, y, f), 0

        def measure(step: np.ndarray, some: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
            near, far = entries.changes(response, step, (1, 2), some)
            return slope_and_bend(near, far, step.take(entries.columns[some]))

        values = np.empty(entries.rows.size)
        if values.size:
            with np.errstate(all="ignore"):
                slopes = Slopes(measure, entries.rows, entries.columns, y, f, typical)
                values[entries.place] = slopes.refined()
        self._forward = self._forward or ForwardDifferences(self._pattern, entries, self._block)
        self._forward.continue_from(values)
        return self._matrix(values)

    def forward(
        self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> sp.csr_array | np.ndarray:
        """As a call, but by forward differences once there is an earlier Jacobian to go by."""
        values, self.calls = None, 0
        if self._forward is not None:
            with np.errstate(all="ignore"):
                values = self._forward(partial(self._response, t, y, f), y, f, typical)
        return self(t, y, f, typical) if values is None else self._matrix(values)

    def _use(self, pattern: sp.csr_array | ColouredPattern) -> None:
        colours = None
        if isinstance(pattern, ColouredPattern):
            pattern, colours = pattern.matrix, pattern.colours
        self._pattern = canonical_pattern(pattern)
        self._entries = ColouredEntries(self._pattern, self._block, colours)

    def _matrix(self, values: np.ndarray) -> sp.csr_array | np.ndarray:
        pattern = self._pattern
        if self._dense:
            return values.reshape(pattern.shape)
        matrix = copy(pattern)  # the constructor's checks take as long as a small `fun`
        matrix.data = values
        matrix.indices, matrix.indptr = pattern.indices.copy(), pattern.indptr.copy()
        return matrix

    def _response(self, t: float, y: np.ndarray, f: np.ndarray, moves: np.ndarray) -> np.ndarray:
        self.calls += len(moves)
        if self._batch is not None:
            return probe(self._batch, t, (y + moves).T).T - f
        for move in moves:
            np.subtract(probe(self._fun, t, y + move), f, out=move)
        return moves
