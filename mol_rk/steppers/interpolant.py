"""The solution within one step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from mol_rk.linalg.passes import combine

# A share of a step has so many digits, so that the rounding of times does not defeat a cache.
_SHARE_DIGITS = 9
# A weight that is this near to a whole number is one.
_NEARLY_WHOLE = 1e-12


@dataclass(frozen=True)
class Sample:
    """A place where the interpolant's defect is taken, with the weights of `u` and `u'` there."""

    theta: float
    value: np.ndarray
    slope: np.ndarray


class Basis:
    """Weights that turn a step's stored rows into ``u(θ) − y₀``, for θ in [0, 1].

    Built from conditions: at each of `nodes` the value is that row of `values` times the stored
    rows, and at each of `slope_nodes` the derivative is that row of `slopes` times them.
    """

    def __init__(
        self,
        nodes: Sequence[float],
        values: ArrayLike,
        slope_nodes: Sequence[float] = (),
        slopes: ArrayLike = (),
    ) -> None:
        self.degree = len(nodes) + len(slope_nodes) - 1
        self._derivative = 2 * chebyshev.chebder(np.eye(self.degree + 1))
        conditions = [self._terms(nodes), self._terms(slope_nodes)[:, :-1] @ self._derivative]
        targets = np.vstack([values, slopes]) if len(slope_nodes) else np.asarray(values)
        self._coefficients = np.linalg.solve(np.vstack(conditions), targets)
        self.start_slope, self.end_slope = self.slopes([0.0, 1.0])

    @classmethod
    def from_coefficients(cls, coefficients: np.ndarray) -> "Basis":
        """The basis that has these `coefficients`."""
        degree = len(coefficients) - 1
        basis = cls(np.linspace(0, 1, degree + 1).tolist(), np.zeros_like(coefficients))
        basis._coefficients = coefficients
        basis.start_slope, basis.end_slope = basis.slopes([0.0, 1.0])
        return basis

    @property
    def coefficients(self) -> np.ndarray:
        """Row k holds the weights of the Chebyshev polynomial ``T_k(2θ − 1)``."""
        return self._coefficients

    @cached_property
    def end_value(self) -> np.ndarray:
        """The weights at θ = 1. Those that are whole numbers are exact."""
        weights = self.values([1.0])[0]
        return np.where(abs(weights - weights.round()) < _NEARLY_WHOLE, weights.round(), weights)

    def _terms(self, theta: ArrayLike) -> np.ndarray:
        # Chebyshev polynomials, since powers lose four digits at degree 7.
        x = 2 * np.asarray(theta, dtype=float) - 1
        if x.shape != (1,):
            return chebyshev.chebvander(x, self.degree)
        terms = [1.0, x.item()]  # for a single point, Python's numbers are ten times as quick
        while len(terms) <= self.degree:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        return np.array([terms[: self.degree + 1]])

    def values(self, theta: ArrayLike) -> np.ndarray:
        return self._terms(theta) @ self._coefficients

    def sample(self, theta: float) -> Sample:
        return Sample(theta, self.values([theta])[0], self.slopes([theta])[0])

    def slopes(self, theta: ArrayLike) -> np.ndarray:
        return self._terms(theta)[:, :-1] @ self._derivative @ self._coefficients


LINE = Basis([0, 1], [[0], [1]])  # its one stored row is y₁ − y₀
# The cubic whose stored rows are y₁ − y₀, h y₀' and h y₁'.
HERMITE = Basis([0, 1], [[0, 0, 0], [1, 0, 0]], [0, 1], [[0, 1, 0], [0, 0, 1]])


@dataclass(slots=True)
class Step:
    """A step and its interpolant. The stepper reuses `rows`: call `kept` to hold on to it."""

    t_start: float
    t_end: float
    y_start: np.ndarray
    y_end: np.ndarray
    basis: Basis
    rows: np.ndarray

    def __call__(self, times: ArrayLike) -> np.ndarray:
        """The states at `times`, as rows."""
        times = np.atleast_1d(times)
        h = self.t_end - self.t_start or 1.0
        states = self.basis.values((times - self.t_start) / h) @ self.rows
        states += self.y_start
        states[times == self.t_start] = self.y_start
        states[times == self.t_end] = self.y_end
        return states

    def changes(self, start: float, end: float, nodes: tuple[float, ...], out: np.ndarray) -> None:
        """Fill `out` with the changes from `start` to the `nodes` of a step from there to `end`."""
        h = self.t_end - self.t_start
        shares = (round((t - self.t_start) / h, _SHARE_DIGITS) for t in (start, end))
        combine(_change_weights(self.basis, *shares, nodes), self.rows, out)

    @classmethod
    def at_rest(cls, t_start: float, t_end: float, y: np.ndarray) -> "Step":
        return cls(t_start, t_end, y, y, LINE, np.zeros((1, len(y))))

    def refine(self, basis: Basis, rows: np.ndarray) -> None:
        """Take a better interpolant between the same ends."""
        self.basis, self.rows = basis, rows

    def kept(self) -> "Step":
        return replace(self, rows=self.rows.copy())


@lru_cache(maxsize=64)
def _change_weights(basis: Basis, start: float, end: float, nodes: tuple[float, ...]) -> np.ndarray:
    return basis.values(start + (end - start) * np.array(nodes)) - basis.values([start])
