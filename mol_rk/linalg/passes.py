"""The passes over the stages that lie between two solves, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mol_rk.problem.matrix.matrices import Matrix


class Passes:
    """A solver that has loaded the compiler offers a subclass, whose kernels also use threads.

    All arrays are real, and each of their rows is contiguous.
    """

    def combine(self, weights: np.ndarray, rows: np.ndarray, out: Any = None) -> np.ndarray:
        """``weights @ rows``, for one row of weights or several. `out` is not among the `rows`."""
        return combine(weights, rows, out)

    def product(
        self,
        matrix: Matrix,
        x: np.ndarray,
        term: np.ndarray | None,
        out: np.ndarray,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        """``out = matrix @ (base + x) + term``, where None is zero. `out` is none of the others."""
        image = matrix @ (x if base is None else np.add(base, x, out=out))
        return np.add(image, 0.0 if term is None else term, out=out)

    def scaled_difference(
        self, a: np.ndarray, b: np.ndarray, scale: np.ndarray, out: np.ndarray
    ) -> None:
        """``out = scale · (a − b)``, row by row. `out` may be float32, and `b` is used up."""
        np.multiply(np.subtract(a, b, out=b), scale, out, casting="same_kind")

    def add_scaled(self, rows: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
        """``out += scale · rows``. The `rows` may be float32."""
        out += scale * rows


def combine(weights: np.ndarray, rows: np.ndarray, out: Any = None) -> np.ndarray:
    """``weights @ rows``. `dot` is much quicker to call, but would copy rows that are padded."""
    return weights.dot(rows, out) if rows.flags.c_contiguous else np.matmul(weights, rows, out)


def by_parts(apply: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
    """Apply the user's real operator, which may spoil its argument, to a vector of any type."""
    if v.dtype.kind != "c":
        return np.array(apply(v.copy()), dtype=float).ravel()
    return by_parts(apply, v.real) + 1j * by_parts(apply, v.imag)
