"""Differences of the sparse part of a Jacobian whose dense rows read a few sums.

A colour moves many columns at once, and so changes a mean by a large share of a move. Plain
differences would book that on the row's entry of that colour. Here the change of the sums is read
off a few reference rows, whose own columns stay still, and is taken out of all dense rows.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mol_rk.jacobian.differences.coloured import DifferenceJacobian
from mol_rk.problem.calls.probing import Function, probe
from mol_rk.problem.matrix.matrices import Matrix
from mol_rk.structure.colouring import ColouredPattern
from mol_rk.structure.sparsity.binary_coding import LONG_COLUMN
from mol_rk.structure.sparsity.dense_rows import FEW_ROWS, MOST_RANK
from mol_rk.structure.sparsity.dependence import Experiment, Neighbourhood

# A sum counts if it is at least this share of the strongest. Less would count rounding as a sum.
_WEAKEST_SUM = 1e-5
# The weights are measured again once they are off by this share, which is left in the entries.
_DRIFT = 1e-5
# Unknowns near zero take steps this many times longer than usual, because their rows also carry the
# rounding of the reference rows. Longer ones see more curvature.
_LONGER_STEPS = 2.0**10


class SparsePartJacobian:
    """As `DifferenceJacobian`, for a `pattern` that leaves out what `dense_rows` read in sums."""

    def __init__(self, fun: Function, pattern: ColouredPattern, dense_rows: np.ndarray) -> None:
        self._part = _WithoutSums(fun, pattern.matrix, dense_rows)
        self._differences = DifferenceJacobian(self._part, pattern)

    def __call__(self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray) -> Matrix:
        self._part.centre(t, y, f, typical)
        return self._differences(t, y, f, _LONGER_STEPS * typical)

    def forward(self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray) -> Matrix:
        self._part.centre(t, y, f, typical)
        return self._differences.forward(t, y, f, typical)

    @property
    def calls(self) -> int:
        """Of `fun`, for the last Jacobian."""
        return self._part.calls


class _WithoutSums:
    """A function whose Jacobian, at the state last given to `centre`, is the sparse part."""

    def __init__(self, fun: Function, pattern: sp.csr_array, dense_rows: np.ndarray) -> None:
        self._uncounted, self._dense_rows, self.calls = fun, dense_rows, 0
        self._pattern, self._readers = pattern, sp.csr_array(pattern.T)
        self._y = self._f = np.empty(0)
        # Each dense row changes by its weights times the changes of the reference rows.
        few = dense_rows if dense_rows.size <= FEW_ROWS else dense_rows[:0]
        self._references, self._weights = few, np.eye(dense_rows.size, few.size)
        self._held = np.unique(pattern[few].indices)
        self._test_move: np.ndarray | None = None

    def centre(self, t: float, y: np.ndarray, f: np.ndarray, typical: np.ndarray) -> None:
        """Measure how the sums enter the rows at `y`, where `fun` is `f`, if that has changed."""
        self._y, self._f, self.calls = y, f, 0
        with np.errstate(all="ignore"):
            if self._dense_rows.size <= FEW_ROWS or self._weights_hold(t):
                return
            around = Neighbourhood(self._fun, t, y, typical)
            experiment = around.at(t)
            if experiment is None:
                return
            responses, columns = self._responses_to_sums(experiment, around.rng)
        chosen, self._weights = _interpolation(responses)
        self._references = self._dense_rows[chosen]
        self._held = np.unique(self._pattern[self._references].indices)
        self._test_move = np.zeros(y.size)
        self._test_move[columns] = experiment.move[columns]
        self._test_move[self._held] = 0.0

    def __call__(self, t: float, state: np.ndarray) -> np.ndarray:
        y, f, held, readers = self._y, self._f, self._held, self._readers
        rest = state.copy()
        rest[held] = y[held]
        value = self._fun(t, rest) if (rest != y).any() else f.copy()
        value[self._dense_rows] -= self._weights @ (value[self._references] - f[self._references])
        # One column alone changes the sums only by its own part of the Jacobian.
        for column in held[state[held] != y[held]]:
            alone = y.copy()
            alone[column] = state[column]
            rows = readers.indices[readers.indptr[column] : readers.indptr[column + 1]]
            value[rows] += self._fun(t, alone)[rows] - f[rows]
        return value

    def _fun(self, t: float, state: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self._uncounted(t, state)

    def _weights_hold(self, t: float) -> bool:
        if self._test_move is None:
            return False
        rows = self._dense_rows
        change = probe(self._fun, t, self._y + self._test_move) - self._f
        expected = self._weights @ change[self._references]
        direct = (self._pattern @ (self._test_move != 0))[rows]
        return bool((direct | (np.abs(change[rows] - expected) <= _DRIFT * np.abs(expected))).all())

    def _responses_to_sums(
        self, experiment: Experiment, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of the dense rows under a few moves, without direct couplings.

        No row reads both of two thin sets of columns. So where one set is read directly, the
        other stands in for it. The columns of one set come back too.
        """
        n, pattern, rows = experiment.size, self._pattern, self._dense_rows
        usable = np.flatnonzero(np.diff(self._readers.indptr) < LONG_COLUMN)
        # A column shares a row with fewer than d² others, so half stay free for the second set.
        size = max(MOST_RANK, int(n / (2 + 2 * (pattern.nnz / n) ** 2)))
        responses, direct = [], []
        for _ in range(2):
            columns = rng.permutation(usable)[:size]
            moved = np.zeros(n, dtype=bool)
            moved[columns] = True
            reads = pattern @ moved
            usable = usable[~(self._readers @ reads)[usable]]
            shares = rng.random((MOST_RANK, columns.size)) ** 4
            responses.append(np.transpose([experiment.change(columns, s)[rows] for s in shares]))
            direct.append(reads[rows])
        first, second = np.nan_to_num(responses, posinf=0.0, neginf=0.0)
        both = ~(direct[0] | direct[1])
        scale = _row_sizes(second[both])
        link = np.linalg.lstsq(second[both] / scale, first[both] / scale, _WEAKEST_SUM)[0]
        first[direct[0]] = second[direct[0]] @ link
        return first, columns


def _interpolation(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows that span all of `responses`. Returns them, and each row's weights on them."""
    # Rows have unlike units, but one that is nearly zero would magnify its rounding.
    sizes = _row_sizes(responses)
    scaled = responses / np.sqrt(sizes) / np.sqrt(sizes.max())
    r, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
    pivots = np.abs(r.diagonal())
    chosen = order[: np.count_nonzero(pivots > _WEAKEST_SUM * pivots[0])]
    basis = responses[chosen] / sizes[chosen]
    return chosen, responses @ np.linalg.pinv(basis) / sizes[chosen].T


def _row_sizes(matrix: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
