"""The values of time-dependent data that agree with a tableau's stages.

On ``y' = J y + g(t)``, stage i is the sum of ``hᵏ (Aᵏ 𝟙)ᵢ y⁽ᵏ⁾`` if it is given the same sum of the
derivatives of g in place of ``g(t + cᵢ h)``. The method then keeps its order however stiff J is.
Alonso-Mallo (Numer. Math. 91, 2002) removes order reduction by such boundary values for the stages.
Alonso-Mallo and Cano carry that to nonlinear problems in *Efficient time integration of nonlinear
partial differential equations by means of Rosenbrock methods* (Mathematics 9, 2021).
Arranz-Simón and Palencia (arXiv:2405.04195) need only values of the data, as we do.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import factorial

import numpy as np
from numpy.polynomial import chebyshev

from .order import TOLERANCE
from .tableau import Tableau


@dataclass(frozen=True)
class StageData:
    """Weights W with ``Σⱼ Wᵢⱼ τⱼᵏ = k! (Aᵏ 𝟙)ᵢ`` for each k up to the degree."""

    points: np.ndarray  # τ: the Chebyshev points of [0, 1] that include both ends
    weights: np.ndarray
    stages: tuple[int, ...]  # those for which the weights do not simply give the value at cᵢ
    to_chebyshev: np.ndarray  # from values at the points to Chebyshev coefficients
    last_term: np.ndarray  # of the last Chebyshev polynomial: its weighted sum less its value at cᵢ

    @property
    def magnification(self) -> float:
        """The most by which the weights magnify rounding errors in the data."""
        return float(np.abs(self.weights[list(self.stages)]).sum(axis=1).max(initial=1.0))


@lru_cache(maxsize=64)
def stage_data(tab: Tableau, degree: int) -> StageData:
    """The weights that are exact for data that are polynomials of this degree."""
    # As a sine, the middle point is exactly that, and a stage there reads the data at one time.
    x = np.sin(np.pi * np.arange(-degree, degree + 1, 2) / (2 * degree))
    # In the Chebyshev basis, since the powers' Vandermonde matrix is singular to rounding by 25.
    at_start = chebyshev.chebvander(-1.0, degree)[0]
    derivative: np.ndarray = np.eye(degree + 1)
    power = np.ones(tab.stages)
    moments = np.zeros((tab.stages, degree + 1))
    differs = np.zeros(tab.stages, bool)
    for k in range(degree + 1):
        moments += np.outer(power, at_start[: len(derivative)] @ derivative)
        differs |= np.abs(factorial(k) * power - tab.c**k) > TOLERANCE
        derivative, power = 2 * chebyshev.chebder(derivative), tab.A @ power
    basis = chebyshev.chebvander(x, degree)
    weights = np.linalg.solve(basis.T, moments.T).T
    last = (moments - chebyshev.chebvander(2 * tab.c - 1, degree))[:, -1] * differs
    stages = tuple(np.flatnonzero(differs).tolist())
    return StageData((1 + x) / 2, weights, stages, np.linalg.inv(basis), last)


@lru_cache(maxsize=64)
def taylor_weights(tab: Tableau, degree: int) -> np.ndarray:
    """Row k − 1 takes the stages' changes from y₀ to ``hᵏ y⁽ᵏ⁾ / k!``, by least squares.

    There are fewer rows than `degree` if the stages do not determine so many derivatives.
    """
    powers = (factorial(k) * np.linalg.matrix_power(tab.A, k) for k in range(1, degree + 1))
    moments = np.column_stack([power.sum(axis=1) for power in powers])
    return np.linalg.pinv(moments[:, : np.linalg.matrix_rank(moments, TOLERANCE)])
