"""Comparing a user's Jacobian with differences of ``fun``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from mol_rk.jacobian.check.claimed import ClaimedJacobian
from mol_rk.jacobian.check.report import JacobianReport, WrongEntry
from mol_rk.jacobian.check.slopes import Verdict, judge, scale_at_zero
from mol_rk.problem.calls.probing import slope_along
from mol_rk.problem.calls.shaped import on_vectors
from mol_rk.problem.transform import subscript

_HIDDEN = 2.0**10  # how far a constant that `fun` adds to an unknown may exceed the state
_NAMED = 3  # wrong entries in a report; locating each takes a bisection
_NAMING_CALLS = 24  # of `fun`, after which no further wrong entry is located
_DEFAULT_STEP = 2.0**-17  # about the cube root of the precision, where no better step is known
_ZERO_SIZE = 2.0**-10  # of the largest unknown: the size assumed for one that is zero
_LEAST_MOVE = 0.1  # of its size, so that every unknown takes part in a random direction
# The transpose fits if it leaves less than this share of the error, in this share of wrong rows.
_TRANSPOSE_ERROR, _TRANSPOSE_ROWS = 0.01, 0.9


def check_jacobian(
    fun: Callable[..., ArrayLike], jac: Any, t: float, y: ArrayLike, args: tuple | None = ()
) -> JacobianReport:
    """Compare a Jacobian with differences of `fun` at one point.

    All rows are compared at once along random directions, so a right Jacobian takes about 15 calls
    of `fun` at any size, and a wrong one up to about 100. An error shows if it exceeds about 1e-6
    of the terms in its row. Choose a `y` at which no term vanishes: one that is
    lost in the rounding of its row cannot be told from a mistake.

    Parameters
    ----------
    fun : callable
        The right-hand side, ``fun(t, y, *args)``.
    jac : array_like, sparse matrix, LinearOperator or callable
        The Jacobian, or a function ``jac(t, y, *args)`` that returns it.
    t : float
        The time.
    y : array_like
        The state, of any shape. If it is complex, `fun` must be complex differentiable.
    args : tuple, optional
        Further arguments of `fun` and `jac`.

    Returns
    -------
    JacobianReport
        `ok` tells whether they agree, and `worst` names wrong entries. Print it to read it.

    Raises
    ------
    ValueError
        If a shape is wrong, or `fun` is not finite at and around `y`.

    Examples
    --------
    >>> print(check_jacobian(lambda t, y: y**2, [[3.0]], 0.0, [3.0]))
    jac disagrees with fun in 1 row:
      jac[0, 0] is 3, but differences of fun give 6
    """
    state = np.array(y, dtype=complex if np.iscomplexobj(y) else float)
    if state.ndim == 0 or state.size == 0:
        raise ValueError(f"`y` must be a non-empty array, not of shape {state.shape}.")
    if not np.isfinite(state).all():
        index = subscript(int(np.isfinite(state).argmin()), state.shape)
        raise ValueError(f"`y` must be finite, but y[{index}] is not.")
    extra = () if args is None else tuple(args)
    if callable(jac) and not isinstance(jac, LinearOperator):
        jac = jac(t, state.copy(), *extra)
    claim = ClaimedJacobian(jac, state.size)
    flat = on_vectors(lambda t, y: fun(t, y, *extra), state.shape)
    with np.errstate(all="ignore"):
        return _Comparison(flat, claim, t, state.ravel()).report()


class _Comparison:
    def __init__(
        self, fun: Callable[..., ArrayLike], claim: ClaimedJacobian, t: float, y: np.ndarray
    ) -> None:
        self._user_fun, self._claim, self._t, self._y = fun, claim, t, y
        self._rng, self._calls = np.random.default_rng(0), 0
        self._f = f = self._fun(t, y.copy())
        if f.shape != y.shape:
            raise ValueError(f"`fun` must return shape {y.shape} to match `y`, not {f.shape}.")
        if not np.isfinite(f).all():
            raise ValueError(
                f"`fun` must be finite at `y`, but row {np.isfinite(f).argmin()} is not."
            )

    def _fun(self, t: float, y: np.ndarray) -> np.ndarray:
        self._calls += 1
        f = np.atleast_1d(np.asarray(self._user_fun(t, y)))
        return f.astype(np.result_type(f, float))

    def _slope(self, v: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        return slope_along(self._fun, self._t, self._y, self._f, v, step)

    def report(self) -> JacobianReport:
        claim, y = self._claim, self._y
        if (place := claim.first_non_finite()) is not None:
            v = np.where(y == 0, np.abs(y).max() or 1.0, -y)
            rows = int((~np.isfinite(claim.times(np.ones(y.size)))).sum())
            return JacobianReport(
                (self._entry(*place, v, _DEFAULT_STEP),), rows, False, self._calls
            )
        summands = claim.terms(y, self._rng)
        measurable = False
        for v in self._directions():
            claimed, terms = claim.times(v), claim.terms(v, self._rng)
            if not np.isfinite(claimed).all():
                raise ValueError("`jac` gives NaN or infinity when it multiplies a vector.")
            verdict = judge(self._fun, self._t, y, self._f, v, claimed, terms, summands)
            measurable |= verdict.measurable
            if verdict.rows.size:
                return self._explain(verdict, v, claimed, terms)
            # The short steps of tiny unknowns may be lost in a constant, as in (300 + y)⁴.
            summands = summands + _HIDDEN * terms * verdict.confirmed
        if not measurable:
            raise ValueError("`fun` is not finite next to `y`. Choose a `y` inside its domain.")
        return JacobianReport((), 0, False, self._calls)

    def _directions(self) -> Iterator[np.ndarray]:
        """Yield two directions: all unknowns at a common scale, then each at its own size."""
        y, magnitude = self._y, np.abs(self._y)
        scale = float(magnitude.max()) or scale_at_zero(
            self._fun, self._t, self._f, self._rng.uniform(_LEAST_MOVE, 1, y.size).astype(y.dtype)
        )
        # Large unknowns move towards zero and small ones away, which keeps them in their range.
        way = np.where((y.real < 0) ^ (magnitude > scale / 2), -1.0, 1.0)
        for size in (
            scale,
            np.where(magnitude > 0, magnitude, _ZERO_SIZE * scale if y.any() else scale),
        ):
            v = way * size * self._rng.uniform(_LEAST_MOVE, 1, y.size)
            yield v * np.exp(6j * self._rng.random(y.size)) if np.iscomplexobj(y) else v

    def _explain(
        self, verdict: Verdict, v: np.ndarray, claimed: np.ndarray, terms: np.ndarray
    ) -> JacobianReport:
        rows, measured = verdict.rows, verdict.measured
        error = np.abs(measured - claimed[rows])
        ranking = np.argsort(-error / np.maximum(terms[rows], np.abs(measured)), kind="stable")
        worst: list[WrongEntry] = []
        start = self._calls
        for k in ranking[:_NAMED]:
            if self._calls - start < _NAMING_CALLS:
                row, step = int(rows[k]), verdict.steps[k]
                column = self._wrong_column(row, v, step, measured[k] - claimed[row])
                worst.append(self._entry(row, column, v, step))
        matrix = self._claim.matrix
        transposed = matrix is not None and bool(
            np.mean(np.abs((v @ matrix)[rows] - measured) < _TRANSPOSE_ERROR * error)
            > _TRANSPOSE_ROWS
        )
        return JacobianReport(tuple(worst), rows.size, transposed, self._calls)

    def _wrong_column(self, row: int, v: np.ndarray, step: float, error: complex) -> int:
        """Bisect the columns, keeping the part that holds more of the row's error."""
        likely = self._claim.likely_columns(row, v.size)
        first, second = np.flatnonzero(likely), np.flatnonzero(~likely)
        while True:
            if second.size:
                part = np.zeros_like(v)
                part[first] = v[first]
                share = self._slope(part, step)[0][row] - self._claim.times(part)[row]
                if abs(share) < abs(error - share):
                    first, share = second, error - share
                error = share
            if first.size == 1:
                return int(first[0])
            first, second = np.array_split(first, 2)

    def _entry(self, row: int, column: int, v: np.ndarray, step: float) -> WrongEntry:
        unit = np.zeros_like(v)
        unit[column] = 1
        matrix = self._claim.matrix
        given = self._claim.times(unit)[row] if matrix is None else matrix[row, column]
        measured = self._slope(v * unit, step)[0][row] / v[column]
        return WrongEntry(row, column, given.item(), measured.item() + 0.0)
