"""Explicit methods of order 4 whose interval of stability grows as the square of their stages.

The construction is that of Abdulle's ROCK4, from *Fourth order Chebyshev methods with recurrence
relation* (2002); the coefficients are computed here, and differ from his. The stability function
is ``R = w P``. The polynomial `P` is orthogonal for the weight ``w² / √(1 − x²)`` on the interval,
so `R` nearly equioscillates there, and a three-term recurrence gives its stages. Four more stages
have the quartic `w` as their stability function, and raise the whole to order 4.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# With s stages the interval of stability is about this times s². At 0.35, |R| would reach 1 inside
# it; this leaves a strip for complex eigenvalues.
_LENGTH = 0.345
# The interval is shorter than that multiple of s² by this, which matters with few stages.
_SHORTFALL = 2.8
# The interval of orthogonality ends this far from zero, which speeds the construction up.
_GAP = 0.3
# An iteration of the construction ends once its coefficients change by less than this.
_SETTLED = 1e-14
# A bound on each iteration of the construction, in case rounding keeps it from settling.
_MOST_ITERATIONS = 60
# The Taylor coefficients of the exponential.
_EXPONENTIAL = 1 / np.array([1.0, 1, 2, 6, 24])
# The exact solution's coefficients on the eight rooted trees of up to four nodes.
_EXACT = 1 / np.array([1.0, 2, 3, 6, 4, 8, 12, 24])
# The trees without a branch, which alone show on a linear problem.
_TALL = [0, 1, 3, 7]
# The nodes of the second and third finishing stages, as shares of the rest of the step. They keep
# the coefficients and the error terms of order 5 small. The fourth then lies at about 1.03.
_NODES = 0.2, 0.55
# The error estimate is this times (h λ)⁴ y. A larger one takes shorter steps.
_ERROR_CONSTANT = 0.02
# The weight of the slope at the start, in the second estimate. With it a jump in `fun` is
# understated at most twofold and a kink fivefold. A larger one shortens steps on smooth solutions.
_START_WEIGHT = 0.15


class Rock4(NamedTuple):
    """With ``Y₀ = y₀``, the recurrence is ``Yⱼ₊₁ = μ h f(Yⱼ) + ν Yⱼ + (1 − ν) Yⱼ₋₁``.

    Its last stage is the start of an explicit Runge-Kutta step with four stages.
    """

    recurrence: np.ndarray  # a row of μ, ν for each stage
    nodes: list[float]  # of all stages
    finish: np.ndarray  # rows 1 to 3 of that step's matrix A, and then its weights
    # For each of two estimates, the weights of the slope at the start, of the four finishing
    # slopes, and of the one at the end.
    errors: np.ndarray


def interval(stages: int) -> float:
    """The method is stable from minus this to zero."""
    return _LENGTH * stages**2 - _SHORTFALL


@cache
def rock4(stages: int) -> Rock4:
    """The method with five stages or more."""
    quartic = _EXPONENTIAL * 0.7 ** np.arange(5)
    for _ in range(_MOST_ITERATIONS):
        recurrence = _orthogonal(quartic, stages - 4, interval(stages))
        series = _series(recurrence)
        # The quartic that makes w P agree with the exponential up to z⁴.
        taylor, previous = np.append(1.0, series[-1, _TALL]), quartic.copy()
        for k in range(1, 5):
            quartic[k] = _EXPONENTIAL[k] - taylor[1 : k + 1] @ quartic[k - 1 :: -1]
        if np.abs(quartic - previous).max() < _SETTLED:
            break
    finish = _finishing_step(series[-1])
    values = _finishing_stages(series[-1], finish)
    # Both estimates vanish on the four trees of up to three nodes. The first has no node in the
    # first fifth to third of the step, so the second must see what `fun` does there.
    conditions = _slope(values).T[[0, 1, 2, 3, 7]]
    first = np.linalg.solve(conditions, [0, 0, 0, 0, _ERROR_CONSTANT])
    second = np.linalg.solve(conditions, [-_START_WEIGHT, 0, 0, 0, 0])
    errors = np.array([[0, *first], [_START_WEIGHT, *second]])
    return Rock4(recurrence, [*series[:-1, 0].tolist(), *values[:4, 0].tolist()], finish, errors)


def _orthogonal(quartic: np.ndarray, degree: int, length: float) -> np.ndarray:
    """Stieltjes' procedure, with a Gauss-Chebyshev rule that is exact for its inner products."""
    points = degree + 5
    z = -_GAP - (length - _GAP) * np.sin(np.pi * (np.arange(points) + 0.5) / (2 * points)) ** 2
    # Each polynomial is 1 at zero, and is held times the quartic.
    previous, current = np.zeros(points), np.polyval(quartic[::-1], z)
    rows, previous_square = np.empty((degree, 2)), 1.0
    for row in rows:
        raised, square = z * current, current.dot(current)
        alpha, beta = raised.dot(current) / square, raised.dot(previous) / previous_square
        row[:] = mu, nu = -1 / (alpha + beta), alpha / (alpha + beta)
        previous, current = current, mu * raised + nu * current + (1 - nu) * previous
        previous_square = square
    return rows


def _slope(y: np.ndarray) -> np.ndarray:
    """The B-series of ``h f(Y)`` from that of `Y`, along the last axis."""
    a, b, c, d = y.T[:4]
    return np.array([a**0, a, a * a, b, a**3, a * b, c, d]).T


def _series(recurrence: np.ndarray) -> np.ndarray:
    """The B-series of ``Y₀, Y₁, …``."""
    stages = [np.zeros(8), np.zeros(8)]
    for mu, nu in recurrence:
        stages.append(mu * _slope(stages[-1]) + nu * stages[-1] + (1 - nu) * stages[-2])
    return np.array(stages[1:])


def _finishing_stages(start: np.ndarray, finish: np.ndarray) -> np.ndarray:
    """The B-series of the four finishing stages and of the result."""
    values = np.tile(start.astype(finish.dtype), (5, 1))
    for k in range(4):
        values[k + 1] += finish[k, : k + 1] @ _slope(values[: k + 1])
    return values


def _finishing_step(start: np.ndarray) -> np.ndarray:
    """Newton's method on the eight order conditions and the two nodes, from Kutta's 3/8 rule."""
    rest, lower = 1 - start[0], np.tril_indices(4)

    def as_matrix(entries: np.ndarray) -> np.ndarray:
        finish = np.zeros((4, 4), entries.dtype)
        finish[lower] = entries
        return finish

    def residual(entries: np.ndarray) -> np.ndarray:
        values = _finishing_stages(start, as_matrix(entries))
        return np.append(values[4] - _EXACT, (values[1:3, 0] - start[0]) / rest - _NODES)

    entries = rest * np.array([1 / 3, -1 / 3, 1, 1, -1, 1, 1 / 8, 3 / 8, 3 / 8, 1 / 8])
    for _ in range(_MOST_ITERATIONS):
        if np.abs(defect := residual(entries)).max() < _SETTLED:
            break
        # A complex step gives the derivatives of these polynomials to rounding.
        slopes = [residual(entries + 1e-30j * unit).imag * 1e30 for unit in np.eye(10)]
        entries -= np.linalg.solve(np.transpose(slopes), defect)
    return as_matrix(entries)
