"""Measures how well a cycle contracts, and wraps it in a Krylov method where that is poor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile

import numpy as np
import scipy.sparse as sp

from mol_rk.linalg.preconditioners.multigrid import algebra
from mol_rk.linalg.preconditioners.multigrid.domain import Domain
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import LANES, lane_array
from mol_rk.runtime.ranges import for_each, row_ranges, with_end

_KEPT = 6  # directions that a new one is made orthogonal to
_TRIALS = 3  # cycles that measure the contraction
_VECTOR_WORK = 2  # for each row of a sum or an inner product
_ROUNDING_SQUARED = 1e-10  # a squared error below this is float32's rounding, and is ignored


class Product:
    """Multiplies lanes by ``σ M − J``. A mass that is not diagonal has the pattern of ``J``."""

    def __init__(self, jac: sp.csr_array, mass: sp.csr_array, domain: Domain) -> None:
        self._jac, self._halo = domain.with_ghosts(jac)
        self._mass = mass
        self._mass_columns = (
            self._jac.indices if np.array_equal(mass.indptr, jac.indptr) else mass.indices
        )
        self._ranges = row_ranges(jac.shape[0], 2 * jac.nnz, domain.threads)
        size, length = self._halo.size, self._halo.length
        self._extended = lane_array(length, "f4") if length > size else None

    def __call__(self, shifts: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        kernel, jac, mass = compiled(algebra.apply, algebra.APPLY), self._jac, self._mass
        if self._extended is not None:
            self._extended[: len(x)], x = x, self._extended
        self._halo.fill(x)

        def multiply(rows: slice) -> None:
            matrix = jac.indptr[with_end(rows)], jac.indices, jac.data
            masses = mass.indptr[with_end(rows)], self._mass_columns, mass.data
            kernel(*matrix, *masses, shifts, x, out[rows])

        for_each(multiply, self._ranges)


@dataclass(frozen=True)
class Preconditioned:
    """The operator ``cycle ∘ (σ M − J)``, which would be the identity for a perfect cycle."""

    apply: Callable[[np.ndarray], np.ndarray]  # its result is work space
    weights: np.ndarray  # of the inner product
    domain: Domain

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        kernel = compiled(algebra.dot, algebra.DOT)

        def share(rows: slice) -> np.ndarray:
            out = np.empty((1, LANES))
            kernel(a[rows], b[rows], self.weights[rows], out)
            return out[0]

        return self.domain.sum(sum(for_each(share, self._ranges))).view(complex)

    def _add(self, factors: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        kernel = compiled(algebra.add, algebra.ADD)
        lanes = factors.astype(np.complex64).view(np.float32)[None]
        for_each(lambda rows: kernel(lanes, x[rows], out[rows]), self._ranges)

    @cached_property
    def _ranges(self) -> list[slice]:
        size = len(self.weights)
        return row_ranges(size, _VECTOR_WORK * size, self.domain.threads)

    def contraction(self, error: np.ndarray) -> np.ndarray:
        """For each slot, the cycle's contraction once the fast modes have been removed.

        It is measured on a known error, since the size of the corrections would not reveal a mode
        that the cycle barely reduces. `error` is overwritten.
        """
        for trial in range(_TRIALS):
            if trial == _TRIALS - 1:
                before = self.dot(error, error).real
            self._add(-np.ones(LANES // 2), self.apply(error), error)
        after = self.dot(error, error).real
        return np.sqrt(after / (before + _ROUNDING_SQUARED * self.domain.sum(self.weights.sum())))

    def solve(
        self, first: np.ndarray, rtol: float, allows_more: Callable[[int], bool]
    ) -> tuple[np.ndarray, bool]:
        """Truncated GCR from the cycle's `first` answer. Also returns whether it converged."""
        residual, x = first.copy(), np.zeros_like(first)
        target = rtol**2 * self.dot(residual, residual).real.sum()
        kept: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for _ in takewhile(allows_more, count()):
            direction, image = residual.copy(), self.apply(residual).copy()
            for old_direction, old_image, inverse_square in kept:
                overlap = -inverse_square * self.dot(old_image, image)
                self._add(overlap, old_image, image)
                self._add(overlap, old_direction, direction)
            square = self.dot(image, image).real
            inverse_square = np.divide(1, square, out=np.zeros_like(square), where=square > 0)
            length = inverse_square * self.dot(image, residual)
            self._add(length, direction, x)
            self._add(-length, image, residual)
            left = self.dot(residual, residual).real.sum()
            if not left > target:
                x += residual
                return x, bool(left <= target)
            kept = [*kept[1 - _KEPT :], (direction, image, inverse_square)]
        return x, False
