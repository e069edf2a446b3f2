"""Forward differences of those entries of the Jacobian that vary."""

import numpy as np
import scipy.sparse as sp

from mol_rk.jacobian.differences.groups import ColouredEntries, Response
from mol_rk.jacobian.differences.increments import least_sizes, power_of_two
from mol_rk.problem.calls.probing import EPS
from mol_rk.problem.matrix.matrices import row_indices

_STEP = 2.0**-26  # of the component; the square root of EPS balances rounding and truncation
# A small component beside large terms gets a longer step, which leaves its diagonal entry the
# first share of rounding error. It is at most the second share of the component's size.
_ROUNDING, _LONGEST_STEP = 1e-6, 2.0**-10
# An entry counts as constant while it changes by less than the first share, beyond so many
# roundings of its row. Larger bounds save calls, and leave Newton's iteration a worse matrix.
_CONSTANT, _ROUNDINGS = 1e-5, 32
_WORTHWHILE = 0.7  # of the calls for all entries, which those for the varying ones must stay below


class ForwardDifferences:
    """Takes one call for each colour of the entries that have been seen to vary.

    Diffusion tends to stay constant, and the reactions of a point then need only one colour for
    each species. One more call checks that the other entries have indeed stayed as they were.
    Values are given and returned in the order of `pattern`.
    """

    _values: np.ndarray

    def __init__(self, pattern: sp.csr_array, entries: ColouredEntries, block: int) -> None:
        self._all, self._block = entries, block
        self._matrix = pattern.astype(float)  # work space for products
        self._rows, self._columns = row_indices(pattern), pattern.indices
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        n = pattern.shape[0]
        self._direction = np.random.default_rng(0).uniform(1, 2, n)
        # A reaction that is dormant at one point may wake there, so an entry is taken to vary if
        # any on its diagonal does. None stands for too many to be worth telling apart.
        self._varying_offsets: np.ndarray | None = np.zeros(2 * n, bool)
        self._varying: ColouredEntries | None = None
        self._varying_places = np.empty(0, np.intp)

    def continue_from(self, values: np.ndarray) -> None:
        """Take note of a Jacobian that was found otherwise."""
        self._values = values

    def __call__(
        self, response: Response, y: np.ndarray, f: np.ndarray, typical: np.ndarray
    ) -> np.ndarray | None:
        """The entries at `y`, or None if `fun` is not finite beside it."""
        magnitude, sizes = np.abs(y), np.abs(self._values)
        rounding = EPS * (np.abs(f) + self._product(sizes, magnitude))
        step = self._steps(magnitude, typical, rounding)
        step[y < 0] *= -1
        values = None
        if self._varying_offsets is not None:
            values = self._of_varying(response, step)
            if not self._explains(values, response, y, step, rounding):
                values = None
        if values is None:
            entries, values = self._all, np.empty_like(sizes)
            values[entries.place] = entries.changes(response, step)[0] / step.take(entries.columns)
            if not np.isfinite(values).all():
                return None
            if self._varying_offsets is not None:
                self._note_changes(values, np.abs(step), rounding)
        self._values = values
        return values

    def _steps(
        self, magnitude: np.ndarray, typical: np.ndarray, rounding: np.ndarray
    ) -> np.ndarray:
        size = np.maximum(magnitude, least_sizes(magnitude, typical))
        diagonal = np.zeros_like(size)
        diagonal[self._rows[self._diagonal]] = np.abs(self._values[self._diagonal])
        needed = np.where(diagonal > 0, rounding / (_ROUNDING * diagonal), 0.0)
        return power_of_two(np.clip(needed, _STEP * size, _LONGEST_STEP * size))

    def _of_varying(self, response: Response, step: np.ndarray) -> np.ndarray:
        if (entries := self._varying) is None:
            return self._values

        def unexplained(moves: np.ndarray) -> np.ndarray:
            known = [self._product(self._values, move) for move in moves]
            return response(moves) - known

        values = self._values.copy()
        changes = entries.changes(unexplained, step)[0]
        values[self._varying_places] += changes / step.take(entries.columns)
        return values

    def _explains(
        self,
        values: np.ndarray,
        response: Response,
        y: np.ndarray,
        step: np.ndarray,
        rounding: np.ndarray,
    ) -> bool:
        """Whether `values` predict the response to a random move, in every row."""
        move = (y + self._direction * step) - y
        allowed = _CONSTANT * self._product(np.abs(values), np.abs(move))
        allowed += _ROUNDINGS * rounding
        gap = self._product(values, move) - response(move[None])[0]
        return bool((np.abs(gap) <= allowed).all())

    def _note_changes(self, values: np.ndarray, length: np.ndarray, rounding: np.ndarray) -> None:
        """Add the entries that have changed to the varying ones."""
        assert self._varying_offsets is not None
        rows, columns, shape = self._rows, self._columns, self._matrix.shape
        noise = _ROUNDINGS * rounding.take(rows) / length.take(columns)
        changed = np.abs(values - self._values) > _CONSTANT * np.abs(values) + noise
        offsets = columns - rows
        known = self._varying_offsets
        if known[offsets[changed]].all() and self._varying is not None:
            self._varying_offsets = None  # the check fails for some other reason
            return
        known[offsets[changed]] = known[0] = True
        places = np.flatnonzero(known[offsets])
        lengths, most = np.bincount(rows[places], minlength=shape[0]), _WORTHWHILE * self._all.count
        if lengths.max() + 1 < most:
            structure = columns[places], np.r_[0, np.cumsum(lengths)]
            pattern = sp.csr_array((np.ones(places.size, bool), *structure), shape)
            self._varying = ColouredEntries(pattern, self._block)
            self._varying_places = places[self._varying.place]
            if self._varying.count + 1 < most:
                return
        self._varying_offsets = self._varying = None

    def _product(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        self._matrix.data = values
        return self._matrix @ v
