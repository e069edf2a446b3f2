"""Restarted GMRES on blocks of lanes, in as few passes over memory as it can do with.

Each slot has its own coefficients. The basis is orthogonalised by classical Gram-Schmidt, and its
newest vector is stored only if the iteration goes on: till then Pythagoras gives its length.
"""

import math
from collections.abc import Callable

import numpy as np

from mol_rk.linalg.krylov.algebra import LaneAlgebra
from mol_rk.linalg.simd.vectors import SLOTS

# The most vectors in the basis. More save iterations with a poor preconditioner, and cost passes.
_RESTART = 14
# The blocks of work space: the solution at the last restart, the basis, and two results.
BLOCKS = _RESTART + 3
# The basis loses its orthogonality as the residual falls. So it is also begun anew when the squared
# residual has fallen to this multiple of the rounding of its entries.
_ROUNDINGS = 100.0
# The iteration stagnates if the squared residual keeps this share over `_PATIENCE` steps.
_STAGNATION = 0.95
# More steps let it cross a longer plateau, and delay the change to another solver.
_PATIENCE = 7
_ONES = np.ones((1, SLOTS))


class Arnoldi:
    """Solves ``B x = first`` from zero, or with `from_first` from ``x = first``.

    `operator` applies ``B``, and its result need last only until its next call. After each
    `advance`, `left` is the squared norm of the residual and `whole` about that of the solution.
    """

    def __init__(
        self,
        algebra: LaneAlgebra,
        blocks: np.ndarray,
        operator: Callable[[np.ndarray], np.ndarray],
        first: np.ndarray,
        from_first: bool,
    ) -> None:
        self._algebra, self._blocks, self._operator = algebra, blocks, operator
        self._basis, self._rounding = blocks[1 : _RESTART + 1], float(np.finfo(first.dtype).eps)
        self._history = [math.inf] * _PATIENCE
        self._has_start = self._lacks_residual = from_first
        squares = algebra.combine(_ONES, blocks[:0], first, blocks[0 if from_first else 1])
        self._start_squares = squares.sum() * from_first
        self._begin(squares)

    def advance(self) -> bool:
        """Apply the operator once. False means that the residual stagnates or is not finite."""
        algebra, blocks, basis, history = self._algebra, self._blocks, self._basis, self._history
        if len(history) > _PATIENCE and not history[-1] < _STAGNATION * history[-1 - _PATIENCE]:
            return False
        if self._lacks_residual:
            self._lacks_residual, image = False, self._operator(blocks[0])
            self._begin(algebra.combine(np.r_[_ONES, -_ONES], blocks[:1], image, basis[0]))
            return True
        count = len(self._y)
        if count == _RESTART or self.left < _ROUNDINGS * self._rounding * self._squares[0].sum():
            self._start_squares, self._has_start = self._solution(0 * _ONES, blocks[0]), True
            self._begin(self._residual(basis[0]))
        elif count:
            column = self._hessenberg[: count + 1, count - 1]
            multiples = np.concatenate([-column[:-1], _ONES]) * _inverse(column[-1].real)
            self._squares[count] = algebra.combine(
                multiples, basis[:count], self._image, basis[count]
            )
        self._extend(len(self._y) + 1)
        history.append(self.left)
        return True

    def solution(self, last_step: np.ndarray) -> tuple[np.ndarray, float]:
        """It plus `last_step` times its residual in each slot, and the squared norm of that."""
        return self._blocks[-1], self._solution(last_step, self._blocks[-1])

    def residual(self) -> np.ndarray:
        self._residual(self._blocks[-2])
        return self._blocks[-2]

    def _begin(self, squares: np.ndarray) -> None:
        """The first vector of the basis is the residual, which has these `squares`."""
        self._squares = np.tile(squares, (_RESTART + 1, 1))  # of the basis, or what they will be
        self._hessenberg = np.zeros((_RESTART + 1, _RESTART, SLOTS), complex)
        self._y, self._image = np.empty((0, SLOTS)), self._basis[0]
        self.left, self.whole = squares.sum(), self._start_squares

    def _extend(self, count: int) -> None:
        """Find the best solution in so many vectors of the basis."""
        basis, squares = self._basis[:count], self._squares[: count + 1]
        self._image = self._operator(basis[-1])
        products, inverses = self._algebra.products(basis, self._image), _inverse(squares)
        hessenberg, total = self._hessenberg[: count + 1, :count], products[-1].real
        hessenberg[:-1, -1] = products[:-1] * inverses[:-1]
        rest = total - (np.abs(hessenberg[:-1, -1]) ** 2 * squares[:-1]).sum(axis=0)
        hessenberg[-1, -1] = np.sqrt(np.maximum(rest, self._rounding * total) * inverses[-1])

        # The normal equations will do: the residual is found from y, however inexact that is.
        lengths = np.sqrt(squares * inverses[0])
        matrix = (hessenberg * lengths[:, None]).transpose(2, 0, 1)
        adjoint = matrix.conj().transpose(0, 2, 1)
        normal = adjoint @ matrix
        diagonal = np.einsum("sii->si", normal)
        diagonal += _ROUNDINGS * np.finfo(float).eps * diagonal + (diagonal == 0)
        y = np.linalg.solve(normal, adjoint[:, :, :1])
        gap = matrix @ y
        gap[:, 0] -= 1
        self._y = y[:, :, 0].T
        self.left = (np.abs(gap[:, :, 0]) ** 2).sum(axis=1) @ squares[0]
        self.whole = self._start_squares + (np.abs(self._y) ** 2 * squares[:-1]).sum()

    def _residual_multiples(self) -> np.ndarray:
        """Those of the basis, and then of the last image."""
        y, count = self._y, len(self._y)
        multiples = np.zeros((count + 1, SLOTS), complex)
        if count:
            multiples[:-1] = -(self._hessenberg[:count, : count - 1] * y[:-1]).sum(axis=1)
            multiples[-1] = -y[-1]
        multiples[0] += 1
        return multiples

    def _residual(self, out: np.ndarray) -> np.ndarray:
        basis = self._basis[: len(self._y)]
        return self._algebra.combine(self._residual_multiples(), basis, self._image, out)

    def _solution(self, last_step: np.ndarray, out: np.ndarray) -> float:
        multiples = np.concatenate([_ONES, last_step * self._residual_multiples()])
        multiples[1:-1] += self._y
        first = 0 if self._has_start else 1
        blocks = self._blocks[first : len(self._y) + 1]
        return self._algebra.combine(multiples[first:], blocks, self._image, out).sum()


def _inverse(values: np.ndarray) -> np.ndarray:
    """It is zero in a slot that holds nothing."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
